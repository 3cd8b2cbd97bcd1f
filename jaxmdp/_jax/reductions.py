"""Sums and maxima, in forms that are fast or whose rounding is known."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Shaped

from jaxmdp._jax.arrays import ceil_div, pad_axis
from jaxmdp._proof.margins import TREE_RADIX

Combine = Any  # jnp.add, jnp.maximum or jnp.minimum


def _should_unroll(x: Shaped[Array, "k ..."]) -> bool:
    """Unrolled, a reduction fuses with its producer and runs faster, but is slower to compile."""
    return len(x) <= (32 if x.size >= 2**14 else 8)


def fold(combine: Combine, x: Shaped[Array, "..."], axis: int = 0) -> Shaped[Array, "..."]:
    """Reduce one axis."""
    if axis != 0 or not _should_unroll(x):
        return combine.reduce(x, axis=axis)
    terms = list(x)
    total = terms[0]
    for term in terms[1:]:
        total = combine(total, term)
    return total


def maxima(*vectors: Float[Array, " n"]) -> list[Float[Array, ""]]:
    """The largest entry of each, in one kernel. They have no derivative."""
    least = [jnp.full((), -jnp.inf, x.dtype) for x in vectors]
    return lax.reduce([*vectors], least, partial(jax.tree.map, jnp.maximum), (0,))


@jax.custom_jvp
def row_maxima(x: Float[Array, "n k"]) -> Float[Array, " n"]:
    """`x.max(1)`, in a form that XLA fuses with the producer of `x`. On a CPU it would otherwise
    hand the reduction to a library, which takes up to seven times as long."""

    def larger(a: Array, b: Array) -> Array:
        return lax.select((a > b) | (a != a), a, b)

    return lax.reduce(x, jnp.full((), -jnp.inf, x.dtype), larger, (1,))


row_maxima.defjvp(lambda primals, tangents: jax.jvp(lambda x: x.max(1), primals, tangents))


def label_of_largest(x: Float[Array, "k n"], labels: Shaped[Array, "k n"]) -> Shaped[Array, " n"]:
    """The label of each column's first maximum.

    It never compares with a maximum found before: XLA may compute `x` twice, rounded differently.
    """
    if not _should_unroll(x):
        return jnp.take_along_axis(labels, x.argmax(0)[None], 0)[0]
    largest, label = x[0], labels[0]
    for row, names in zip(x[1:], labels[1:], strict=True):
        largest, label = jnp.maximum(largest, row), jnp.where(row > largest, names, label)
    return label


def tree_sum(x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """A sum in which no term is rounded more than `tree_depth` times, whatever XLA does."""
    return tree_sums((x,), axis)[0]


def tree_sums(arrays: Sequence[Float[Array, "..."]], axis: int) -> list[Float[Array, "..."]]:
    """`tree_sum` of several arrays of one shape. In one reduction, XLA stores no terms."""
    parts = [jnp.moveaxis(x, axis, 0) for x in arrays]
    while len(parts[0]) > 1:
        half = ceil_div(len(parts[0]), 2)
        # This also keeps XLA from merging the sums.
        parts = [x[:half] + pad_axis(x[half:], 0, half) for x in parts]
        if half > TREE_RADIX:
            padded = ceil_div(half, TREE_RADIX) * TREE_RADIX
            parts = [pad_axis(x, 0, padded).reshape(TREE_RADIX, -1, *x.shape[1:]) for x in parts]
            parts = _sums(parts)
    return [x[0] for x in parts]


def _sums(parts: list[Float[Array, "k ..."]]) -> list[Float[Array, "..."]]:
    if len(parts) == 1:  # this has a quicker derivative
        return [parts[0].sum(0)]
    zeros = [jnp.zeros((), x.dtype) for x in parts]
    return lax.reduce(parts, zeros, partial(jax.tree.map, jnp.add), (0,))
