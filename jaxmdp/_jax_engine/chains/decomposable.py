"""The stationary law of a nearly decomposable chain, where cancellation ruins a linear solve.

A soft policy with two equally good goals has such a chain.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmdp._jax.arrays import Vector
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.precision import precision

_BALANCED, _WORST_IMBALANCE = 1e-7, 1e-3  # the sum of |x P - x| that is aimed at, and accepted
_STRIDE, _MOST_STEPS = 64, 2**18


def by_elimination(chain: Chain) -> Vector:
    """The frequencies from a uniform start, by the method of Grassmann, Taksar and Heyman.

    Each step ends the chain with a probability near the least that the type can hold. That makes
    every state transient, whatever the classes are, and the frequencies are those of the expected
    visits.
    """
    size, dtype = chain.num_states, chain.dtype
    states, ending = jnp.arange(size, dtype=jnp.int32), float(jnp.finfo(dtype).tiny) ** 0.75

    def eliminate(k: Array, carry: tuple) -> tuple:
        moves, exits, arrivals = carry
        row, column = jnp.where(states > k, moves[k], 0), jnp.where(states > k, moves[:, k], 0)
        pivot = exits[k] + row.sum()
        exits = jnp.where(states == k, pivot, exits + column * (exits[k] / pivot))
        return moves + jnp.outer(column, row / pivot), exits, arrivals + arrivals[k] * (row / pivot)

    # With durations, in the uniformized chain, so that each class gets its share of the time.
    pace = (
        jnp.ones(size, dtype) if chain.sojourns is None else chain.sojourns.min() / chain.sojourns
    )
    generator = pace[:, None] * chain.generator()
    first = generator, jnp.full(size, ending, dtype), jnp.full(size, 1 / size, dtype)
    moves, pivots, arrivals = lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, first)

    def substitute(done: Array, visits: Vector) -> Vector:
        k = size - 1 - done
        return visits.at[k].set((arrivals[k] + (visits * moves[:, k]).sum()) / pivots[k])

    visits = lax.fori_loop(jnp.int32(0), jnp.int32(size), substitute, jnp.zeros(size, dtype))
    return pace * (visits / visits.sum())


def by_steps(
    chain: Chain,
    start: Vector,
    earned: Vector,
    values: Vector,
    gain: Float[Array, ""],
    tol: Float[Array, ""],
) -> Vector:
    """Balanced frequencies that earn the gain of a converged solution; NaN if none are found.

    Steps of the lazy chain balance each part, and empty those that the chain leaves fast enough.
    """
    move, eps = chain.normalised(chain.dtype).move, float(jnp.finfo(chain.dtype).eps)

    def imbalance(frequencies: Vector) -> Float[Array, ""]:
        return jnp.abs(move(frequencies) - frequencies).sum()

    def shortfall(frequencies: Vector) -> Float[Array, ""]:
        return jnp.abs((frequencies * earned).sum() - gain)

    def go_on(carry: tuple[Vector, Array]) -> Array:
        frequencies, steps = carry
        aim = jnp.where(shortfall(frequencies) <= tol, _BALANCED, 0)
        return (imbalance(frequencies) > jnp.maximum(aim, 8 * eps)) & (steps < _MOST_STEPS)

    def stride(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        frequencies = lax.fori_loop(0, _STRIDE, lambda _, x: (x + move(x)) / 2, carry[0])
        return frequencies / frequencies.sum(), carry[1] + _STRIDE

    start = jnp.where(jnp.isfinite(start).all(), start, 1 / len(start))
    frequencies, _ = lax.while_loop(go_on, stride, (start, jnp.int32(0)))
    frequencies = jnp.where(
        shortfall(frequencies) <= tol, frequencies, _reweighted(frequencies, earned, values, gain)
    )
    accepted = precision(chain.dtype).accepted_error
    earns = shortfall(frequencies) <= jnp.maximum(
        2 * tol, accepted * (frequencies * jnp.abs(earned)).sum()
    )
    return jnp.where(earns & (imbalance(frequencies) <= _WORST_IMBALANCE), frequencies, jnp.nan)


def _reweighted(
    frequencies: Vector, earned: Vector, values: Vector, gain: Float[Array, ""]
) -> Vector:
    """Balanced `frequencies`, with weight moved between the parts until they earn the solution's
    gain.

    If they do not earn it as they are, then rare moves matter, and the parts' values lie far apart.
    So a weight that is linear in the values keeps each part balanced. For two parts it is exact.
    """
    mean = (frequencies * earned).sum()
    offsets = values - (frequencies * values).sum()
    offsets /= jnp.abs(offsets).max()
    slope = (gain - mean) / (frequencies * offsets * (earned - mean)).sum()
    moved = jnp.maximum(frequencies * (1 + slope * offsets), 0)
    return jnp.where(jnp.isfinite(slope), moved / moved.sum(), frequencies)
