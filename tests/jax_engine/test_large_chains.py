"""Occupancies of chains that are too large to factorise: right, or NaN, and never wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jaxmdp import DenseMDP, SparseMDP, evaluate, solve
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.chains.one_class import one_class_limit
from jaxmdp._jax_engine.chains.power_method import quick_limit
from jaxmdp._problem import Problem
from tests.chains import HERE, NEARLY_SPLIT, ONE_CLASS, ORDINARY, REWARDS, SIZE, case, matrix, model
from tests.compiling import optimisation
from tests.oracles import long_run_shares

ACCURACY = {True: 1e-6, False: 1e-3}  # with and without float64


@jax.jit
def gradient_and_evaluation(mdp):
    gradient = jax.grad(lambda r: solve(mdp.replace(rewards=r), max_steps=40).gain)(mdp.rewards)
    return gradient, evaluate(mdp, 0 * HERE)


def errors(name):
    P, shares = case(name)
    gradient, evaluation = gradient_and_evaluation(model(P))
    distances = [
        np.abs(x - shares).sum() / 2 for x in map(np.array, (gradient, evaluation.occupancy))
    ]
    assert not (gradient < 0).any()
    return np.array([*distances, abs(float(evaluation.gain.mean()) - shares @ REWARDS)])


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_right_where_the_precision_allows_and_otherwise_nan(x64):
    resolved = [*ORDINARY, *(["rate 1e-05", "rate 1e-08", "a bridge of 1e-06"] if x64 else [])]
    with jax.enable_x64(x64), optimisation(None, afterwards=0):  # the old emitter scatters slowly
        for name in ORDINARY | NEARLY_SPLIT:
            found = errors(name)
            right = found <= ACCURACY[x64]
            assert (right if name in resolved else right | np.isnan(found)).all(), (name, found)


@pytest.mark.parametrize("randomised", [False, True])  # the second is checked in float32
def test_the_power_method_is_not_fooled_by_a_state_that_is_rarely_left(randomised):
    @jax.jit
    def run(mdp):
        weights = jnp.ones_like(mdp.rewards) if randomised else None
        chain = Chain(Bellman(Problem(mdp)), jnp.zeros(SIZE, "int32"), weights)
        return quick_limit(chain, jnp.array(True))

    for name in ["fast", *NEARLY_SPLIT]:
        P, shares = case(name)
        found, settled = run(model(P))
        assert settled == (name == "fast"), name
        assert not settled or np.abs(found - shares).max() <= 1e-8


@jax.jit
def by_one_solve(mdp):
    return one_class_limit(Chain(Bellman(Problem(mdp)), np.zeros(mdp.num_states, "int32")))


@pytest.mark.slow
def test_one_solve_is_proved_enough_for_one_class_and_for_nothing_else():
    for name in [*ONE_CLASS, "two classes", "rate 1e-13", "two wells"]:
        P, shares = case(name)
        found, proved = by_one_solve(model(P))
        assert proved == (name in ONE_CLASS), name
        assert not proved or np.abs(found - shares).sum() / 2 <= 1e-6, name
    for rate in (0.1, 1e-4, 1e-12, 0):
        P = matrix(
            np.array([[1, 0], [0, 2], [3, 2], [2, 0]]), [[1, 0], [1, rate], [1, 0], [1, 3 * rate]]
        )
        found, proved = by_one_solve(DenseMDP(P[:, None], np.zeros((4, 1))))
        assert proved == (rate >= 1e-4), rate
        assert not proved or np.abs(found - long_run_shares(P)).max() <= 1e-9


@pytest.mark.parametrize("randomised", [False, True])
def test_a_sparse_chain_moves_a_distribution_as_its_matrix_does(randomised):
    rng = np.random.default_rng(3)
    counts = np.r_[[40] * 5, [2] * 795]  # so unequal that the states are grouped
    states = np.repeat(np.arange(len(counts)), counts)
    actions = np.arange(len(states)) - (counts.cumsum() - counts)[states]
    rows = np.zeros((len(states), len(counts)))
    for row in rows:
        row[rng.choice(len(row), 3, replace=False)] = rng.dirichlet(np.ones(3))
    mdp = SparseMDP(states, actions, sp.csr_array(rows * (1 + 9e-6)), rng.random(len(states)))
    policy, x = rng.integers(counts), rng.random(len(counts))
    weights = rng.random(len(states)) if randomised else 1.0 * (actions == policy[states])
    chain = Chain(
        Bellman(Problem(mdp)), jnp.array(policy), jnp.array(weights) if randomised else None
    )
    moved = jax.jit(chain.normalised(mdp.dtype).move)(x)
    np.testing.assert_allclose(moved, (x[states] * weights) @ rows, atol=1e-13)
