"""Occupancies of chains that are too large to factorise: right, or NaN, and never wrong."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jaxmdp import DenseMDP, SparseMDP, evaluate, solve
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.chains.decomposable import by_elimination
from jaxmdp._jax_engine.chains.one_solve import frequencies_by_solve
from jaxmdp._problem import Problem
from tests.chains import (
    HALF,
    HERE,
    NEARLY_SPLIT,
    ONE_CLASS,
    ORDINARY,
    REWARDS,
    SIZE,
    case,
    halves,
    matrix,
    model,
)
from tests.compiling import optimisation
from tests.oracles import long_run_shares
from tests.problems import as_chain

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


@partial(jax.jit, static_argnums=1)
def by_one_solve(mdp, randomised=False):
    weights = jnp.ones_like(mdp.rewards) if randomised else None
    chain = Chain(Bellman(Problem(mdp)), jnp.zeros(mdp.num_states, "int32"), weights)
    return frequencies_by_solve(chain, jnp.array(True))


@pytest.mark.parametrize(("x64", "randomised"), [(True, False), (False, True)])
@pytest.mark.slow
def test_one_krylov_solve_is_enough_for_one_class_and_is_fooled_by_none(x64, randomised):
    with jax.enable_x64(x64), optimisation(None, afterwards=0):
        for name in ORDINARY | NEARLY_SPLIT:
            P, shares = case(name)
            found, passed = by_one_solve(model(P), randomised)
            assert passed or name not in ONE_CLASS or (name, x64) == ("a ring", False), name
            assert not passed or np.abs(np.array(found) - shares).sum() / 2 <= ACCURACY[x64], name
            assert not passed or name not in ("two classes", "rate 1e-13", "two wells")


def gradient_of(mdp):
    return np.array(jax.jit(jax.grad(lambda r: solve(mdp.replace(rewards=r)).gain))(mdp.rewards))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_each_end_of_a_gamblers_ruin_gets_its_share_in_float32():
    P = matrix(np.clip(HERE[:, None] + [1, -1], 0, SIZE - 1), [0.6, 0.4])
    P[[0, -1]] = np.eye(SIZE)[[0, -1]]
    ruin = np.mean((2 / 3) ** HERE)
    with jax.enable_x64(False):
        shares = gradient_of(as_chain(P, np.diag(P)))
    np.testing.assert_allclose(shares[[0, -1]], [ruin, 1 - ruin], atol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_with_durations_each_class_gets_its_share_of_the_time():
    durations = np.where(HERE < HALF, 1.0, 10.0)
    mdp = as_chain(halves(0, 0), durations).replace(durations=durations)
    assert (gradient_of(mdp) * durations)[:HALF].sum() == pytest.approx(0.5, abs=1e-6)


def test_one_factorisation_is_enough_unless_the_chain_all_but_separates():
    for rate in (0.1, 1e-4, 1e-12, 0):
        P = matrix(
            np.array([[1, 0], [0, 2], [3, 2], [2, 0]]), [[1, 0], [1, rate], [1, 0], [1, 3 * rate]]
        )
        found, passed = by_one_solve(DenseMDP(P[:, None], np.zeros((4, 1))))
        assert passed == (rate >= 1e-4), rate
        assert not passed or np.abs(found - long_run_shares(P)).max() <= 1e-9


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.usefixtures("optimised")
def test_elimination_in_blocks_is_right_on_every_chain(x64):
    run = jax.jit(lambda m: by_elimination(Chain(Bellman(Problem(m)), jnp.zeros(SIZE, "int32"))))
    with jax.enable_x64(x64):
        for name in ("period 11", "two classes", "a bridge of 1e-13", "two wells"):
            P, shares = case(name)
            assert np.abs(np.array(run(model(P))) - shares).sum() <= (1e-13 if x64 else 1e-5), name


@pytest.mark.parametrize("randomised", [False, True])
def test_a_sparse_chain_moves_a_distribution_as_its_matrix_does(randomised, platform):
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
    moved = jax.jit(chain.left_product())(x)
    np.testing.assert_allclose(moved, (x[states] * weights) @ rows, atol=1e-13)
