"""What an invalid member of a batch gets: NaN, in its results and in its derivatives."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmdp._jax.tracing import nonzero_tangents


@jax.custom_jvp
def nan_unless(fine: Bool[Array, ""], inputs: PyTree, zero: Float[Array, ""]) -> Float[Array, ""]:
    """`zero` if `fine`. Otherwise NaN, and so is its derivative in every one of the `inputs`."""
    return jnp.where(fine, zero, jnp.nan)


@partial(nan_unless.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    fine, _, zero = primals
    result = nan_unless(*primals)
    sums = [t.sum().astype(zero.dtype) for t in nonzero_tangents(tangents[1]).values()]
    if not sums:
        return result, jnp.zeros_like(zero)
    # In this order, neither mode of differentiation lets the NaN reach a member that is fine.
    return result, jnp.where(fine, 0, sum(sums[1:], sums[0])) * result


def blank_unless(valid: Bool[Array, ""], inputs: PyTree, results: PyTree) -> PyTree:
    """The results of a valid member. An invalid one gets NaN, and -1 for its integers."""

    def blank(x: Array) -> Array:
        if jnp.issubdtype(x.dtype, jnp.floating):
            return jnp.where(valid, x, nan_unless(valid, inputs, jnp.zeros((), x.dtype)))
        return jnp.where(valid, x, -1)

    return jax.tree.map(blank, results)
