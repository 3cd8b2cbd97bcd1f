"""Compile small problems quickly, where the first call's wait matters more than the speed."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
from jaxtyping import Array

_SMALL_BYTES = 4 * 1024**2
# Up to JAX 0.10, XLA has an older code generator for CPUs that takes half as long.
_QUICK: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}


@cache
def _has_quick_generator() -> bool:
    try:
        jax.jit(lambda: None).lower().compile(_QUICK)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _jit(function: Callable[..., Any], quick: bool) -> Any:
    return jax.jit(function, static_argnums=(0, 1), compiler_options=_QUICK if quick else None)


def jit_for(function: Callable[..., Any], arrays: Sequence[Array]) -> Any:
    """`function`, whose first two arguments are static, for use outside any other `jit`."""
    small = sum(getattr(x, "nbytes", 0) for x in arrays) <= _SMALL_BYTES  # some are scalars
    return _jit(function, small and _has_quick_generator())
