"""Dense linear solves that are safe under `vmap`.

On a CPU, jaxlib spreads a batch of factorisations over XLA's threads and waits for them on one of
those threads. As many such calls at once as there are cores therefore deadlock.
So there the members are solved one after another.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy import linalg
from jaxtyping import Array, Float, Int, PyTree

from jaxmdp._jax.platform import assumed_platform

Factors = tuple[Float[Array, "S S"], Int[Array, " S"]]


def _one_by_one_on_cpu(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    sequential = jax.custom_batching.sequential_vmap(function)
    if assumed_platform() == "cpu":
        return sequential(*arguments)
    # Not `by_platform`: an accelerator's version may be run on a CPU.
    return jax.lax.platform_dependent(*arguments, cpu=sequential, default=function)


def _factorise(matrix: Float[Array, "S S"]) -> Factors:
    factors, _, permutation = jax.lax.linalg.lu(matrix)
    return factors, permutation


def _solve(factors: Factors, b: Float[Array, " S"], transposed: bool) -> Float[Array, " S"]:
    matrix, permutation = factors
    lower = partial(
        linalg.solve_triangular, matrix, trans=int(transposed), lower=True, unit_diagonal=True
    )
    upper = partial(linalg.solve_triangular, matrix, trans=int(transposed))
    if transposed:
        return b.at[permutation].set(lower(upper(b)), unique_indices=True)
    return upper(lower(b[permutation]))


def _solve_once(matrix: Float[Array, "S S"], b: Float[Array, "S k"]) -> Float[Array, "S k"]:
    size, count = b.shape
    # Square, as a GPU's batched routine requires. The last rows are never pivots for the others.
    last_rows = jnp.eye(count, size + count, size, dtype=b.dtype)
    upper = jax.lax.linalg.lu(jnp.vstack([jnp.hstack([matrix, b]), last_rows]))[0]
    return linalg.solve_triangular(upper[:size, :size], upper[:size, size:])


def solve_once(matrix: Float[Array, "S S"], b: Float[Array, "S k"]) -> Float[Array, "S k"]:
    """`b` is eliminated as further columns, which spares a slow loop over the pivots."""
    return _one_by_one_on_cpu(_solve_once, *jax.lax.stop_gradient((matrix, b)))


def solve_lower_from_left(matrix: Float[Array, "S S"], b: Float[Array, " S"]) -> Float[Array, " S"]:
    """The x with x L = b, for the lower triangle L of the matrix."""
    return _one_by_one_on_cpu(partial(linalg.solve_triangular, trans=1, lower=True), matrix, b)


def factorise(matrix: Float[Array, "S S"]) -> Factors:
    """Not differentiable."""
    return _one_by_one_on_cpu(_factorise, jax.lax.stop_gradient(matrix))


def solve(
    factors: Factors, b: Float[Array, "S ..."], *, transposed: bool = False
) -> Float[Array, "S ..."]:
    return _one_by_one_on_cpu(partial(_solve, transposed=transposed), factors, b)
