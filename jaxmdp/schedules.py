"""Schedules for the factor alpha_n of Hordijk and Tijms' iteration.

A schedule is any function of the step number n = 1, 2, ...; Optax's schedules work too. The
bounds hold for every schedule. They are sure to meet if the gain is the same in all states and

1. 0 < alpha_n < 1 for n >= 2,
2. alpha_n tends to 1,
3. the product alpha_2 ... alpha_n tends to 0, and
4. the sum over j of alpha_n ... alpha_j |alpha_j - alpha_{j-1}| tends to 0.

The parameters of the schedules here may be traced, and arrays of them give a batch.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmdp._jax.arrays import pytree_dataclass, with_implicit_promotion

__all__ = ["Schedule", "constant", "power"]

Schedule = Callable[[Any], Any]


@pytree_dataclass
class _Power:
    b: Float[ArrayLike, "*batch"]

    @with_implicit_promotion
    def __call__(self, n: Float[ArrayLike, ""]) -> Float[Array, "*batch"]:
        return 1 - jnp.power(n * 1.0, -jnp.asarray(self.b))

    def __repr__(self) -> str:
        return f"power({self.b})"


@pytree_dataclass
class _Constant:
    alpha: Float[ArrayLike, "*batch"]

    @with_implicit_promotion
    def __call__(self, n: Float[ArrayLike, ""]) -> Float[Array, "*batch"]:
        return jnp.zeros_like(n) + self.alpha

    def __repr__(self) -> str:
        return f"constant({self.alpha})"


@with_implicit_promotion
def power(b: Float[ArrayLike, "*batch"]) -> Schedule:
    """alpha_n = 1 - n^(-b), which meets the four conditions for 1/2 < b <= 1.

    Its alpha_1 is 0, so the first step erases `y0`.
    """
    return _Power(b=jnp.asarray(b) * 1.0)


@with_implicit_promotion
def constant(alpha: Float[ArrayLike, "*batch"]) -> Schedule:
    """alpha_n = alpha, which does not meet the conditions.

    With 1 the iteration is classic value iteration, and y_n is the best total reward over a
    horizon of n steps. Below 1 it is discounted value iteration, and y_n tends to the best
    discounted reward.
    """
    return _Constant(alpha=jnp.asarray(alpha) * 1.0)
