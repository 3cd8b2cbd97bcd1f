"""Code that differs between CPUs and accelerators.

Under `jit` only the compiler knows its target, so both versions are traced. Where the platform is
known, as it is for concrete arrays and within either version, only one is.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Literal, TypeVar

from jax import lax

from jaxmdp._jax import contexts

T = TypeVar("T")
Platform = Literal["cpu", "accelerator"]


def assumed_platform() -> Platform | None:
    return contexts.platform.value


def assuming(platform: Platform | None) -> AbstractContextManager[None]:
    """Trace for this platform. Any version runs anywhere, so a CPU can test an accelerator's."""
    return contexts.platform(platform)


def by_platform(on_cpu: Callable[[], T], on_accelerator: Callable[[], T]) -> T:
    """One of two equivalent computations."""
    if (platform := assumed_platform()) is not None:
        return on_cpu() if platform == "cpu" else on_accelerator()

    def traced_for(platform: Platform) -> T:
        with assuming(platform):
            return by_platform(on_cpu, on_accelerator)

    return lax.platform_dependent(
        cpu=lambda: traced_for("cpu"), default=lambda: traced_for("accelerator")
    )
