"""Branches and loops that stay cheap under `vmap` and on an accelerator."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped

from jaxmdp._jax.platform import assumed_platform, by_platform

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


def while_in_strides(
    go_on: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], first: T, stride: int
) -> T:
    """`lax.while_loop`. An accelerator tests once a stride, since each test waits for the host."""
    body = jax.jit(body)  # traced once

    def one_stride(state: T) -> T:
        return lax.fori_loop(0, stride, lambda _, s: choose(go_on(s), body(s), s), state)

    return by_platform(
        lambda: lax.while_loop(go_on, body, first), lambda: lax.while_loop(go_on, one_stride, first)
    )


def repeat(times: int, body: Callable[[Int[Array, ""], T], T], first: T) -> T:
    """A short `fori_loop`. XLA must not fuse its passes, or it computes each many times over."""
    ends = np.int32(0), np.int32(times)
    if assumed_platform() != "accelerator":
        return lax.fori_loop(*ends, body, first)
    # A loop's pass has two more kernels, to count and to copy, and is launched by itself.
    return lax.fori_loop(
        *ends, lambda k, x: lax.optimization_barrier(body(k, x)), first, unroll=True
    )
