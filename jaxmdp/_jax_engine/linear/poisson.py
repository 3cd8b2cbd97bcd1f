"""Solve with I - P, from either side, for a chain that is too large to factorise.

The Krylov method runs on I - Q, where Q is a mean of consecutive powers of P. That saves most of
its inner products. On a diffusive chain, such as a random walk, a single power is fastest. On any
other, the mean of several also damps the periodic part of a vector, whatever the period is.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import repeat
from jaxmdp._jax_engine.linear.bicgstab import bicgstab

_HIGHEST_POWER = 13  # a prime that is seldom a period, since I - P^period is singular
_AVERAGED = 12  # powers, unless the chain diffuses


def _diffuses(step: Callable[[Vector], Vector], b: Vector) -> Bool[Array, ""]:
    """Whether a few steps make b so smooth that one more barely changes it."""
    smooth = repeat(8, lambda _, x: step(x), b / jnp.abs(b).max())
    return (jnp.abs(step(smooth) - smooth) - 0.25 * jnp.abs(smooth - smooth.mean())).sum() < 0


def solve_poisson(
    step: Callable[[Vector], Vector],
    mean: Callable[[Vector], Float[Array, "#S"]],
    b: Vector,
    reduction: Float[Array, ""] | float,
    max_iterations: Int[Array, ""] | int,
    *,
    cautious: Bool[Array, ""] | bool = False,
) -> tuple[Vector, Float[Array, ""]]:
    """An x for which x - step(x) is b less a constant, and the fraction of b that is left over.

    `mean` gives that constant its shape. An iteration counts as two steps of the chain. If
    `cautious`, the chain is not taken to diffuse.
    """
    single, highest = _diffuses(step, b) & jnp.logical_not(cautious), _HIGHEST_POWER
    count = jnp.where(single, jnp.int32(1), jnp.int32(_AVERAGED))

    def horner(y: Vector, degree: int, coefficient: Callable[[Array], Array]) -> Vector:
        """The coefficients are in units of 1 / count, from the highest power down."""
        y = y / count.astype(y.dtype)

        def one_power(k: Array, z: Vector) -> Vector:
            return step(z) + coefficient(k + 1).astype(y.dtype) * y

        return repeat(degree, one_power, y)

    def apply(y: Vector) -> Vector:
        return y - horner(y, highest, lambda k: k < count) + mean(y)

    y, reached = bicgstab(apply, b, reduction, max_iterations // highest)
    return horner(y, highest - 1, lambda k: jnp.minimum(k + 1, count)), reached  # (I - Q) / (I - P)
