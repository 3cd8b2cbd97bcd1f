"""Small work on concrete arrays of a CPU, done in NumPy so that nothing is compiled for it."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmdp._jax.internals import is_tracer
from jaxmdp._jax.platform import Platform
from jaxmdp._jax.tracing import is_eager

_ALIGNMENT = 64


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """At an address where JAX on a CPU can use it without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    return buffer[-buffer.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def devices_of(tree: PyTree) -> set[Any]:
    """Those of its concrete arrays."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_tracer(x))
    return {device for x in arrays for device in x.devices()}


def platform_of(tree: PyTree) -> Platform:
    names = {device.platform for device in devices_of(tree)} or {jax.default_backend()}
    return "cpu" if names == {"cpu"} else "accelerator"


def is_on_one_cpu(tree: PyTree) -> bool:
    return [device.platform for device in devices_of(tree)] == ["cpu"]


def to_jax(tree: PyTree, like: PyTree = None) -> PyTree:
    """NumPy's arrays as JAX's, on the device to which `like` is committed, if there is just one.

    They are not rounded even if x64 is off, since bounds hold only in their own type.
    """
    if all(isinstance(x, jax.Array) for x in jax.tree.leaves(tree)):
        return tree
    concrete = (x for x in jax.tree.leaves(like) if not is_tracer(x))
    devices = devices_of([x for x in concrete if getattr(x, "committed", False)])
    with nullcontext() if jax.enable_x64.value else jax.enable_x64(True):
        return jax.device_put(tree, devices.pop() if len(devices) == 1 else None)


def on_host_or_jitted(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For a formula that takes NumPy's arrays as well as JAX's."""
    jitted = jax.jit(function)

    @wraps(function)
    def run(*arguments: PyTree) -> PyTree:
        if not (is_eager(arguments) and is_on_one_cpu(arguments)):
            return jitted(*arguments)
        with np.errstate(all="ignore"):
            return to_jax(function(*jax.tree.map(np.asarray, arguments)), arguments)

    return run
