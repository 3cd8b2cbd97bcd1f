"""The proof that the optimal gain differs by state."""

import copy
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.bounds import Bounds
from jaxmdp._jax_engine.chains.chain import Chain, highest_next
from jaxmdp._models.tables.uncertain import UncertainTable


def _lowest_closed_level(
    spread: Callable[[Array], Array],
    x: Float[Array, " S"],
    limit: Float[Array, ""],
    max_rounds: Int[Array, ""],
) -> Float[Array, ""]:
    """The least c for which some closed set has x <= c; inf if it is not below `limit`."""

    def go_on(carry: tuple[Array, Array, Array]) -> Array:
        x, closed, rounds = carry
        return ~closed & (x.min() < limit) & (rounds < max_rounds)

    def one_round(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, rounds = carry
        new = spread(x)
        return new, ((x > x.min()) | (new == x)).all(), rounds + 1

    x, closed, _ = lax.while_loop(go_on, one_round, (x, jnp.array(False), jnp.int32(0)))
    return jnp.where(closed, x.min(), jnp.inf)


def gain_varies(
    bellman: Bellman, v: Float[Array, " S"], bounds: Bounds, max_rounds: Int[Array, ""]
) -> Bool[Array, ""]:
    """Whether the policy is sure to earn more in one state than any policy can in another.

    In a set of states that no action leaves, the gain is at most the largest `high` there. In a
    set that the policy does not leave, it is at least the smallest `low` there. The bounds must be
    those of `v`, and within the limit on magnitudes.

    Nature can keep to its choice at `v`. For the bound on its other side, it may pick any.
    """
    table, following = bellman.table, copy.copy(bellman)
    if isinstance(table, UncertainTable):
        chosen = table.at_with_errors(v)[2]
        table, following.table = (table, chosen) if table.rules.optimistic else (chosen, table)
    anywhere = partial(highest_next, table, bellman.exists)
    ceiling = _lowest_closed_level(anywhere, bounds.high, bounds.low.max(), max_rounds)
    chain = Chain(following, bounds.policy, bounds.probabilities)
    floor = -_lowest_closed_level(chain.highest_next, -bounds.low, -ceiling, max_rounds)
    return floor > ceiling
