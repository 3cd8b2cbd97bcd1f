"""What is traced and what is concrete, and tangents that are known to be zero."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmdp._jax.internals import is_outside_traces, is_tracer

T = TypeVar("T")


def hashable(function: Callable[..., T]) -> Callable[..., T]:
    """`function` as `jit` takes it for a static argument. An unhashable one is wrapped."""
    try:
        hash(function)
    except TypeError:
        return lambda *arguments: function(*arguments)
    return function


def is_traced(tree: PyTree) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))


def is_staged() -> bool:
    """Whether work is being recorded for the compiler, as under `jit` or in a `lax` loop."""
    return not is_outside_traces() and is_traced(jax.device_put(np.zeros((), np.int32)))


def is_eager(tree: PyTree) -> bool:
    """Whether work on `tree` runs now."""
    return not is_traced(tree) and not is_staged()


def zero_tangent(x: Array) -> np.ndarray:
    return np.zeros(
        x.shape, x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else jax.dtypes.float0
    )


def nonzero_tangents(tangents: PyTree) -> dict[int, Array]:
    """The tangents that are not symbolic zeros, by their index among the leaves."""
    return {
        k: jnp.asarray(t)  # `jax.jvp` passes on a Python number as it is
        for k, t in enumerate(jax.tree.leaves(tangents))
        if not isinstance(t, jax.custom_derivatives.SymbolicZero)
        and getattr(t, "dtype", None) != jax.dtypes.float0
    }


def jvp_of_leaves(
    function: Callable[[Any], PyTree], primals: PyTree, tangents: dict[int, Array]
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` in just some leaves, so that no zeros are made and multiplied for the others."""
    leaves, structure = jax.tree.flatten(primals)

    def of_moving(values: dict[int, Array]) -> PyTree:
        changed = [values.get(k, x) for k, x in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, changed))

    return jax.jvp(of_moving, ({k: leaves[k] for k in tangents},), (tangents,))


def is_concrete(x: object) -> bool:
    """Whether `x` is an array whose numbers can be read here."""
    return isinstance(x, jax.Array | np.ndarray) and not is_traced(x)
