"""Sums along the rows of a dense model, in forms for which XLA does not copy the rows."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmdp._jax.arrays import matvec
from jaxmdp._jax.tracing import nonzero_tangents

Sums = tuple[Float[Array, "*batch n"], Float[Array, "*batch n"]]


def row_sums(rows: Float[Array, "n S"]) -> Float[Array, " n"]:
    """For rows from `replace_invalid`: a negative entry or a NaN would break the ones below."""
    # The ones are computed from the member: with a constant, XLA copies a batch's rows once more.
    return matvec(rows, (rows[0] >= 0).astype(rows.dtype))


@jax.custom_batching.custom_vmap
def _in_one_pass(rows: Float[Array, "*batch n S"], x: Float[Array, "*batch S"]) -> Sums:
    """A reduction fuses with the rows' producer, whereas a matrix product needs them stored."""
    terms = rows * x[..., None, :], rows
    zeros = (jnp.zeros((), rows.dtype),) * 2
    return lax.reduce(terms, zeros, lambda a, b: (a[0] + b[0], a[1] + b[1]), (rows.ndim - 1,))


@_in_one_pass.def_vmap
def _(size: int, batched: list[bool], rows: Array, x: Array) -> tuple[Sums, tuple[bool, bool]]:
    if batched[0]:
        return _in_one_pass(rows, jnp.broadcast_to(x, rows.shape[:-2] + x.shape[-1:])), (True, True)
    # For rows that the members share, a matrix product is faster.
    products = jnp.einsum("...ns,k...s->k...n", rows, x, precision=lax.Precision.HIGHEST)
    return (products, rows.sum(-1)), (True, False)


@jax.custom_jvp
def products_and_sums(rows: Float[Array, "n S"], x: Float[Array, " S"]) -> Sums:
    """`rows @ x` and the rows' sums. Reverse mode reads the rows twice and writes the gradient."""
    return _in_one_pass(rows, x)


@partial(products_and_sums.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple[Sums, Sums]:
    rows, x = primals
    moving = nonzero_tangents(tangents)
    products = sums = jnp.zeros(len(rows), rows.dtype)
    if 0 in moving:
        products, sums = matvec(moving[0], x), moving[0].sum(1)
    if 1 in moving:
        products += matvec(rows, moving[1])
    return products_and_sums(rows, x), (products, sums)
