"""Solve with a matrix whose entries lie near its diagonal, as those of a queue do.

A Krylov method breaks down on a long chain that drifts one way. Elimination does not. A CPU takes
the blocks in order. An accelerator uses cyclic reduction, which takes every other block at once.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmdp._jax.arrays import Vector, ceil_div, pad_axis
from jaxmdp._jax.platform import by_platform
from jaxmdp._jax_engine.linear import lu

Blocks = Float[Array, "3 w count w"]  # by column block modulo 3, column, row block and row
Parts = Float[Array, "count w"]


def solve(apply: Callable[[Vector], Vector], width: int, b: Vector) -> Vector:
    """The x with `apply(x) = b`, for a diagonally dominant matrix of this bandwidth."""
    size, count = len(b), ceil_div(len(b), width)
    # No row has entries in two columns that are three blocks apart, so one product finds them all.
    colours = jnp.arange(size, dtype=jnp.int32) % (3 * width)
    columns = lax.map(
        lambda colour: apply((colours == colour).astype(b.dtype)),
        jnp.arange(3 * width, dtype=jnp.int32),
        batch_size=width,
    )
    places = jnp.arange(size, count * width, dtype=jnp.int32)  # these get a diagonal of 1
    padding = jnp.arange(3 * width, dtype=jnp.int32)[:, None] == places[None] % (3 * width)
    blocks = jnp.hstack([columns, padding.astype(b.dtype)]).reshape(3, width, count, width)
    given = blocks, pad_axis(b, 0, count * width).reshape(count, width)
    x = by_platform(lambda: _in_order(*given), lambda: _by_cyclic_reduction(*given))
    return x.ravel()[:size]


def _block_row(blocks: Blocks, k: Array) -> list[Float[Array, "w w"]]:
    """Its blocks left of, on and right of the diagonal."""
    return [blocks[(k + shift) % 3, :, k].T for shift in (-1, 0, 1)]


def _in_order(blocks: Blocks, b: Parts) -> Parts:
    """Eliminate one block after another, which is the least work."""
    count, width = b.shape

    def eliminate(last: Float[Array, "w w+1"], inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        """The block's x is its last column less the others times the next block's x."""
        k, right = inputs
        lower, diagonal, upper = _block_row(blocks, k)
        carried = jnp.dot(lower, last, precision=lax.Precision.HIGHEST)
        factors = lu.factorise(diagonal - carried[:, :-1])
        solved = lu.solve(factors, jnp.column_stack([upper, right - carried[:, -1]]))
        return solved, solved

    def substitute(following: Array, solved: Float[Array, "w w+1"]) -> tuple[Array, Array]:
        x = solved[:, -1] - (solved[:, :-1] * following[None]).sum(1)
        return x, x

    inputs = jnp.arange(count, dtype=jnp.int32), b
    _, solved = lax.scan(eliminate, jnp.zeros((width, width + 1), b.dtype), inputs)
    return lax.scan(substitute, jnp.zeros(width, b.dtype), solved, reverse=True)[1]


def _by_cyclic_reduction(blocks: Blocks, b: Parts) -> Parts:
    """Eliminate every other block at once, then every other one that is left, and so on."""
    count, width = b.shape
    levels, pairs = count.bit_length(), jnp.arange(ceil_div(count, 2), dtype=jnp.int32)
    left, right, last = slice(width), slice(width, -1), slice(-1, None)
    lower, diagonal, upper = jax.vmap(_block_row, (None, 0))(blocks, jnp.arange(count))
    dot = partial(jnp.matmul, precision=lax.Precision.HIGHEST)

    def rows_of(level: Array) -> tuple[Array, Array]:
        """Those that it eliminates, and the next one that it keeps after each. Beyond the end of
        the matrix they are `count`, so that all levels have one shape."""
        is_inside = [2 * pairs + k <= count >> level for k in (1, 2)]
        own = ((2 * pairs + 1) << level) - 1
        return jnp.where(is_inside[0], own, count), jnp.where(
            is_inside[1], own + (1 << level), count
        )

    def read(x: Array, rows: Array) -> Array:
        return x.at[rows].get(mode="fill", fill_value=0)

    def eliminate(level: Array, matrix: tuple[Array, Array]) -> tuple[Array, Array]:
        (diagonal, others), (gone, kept) = matrix, rows_of(level)
        pivots = jnp.where((gone < count)[:, None, None], read(diagonal, gone), unit[None])
        solved = jax.vmap(lambda a, b: lu.solve(lu.factorise(a), b))(pivots, read(others, gone))
        own = read(others, kept)
        before = dot(own[..., left], solved)
        after = dot(own[..., right], pad_axis(solved[1:], 0, len(solved)))
        diagonal = diagonal.at[kept].add(-before[..., right] - after[..., left], mode="drop")
        rest = own[..., last] - before[..., last] - after[..., last]
        own = jnp.concatenate([-before[..., left], -after[..., right], rest], -1)
        return diagonal, others.at[gone].set(solved, mode="drop").at[kept].set(own, mode="drop")

    def substitute(k: Array, x: Parts) -> Parts:
        gone, kept = rows_of(levels - 1 - k)
        following, solved = read(x, kept), read(others, gone)
        near = jnp.hstack([jnp.pad(following[:-1], ((1, 0), (0, 0))), following])
        own = solved[..., -1] - (solved[..., :-1] * near[:, None]).sum(-1)
        return x.at[gone].set(own, mode="drop")

    ends, unit = (jnp.int32(0), jnp.int32(levels)), jnp.eye(width, dtype=b.dtype)
    others = jnp.concatenate([lower, upper, b[..., None]], -1)
    _, others = lax.fori_loop(*ends, eliminate, (diagonal, others))
    return lax.fori_loop(*ends, substitute, jnp.zeros_like(b))
