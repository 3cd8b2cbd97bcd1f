"""Bound the gains of all end components in one solve, so that none is compiled for itself."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int

from jaxmdp._api.solve import search
from jaxmdp._iteration.bellman import Bellman
from jaxmdp._jax_engine.best_so_far import Settings
from jaxmdp._jax_engine.bounds import Bounds, sharp_bounds, unit_roundoff
from jaxmdp._jax_engine.components import Components
from jaxmdp._models.base import Pairs
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._multichain.graph import best_rows


class Gains(NamedTuple):
    """By label; -inf for a label that is no end component. `choice` earns at least `lower`."""

    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    choice: Int[np.ndarray, " S"]  # a pair for each state; -1 outside the components
    steps: int


@jax.jit
def _bounds(mdp: SparseMDP, v: Float[Array, " S"], errors: Float[Array, " L"]) -> Bounds:
    bellman = Bellman(mdp)
    bellman.reward_error = mdp._from_user(errors)
    return sharp_bounds(bellman, v)


class ComponentSolver:
    """`pairs` are those that stay within their component, and their rewards are maximised.

    `errors` are the most by which the rewards may be off.
    """

    def __init__(
        self, pairs: Pairs, errors: Float[np.ndarray, " L"], labels: Int[np.ndarray, " S"]
    ) -> None:
        self._pairs, self._errors, self._labels = pairs, errors, labels
        self._shared = np.flatnonzero(np.bincount(labels)[labels] > 1)  # the states not alone
        if not len(self._shared):
            return
        kept = np.flatnonzero(np.isin(pairs.states, self._shared))
        rows, size = pairs.transitions[kept], len(self._shared)
        renumbered = np.zeros(len(labels), int)
        renumbered[self._shared] = np.arange(size)
        rows = sp.csr_array((rows.data, renumbered[rows.indices], rows.indptr), (len(kept), size))
        # With the pairs' own indices as action numbers, a policy is a choice of pairs.
        self._mdp = SparseMDP(renumbered[pairs.states[kept]], kept, rows, pairs.rewards[kept])
        self._kept_errors = errors[kept]
        _, first, inverse = np.unique(labels[self._shared], return_index=True, return_inverse=True)
        self._components = Components(jnp.asarray(first[inverse], jnp.int32))
        self._values = jnp.zeros(size, self._mdp.dtype)

    def solve(self, tol: float, max_steps: int) -> Gains:
        """Tighten the bounds to `tol`, carrying on from the last call."""
        pairs, labels = self._pairs, self._labels
        dtype = pairs.rewards.dtype
        # A state that is a component by itself earns its best reward.
        rewards = pairs.rewards.astype(float)
        margin = (
            4 * unit_roundoff(dtype) * np.abs(rewards) + self._errors + float(np.finfo(dtype).tiny)
        )
        choice, _ = best_rows(pairs.states, rewards, len(labels))
        _, high = best_rows(pairs.states, rewards + margin, len(labels))
        low, steps = (rewards - margin)[choice], 0
        if len(self._shared):
            # A levelled gap of tol / 2 leaves room for the margin of the levelling itself.
            limits = jnp.asarray(tol / 2, dtype), jnp.int32(max_steps)
            best = search(self._mdp, Settings(*limits, None, self._components), self._values)
            self._values, steps = best.iterate.v, int(best.steps)
            bounds = _bounds(self._mdp, self._values, self._kept_errors)
            choice[self._shared] = bounds.policy
            low[self._shared], high[self._shared] = bounds.low, bounds.high
        lower, upper = np.full(labels.max() + 1, np.inf), np.full(labels.max() + 1, -np.inf)
        np.minimum.at(lower, labels, low)
        np.maximum.at(upper, labels, high)
        # No gain is beyond the rewards; this also stands in after an overflow.
        limit = (np.abs(rewards) + margin).max()
        inside = np.bincount(labels[pairs.states], minlength=len(lower)) > 0
        lower, upper = np.fmax(lower, -limit), np.fmin(upper, limit)
        return Gains(
            np.where(inside, lower, -np.inf), np.where(inside, upper, -np.inf), choice, steps
        )
