"""Small array tools that know nothing of decision processes."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar, dataclass_transform

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxmdp import _memory

P = ParamSpec("P")
T = TypeVar("T")
Vector = Float[Array, " S"]


@dataclass_transform(frozen_default=True, kw_only_default=True)
def pytree_dataclass(cls: type[T]) -> type[T]:
    """A frozen chex dataclass, as type checkers can see it."""
    return chex.dataclass(frozen=True, mappable_dataclass=False)(cls)


def with_implicit_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """Let `function` mix ranks and types as formulas do, whatever the caller has forbidden."""

    @wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return wrapped


def matvec(matrix: Float[Array, "*m n"], vector: Float[Array, " n"]) -> Float[Array, "*m"]:
    """A product in full precision: GPUs otherwise round float32 to TF32, which voids any bound."""
    return jnp.dot(matrix, vector, precision=lax.Precision.HIGHEST)


def take(x: Shaped[Array, "... n"], indices: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """`x[..., indices]` for indices known to be in range."""
    return x.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def bits_of(x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return lax.bitcast_convert_type(lax.stop_gradient(x), f"int{8 * x.dtype.itemsize}")


def is_positive(x: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """`x > 0`, also for subnormal numbers, which XLA's arithmetic reads as zero."""
    return bits_of(x) > 0


def convert(x: Shaped[Array, "*shape"], dtype: Any) -> Shaped[Array, "*shape"]:
    """`x.astype(dtype)`, which also widens the subnormal numbers that XLA would read as zero."""
    wide = x.astype(dtype)
    if not all(jnp.issubdtype(y.dtype, jnp.floating) for y in (x, wide)):
        return wide
    info = jnp.finfo(x.dtype)
    if float(info.tiny) <= float(jnp.finfo(dtype).tiny):
        return wide
    bits = bits_of(x)
    units = bits & (2 ** (info.bits - 1) - 1)
    exact = jnp.where(bits < 0, -units, units).astype(dtype) * 2.0 ** (info.minexp - info.nmant)
    return jnp.where(units < 2**info.nmant, exact + (wide - lax.stop_gradient(wide)), wide)


def pad_axis(x: Shaped[Array, "..."], axis: int, size: int, **options: Any) -> Shaped[Array, "..."]:
    """Lengthen `axis` to `size` at its end; `options` are those of `jnp.pad`."""
    padding = [(0, 0)] * x.ndim
    padding[axis] = (0, size - x.shape[axis])
    return x if size == x.shape[axis] else jnp.pad(x, padding, **options)


def ceil_div(count: int, size: int) -> int:
    return -(-count // size)


def require_room(num_bytes: int, what: str, remedy: str) -> None:
    """Refuse work that cannot fit in the memory of all devices together."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        limit = statistics["bytes_limit"] * jax.device_count()
    else:
        limit = _memory.available_bytes() * jax.process_count()
    _memory.require(num_bytes, what, remedy, limit=limit)
