"""Branches that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Shaped

T = TypeVar("T")


def choose(condition: Bool[Array, ""], yes: T, no: T) -> T:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


@jax.custom_batching.custom_vmap
def batch_max(x: Shaped[Array, "..."]) -> Shaped[Array, ""]:
    """`x`, or under `vmap` its largest value in any member, which all then share."""
    return x.max()


@batch_max.def_vmap
def _(size: int, batched: list[bool], x: Shaped[Array, "..."]) -> tuple[Array, bool]:
    return batch_max(x) if x.size else jnp.zeros((), x.dtype), False


def cond_if_any(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition`. Unlike `lax.cond` under `vmap`, free if no member needs it."""
    return lax.cond(
        batch_max(condition),
        lambda: choose(condition, compute(), otherwise),
        lambda: otherwise,
    )


def by_platform(on_cpu: Callable[[], T], on_accelerator: Callable[[], T]) -> T:
    """Leave the choice between two equivalent computations to the compiler's target."""
    return lax.platform_dependent(cpu=on_cpu, default=on_accelerator)
