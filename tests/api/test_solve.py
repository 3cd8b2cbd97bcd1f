import os
import signal
import threading
import warnings
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmdp import ConvergenceWarning, DenseMDP, Status, certify, solve
from jaxmdp._jax_engine import policy_iteration
from jaxmdp._jax_engine.policy_step import PolicyStep
from jaxmdp._problem import METHODS
from tests.families import corridor
from tests.oracles import Exact, soft_gain, within
from tests.problems import (
    KINDS,
    PROBLEMS,
    as_chain,
    build,
    load_case,
    random_model,
    to_dense,
    two_conventions,
)

P, R = PROBLEMS["periodic"]
TOO_SLOW_TO_SWEEP = ("rare moves", "rarely joined")
ALL = DenseMDP(*(np.stack(x) for x in zip(*PROBLEMS.values(), strict=True)))
MULTICHAIN = np.eye(6)[:, None].repeat(3, 1), R


@pytest.fixture(name="solve")
def solve_on_each_engine(engine):
    return partial(solve, engine=engine)


def holds(solution, name):
    exact = Exact(*PROBLEMS[name])
    policy = np.array(solution.policy)
    gains = np.append(exact.optimal_gain(policy), exact.gain(policy))
    return solution.converged and within(solution.lower, gains, solution.upper)


@pytest.mark.parametrize(
    ("engine", "kind", "method"),
    [
        *product(["jax"], KINDS, METHODS),
        *product(["numpy"], KINDS, ["auto"]),
        ("numpy", "dense", "anchored"),
    ],
)
def test_methods_models_and_problems(solve, kind, method):
    for name, problem in PROBLEMS.items():
        if method == "auto" or name not in TOO_SLOW_TO_SWEEP:
            solution = solve(build(kind, *problem), method=method, max_steps=10**6)
            assert holds(solution, name), name
            assert method == "anchored" or solution.steps < 60, name


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_same_problems_with_krylov_steps(kind, use_krylov):
    use_krylov()
    for name, (p, r) in PROBLEMS.items():
        solution = solve(build(kind, p, -r, minimize=True), engine="jax")
        assert holds(solution.replace(lower=-solution.upper, upper=-solution.lower), name), name
        assert solution.steps < 60, name


@pytest.mark.parametrize("kind", KINDS)
def test_a_temperature_on_every_kind(solve, engine, kind):
    for name in ("periodic", "missing actions", "penalty"):
        mdp = build(kind, *PROBLEMS[name])
        solution = solve(mdp, temperature=0.5)
        assert solution.lower <= soft_gain(*PROBLEMS[name], 0.5) <= solution.upper
        certificate = certify(mdp, solution.values, temperature=0.5, engine=engine)
        np.testing.assert_allclose(certificate.probabilities, solution.probabilities, atol=1e-13)
        assert solution.probabilities.shape == ((18,) if kind == "sparse" else (6, 3))


@pytest.mark.usefixtures("both_engines")
def test_a_batch_of_all_problems(platform):
    solution = solve(ALL)
    for k, name in enumerate(PROBLEMS):
        assert holds(jax.tree.map(lambda x, k=k: x[k], solution), name), name


def test_under_jit_and_vmap_with_traced_arguments():
    def run(mdp, tol, max_steps, init):
        return solve(mdp, tol=tol, max_steps=max_steps, init=init)

    solution = jax.jit(jax.vmap(run, (0, None, None, None)))(ALL, 1e-5, 500, jnp.arange(6.0))
    for k, name in enumerate(PROBLEMS):
        assert holds(jax.tree.map(lambda x, k=k: x[k], solution), name), name
    assert (solution.tol == 1e-5).all() and solution.probabilities is None


def test_the_restarted_iteration_takes_over_from_policy_steps_that_go_astray(monkeypatch):
    def astray(chain, residual, *_):
        return PolicyStep(100 * jnp.cos(1e3 * residual), jnp.array(False), jnp.array(False))

    monkeypatch.setattr(policy_iteration, "policy_step", astray)
    solution = solve(DenseMDP(P[:, :2], R[:, :2]), engine="jax")  # a shape of its own
    assert within(solution.lower, Exact(P[:, :2], R[:, :2]).optimal_gain(), solution.upper)
    assert solution.converged and solution.steps > 20


@pytest.mark.slow
def test_one_invalid_member_spoils_no_other(platform):
    rewards = np.stack([R, np.where(R > 1, np.nan, R), R])
    solution = jax.jit(lambda r: solve(DenseMDP(P, r)))(rewards)
    assert solution.status.tolist() == [0, Status.INVALID, 0]
    assert np.isnan(solution.values[1]).all() and (solution.policy[1] == -1).all()
    assert holds(jax.tree.map(lambda x: x[2], solution), "periodic")


def test_one_state_and_one_action(solve):
    assert solve(DenseMDP([[[1], [1]]], [[2, 5]])).gain == pytest.approx(5, abs=1e-14)


def test_float32_stays_float32_and_resolves_rare_moves(solve):
    transitions = np.array([[[1, 1e-9]], [[3e-9, 1]]], np.float32)
    solution = solve(DenseMDP(transitions, np.array([[1], [0]], np.float32)))
    assert solution.gain.dtype == solution.values.dtype == np.float32
    assert solution.lower <= 0.75 <= solution.upper


@pytest.mark.parametrize("name", ["random", "periodic", "rare moves"])
def test_a_warm_start_takes_one_step(solve, name):
    mdp = DenseMDP(*PROBLEMS[name])
    assert solve(mdp, init=solve(mdp).values + 100).steps == 1


def test_a_start_with_huge_offsets_is_overcome(solve):
    mdp = DenseMDP(*PROBLEMS["rarely joined"])
    assert holds(solve(mdp, init=1e15 * (np.arange(6) // 3)), "rarely joined")


def test_a_huge_start_leaves_no_offset_between_classes_of_one_gain(solve):
    name = "two classes of one gain"
    assert holds(solve(DenseMDP(*PROBLEMS[name]), init=1e100 * np.cos(np.arange(6))), name)


def test_the_default_tolerance(solve):
    solution = solve(DenseMDP(*PROBLEMS["mostly penalties"]))
    assert solution.tol == pytest.approx(1e-6 * abs(float(solution.gain)))
    centred = solve(
        DenseMDP(PROBLEMS["cycle"][0], 8 * np.tile([[1, -1e30, -1e30], [-1, -1e30, -1e30]], (3, 1)))
    )
    assert centred.tol == pytest.approx(8e-10)


@pytest.mark.parametrize("max_steps", [0, 1, 2, 6])
def test_max_steps_is_obeyed_exactly(solve, max_steps):
    with pytest.warns(ConvergenceWarning, match="STEP_LIMIT.*max_steps"):
        solution = solve(DenseMDP(*random_model()), tol=1e-12, max_steps=max_steps)
    assert solution.steps == max_steps
    assert within(solution.lower, Exact(*random_model()).optimal_gain(), solution.upper)


@pytest.mark.parametrize("max_steps", [7, 10, 14])
def test_max_steps_is_obeyed_exactly_among_policy_steps(solve, max_steps):
    with pytest.warns(ConvergenceWarning, match="STEP_LIMIT.*max_steps"):
        solution = solve(corridor(40), max_steps=max_steps)
    assert solution.steps == max_steps and solution.lower <= 0 <= solution.upper


def test_a_varying_gain_is_proved_early(solve):
    for method in ("auto", "anchored"):
        with pytest.warns(ConvergenceWarning, match="GAIN_VARIES.*solve_multichain") as caught:
            assert solve(DenseMDP(*MULTICHAIN), method=method).steps < 20
        assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize("method", ["auto", "anchored"])
def test_the_precision_limit_comes_soon_and_says_how_to_get_float64(solve, method):
    mdp = DenseMDP(P.astype(np.float32), R.astype(np.float32))
    with pytest.warns(ConvergenceWarning, match='PRECISION_LIMIT.*"jax_enable_x64", True'):
        solution = solve(mdp, tol=1e-12, method=method)
    assert solution.steps < 300 and solution.upper - solution.lower < 2e-5


@pytest.mark.slow
def test_outside_models(solve, shared):
    for path in sorted((shared / "cases").glob("*.npz")):
        mdp, gain = load_case(path)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            solution = solve(to_dense(mdp) if mdp.num_states == 1001 else mdp)
        assert solution.status == (Status.GAIN_VARIES if np.ptp(gain) else Status.CONVERGED), (
            path.name
        )
        assert solution.lower <= gain.min() and gain.max() <= solution.upper, path.name


def test_a_solution_prints_briefly():
    text = repr(solve(DenseMDP(P, R)))
    assert text.startswith("Solution: CONVERGED") and "policy [" in text
    many = jax.tree.map(lambda x: jnp.repeat(x, 625, 0), solve(ALL))
    assert "10,000 CONVERGED" in repr(many) and len(repr(many)) < 300


def test_progress_changes_nothing_but_stderr(capsys, engine):
    solution, plain = solve(ALL, progress=True, engine=engine), solve(ALL, engine=engine)
    np.testing.assert_array_equal(solution.steps, plain.steps)
    np.testing.assert_allclose(solution.gain, plain.gain, atol=1e-12)
    printed = capsys.readouterr()
    assert printed.out == "" and "16/16 done" in printed.err and "gap" in printed.err
    with pytest.raises(ValueError, match="cannot be under jit"):
        jax.jit(lambda: solve(ALL, progress=True))()


def test_an_interrupt_ends_a_run_with_progress(solve, ctrl_c):
    mdp = DenseMDP(*PROBLEMS["rare moves"])
    options = {"method": "anchored", "progress": True}
    with pytest.warns(ConvergenceWarning):
        solve(mdp, max_steps=5, **options)
    # A second interrupt, in case the first lands in a garbage-collection hook and is dropped.
    timers = [threading.Timer(t, os.kill, (os.getpid(), signal.SIGINT)) for t in (0.5, 20)]
    try:
        with pytest.raises(KeyboardInterrupt):
            for timer in timers:
                timer.start()
            solve(mdp, max_steps=10**9, **options)
    finally:
        for timer in timers:
            timer.cancel()


@pytest.mark.slow
def test_working_memory_is_at_most_twice_the_input_and_a_fixed_block():
    for shapes in [
        ((4096, 32, 4, 32), (4096, 32, 4)),
        ((3000, 2, 3000), (3000, 2)),
        ((128, 4, 128), (4096, 128, 4)),
    ]:
        arrays = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
        compiled = jax.jit(lambda p, r: solve(DenseMDP(p, r))).lower(*arrays).compile()
        size = sum(8 * array.size for array in arrays)
        assert compiled.memory_analysis().temp_size_in_bytes < 2 * size + 128e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "tol is -1"),
        ({"tol": np.nan}, "tol is nan"),
        ({"max_steps": 2.5}, "max_steps is 2.5"),
        ({"method": "fast"}, '"auto" or "anchored"'),
        ({"init": np.zeros(3)}, "init must have shape"),
        ({"init": [0, 0, np.inf, 0, 0, 0]}, r"init\[2\] is inf"),
        ({"temperature": -1}, "temperature is -1"),
        ({"tol": np.ones(3)}, r"do not broadcast: \(2,\), \(3,\)"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        solve(DenseMDP(*random_model(batch=(2,))), **options)


def test_the_warnings_name_the_better_method():
    with pytest.warns(ConvergenceWarning, match='STEP_LIMIT.*method="auto"'):
        solve(DenseMDP(*PROBLEMS["slow"]), method="anchored", max_steps=5)
    rows, _ = two_conventions(20, 0.001)
    with pytest.warns(ConvergenceWarning, match="PRECISION_LIMIT.*evaluate"):
        solve(as_chain(rows, np.arange(21) / 20))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("best", [0, 1e-15])
def test_a_temperature_where_the_best_rewards_are_zero(best, x64, engine):
    """State 0 has one action, and so no entropy. State 1 earns nothing by staying for good."""
    rows = np.array([[[1.0, 0], [1, 0]], [[0, 1], [0.75, 0.25]]])
    costs = np.array([[np.inf, 0], [best, 1]])
    with jax.enable_x64(x64):
        mdp = DenseMDP(rows, costs, minimize=True)
        found = solve(mdp, temperature=0.1, engine=engine)
    assert found.converged and found.lower <= 0 <= found.upper
    assert found.tol <= (1e-10 if x64 else 1e-5)
