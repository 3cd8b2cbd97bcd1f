"""Run a job of the NumPy engine: at once on concrete arrays, and otherwise through a callback."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, Shaped

from jaxmdp import _memory
from jaxmdp._host.jobs import Job, Run
from jaxmdp._jax.internals import cpu_callback, setting
from jaxmdp._jax.operands import Leaves, Operands
from jaxmdp._jax.platform import by_platform
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem, Report
from jaxmdp._threads import start_own_thread, with_subnormals
from jaxmdp._views.host_batch import HostArrays


class _Form(NamedTuple):
    kind: Callable[..., HostArrays]
    fields: Any


def run_job(
    job: Job, problem: Problem[MDP], *arguments: PyTree, report: Report | None = None
) -> PyTree:
    """The `arguments` have their batch axes marked. The results have no derivative."""
    arrays = problem.model._arrays()
    arguments = problem.marked(), *arguments
    operands, leaves = Operands.of(*arrays.marked(), *arguments)
    if not is_traced(leaves):
        return Run(job, arrays, arguments, report).results()
    form = _Form(type(arrays), arrays.form)
    return _through_callback(job, form, operands, lax.stop_gradient(leaves))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _through_callback(job: Job, form: _Form, operands: Operands, leaves: Leaves) -> PyTree:
    batch = operands.batch_shape(leaves)
    pairs = [*zip(leaves, operands.core_ndims, strict=True)]
    # `vmap` adds an axis in front of every leaf, so all must have equally many batch axes.
    leaves = [
        x if k is None else jnp.expand_dims(x, range(len(batch) + k - x.ndim)) for x, k in pairs
    ]
    callback = _Callback(
        job, form, operands, tuple((x.ndim, x.dtype) for x in leaves), setting("jax_enable_x64")
    )
    start_own_thread()
    # A batch without members gives the shapes and types of the results.
    empty = [
        np.zeros(x.shape if k is None else (0, *x.shape[x.ndim - k :]), x.dtype) for x, k in pairs
    ]
    results = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(batch + x.shape[1:], x.dtype), callback.run(empty)
    )
    needed = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(results))
    _memory.require(needed, f"a batch of shape {batch}", "take fewer members at a time")
    shapes = jax.eval_shape(partial(jax.tree.map, _to_words), results)
    given = callback, shapes, [*map(_to_words, leaves)]
    words = by_platform(
        lambda: cpu_callback(*given), lambda: jax.pure_callback(*given, vmap_method="expand_dims")
    )
    return jax.tree.map(lambda x, like: _from_words(x, like.dtype), words, results)


def _to_words(x: Shaped[Array, "..."]) -> Array:
    """A callback may run in a thread where x64 is off, and JAX would round wider numbers there."""
    return lax.bitcast_convert_type(x, np.uint32) if x.dtype.itemsize == 8 else x


def _from_words(x: Shaped[Array, "..."], dtype: np.dtype) -> Array:
    return lax.bitcast_convert_type(x, dtype) if dtype.itemsize == 8 else x


@dataclasses.dataclass(frozen=True)
class _Callback:
    job: Job
    form: _Form
    operands: Operands
    types: tuple[tuple[int, Any], ...]  # each leaf's number of axes outside `vmap`, and its dtype
    x64: bool

    def __call__(self, words: list[Array]) -> PyTree:
        leaves = [
            np.asarray(x).view(dtype)[..., 0] if dtype.itemsize == 8 else np.asarray(x)
            for x, (_, dtype) in zip(words, self.types, strict=True)
        ]

        def to_words(x: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(x[..., None]).view(np.uint32) if x.itemsize == 8 else x

        results = with_subnormals(partial(self.run, leaves, leaves[0].ndim - self.types[0][0]))
        return jax.tree.map(lambda x: to_words(np.asarray(x)), results)

    def run(self, leaves: list[np.ndarray], mapped: int = 0) -> PyTree:
        """The first `mapped` axes of each leaf are those of `vmap`."""
        pairs = [*zip(leaves, self.operands.core_ndims, strict=True)]
        if any(k is None and x.shape[:mapped] != (1,) * mapped for x, k in pairs):
            # The pairs themselves are mapped, which a batch cannot express.
            rows = range(max(map(len, leaves)))
            parts = [self.run([x[k % len(x)] for x in leaves], mapped - 1) for k in rows]
            return jax.tree.map(lambda *xs: np.stack(xs), *parts)
        own: list[Any] = [x[(0,) * mapped] if k is None else x for x, k in pairs]
        structure, numbers = self.operands.structure.unflatten(own)[:2]
        arguments = self.operands.marked(own)[2:]
        arrays = self.form.kind(self.form.fields, structure, numbers)
        results = Run(self.job, arrays, arguments, raises=False).results()
        with np.errstate(over="ignore"):
            return jax.tree.map(
                lambda x: x if self.x64 or x.dtype != float else x.astype("f4"), results
            )
