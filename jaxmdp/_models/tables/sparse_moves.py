"""x -> x P for a sparse matrix that is stored by rows, as [slot, row]."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.arrays import Vector, ceil_div, take
from jaxmdp._jax.control_flow import batch_max
from jaxmdp._jax.reductions import fold

Move = Callable[[Vector], Vector]

_MOST_ARRIVALS = 16  # finding them takes one pass over the matrix for each


def scattering(rows: Float[Array, "k n"], columns: Int[Array, "k n"], spread: Move) -> Move:
    """`spread` gives each row the number of its state."""
    slots = list(zip(rows, columns, strict=True))

    def move(x: Vector) -> Vector:
        moved, x = jnp.zeros_like(x), spread(x)
        for p, there in slots:
            moved = moved.at[there].add(
                p * x, mode="promise_in_bounds", wrap_negative_indices=False
            )
        return moved

    return move


def _arrivals(
    columns: Int[Array, " m"], waiting: Bool[Array, " m"], depth: int, size: int
) -> tuple[Int[Array, "depth size"], Bool[Array, ""]]:
    """The waiting entries of each column, padded with -1; and whether any found no room."""
    entries = jnp.arange(len(columns), dtype=jnp.int32)

    def one_each(waiting: Array, _: None) -> tuple[Array, Array]:
        last = jnp.full(size, -1, jnp.int32).at[columns].max(jnp.where(waiting, entries, -1))
        return waiting & (take(last, columns) != entries), last

    waiting, arrivals = lax.scan(one_each, waiting, length=depth)
    return arrivals, waiting.any()


def gathering(
    rows: Float[Array, "k n"], columns: Int[Array, "k n"], spread: Move, size: int
) -> Move:
    """Faster than `scattering` where no state has more ways in than the mean one has slots.

    Queues and other chains on a grid are like that. The others fall back on `scattering`.
    """
    scatter, depth = scattering(rows, columns, spread), ceil_div(rows.size, size)
    if depth > _MOST_ARRIVALS:
        return scatter
    arrivals, crowded = _arrivals(columns.ravel(), rows.ravel() != 0, depth, size)
    entries = jnp.maximum(arrivals, 0)
    chances = jnp.where(arrivals >= 0, take(rows.ravel(), entries), 0)
    sources = take(spread(jnp.arange(size, dtype=jnp.int32)), entries % rows.shape[1])
    crowded = batch_max(crowded)
    return lambda x: lax.cond(
        crowded, scatter, lambda x: fold(jnp.add, chances * take(x, sources)), x
    )
