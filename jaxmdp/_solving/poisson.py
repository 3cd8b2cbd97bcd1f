"""Solve with I - P, from either side, for a chain that is too large to factorise."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._arrays import Vector
from jaxmdp._solving.krylov import bicgstab

_POWER = 11  # a prime that is seldom a period, since I - P^period is singular


def _power_to_use(step: Callable[[Vector], Vector], b: Vector) -> Int[Array, ""]:
    """How many steps of the chain to take between the Krylov method's inner products.

    On a chain that diffuses, several cost no more steps in all, and save most of the rest. On one
    that goes round they would only multiply the work. It diffuses if a vector soon barely changes.
    """
    smooth = lax.fori_loop(0, 8, lambda _, x: step(x), b / jnp.abs(b).max())
    change = jnp.abs(step(smooth) - smooth).sum() / jnp.abs(smooth - smooth.mean()).sum()
    return jnp.where(change < 0.25, jnp.int32(_POWER), 1)


def solve_poisson(
    step: Callable[[Vector], Vector],
    mean: Callable[[Vector], Float[Array, "#S"]],
    b: Vector,
    reduction: Float[Array, ""] | float,
    max_iterations: Int[Array, ""] | int,
    *,
    cautious: Bool[Array, ""] | bool = False,
    in_maximum: bool = False,
) -> tuple[Vector, Float[Array, ""]]:
    """An x for which x - step(x) is b less a constant, and the share of b that is left over.

    `mean` gives that constant its shape. If `cautious`, it takes no powers of the chain.
    """
    power = jnp.where(cautious, 1, _power_to_use(step, b))

    def apply(y: Vector) -> Vector:
        return y - lax.fori_loop(jnp.int32(0), power, lambda _, z: step(z), y) + mean(y)

    # With Q for `step`, (I - Q)(I + Q + ... + Q^(power - 1)) is I - Q^power.
    y, reached = bicgstab(apply, b, reduction, max_iterations // power, in_maximum=in_maximum)
    return lax.fori_loop(jnp.int32(1), power, lambda _, z: y + step(z), y), reached
