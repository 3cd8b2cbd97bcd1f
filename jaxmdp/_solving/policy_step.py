"""A regularised step of policy iteration."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._solving import lu
from jaxmdp._solving.chain import Chain
from jaxmdp._solving.components import Components
from jaxmdp._solving.krylov import Vector, bicgstab

_REDUCTION = 0.05  # of the residual, by the Krylov method: the policy will change anyway
_POWER = 11  # a prime that is seldom a period, since I - P^period is singular


class PolicyStep(NamedTuple):
    change: Float[Array, " S"]
    failed: Bool[Array, ""]


def _power_to_use(step: Callable[[Vector], Vector], b: Vector, cautious: Array) -> Int[Array, ""]:
    """How many steps of the chain to take between the Krylov method's inner products.

    On a chain that diffuses, several cost no more steps in all, and save most of the rest. On one
    that goes round they would only multiply the work. It diffuses if a vector soon barely changes.
    """
    smooth = lax.fori_loop(0, 8, lambda _, x: step(x), b / jnp.abs(b).max())
    change = jnp.abs(step(smooth) - smooth).sum() / jnp.abs(smooth - smooth.mean()).sum()
    return jnp.where(~cautious & (change < 0.25), jnp.int32(_POWER), 1)


def policy_step(
    chain: Chain,
    components: Components,
    residual: Float[Array, " S"],
    damping: Float[Array, ""],
    max_iterations: Int[Array, ""],
    cautious: Bool[Array, ""],
) -> PolicyStep:
    """The change to v that would level the residual if the policy stayed.

    It solves (damping I + I - P + mean) x = residual - mean residual. The damping keeps the
    system regular where the policy has several closed classes, and leaves `damping * x` of the
    residual behind. The last two arguments are for the Krylov method.
    """
    size = len(residual)
    b = residual - components.mean(residual)
    if chain.is_small:
        matrix = damping * jnp.eye(size, dtype=b.dtype) - chain.generator()
        # The same x but for a constant: it is 0 in each leader, whose column stands for the gain.
        # Adding the mean to every entry instead would wipe out the digits of rare moves.
        leaders = components.leader_of(size)
        x = lu.solve(lu.factorise(jnp.where(leaders[:, None] == jnp.arange(size), 1, matrix)), b)
        x = jnp.where(leaders == jnp.arange(size), 0, x)
        failed = jnp.array(False)
    else:

        def step(x: Vector) -> Vector:
            return chain.apply(x) - damping * x

        power = _power_to_use(step, b, cautious)

        def apply(y: Vector) -> Vector:
            return (
                y - lax.fori_loop(jnp.int32(0), power, lambda _, z: step(z), y) + components.mean(y)
            )

        # With Q for `step`, (I - Q)(I + Q + ... + Q^(power - 1)) is I - Q^power.
        y, reached = bicgstab(apply, b, _REDUCTION, max_iterations // power)
        x = lax.fori_loop(jnp.int32(1), power, lambda _, z: y + step(z), y)
        failed = ~(reached < 0.9)
    failed |= ~jnp.isfinite(x).all()
    return PolicyStep(jnp.where(failed, 0, x), failed)
