"""Chains of about a thousand states, from ordinary ones to those that all but separate."""

from functools import cache, partial

import numpy as np
import scipy.sparse as sp

from jaxmdp import SparseMDP
from jaxmdp._jax_engine.chains.chain import DIRECT_STATES
from tests.oracles import long_run_shares

SIDE, WIDTH = 34, 4
SIZE, HALF = SIDE**2, SIDE**2 // 2
HERE = np.arange(SIZE)
REWARDS = np.random.default_rng(0).random(SIZE) + (HERE < HALF)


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
    columns = np.sort(np.argpartition(P, -WIDTH)[:, -WIDTH:])
    rows = np.take_along_axis(P, columns, 1).ravel(), columns.ravel(), WIDTH * np.arange(SIZE + 1)
    return SparseMDP(HERE, 0 * HERE, sp.csr_array(rows, P.shape), REWARDS)
