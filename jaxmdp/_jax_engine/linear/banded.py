"""Solve with a matrix whose entries lie near its diagonal, as those of a queue do.

A Krylov method breaks down on a long chain that drifts one way. Elimination does not.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmdp._jax.arrays import Vector, ceil_div, pad_axis
from jaxmdp._jax_engine.linear import lu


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
    blocks = pad_axis(columns, 1, count * width).reshape(3, width, count, width)
    in_block = jnp.arange(width, dtype=jnp.int32)

    def eliminate(last: Float[Array, "w w+1"], inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        """The block's x is its last column less the others times the next block's x."""
        k, right = inputs
        lower, diagonal, upper = (blocks[(k + shift) % 3, :, k].T for shift in (-1, 0, 1))
        carried = jnp.dot(lower, last, precision=lax.Precision.HIGHEST)
        padding = jnp.diag((k * width + in_block >= size).astype(b.dtype))
        factors = lu.factorise(diagonal + padding - carried[:, :-1])
        solved = lu.solve(factors, jnp.column_stack([upper, right - carried[:, -1]]))
        return solved, solved

    def substitute(following: Array, solved: Float[Array, "w w+1"]) -> tuple[Array, Array]:
        x = solved[:, -1] - (solved[:, :-1] * following[None]).sum(1)
        return x, x

    inputs = jnp.arange(count, dtype=jnp.int32), pad_axis(b, 0, count * width).reshape(count, -1)
    _, solved = lax.scan(eliminate, jnp.zeros((width, width + 1), b.dtype), inputs)
    return lax.scan(substitute, jnp.zeros(width, b.dtype), solved, reverse=True)[1].ravel()[:size]
