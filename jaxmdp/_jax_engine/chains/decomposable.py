"""The long-run frequencies of any chain, for where a linear solve has failed.

Cancellation ruins that on a nearly decomposable chain, such as a soft policy's with two equally
good goals.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.arrays import Vector, ceil_div
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.linear import lu
from jaxmdp._jax_engine.precision import precision

_BLOCK = 32  # states that are eliminated before one matrix product updates the others
_BALANCED, _WORST_IMBALANCE = 1e-7, 1e-3  # the sum of |x P - x| that is aimed at, and accepted
_STRIDE = 64  # lazy steps between tests
_MOST_STEPS = 2**18  # shares that are not accepted by then are NaN


def by_elimination(chain: Chain) -> Vector:
    """The frequencies from a uniform start, by the method of Grassmann, Taksar and Heyman.

    Each step ends the chain with a probability near the least that the type can hold. That makes
    every state transient, whatever the classes are, and the frequencies are those of the expected
    visits.
    """
    size, dtype = chain.num_states, chain.dtype
    blocks = ceil_div(size, _BLOCK)
    block = ceil_div(size, blocks)
    # With durations, in the uniformized chain, so that each class gets its share of the time.
    sojourns = jnp.ones(size, dtype) if chain.sojourns is None else chain.sojourns
    pace = sojourns.min() / sojourns

    # One more state stands for the end of the chain in its column, and for the start in its row.
    last = blocks * block
    states = jnp.arange(last + 1, dtype=jnp.int32)
    moves = jnp.pad(pace[:, None] * chain.generator(), (0, last + 1 - size))
    moves = jnp.where(states[None] == last, float(jnp.finfo(dtype).tiny) ** 0.75, moves)
    moves = jnp.where(states[:, None] == last, (states[None] < size).astype(dtype) / size, moves)

    eliminate = partial(_eliminate_block, block)
    factor = lax.fori_loop(jnp.int32(0), jnp.int32(blocks), eliminate, moves)
    visits = lu.solve_lower_from_left(factor[:size, :size], -factor[last, :size])
    return pace * (visits / visits.sum())


def _eliminate_block(
    block: int, number: Int[Array, ""], moves: Float[Array, "n n"]
) -> Float[Array, "n n"]:
    """Take these states out of the chain. Each one's column keeps the moves to it from the later
    states, and on the diagonal minus its own chance of moving on, which is found as a sum."""
    first, states = number * block, jnp.arange(len(moves), dtype=jnp.int32)

    def in_block(x: Array, axis: int = 0) -> Array:
        return lax.dynamic_slice_in_dim(x, first, block, axis)

    def eliminate(k: Array, panels: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = panels
        row, column = (jnp.where(states > first + k, x[k], 0) for x in panels)
        pivot = row.sum()
        row /= pivot
        is_own = jnp.arange(block, dtype=jnp.int32)[:, None] == k
        kept = jnp.where(states == first + k, -pivot, column)
        return (
            jnp.where(is_own, row[None], rows + jnp.outer(in_block(column), row)),
            jnp.where(is_own, kept[None], columns + jnp.outer(in_block(row), column)),
        )

    panels = in_block(moves), in_block(moves, 1).T
    rows, columns = lax.fori_loop(jnp.int32(0), jnp.int32(block), eliminate, panels)
    if block + 1 < len(moves):
        moves += jnp.matmul(columns.T, rows, precision=lax.Precision.HIGHEST)
    return lax.dynamic_update_slice_in_dim(moves, columns.T, first, 1)


def by_steps(
    chain: Chain,
    start: Vector,
    values: Vector,
    gain: Float[Array, ""],
    tol: Float[Array, ""],
    wanted: Bool[Array, ""],
) -> Vector:
    """Balanced frequencies that earn the gain of a converged solution; NaN if none are found.

    Steps of the lazy chain balance each part, and empty those that the chain leaves fast enough.
    """
    move, eps = chain.left_product(), float(jnp.finfo(chain.dtype).eps)
    earned = chain.bellman.sign * (chain.mean_of(chain.bellman.rewards) + chain.bonus())
    if (sojourns := chain.sojourns) is not None:  # a reward for each step whose mean is the gain
        earned = gain + (earned - gain * sojourns) / sojourns.mean()

    def imbalance(frequencies: Vector) -> Float[Array, ""]:
        return jnp.abs(move(frequencies) - frequencies).sum()

    def shortfall(frequencies: Vector) -> Float[Array, ""]:
        return jnp.abs((frequencies * earned).sum() - gain)

    def go_on(carry: tuple[Vector, Array]) -> Array:
        frequencies, steps = carry
        aim = jnp.where(shortfall(frequencies) <= tol, _BALANCED, 0)
        return wanted & (imbalance(frequencies) > jnp.maximum(aim, 8 * eps)) & (steps < _MOST_STEPS)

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
