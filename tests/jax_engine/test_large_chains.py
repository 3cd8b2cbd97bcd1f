"""Occupancies of chains that are too large to factorise: right, or NaN, and never wrong."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jaxmdp import DenseMDP, SparseMDP, evaluate, solve
from jaxmdp._iteration.bellman import Bellman
from jaxmdp._jax_engine.chains.chain import DIRECT_STATES, Chain
from jaxmdp._jax_engine.chains.one_class import one_class_limit
from jaxmdp._jax_engine.chains.power_method import quick_limit
from jaxmdp._models.tables.sparse_moves import gathering
from tests.oracles import long_run_shares

SIDE, WIDTH = 34, 4
SIZE, HALF = SIDE**2, SIDE**2 // 2
HERE = np.arange(SIZE)
REWARDS = np.random.default_rng(0).random(SIZE) + (HERE < HALF)
ACCURACY = {True: 1e-6, False: 1e-3}  # with and without float64


def matrix(successors, weights):
    P = np.zeros((len(successors),) * 2)
    np.add.at(P, (np.arange(len(P))[:, None], successors), weights)
    return P / P.sum(1, keepdims=True)


def halves(there, back, bridges=HALF):
    """Two halves that each mix fast, with these rates between them."""
    rng, start = np.random.default_rng(1), HERE // HALF * HALF
    successors = start[:, None] + rng.integers(HALF, size=(SIZE, WIDTH))
    successors[:, 0] = start + (HERE + 1) % HALF
    successors[:, -1] = (successors[:, -1] + HALF) % SIZE
    weights = rng.dirichlet(np.ones(WIDTH), SIZE)
    weights[:, -1] = np.where(HERE < HALF, there, back) * (HERE - start < bridges)
    return matrix(successors, weights)


def periodic(period):
    """Phases of unequal size, so that a uniform start goes round for good."""
    rng = np.random.default_rng(2)
    phase = np.sort(np.r_[:period, rng.integers(period, size=SIZE - period)])
    sizes, following = np.bincount(phase), (phase + 1) % period
    offsets = rng.integers(sizes[following][:, None], size=(SIZE, WIDTH))
    successors = (sizes.cumsum() - sizes)[following][:, None] + offsets
    return matrix(successors, rng.dirichlet(np.ones(WIDTH), SIZE))


def two_queues():
    first, second = np.divmod(HERE, SIDE)
    moves = [
        SIDE * (first < SIDE - 1),
        (1 - SIDE) * ((first > 0) & (second < SIDE - 1)),
        -1 * (second > 0),
        0 * HERE,
    ]
    return matrix(HERE[:, None] + np.transpose(moves), [0.28, 0.33, 0.33, 0.06])


def ring():
    """It diffuses, and has period 2."""
    return matrix((HERE[:, None] + [1, -1]) % SIZE, [0.6, 0.4] + 0.1 * (HERE[:, None] % 3))


def sticky_state(scale):
    """The last state is entered rarely, from anywhere, and left rarely, for the likeliest one."""
    rng, others = np.random.default_rng(4), HERE[:-1]
    P = matrix(np.transpose([rng.permutation(others) for _ in range(3)]), [0.4, 0.3, 0.3])
    leaving = scale / SIZE
    P = np.pad(P, (0, 1))
    P[others, -1] = leaving / len(others) + 2e-9
    P[-1, [0, -1]] = leaving, 1 - leaving
    P[1, [0, P[1].argmax()]] = P[1].max(), 0
    return P / P.sum(1, keepdims=True)


def two_wells(barrier):
    """No move is rare, but a walk seldom gets from one well to the other."""
    offset = HERE - HALF
    up = np.select([offset < -barrier, offset < 0, offset <= barrier], [7, 3, 7], 3)
    return matrix(np.clip(HERE[:, None] + [1, -1], 0, SIZE - 1), np.transpose([up, 10 - up]))


def two_classes_and_transients():
    """The first hundred states are a corridor to one class, with side doors to the other."""
    P, corridor = halves(0, 0), HERE[:100]
    P[:, HERE[100:200]] += P[:, corridor]
    P[:, corridor], P[corridor] = 0, 0
    P[corridor, corridor + 1], P[corridor, corridor + HALF] = 0.99, 0.01
    return P


ONE_CLASS = {
    "fast": partial(halves, 0.2, 0.3),
    "slow": partial(halves, 1e-3, 3e-3),
    "period 11": partial(periodic, 11),
    "period 100": partial(periodic, 100),
    "one cycle": partial(periodic, SIZE),
    "two queues": two_queues,
    "a ring": ring,
}
ORDINARY = ONE_CLASS | {
    "a rare exit": partial(halves, 1e-6, 0),
    "two classes": two_classes_and_transients,
}
NEARLY_SPLIT = {
    **{f"rate {x}": partial(halves, x, 3 * x) for x in (1e-5, 1e-8, 1e-13, 1e-16)},
    **{f"a bridge of {x}": partial(halves, x, 3 * x, 1) for x in (1e-6, 1e-13)},
    **{f"sticky {x}": partial(sticky_state, x) for x in (0.01, 0.03, 0.1)},
    "two wells": partial(two_wells, 60),
}


@cache
def case(name):
    P = (ORDINARY | NEARLY_SPLIT)[name]()
    return P, long_run_shares(P)


def model(P):
    """With stored zeros up to `WIDTH` entries a row, so that all share their compiled code."""
    assert len(P) > DIRECT_STATES and (P > 0).sum(1).max() <= WIDTH
    columns = np.sort(np.argsort(P)[:, -WIDTH:])
    rows = np.take_along_axis(P, columns, 1).ravel(), columns.ravel(), WIDTH * np.arange(SIZE + 1)
    return SparseMDP(HERE, 0 * HERE, sp.csr_array(rows, P.shape), REWARDS)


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
def test_right_where_the_precision_allows_and_otherwise_nan(x64):
    resolved = [*ORDINARY, *(["rate 1e-05", "rate 1e-08", "a bridge of 1e-06"] if x64 else [])]
    with jax.enable_x64(x64):
        for name in ORDINARY | NEARLY_SPLIT:
            found = errors(name)
            right = found <= ACCURACY[x64]
            assert (right if name in resolved else right | np.isnan(found)).all(), (name, found)


@pytest.mark.parametrize("randomised", [False, True])  # the second is checked in float32
def test_the_power_method_is_not_fooled_by_a_state_that_is_rarely_left(randomised):
    @jax.jit
    def run(mdp):
        weights = jnp.ones_like(mdp.rewards) if randomised else None
        chain = Chain(Bellman(mdp), jnp.zeros(SIZE, "int32"), weights)
        return quick_limit(chain, jnp.array(True))

    for name in ["fast", *NEARLY_SPLIT]:
        P, shares = case(name)
        found, settled = run(model(P))
        assert settled == (name == "fast"), name
        assert not settled or np.abs(found - shares).max() <= 1e-8


@jax.jit
def by_one_solve(mdp):
    return one_class_limit(Chain(Bellman(mdp), np.zeros(mdp.num_states, "int32")))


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
    chain = Chain(Bellman(mdp), jnp.array(policy), jnp.array(weights) if randomised else None)
    for lasting in (False, True):
        moved = jax.jit(chain.normalised(mdp.dtype, lasting=lasting).move)(x)
        np.testing.assert_allclose(moved, (x[states] * weights) @ rows, atol=1e-13)


@pytest.mark.parametrize("actions", [1, 2])
def test_gathered_moves_lose_no_entry_however_many_lead_to_one_state(actions):
    rng, size = np.random.default_rng(4), 30
    even = np.array([rng.permutation(size) for _ in range(3 * actions)]).reshape(3, -1)
    columns = np.stack([even] * 3).astype(np.int32)
    rows, x = rng.random(columns.shape), rng.random(size)
    columns[1:, 0, 0] = columns[0, 0, 1]  # one too many, unless its chance is zero
    rows[2, 0, 0] = 0

    def moved(rows, columns):
        return gathering(rows, columns, lambda x: jnp.tile(x, actions), size)(jnp.array(x))

    terms = rows * np.tile(x, actions)
    expected = [np.bincount(c.ravel(), t.ravel()) for c, t in zip(columns, terms, strict=True)]
    np.testing.assert_allclose(list(map(jax.jit(moved), rows, columns)), expected, rtol=1e-14)
    np.testing.assert_allclose(jax.vmap(moved)(rows, columns), expected, rtol=1e-14)
