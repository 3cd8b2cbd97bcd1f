"""BiCGStab for systems of the form I - P, guarded against breakdown.

It differs from the libraries' versions in one line. Their stabilising step minimises the
residual, which on a periodic chain gives omega = 1/2 and then stalls. Here omega is at
least 1, where the step is a multiplication by P itself and cannot amplify anything.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import while_in_strides

_STRIDE = 2  # iterations between an accelerator's tests; each is some fifty kernels


class _State(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    rho: Float[Array, ""]
    square: Float[Array, ""]  # of the residual's norm
    iterations: Int[Array, ""]


def pseudo_random(size: int, dtype: jnp.dtype) -> Vector:
    """Fixed numbers in [-1/2, 1/2] that have nothing to do with any model's structure."""
    bits = (jnp.arange(size, dtype=jnp.uint32) + 1) * jnp.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x85EBCA77)
    return ((bits ^ (bits >> 13)) >> 8).astype(dtype) / 2**24 - 0.5


def iteration_limit(size: int) -> int:
    """For a solve that has no fallback."""
    return min(8 * size + 400, 200_000)


def _inner(a: Vector, b: Vector) -> Float[Array, ""]:
    return jnp.vdot(a, b, precision=lax.Precision.HIGHEST)


def _until_breakdown(
    apply: Callable[[Vector], Vector], s: _State, unfinished: Callable[[_State], Array]
) -> _State:
    size, dtype = len(s.x), s.x.dtype
    # With the residual alone, a sparse one is soon orthogonal to all that follow.
    shadow = s.residual + 0.1 * jnp.sqrt(s.square / size) * pseudo_random(size, dtype)
    lost = (0.01 * jnp.finfo(dtype).eps) ** 2 * s.square

    def iterate(s: _State) -> _State:
        image = apply(s.direction)
        alpha = s.rho / _inner(shadow, image)
        alpha = jnp.where(jnp.isfinite(alpha), alpha, 0)
        half = s.residual - alpha * image
        second = apply(half)
        omega = _inner(second, half) / _inner(second, second)
        omega = jnp.where(omega > 1, jnp.minimum(omega, 1e12), 1)  # NaN where `half` is exact
        residual = half - omega * second
        rho = jnp.where(alpha == 0, 0, _inner(shadow, residual))
        return _State(
            s.x + alpha * s.direction + omega * half,
            residual,
            residual + (rho / s.rho) * (alpha / omega) * (s.direction - omega * image),
            rho,
            _inner(residual, residual),
            s.iterations + 1,
        )

    def go_on(t: _State) -> Array:
        return unfinished(t) & ((t.rho**2 > lost * t.square) | (t.iterations == s.iterations))

    start = s._replace(direction=s.residual, rho=_inner(shadow, s.residual))
    return while_in_strides(go_on, iterate, start, _STRIDE)


def bicgstab(
    apply: Callable[[Vector], Vector],
    b: Vector,
    reduction: Float[Array, ""] | float,
    max_iterations: Int[Array, ""] | int,
) -> tuple[Vector, Float[Array, ""]]:
    """Solve `apply(x) = b` until the residual is `reduction` of `b`; x and the fraction reached.

    After a breakdown the method starts again from where it is. After an overflow the fraction is
    not finite, and x is zero.
    """
    scale = jnp.abs(b).max()
    scale = jnp.where(scale > 0, scale, 1)
    b = b / scale
    first = _inner(b, b)

    def unfinished(s: _State) -> Array:
        large = s.square > reduction**2 * first
        return large & (s.square < jnp.inf) & (s.iterations < max_iterations)

    start = _State(jnp.zeros_like(b), b, b, first, first, jnp.int32(0))
    end = lax.while_loop(unfinished, lambda s: _until_breakdown(apply, s, unfinished), start)

    reached = jnp.where(first == 0, 0, jnp.sqrt(end.square / first))
    return jnp.where(jnp.isfinite(reached), end.x * scale, 0), reached
