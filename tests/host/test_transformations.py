"""The NumPy engine under `jit`, `vmap` and derivatives."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp
from jaxmdp import DenseMDP, FunctionMDP, Status, certify, evaluate, solve, solve_multichain
from tests.oracles import Exact, finite_difference, fractions, within
from tests.problems import KINDS, PROBLEMS, build, random_model

P, R = PROBLEMS["missing actions"]
WAVE = np.cos(np.arange(P.size)).reshape(P.shape)
# States 0 to 2 choose between two closed classes, {3, 4} and {5}.
TRAPS = (
    random_model(2)[0]
    * np.array([[1] * 6] * 3 + [[0, 0, 0, 1, 1, 0]] * 2 + [[0] * 5 + [1]])[:, None]
)
ZEROS = np.where(np.arange(6)[:, None] % 2, 1 + WAVE[..., 2] ** 2, 0)


@pytest.fixture(autouse=True)
def no_compiled_solver(monkeypatch, as_on_cpu):
    for name in "solve.solve", "chains.stationary.occupancy", "chains.long_run.LongRun":
        monkeypatch.setattr(f"jaxmdp._jax_engine.{name}", None)


def flat(*arrays):
    return jnp.concatenate([x.ravel() for x in jax.tree.leaves(arrays)])


def tilted(x, p=P, kind="dense", durations=None):
    weights = p * jnp.exp(x[0] * WAVE)
    transitions = weights / jnp.maximum(weights.sum(-1, keepdims=True), 1e-9)
    return build(kind, transitions, R + x[1] * WAVE[..., 0], durations=durations)


def check_derivatives(function, modes=(jax.jacfwd, jax.jacrev)):
    x = np.array([0.1, 0.2, 0.7])
    expected = np.stack([finite_difference(function, x, e) for e in np.eye(3)], -1)
    assert abs(expected).max() > 0.01
    for mode in modes:
        np.testing.assert_allclose(mode(function)(x), expected, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_jit_and_vmap_give_what_the_batch_does(kind):
    p, r = random_model(batch=(2, 5))
    tol = np.geomspace(1e-3, 1e-9, 5)

    def run(p, r, tol, engine="numpy"):
        mdp = build(kind, p, r)
        s = solve(mdp, tol=tol, engine=engine)
        return s, certify(mdp, s.values, engine=engine), evaluate(mdp, s.policy, engine=engine)

    mapped = jax.jit(jax.vmap(jax.vmap(run, (None, 0, 0)), (0, 0, None)))(p[:, 0], r, tol)
    whole = run(p[:, :1], r, tol) if kind != "function" else None
    if whole is not None:
        jax.tree.map(np.testing.assert_array_equal, mapped, whole)
    s, _, evaluation = jax.tree.map(np.array, mapped)
    for k in np.ndindex(2, 5):
        exact = Exact(p[k[0], 0], r[k])
        assert s.converged[k] and within(s.lower[k], exact.optimal_gain(), s.upper[k])
        np.testing.assert_allclose(evaluation.gain[k], exact.gain(s.policy[k]).astype(float))


def test_vmap_over_a_model_that_has_a_batch_of_its_own():
    p, r = random_model(batch=(4,))
    scales = np.array([1.0, 2, 3])
    gains = jax.vmap(lambda c: solve(DenseMDP(p, r), temperature=c, tol=1e-9).gain)(scales)
    expected = solve(DenseMDP(p, r), temperature=scales[:, None], tol=1e-9).gain
    np.testing.assert_array_equal(gains, expected)


def test_vmap_over_the_next_states_of_a_function():
    def gain(stride):
        sizes = {"num_states": 6, "num_actions": 1, "num_events": 2}
        step = lambda k, s, a, e: (jnp.where(e, 0, (s + k) % 6), 0.5, s.astype(float))  # noqa: E731
        return solve(FunctionMDP(step, stride, **sizes), tol=1e-12).gain

    np.testing.assert_allclose(jax.vmap(gain)(jnp.array([0, 2, 3])), [0, 8 / 7, 1], atol=1e-12)


def test_auto_under_jit_has_no_callback(monkeypatch):
    monkeypatch.undo()

    def program(engine):
        return str(jax.make_jaxpr(jax.grad(lambda r: solve(DenseMDP(P, r), engine=engine).gain))(R))

    assert "callback" in program("numpy") and "callback" not in program("auto")


@pytest.mark.parametrize("criterion", ["temperature", "durations", "discount"])
def test_second_derivatives(criterion):
    def result(x):
        if criterion == "discount":
            return jaxmdp.solve_discounted(tilted(x), x[2], tol=1e-12).values[1]
        durations = 2 + x[2] * WAVE[..., 1] if criterion == "durations" else None
        temperature = x[2] if criterion == "temperature" else None
        s = solve(tilted(x, durations=durations), temperature=temperature, tol=1e-12)
        return s.gain + s.values[2]

    check_derivatives(jax.grad(result), [jax.jacfwd if criterion != "discount" else jax.jacrev])


@pytest.mark.parametrize("shared", [True, False])
def test_the_values_of_a_batch_in_both_modes(shared):
    scales = np.linspace(1, 2, 5)

    def values(x):
        one = tilted(x)
        p = one.transitions if shared else jnp.stack([tilted(c * x).transitions for c in scales])
        mdp = DenseMDP(p, scales[:, None, None] * one.rewards[None])
        return flat(
            solve(mdp, tol=1e-12).values, jaxmdp.solve_discounted(mdp, x[2], tol=1e-12).values
        )

    check_derivatives(values)


def test_derivatives_of_an_evaluation_with_two_classes_and_durations():
    def results(x):
        weights = jnp.where(-np.inf < R, jnp.exp(x[2] * WAVE[..., 3]), 0)
        mdp = tilted(x, TRAPS, "sparse", durations=2 + x[2] * WAVE[..., 1])
        policy = (weights / weights.sum(1, keepdims=True)).ravel()
        return flat(evaluate(mdp, policy, initial=jax.nn.softmax(x[2] * np.arange(6.0))))

    check_derivatives(results, [jax.jacrev])


@pytest.mark.parametrize("argument", ["rewards", "durations", "initial"])
def test_an_evaluation_in_one_argument_alone(argument):
    def results(x):
        wave = x @ np.cos(np.arange(18).reshape(3, 6))
        given = {"rewards": R, "durations": 2 + WAVE[..., 0], "initial": np.full(6, 1 / 6)}
        given[argument] = (
            jax.nn.softmax(wave) if argument == "initial" else given[argument] + wave[:, None] / 2
        )
        mdp = DenseMDP(
            TRAPS / TRAPS.sum(-1, keepdims=True), given["rewards"], durations=given["durations"]
        )
        return flat(evaluate(mdp, [1, 0, 0, 1, 0, 0], initial=given["initial"]))

    check_derivatives(results, [jax.jacrev])


def test_derivatives_of_a_certificate():
    check_derivatives(lambda x: flat(certify(tilted(x), np.arange(6.0), temperature=x[2]).lower))


def test_a_gain_that_differs_by_state_has_a_derivative():
    def results(x):
        s, best = (
            solve_multichain(tilted(x, TRAPS), tol=1e-12),
            jaxmdp.solve_bias_optimal(tilted(x, TRAPS)),
        )
        return flat(s.gain, s.lower, best.bias)

    assert np.ptp(results(np.zeros(3))[:6]) > 0.1
    check_derivatives(results, [jax.jacfwd, lambda f: jax.jit(jax.jacrev(f))])


def test_zero_durations_under_transformations():
    p, r = random_model(4)
    mdp = DenseMDP(p, r, durations=ZEROS)
    run = jax.value_and_grad(
        lambda r: (s := solve(mdp.replace(rewards=r), tol=1e-12)).gain + 0 * s.tol
    )
    gains, gradients = jax.jit(jax.vmap(run))(np.stack([r, 2 * r]))
    policy = solve(mdp).policy
    ratio = float(Exact(p, r).ratio(policy, fractions(ZEROS))[0])
    np.testing.assert_allclose(gains, [ratio, 2 * ratio], atol=1e-11)
    np.testing.assert_allclose(gradients[1], evaluate(mdp, policy).occupancy, atol=1e-11)

    def results(x):
        s = solve(DenseMDP(p, r, durations=ZEROS * (1 + x[0] * WAVE[..., 0])), tol=1e-11)
        return flat(s.gain, s.values)

    check_derivatives(results, [jax.jacrev])


def test_a_traced_member_that_stops_time_is_invalid():
    durations = np.stack([ZEROS, 0 * ZEROS])
    s = jax.jit(lambda d: solve(DenseMDP(*random_model(4), durations=d), engine="numpy"))(durations)
    assert s.status.tolist() == [Status.CONVERGED, Status.INVALID]


def test_an_invalid_member_has_a_gradient_of_nan():
    rewards = np.stack([R, np.where(R > 1, np.nan, R), R, R, R])
    for solver in solve, solve_multichain:
        options = {"engine": "numpy"} if solver is solve else {}
        total = lambda r: jnp.nansum(solver(DenseMDP(P, r), **options).gain)  # noqa: B023, E731
        gradient = np.array(jax.jit(jax.grad(total))(rewards))
        assert np.isnan(gradient[1]).any() and np.isfinite(gradient[[0, 2]]).all()


def test_results_stay_on_the_device_of_the_model():
    device = jax.devices("cpu")[2]
    solution = solve(jax.device_put(DenseMDP(*random_model(batch=(5,))), device))
    assert all(x.devices() == {device} for x in jax.tree.leaves(solution))


def test_a_callback_keeps_float64_where_only_one_thread_has_it():
    code = """
import jax, numpy as np, jaxmdp
with jax.enable_x64(True):
    r = np.full((300, 200, 1), 1 + 1e-12)
    p = np.full((200, 1, 200), 0.005)
    s = jax.jit(lambda r: jaxmdp.solve(jaxmdp.DenseMDP(p, r), engine="numpy"))(r)
    assert 1 < np.asarray(s.lower).min() <= 1 + 1e-12 <= np.asarray(s.upper).min()
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_enable_cache(tmp_path):
    code = """
import sys, jax, jaxmdp
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
try:
    jaxmdp.enable_cache(sys.argv[1] + "/file/inside")
except OSError as error:
    assert "pass another folder" in str(error) and jax.config.jax_compilation_cache_dir is None
    folder = jaxmdp.enable_cache(sys.argv[1] + "/new/cache")
assert jaxmdp.enable_cache() == folder
jax.jit(lambda v: jaxmdp.action_values(jaxmdp.DenseMDP([[[1]]], [[1]]), v))(jax.numpy.ones(1))
print(sum(hits))
"""
    (tmp_path / "file").touch()
    runs = [subprocess.check_output([sys.executable, "-c", code, tmp_path]) for _ in range(2)]
    assert int(runs[0]) == 0 < int(runs[1]) and any((tmp_path / "new/cache").iterdir())


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_callback_does_not_deadlock_on_one_core():
    code = """
import os
os.sched_setaffinity(0, list(os.sched_getaffinity(0))[:1])
import jax, numpy as np, jaxmdp
p, r = np.full((200, 3, 200), 0.005), np.ones((200, 3))
for _ in range(30):
    gains = jax.vmap(lambda t: jaxmdp.solve(jaxmdp.DenseMDP(p, t * r)).gain)(np.arange(5.0))
    assert np.allclose(gains, np.arange(5))
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
