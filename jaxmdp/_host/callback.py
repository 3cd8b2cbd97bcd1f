"""Run a function of concrete batches on arguments that may be traced."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, Shaped

from jaxmdp._jax.operands import Operands
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem, with_problem


def call_on_host(
    function: Callable[..., PyTree], member: PyTree, problem: Problem[MDP], *arguments: PyTree
) -> PyTree:
    """`function(problem, *arguments)` through a callback. It has no derivative.

    `function` must be hashable, and is given arguments without their `Batched` marks. `member` has
    the shapes and types of one member's results.
    """
    operands, leaves = Operands.of(problem.model._whole()._marked(), problem.marked(), *arguments)
    batch = operands.batch_shape(leaves)
    # `vmap` adds an axis in front of every leaf, so all must have equally many batch axes.
    leaves = [
        jnp.asarray(x) if k is None else jnp.expand_dims(x, range(len(batch) + k - jnp.ndim(x)))
        for x, k in zip(leaves, operands.core_ndims, strict=True)
    ]
    callback = _Callback(function, operands, tuple((x.ndim, x.dtype) for x in leaves))
    results = jax.tree.map(lambda x: jax.ShapeDtypeStruct(batch + x.shape, x.dtype), member)
    words = jax.pure_callback(
        callback,
        jax.eval_shape(lambda tree: jax.tree.map(_to_words, tree), results),
        [_to_words(lax.stop_gradient(x)) for x in leaves],
        vmap_method="expand_dims",
    )
    return jax.tree.map(lambda x, like: lax.bitcast_convert_type(x, like.dtype), words, results)


def _to_words(x: Shaped[Array, "..."]) -> Array:
    """A callback may run in a thread where x64 is off, and JAX would round wider numbers there."""
    return lax.bitcast_convert_type(x, np.uint32) if x.dtype.itemsize == 8 else x


@dataclasses.dataclass(frozen=True)
class _Callback:
    """Equal ones share their compiled code."""

    function: Callable[..., PyTree]
    operands: Operands
    types: tuple[tuple[int, Any], ...]  # each leaf's number of axes outside `vmap`, and its dtype

    def __call__(self, words: list[Array]) -> PyTree:
        leaves = [
            np.asarray(x).view(dtype)[..., 0] if dtype.itemsize == 8 else np.asarray(x)
            for x, (_, dtype) in zip(words, self.types, strict=True)
        ]
        with jax.enable_x64(any(dtype.itemsize == 8 for _, dtype in self.types)):
            results = self._run(leaves, leaves[0].ndim - self.types[0][0])
        return jax.tree.map(_to_host_words, results)

    def _run(self, leaves: list[np.ndarray], mapped: int) -> PyTree:
        """The first `mapped` axes of each leaf are those of `vmap`."""
        unbatched = [k for k, core_ndim in enumerate(self.operands.core_ndims) if core_ndim is None]
        if any(leaves[k].shape[:mapped] != (1,) * mapped for k in unbatched):
            # A structure or a function's parameters are mapped, which a batch cannot express.
            rows = range(max(len(x) for x in leaves))
            parts = [self._run([x[k % len(x)] for x in leaves], mapped - 1) for k in rows]
            return jax.tree.map(lambda *xs: np.stack(xs), *parts)
        outer = np.broadcast_shapes(*(x.shape[:mapped] for x in leaves))
        own = [x[(0,) * mapped] if k in unbatched else x for k, x in enumerate(leaves)]
        results = self.function(*with_problem(*self.operands.structure.unflatten(own)))
        if len(unbatched) < len(leaves):
            return results
        return jax.tree.map(lambda x: np.broadcast_to(x, outer + np.shape(x)), results)


def _to_host_words(x: np.ndarray) -> np.ndarray:
    x = np.asarray(x)
    return np.ascontiguousarray(x[..., None]).view(np.uint32) if x.dtype.itemsize == 8 else x
