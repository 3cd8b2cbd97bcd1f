"""Small work on concrete arrays of a CPU, done in NumPy so that nothing is compiled for it."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmdp._jax.tracing import is_eager

_ALIGNMENT = 64


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """At an address where JAX on a CPU can use it without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    return buffer[-buffer.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def devices_of(tree: PyTree) -> set[Any]:
    return {d for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) for d in x.devices()}


def is_on_one_cpu(tree: PyTree) -> bool:
    return [device.platform for device in devices_of(tree)] == ["cpu"]


def placed_like(arrays: PyTree, others: PyTree) -> PyTree:
    """NumPy's arrays on the one device of the `others`, as a computation on those would be."""
    committed = [x for x in jax.tree.leaves(others) if getattr(x, "committed", False)]
    return jax.device_put(arrays, devices_of(committed).pop() if committed else None)


def to_jax(tree: PyTree) -> PyTree:
    """NumPy's arrays as JAX's, unrounded even if x64 is off: bounds hold in their own type."""
    if all(isinstance(x, jax.Array) for x in jax.tree.leaves(tree)):
        return tree
    with jax.enable_x64(True):
        return jax.device_put(tree)


def on_host_or_jitted(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For a formula that takes NumPy's arrays as well as JAX's."""
    jitted = jax.jit(function)

    @wraps(function)
    def run(*arguments: PyTree) -> PyTree:
        if not (is_eager(arguments) and is_on_one_cpu(arguments)):
            return jitted(*arguments)
        with np.errstate(all="ignore"):
            return placed_like(function(*jax.tree.map(np.asarray, arguments)), arguments)

    return run
