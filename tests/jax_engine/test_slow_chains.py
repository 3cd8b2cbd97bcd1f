"""Large chains that mix slowly or go round, on which a linear solve decides the steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import workloads
from jaxmdp import FunctionMDP, SparseMDP, solve, solve_discounted
from jaxmdp._jax_engine.linear import banded
from tests.problems import queue_cost, speed_queue


def agree(a, b):
    return a.converged and (a.lower <= b.upper).all() and (b.lower <= a.upper).all()


@pytest.mark.parametrize("size", [2, 7, 12, 13, 45, 48])
def test_elimination_within_a_band_solves_the_system(size, platform):
    rng, distance = np.random.default_rng(size), np.subtract.outer(*[np.arange(size)] * 2)
    moves, b = rng.random((2, size, size)) * (abs(distance) <= 3), rng.random((2, size))
    matrices = (moves.sum(-1, keepdims=True) + 1e-3) * np.eye(size) - moves
    x = jax.jit(jax.vmap(lambda m, b: banded.solve(lambda x: m @ x, 3, b)))(matrices, b)
    np.testing.assert_allclose(x, np.linalg.solve(matrices, b[..., None])[..., 0], rtol=1e-9)


def test_a_long_queue_takes_tens_of_steps(platform):
    solution = solve(speed_queue(5000), tol=1e-3, engine="jax")
    assert solution.converged and solution.steps < 40
    assert solution.lower <= queue_cost(solution.policy) <= solution.upper


def test_a_long_queue_as_a_function_takes_tens_of_steps_too():
    def step(arrival, length, speed, event):
        up = jnp.where(length < 5000, arrival, 0)
        down = jnp.where(length > 0, jnp.array([0.2, 0.3, 0.4])[speed], 0)
        cost = length.astype(float) ** 2 + jnp.array([5.0, 40.0, 135.0])[speed]
        return (
            length + jnp.array([1, -1, 0])[event],
            jnp.array([up, down, 1 - up - down])[event],
            cost,
        )

    mdp = FunctionMDP(step, 0.3, num_states=5001, num_actions=3, num_events=3, minimize=True)
    solution = solve(mdp, tol=1e-3, engine="jax")
    assert solution.converged and solution.steps < 40
    assert solution.lower <= queue_cost(solution.policy) <= solution.upper


@pytest.mark.parametrize("temperature", [None, 30.0])
def test_a_discount_on_a_long_queue(temperature, platform):
    mdp = speed_queue(1100)
    ours, other = (
        solve_discounted(mdp, 0.9999, temperature=temperature, engine=e) for e in ("jax", "numpy")
    )
    assert agree(ours, other) and ours.steps < 40


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_no_seed_sends_the_policy_steps_astray(use_krylov):
    use_krylov()
    for seed in (0, 11, 17):
        mdp = SparseMDP(*workloads.tandem(seed=seed))
        solution = solve(mdp, tol=1e-6, engine="jax")
        assert solution.steps < 30 and agree(solution, solve(mdp))


def test_krylov_steps_on_either_platform(platform):
    mdp = SparseMDP(*workloads.seasonal(period=30, width=40))
    solution = jax.jit(solve)(mdp)
    assert solution.steps < 30 and agree(solution, solve(mdp))
    assert np.array_equal(solution.policy, solve(mdp, tol=1e-9).policy)
