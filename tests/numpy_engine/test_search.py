"""Models on which one method or another is slow."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmdp
from jaxmdp import ConvergenceWarning, DenseMDP, Status, solve, solve_multichain
from jaxmdp._numpy_engine.linear import solver, sparse_lu
from tests.oracles import Exact, within
from tests.problems import (
    PROBLEMS,
    awkward_models,
    from_successors,
    queue_cost,
    speed_queue,
)


@pytest.mark.parametrize(("places", "tol"), [(1000, None), (5000, 1e-3), (20_000, 0.1)])
def test_a_long_queue_takes_tens_of_steps(places, tol):
    solution = solve(speed_queue(places), tol=tol)
    assert solution.steps < 40 and solution.lower <= queue_cost(solution.policy) <= solution.upper
    assert queue_cost(solution.policy) == pytest.approx(103.21739, abs=1e-5)


@pytest.mark.parametrize("places", [20_000, 50_000, 100_000])
def test_a_bias_beyond_float64_gets_a_vector_for_each_bound(places):
    solution = solve(speed_queue(places))
    assert solution.converged and solution.steps < 40
    assert solution.lower <= queue_cost(solution.policy[:1000]) <= solution.upper


@pytest.mark.slow
def test_a_million_random_states_are_not_factorised(monkeypatch):
    """Staying put so often makes plain sweeps too slow, and leaves the fill as it was."""
    monkeypatch.setattr(sparse_lu, "splu", lambda *_, **__: pytest.fail("it was factorised"))
    size = 10**6
    mdp = from_successors(np.random.default_rng(0).integers(size, size=(size, 1, 3)))
    lazy = mdp.replace(transitions=0.9 * sp.eye_array(size) + 0.1 * mdp.transitions)
    solution, expected = solve(lazy), solve(mdp)
    assert solution.steps < 40 and expected.lower <= solution.upper
    assert solution.lower <= expected.upper


def test_a_factorisation_that_does_not_fit_is_done_without(monkeypatch):
    size = 40**2
    here = np.arange(size)[:, None, None]
    mdp = from_successors((here + np.array([[1, -1, 40, -40]] * 2)) % size)
    expected = solve(mdp)
    monkeypatch.setattr(sparse_lu, "splu", lambda *_, **__: pytest.fail("it was factorised"))
    monkeypatch.setattr("jaxmdp._memory.available_bytes", lambda: 10**5)
    assert solve(mdp).gain == pytest.approx(float(expected.gain), rel=2e-6)


@pytest.mark.parametrize("astray", [None, 100.0])
def test_the_restarted_iteration_takes_over_from_linear_solves_that_fail(monkeypatch, astray):
    monkeypatch.setattr(
        solver.LinearSolver, "solve", lambda _, b, __: astray and astray * np.cos(1e3 * b)
    )
    solution = solve(DenseMDP(*PROBLEMS["periodic"]))
    assert within(solution.lower, Exact(*PROBLEMS["periodic"]).optimal_gain(), solution.upper)
    assert solution.steps > 20


def test_news_travels_along_a_long_corridor():
    size = 2000
    rewards = np.zeros((size, 2))
    rewards[0], rewards[-1] = 0.5, 1
    moves = np.clip(np.arange(size)[:, None] + [-1, 1], 0, size - 1)
    mdp = from_successors(moves[..., None]).replace(rewards=rewards.ravel())
    for solution in (solve(mdp), solve_multichain(mdp)):
        assert (solution.policy == 1).all() and (abs(solution.gain - 1) < 1e-6).all()


def structured(kind, rng, size=600):
    here = np.arange(size)[:, None]
    successors = {
        "band": np.clip(np.add(here, [1, -1]), 0, size - 1),
        "grid": (np.add(here, [1, -1, 25, -25])) % size,
        "hub": np.hstack([(here + 1) % size, 0 * here]),
        "grid with a hub": np.hstack([(np.add(here, [1, -1, 25, -25])) % size, 0 * here]),
        "tree": np.hstack([(here - 1).clip(0) // 2, (np.add(2 * here, [1, 2])).clip(0, size - 1)]),
        "acyclic": (here + rng.integers(1, 50, (size, 3))).clip(0, size - 1),
        "stages": np.hstack(
            [here // 150 * 150 + (np.add(here, [1, 7])) % 150, (here + 99).clip(0, 599)]
        ),
    }[kind]
    order = rng.permutation(size)
    return from_successors(successors[:, None]).transitions[order][:, order]


@pytest.mark.parametrize(
    "kind", ["band", "grid", "hub", "grid with a hub", "tree", "acyclic", "stages"]
)
def test_the_sparse_factorisation_solves_within_the_room_that_it_foresaw(kind, monkeypatch):
    rng, entries, splu = np.random.default_rng(0), [], sparse_lu.splu

    def counting(*arguments, **options):
        factors = splu(*arguments, **options)
        entries.append(factors.L.nnz + factors.U.nnz - factors.shape[0])
        return factors

    monkeypatch.setattr(sparse_lu, "splu", counting)
    matrix = sp.csr_array(1.001 * sp.eye_array(600) - structured(kind, rng))
    plan, b = sparse_lu.SparseLU(matrix), rng.random(600)
    np.testing.assert_allclose(matrix @ plan.factorise()(b), b, atol=1e-10)
    assert sum(entries) <= plan.entries < 600**2 / 4


def test_public_models(shared):
    for path in sorted((shared / "public").glob("*.npz")):
        mdp, gain = jaxmdp.load(path), np.load(path)["gain"]
        solutions = [solve_multichain(mdp)]
        if np.ptp(gain) < 1e-9:
            solutions.append(solve(mdp))
        else:
            with pytest.warns(ConvergenceWarning):
                assert solve(mdp).status == Status.GAIN_VARIES, path.name
        for solution in solutions:  # some of the known gains are good to 1e-10 only
            lower, upper = np.array(solution.lower) - 1e-10, np.array(solution.upper) + 1e-10
            for x in (gain, np.array(jaxmdp.evaluate(mdp, solution.policy).gain)):
                assert (lower <= x).all() and (x <= upper).all(), path.name


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
def test_in_float32_rounding_is_never_chased():
    rng, (P, R) = np.random.default_rng(0), awkward_models(200, seed=7)
    penalised = np.where((rng.random(R.shape) < 0.3) & (-np.inf < R), -1e12, R)
    with jax.enable_x64(False):
        assert solve(DenseMDP(P, penalised), engine="numpy").steps.max() < 300
        assert solve_multichain(DenseMDP(P, penalised)).steps.max() < 1000
        cold = solve(DenseMDP(P, R), engine="numpy")
        far = solve(DenseMDP(P, R), init=1e30 * rng.normal(size=5), engine="numpy")
    assert far.steps.max() < 300 and far.converged[cold.converged].all()
