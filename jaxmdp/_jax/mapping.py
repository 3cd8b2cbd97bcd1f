"""Map a task over a batch in compiled code: in cache-sized blocks on CPUs, all at once elsewhere.

On a CPU a `vmap` over the whole batch streams every model from memory at each step and makes all
wait for the slowest, so there the whole task runs on one small block after another. An accelerator
is fastest with one `vmap` over all members.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxmdp._jax.arrays import ceil_div
from jaxmdp._jax.operands import Leaves
from jaxmdp._jax.tasks import Plan, Stage

_BLOCK_BYTES = 640 * 1024  # the data of one block stays in a core's own cache
_MAX_BLOCK = 128
_WIDE_GROUP_BYTES = 1024**3  # of the models that take a stage at once on an accelerator


def take_in_groups(
    plan: Plan, stage: Stage, leaves: Leaves, results: PyTree, first: Array | int, group: int = 1
) -> PyTree:
    """Run the stage on the pending members from `first` on, `group` at a time."""
    assert stage.pending is not None

    def one_group(carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        results, waiting = carry
        rows = waiting.argmax()
        if group > 1:
            rows = jnp.nonzero(waiting, size=group, fill_value=rows)[0]
        own, axes = plan.select(leaves, first + rows.astype(jnp.int32))
        run, before = partial(plan.call, stage.function), jax.tree.map(lambda x: x[rows], results)
        after = (jax.vmap(run, (axes, 0)) if group > 1 else run)(own, before)
        results = jax.tree.map(
            lambda x, old, new: x if new is old else x.at[rows].set(new), results, before, after
        )
        return results, waiting.at[rows].set(False)

    return lax.while_loop(lambda c: c[1].any(), one_group, (results, stage.pending(results)))[0]


def map_wide(
    plan: Plan, function: Callable[..., PyTree], leaves: Leaves, *results: PyTree
) -> PyTree:
    """One `vmap` for each batch axis; a leaf that is broadcast along it stays unmapped."""
    batch, shapes = plan.batch_shape(leaves), plan.shapes(leaves)
    for axis in range(1, len(batch) + 1):
        axes = [0 if len(s) >= axis and s[-axis] != 1 else None for s in shapes]
        function = jax.vmap(function, (axes, *[0] * len(results)), axis_size=batch[-axis])
    squeezed = [
        jnp.squeeze(leaf, tuple(k for k, n in enumerate(shape) if n == 1)) if shape else leaf
        for leaf, shape in zip(leaves, shapes, strict=True)
    ]
    return function(squeezed, *results)


def reshape_batch(results: PyTree, ndim: int, batch: tuple[int, ...]) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[ndim:]), results)


def take_wide(plan: Plan, stage: Stage, leaves: Leaves, results: PyTree) -> PyTree:
    batch = plan.batch_shape(leaves)
    size = math.prod(batch)
    # A pending member needs room for a policy's matrix even where it shares its transitions.
    group = max(1, _WIDE_GROUP_BYTES // max(1, plan.member_bytes(leaves, shared_too=True)))
    if stage.pending is None or size <= group:
        return map_wide(plan, partial(plan.take_stage, stage), leaves, results)
    flat = take_in_groups(
        plan, stage, leaves, reshape_batch(results, len(batch), (size,)), 0, group
    )
    return reshape_batch(flat, 1, batch)


def run_wide(plan: Plan, leaves: Leaves) -> PyTree:
    """The results of all members at once, or those of the only one."""
    results = map_wide(plan, partial(plan.call, plan.task.run), leaves)
    for stage in plan.task.stages:
        results = take_wide(plan, stage, leaves, results)
    return results


def block_size(plan: Plan, leaves: Leaves) -> int:
    fitting = max(1, _BLOCK_BYTES // max(1, plan.member_bytes(leaves), plan.task.workspace))
    return min(_MAX_BLOCK, 1 << (fitting.bit_length() - 1))


def run_blocks(plan: Plan, count: int, leaves: Leaves, first: Array | int) -> PyTree:
    """The results of `count` members from `first` on, with one flat batch axis."""
    blocks = ceil_div(count, block_size(plan, leaves))
    size = ceil_div(count, blocks)

    @jax.jit  # traced once, for its shapes and for the loop
    def run_block(start: Array) -> PyTree:
        own, axes = plan.select(leaves, start + jnp.arange(size, dtype=jnp.int32), consecutive=True)
        results = jax.vmap(partial(plan.call, plan.task.run), (axes,), axis_size=size)(own)
        for stage in plan.task.stages:
            if stage.pending is None:
                results = jax.vmap(partial(plan.call, stage.function), (axes, 0))(own, results)
            else:
                results = take_in_groups(plan, stage, leaves, results, start)
        return results

    def store(block: Array, results: PyTree) -> PyTree:
        offset = jnp.minimum(block * size, count - size)  # the last block may overlap
        new = run_block((first + offset).astype(jnp.int32))
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y, offset, 0), results, new
        )

    shapes = run_block.eval_shape(jax.ShapeDtypeStruct((), jnp.int32))
    empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(blocks), store, empty)
