"""A converged solve has a finite gradient, also where its chain all but separates."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxmdp import DenseMDP, SparseMDP, fit_rewards, solve
from tests.problems import as_chain, birth_death, corridor


def gain_and_gradient(mdp, temperature):
    def gain(rewards):
        solution = solve(mdp.replace(rewards=rewards), temperature=temperature)
        return solution.gain.sum(), solution

    gradient, solution = jax.grad(gain, has_aux=True)(mdp.rewards)
    return jax.tree.map(np.array, (solution, gradient))


@pytest.mark.parametrize(
    ("length", "kind", "dtype"),
    [(10, "dense", "f4"), (10, "dense", "f8"), (140, "dense", "f4"), (1100, "sparse", "f8")],
)
@pytest.mark.slow
@pytest.mark.usefixtures("both_engines")
def test_two_equal_goals(length, kind, dtype):
    P, R = (x.astype(dtype) for x in corridor(length))
    temperatures = np.array([0.3, 0.1, 0.01], dtype)
    mdp = DenseMDP(P, np.stack([R] * 3))
    if kind == "sparse":
        pairs, rows = np.divmod(np.arange(2 * length), 2), sp.csr_array(P.reshape(-1, length))
        mdp = SparseMDP(*pairs, rows, np.stack([R.ravel()] * 3))
    solution, gradient = gain_and_gradient(mdp, temperatures)
    assert solution.converged.all() and gradient.min() >= 0
    for k, occupancy in enumerate(gradient.reshape(3, length, 2).astype(float)):
        assert occupancy.sum() == pytest.approx(1, abs=1e-5)
        np.testing.assert_allclose(np.tensordot(occupancy, P), occupancy.sum(1), atol=1e-5)
        policy = solution.probabilities[k].reshape(length, 2).astype(float)
        earned = occupancy * (R - float(temperatures[k]) * np.log(np.maximum(policy, 1e-300)))
        assert earned.sum() == pytest.approx(solution.gain[k], abs=2 * float(solution.tol[k]))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_goals_that_nearly_tie_are_solved_from_any_start(x64, engine):
    rng, (P, R) = np.random.default_rng(0), corridor(10)
    R = R + rng.normal(size=(60, 10, 2)) * 10.0 ** rng.uniform(-8, -1, (60, 1, 1))
    with jax.enable_x64(x64):
        values = np.zeros((60, 10))
        for _ in range(2):
            solution = solve(DenseMDP(P, R), temperature=0.3, init=values, engine=engine)
            values = np.roll(solution.values, 1, 0)
            assert solution.steps.max() < 600


@pytest.mark.slow
@pytest.mark.usefixtures("both_engines")
def test_a_fit_to_counts_from_two_goals():
    left = np.array([4564, 217, 0, 0, 0, 0, 0, 0, 0, 217])
    P, R = corridor(10)
    with jax.enable_x64(False):
        fit = fit_rewards(DenseMDP(P, 0 * R), np.stack([left, left[::-1]], 1))
        policy = solve(DenseMDP(P, fit.rewards), temperature=1.0).probabilities
    assert np.isfinite(fit.losses).all()
    assert policy[0, 0] == pytest.approx(4564 / 4781, abs=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("both_engines")
def test_two_equal_goals_and_a_worse_one_on_a_long_ring():
    size, goals = 1200, [100, 500, 900]
    states, actions = np.divmod(np.arange(3 * size), 3)
    rows = sp.eye_array(size, format="csr", dtype="f")[(states + actions - 1) % size]
    costs = np.full((size, 3), 2, "f")
    costs[goals, 1] = 1, 1, 1.5
    with jax.enable_x64(False):
        mdp = SparseMDP(states, actions, rows, costs.ravel(), minimize=True)
        solution, gradient = gain_and_gradient(mdp, 0.1)
    shares = gradient.reshape(size, 3).sum(1)
    assert solution.converged and shares[goals[:2]].sum() == pytest.approx(1, abs=2e-3)
    assert np.abs(gradient @ rows - shares).sum() < 1e-4


@pytest.mark.slow
def test_the_numpy_engine_splits_a_long_chain_among_wells_of_one_gain_under_jit():
    position = (np.arange(1500) + 0.5) / 500
    slopes = np.diff(120 * abs(position % 1 - 0.5) + 2 * position)
    up, down = (0.3 * np.exp(np.minimum(side * slopes, 0)) for side in (-1, 1))
    rows, law = birth_death(np.append(up, [0]), np.append([0], down))
    mdp = as_chain(rows, np.cos(2 * np.pi * position))

    def gain(rewards):
        return solve(mdp.replace(rewards=rewards), engine="numpy").gain

    np.testing.assert_allclose(jax.jit(jax.grad(gain))(mdp.rewards), law, rtol=1e-9)
