"""Long-run shares of a chain whose parts all but separate, where solves that subtract fail.

A policy with two equally good goals is like that. Both methods here always give a distribution.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmdp._jax.arrays import Vector
from jaxmdp._jax_engine.chains.chain import Chain


def by_elimination(chain: Chain) -> Vector:
    """The shares from a uniform start, by the method of Grassmann, Taksar and Heyman.

    Each step ends the chain with a chance near the least that the type can hold. That makes every
    state transient, whatever the classes are, and the shares are those of the expected visits.
    """
    size, dtype = chain.num_states, chain.dtype
    states, ending = jnp.arange(size, dtype=jnp.int32), float(jnp.finfo(dtype).tiny) ** 0.75

    def eliminate(k: Array, carry: tuple) -> tuple:
        moves, exits, arrivals = carry
        row, column = jnp.where(states > k, moves[k], 0), jnp.where(states > k, moves[:, k], 0)
        pivot = exits[k] + row.sum()
        exits = jnp.where(states == k, pivot, exits + column * (exits[k] / pivot))
        return moves + jnp.outer(column, row / pivot), exits, arrivals + arrivals[k] * (row / pivot)

    first = chain.generator(), jnp.full(size, ending, dtype), jnp.full(size, 1 / size, dtype)
    moves, pivots, arrivals = lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, first)

    def substitute(done: Array, visits: Vector) -> Vector:
        k = size - 1 - done
        return visits.at[k].set((arrivals[k] + (visits * moves[:, k]).sum()) / pivots[k])

    visits = lax.fori_loop(jnp.int32(0), jnp.int32(size), substitute, jnp.zeros(size, dtype))
    return visits / visits.sum()


def reweighted(
    shares: Vector, earned: Vector, values: Vector, gain: Float[Array, ""], tol: Float[Array, ""]
) -> Vector:
    """Balanced `shares`, with weight moved between the parts until they earn the solution's gain.

    If they do not earn it as they are, then rare moves matter, and the parts' values lie far apart.
    So a weight that is linear in the values keeps each part balanced. For two parts it is exact.
    """
    shares = jnp.where(jnp.isfinite(shares).all(), shares, 1 / len(shares))
    mean = (shares * earned).sum()
    offsets = values - (shares * values).sum()
    offsets /= jnp.abs(offsets).max()
    slope = (gain - mean) / (shares * offsets * (earned - mean)).sum()
    moved = jnp.maximum(shares * (1 + slope * offsets), 0)
    moved /= moved.sum()
    return jnp.where((jnp.abs(gain - mean) > tol) & jnp.isfinite(moved).all(), moved, shares)
