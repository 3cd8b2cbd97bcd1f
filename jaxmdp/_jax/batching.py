"""Run a function of one model over a batch: in cache-sized blocks on CPUs, all at once elsewhere.

On a CPU a `vmap` over the whole batch streams every model from memory at each step and makes all
wait for the slowest, so there the whole loop runs on one small block after another, and outside
`jit` the blocks are shared among threads. An accelerator wants the opposite: one wide `vmap`.
"""

import dataclasses
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxmdp._jax.arrays import ceil_div
from jaxmdp._jax.control_flow import by_platform
from jaxmdp._jax.internals import setting
from jaxmdp._jax.operands import Leaves, Operands
from jaxmdp._jax.rounding import on_stored_inputs
from jaxmdp._jax.tracing import is_eager, jvp_of_leaves, moving_leaves

_BLOCK_BYTES = 640 * 1024  # the data of one block stays in a core's own cache
_MAX_BLOCK = 128
_WIDE_GROUP_BYTES = 256 * 1024**2  # what an accelerator may spend on one group of slow members
_CHUNKS_PER_THREAD = 4

force_wide = False  # tests and benchmarks set this to run the accelerators' path on a CPU


@dataclasses.dataclass(frozen=True)
class Task:
    """What to do with each member. Hashable, so equal tasks share their compiled code.

    `run(*operands, **options)` is applied to all members. If there is a `finish`, the members
    for which `pending(result)` holds go on with `finish(result, *operands, **options)` apart from
    the others, so that one slow member does not make the whole batch do its expensive work.
    """

    run: Callable[..., PyTree]
    options: tuple[tuple[str, Any], ...] = ()
    pending: Callable[[PyTree], Bool[Array, "..."]] | None = None
    finish: Callable[..., PyTree] | None = None
    differentiable: Callable[..., PyTree] | None = None  # what derivatives trace in place of `run`
    linear: bool = False  # it is applied to tangents, so reverse mode must be able to transpose it
    proves: bool = False  # its results are bounds, so all of it must see the same numbers
    workspace: int = 0  # the bytes that a member works on, if more than its own operands


@dataclasses.dataclass(frozen=True)
class Plan(Operands):
    """All that decides the compiled code, but for the shapes."""

    task: Task
    wide: bool

    def call(self, function: Callable[..., PyTree], leaves: Leaves, *first: PyTree) -> PyTree:
        return function(*first, *self.structure.unflatten(leaves), **dict(self.task.options))


def _finish(plan: Plan, leaves: Leaves, results: PyTree, first: Array | int, group: int) -> PyTree:
    """Finish, `group` at a time, the pending ones of the members from `first` on."""
    pending, finish = plan.task.pending, plan.task.finish
    if pending is None or finish is None:
        return results

    def finish_group(carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        results, waiting = carry
        rows = waiting.argmax()
        if group > 1:
            rows = jnp.nonzero(waiting, size=group, fill_value=rows)[0]
        own, axes = plan.select(leaves, first + rows.astype(jnp.int32))
        run = partial(plan.call, finish)
        finished = (jax.vmap(run, (axes, 0)) if group > 1 else run)(
            own, jax.tree.map(lambda x: x[rows], results)
        )
        results = jax.tree.map(lambda x, new: x.at[rows].set(new), results, finished)
        return results, waiting.at[rows].set(False)

    return lax.while_loop(lambda c: c[1].any(), finish_group, (results, pending(results)))[0]


def _run_wide(plan: Plan, function: Callable[..., PyTree], leaves: Leaves) -> PyTree:
    """One `vmap` for each batch axis; a leaf that is broadcast along it stays unmapped."""
    batch = plan.batch_shape(leaves)
    shapes = plan.shapes(leaves)
    run: Callable[..., PyTree] = partial(plan.call, function)
    for axis in range(1, len(batch) + 1):
        axes = [0 if len(s) >= axis and s[-axis] != 1 else None for s in shapes]
        run = jax.vmap(run, (axes,), axis_size=batch[-axis])
    return run(
        [
            jnp.squeeze(leaf, tuple(k for k, n in enumerate(shape) if n == 1)) if shape else leaf
            for leaf, shape in zip(leaves, shapes, strict=True)
        ]
    )


def _reshape_batch(results: PyTree, ndim: int, batch: tuple[int, ...]) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[ndim:]), results)


def _on_accelerator(plan: Plan, leaves: Leaves) -> PyTree:
    batch = plan.batch_shape(leaves)
    size = math.prod(batch)
    results = _reshape_batch(_run_wide(plan, plan.task.run, leaves), len(batch), (size,))
    if plan.task.finish is not None and size:
        # A slow member needs room for a policy's matrix even where it shares its transitions.
        whole = plan.member_bytes(leaves, shared_too=True)
        group = max(1, min(ceil_div(size, 8), _WIDE_GROUP_BYTES // whole))
        results = _finish(plan, leaves, results, 0, group)
    return _reshape_batch(results, 1, batch)


def _block_size(plan: Plan, leaves: Leaves) -> int:
    fitting = max(1, _BLOCK_BYTES // max(1, plan.member_bytes(leaves), plan.task.workspace))
    return min(_MAX_BLOCK, 1 << (fitting.bit_length() - 1))


def _run_blocks(plan: Plan, count: int, leaves: Leaves, first: Array | int) -> PyTree:
    """The results of `count` members from `first` on, with one flat batch axis."""
    blocks = ceil_div(count, _block_size(plan, leaves))
    size = ceil_div(count, blocks)

    @jax.jit  # traced once, for its shapes and for the loop
    def run_block(start: Array) -> PyTree:
        own, axes = plan.select(leaves, start + jnp.arange(size, dtype=jnp.int32), consecutive=True)
        results = jax.vmap(partial(plan.call, plan.task.run), (axes,), axis_size=size)(own)
        return _finish(plan, leaves, results, start, group=1)

    def store(block: Array, results: PyTree) -> PyTree:
        offset = jnp.minimum(block * size, count - size)  # the last block may overlap
        new = run_block((first + offset).astype(jnp.int32))
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y, offset, 0), results, new
        )

    shapes = run_block.eval_shape(jax.ShapeDtypeStruct((), jnp.int32))
    empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(blocks), store, empty)


_run_blocks_jitted = jax.jit(_run_blocks, static_argnums=(0, 1))


@partial(jax.jit, static_argnums=(0, 1))
def _join(batch: tuple[int, ...], overlap: int, chunks: list[PyTree]) -> PyTree:
    joined = jax.tree.map(lambda *xs: jnp.concatenate([*xs[:-1], xs[-1][overlap:]]), *chunks)
    return _reshape_batch(joined, 1, batch)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run_threads(plan: Plan, leaves: Leaves) -> PyTree:
    """XLA runs a loop on one core, so give each core its own stretch of the batch."""
    batch = plan.batch_shape(leaves)
    size = math.prod(batch)
    chunks = min(_cores() * _CHUNKS_PER_THREAD, ceil_div(size, _block_size(plan, leaves)))
    count = ceil_div(size, chunks)
    starts = [np.int32(min(start, size - count)) for start in range(0, size, count)]
    compiled = _run_blocks_jitted.lower(plan, count, leaves, starts[0]).compile()
    x64 = setting("jax_enable_x64")

    def work(start: np.int32) -> PyTree:
        with jax.enable_x64(x64):  # the caller may have set it for its own thread only
            return jax.block_until_ready(compiled(leaves, start))

    if len(starts) == 1:
        return _join(batch, 0, [work(starts[0])])
    pool = ThreadPoolExecutor(_cores())
    try:
        return _join(batch, len(starts) * count - size, list(pool.map(work, starts)))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@partial(jax.jit, static_argnums=0)
def _run_traced(plan: Plan, leaves: Leaves) -> PyTree:
    """For operands that the caller's own compiled code may compute."""
    run = partial(_run_jitted, plan)
    return on_stored_inputs(run, leaves) if plan.task.proves else run(leaves)


@partial(jax.jit, static_argnums=0)
def _run_jitted(plan: Plan, leaves: Leaves) -> PyTree:
    batch, task = plan.batch_shape(leaves), plan.task
    if batch == ():
        result = plan.call(task.run, leaves)
        return result if task.finish is None else plan.call(task.finish, leaves, result)
    if plan.wide or 0 in batch:
        return _on_accelerator(plan, leaves)
    return by_platform(
        lambda: _reshape_batch(_run_blocks(plan, math.prod(batch), leaves, 0), 1, batch),
        lambda: _on_accelerator(plan, leaves),
    )


@partial(jax.jit, static_argnums=(0, 1))
def _run_stage(plan: Plan, stage: Callable[..., PyTree], leaves: Leaves, *first: PyTree) -> PyTree:
    return plan.call(stage, leaves, *first)


def _run_in_stages(plan: Plan, leaves: Leaves) -> PyTree:
    """One member, whose second stage is compiled only if it is needed."""
    task = plan.task
    result = _run_stage(plan, task.run, leaves)
    if task.pending is None or task.finish is None or not task.pending(result):
        return result
    return _run_stage(plan, task.finish, leaves, result)


def _on_one_cpu(leaves: Leaves) -> bool:
    devices = {d for leaf in leaves if isinstance(leaf, jax.Array) for d in leaf.devices()}
    return len(devices) == 1 and devices.pop().platform == "cpu"


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run_plan(plan: Plan, leaves: Leaves) -> PyTree:
    batch = plan.batch_shape(leaves)
    if not is_eager(leaves) or setting("jax_disable_jit"):
        return _run_traced(plan, leaves)
    if batch == ():
        return _run_in_stages(plan, leaves)
    if 0 in batch or plan.wide or not _on_one_cpu(leaves):
        return _run_jitted(plan, leaves)
    return _run_threads(plan, leaves)


@partial(jax.jit, static_argnums=0)
def _run_differentiable(plan: Plan, leaves: Leaves) -> PyTree:
    return _run_wide(plan, plan.task.differentiable or plan.task.run, leaves)


@partial(_run_plan.defjvp, symbolic_zeros=True)
def _(plan: Plan, primals: tuple[Leaves], tangents: tuple[Leaves]) -> PyTree:
    # Reverse mode through the loop over blocks would touch the whole gradient once a block.
    return jvp_of_leaves(partial(_run_differentiable, plan), primals[0], moving_leaves(tangents))


def run_task(task: Task, operands: Operands, leaves: Leaves) -> PyTree:
    """The task's results for all members, with the batch axes in front."""
    plan = Plan(operands.structure, operands.core_ndims, task, force_wide)
    return (_run_differentiable if task.linear else _run_plan)(plan, leaves)
