"""What a table finds for each of its rows, from probabilities that are not yet normalised.

A `RowFunction` takes (probabilities, x at the next states, x at the rows' own states, axis), and
reduces that axis.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxmdp._jax.arrays import is_positive
from jaxmdp._jax.reductions import fold, tree_sums
from jaxmdp._jax.rounding import rounded

RowFunction = Callable[[Array, Array, Array, int], PyTree]


def divide_by_sum(
    x: Float[Array, "*pairs"], sums: Float[Array, "*pairs"]
) -> Float[Array, "*pairs"]:
    return x / jnp.where(sums > 0.5, sums, 1)


def mean(p: Array, there: Array, _here: Any, axis: int) -> Array:
    return divide_by_sum(fold(jnp.add, p * there, axis), fold(jnp.add, p, axis))


def drift(p: Array, there: Array, here: Array, axis: int) -> Array:
    return mean(p, there - here, None, axis)


def drift_and_size(p: Array, there: Array, here: Array, axis: int) -> tuple[Array, Array]:
    terms = rounded(p * (there - here))
    drift, size, sums = tree_sums((terms, jnp.abs(terms), jnp.broadcast_to(p, terms.shape)), axis)
    return divide_by_sum(drift, sums), divide_by_sum(size, sums)


def tree_means(p: Float[Array, "width 1"], *terms: Float[Array, "width n"]) -> list[Array]:
    """Over the first axis, with the rounding of `tree_sums`."""
    (sums,) = tree_sums([p], 0)
    return [divide_by_sum(x, sums) for x in tree_sums([rounded(p * x) for x in terms], 0)]


def additions(p: Array, _there: Array, _here: Array, axis: int) -> Array:
    """Of terms other than zero."""
    return jnp.maximum((p != 0).sum(axis, dtype=jnp.int32) - 1, 0).astype(p.dtype)


def least(x: Array) -> float:
    """Of its type."""
    return -jnp.inf if jnp.issubdtype(x.dtype, jnp.floating) else jnp.iinfo(x.dtype).min


def highest(p: Array, there: Array, _here: Any, axis: int) -> Array:
    return fold(jnp.maximum, jnp.where(is_positive(p), there, least(there)), axis)


def draw(probabilities: Float[Array, " k"], uniform: Float[Array, ""]) -> Int[Array, ""]:
    """A random index. Whatever the rounding, it is never one whose probability is zero."""
    totals = jnp.cumsum(probabilities)
    beyond = (totals > uniform * totals[-1]) & (probabilities > 0)
    return jnp.where(beyond.any(), beyond.argmax(), probabilities.argmax())
