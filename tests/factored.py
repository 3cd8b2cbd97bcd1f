"""Post-decision models with every kind of factor, and the same models written out."""

import functools

import numpy as np
import scipy.sparse as sp

from jaxmdp import DenseMDP, PostDecisionMDP

ACTIONS = 3


def _sparse(rng, m, n):
    """Its rows have very different lengths."""
    rows = rng.random((m, n)) * (rng.random((m, n)) < 0.1)
    rows[np.arange(m), rng.integers(n, size=m)] += 0.5
    rows[0] += 0.1
    return sp.csr_array(rows / rows.sum(1, keepdims=True))


def factors(name, seed=0):
    """Each product leads to 24 states."""
    rng = np.random.default_rng(seed)

    def dense(m, n):
        return rng.dirichlet(np.ones(n), m)

    return {
        "one matrix": (dense(7, 24),),
        "identity and dense": (4, dense(6, 6)),
        "every kind": (dense(5, 2), 2, _sparse(rng, 9, 6)),
        "sparse first": (_sparse(rng, 20, 12), dense(1, 2)),
    }[name]


def arguments(name, seed=0):
    chance, rng = factors(name, seed), np.random.default_rng(seed + 1)
    after = rng.integers(len(product(chance)), size=(24, ACTIONS))
    rewards = rng.normal(size=after.shape) + 1
    rewards[::5, 1], after[::5, 1] = -np.inf, -7
    return after, chance, rewards


def product(chance, xp=np):
    matrices = (
        np.eye(x) if isinstance(x, int) else x.toarray() if sp.issparse(x) else x for x in chance
    )
    return functools.reduce(xp.kron, matrices)


def written_out(after, chance, rewards, xp=np, **options):
    return DenseMDP(product(chance, xp)[np.maximum(after, 0)], rewards, **options)


def both(name, **options):
    after, chance, rewards = arguments(name)
    rewards = -rewards if options.get("minimize") else rewards
    given = after, chance, rewards
    return PostDecisionMDP(*given, **options), written_out(*given, **options)
