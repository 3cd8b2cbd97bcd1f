"""The proof that the optimal gain differs by state."""

import copy
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.packing import while_packed
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.bounds import Bounds
from jaxmdp._jax_engine.chains.chain import Chain, highest_next
from jaxmdp._views.tables.uncertain import UncertainTable

_ROUNDS, _ROUNDS_PER_STEP = 4096, 16  # of label propagation, and more for each step of the search


class _Propagation(NamedTuple):
    levels: Float[Array, "2 S"]  # the largest `high` within reach, and minus the smallest `low`
    closed: Bool[Array, ""]  # whether no move leaves the states at the lowest level of either
    rounds: Int[Array, ""]


def gain_varies(
    bellman: Bellman,
    v: Float[Array, " S"],
    bounds: Bounds,
    steps: Int[Array, ""],
    wanted: Bool[Array, ""],
) -> Bool[Array, ""]:
    """Whether the policy is sure to earn more in one state than any policy can in another.

    In a set of states that no action leaves, the gain is at most the largest `high` there. In a
    set that the policy does not leave, it is at least the smallest `low` there. The bounds must be
    those of `v`, and within the limit on magnitudes.

    Nature can keep to its choice at `v`. For the bound on its other side, it may pick any.
    """
    max_rounds = jnp.where(wanted, _ROUNDS + _ROUNDS_PER_STEP * jnp.minimum(steps, 2**24), 0)
    table, following = bellman.table, copy.copy(bellman)
    if isinstance(table, UncertainTable):
        chosen = table.at_with_errors(v)[2]
        table, following.table = (table, chosen) if table.rules.optimistic else (chosen, table)
    chain = Chain(following, bounds.policy, bounds.probabilities)

    def may_vary(levels: Float[Array, "2 S"]) -> Bool[Array, ""]:
        ceiling, minus_floor = levels.min(1)
        return -minus_floor > ceiling

    def go_on(s: _Propagation) -> Bool[Array, ""]:
        return ~s.closed & may_vary(s.levels) & (s.rounds < max_rounds)

    def one_round(s: _Propagation) -> _Propagation:
        high, minus_low = s.levels
        new = jnp.stack([highest_next(table, bellman.exists, high), chain.highest_next(minus_low)])
        is_lowest = s.levels == s.levels.min(1, keepdims=True)
        return _Propagation(new, (~is_lowest | (new == s.levels)).all(), s.rounds + 1)

    first = _Propagation(jnp.stack([bounds.high, -bounds.low]), jnp.array(False), jnp.int32(0))
    end = while_packed(go_on, one_round, first)
    return end.closed & may_vary(end.levels)
