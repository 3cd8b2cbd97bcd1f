"""What an invalid member of a batch gets: NaN, in its results and in its derivatives."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmdp._arrays import is_zero


@jax.custom_jvp
def nan_unless(fine: Bool[Array, ""], inputs: PyTree, zero: Float[Array, ""]) -> Float[Array, ""]:
    """`zero` if `fine`. Otherwise NaN, and so is its derivative in every one of the `inputs`."""
    return jnp.where(fine, zero, jnp.nan)


def _nan_unless_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    fine, inputs, zero = primals
    return nan_unless(fine, inputs, zero), nan_tangent(fine, tangents[1], zero)


def nan_tangent(fine: Bool[Array, ""], tangents: PyTree, zero: Float[Array, ""]) -> Array:
    """Linear in the tangents: 0 if `fine`, and otherwise NaN in both modes of differentiation."""
    moving = [
        t.sum().astype(zero.dtype)
        for t in jax.tree.leaves(tangents)
        if not is_zero(t) and jnp.issubdtype(t.dtype, jnp.floating)
    ]
    if not moving:
        return jnp.zeros_like(zero)
    return jnp.where(fine, 0, sum(moving[1:], moving[0])) * jnp.where(fine, zero, jnp.nan)


nan_unless.defjvp(_nan_unless_jvp, symbolic_zeros=True)


def blank_unless(valid: Bool[Array, ""], inputs: PyTree, results: PyTree) -> PyTree:
    """The results of a valid member. An invalid one gets NaN, and -1 for its integers."""

    def blank(x: Array) -> Array:
        if jnp.issubdtype(x.dtype, jnp.floating):
            return jnp.where(valid, x, nan_unless(valid, inputs, jnp.zeros((), x.dtype)))
        return jnp.where(valid, x, -1)

    return jax.tree.map(blank, results)
