"""Map a task over a batch in compiled code: in cache-sized blocks on CPUs, all at once elsewhere.

On a CPU a `vmap` over the whole batch streams every model from memory at each step and makes all
wait for the slowest, so there the whole task runs on one small block after another. An accelerator
is fastest with one `vmap` over all members.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxmdp._jax.arrays import ceil_div
from jaxmdp._jax.operands import Leaves
from jaxmdp._jax.tasks import Plan

_BLOCK_BYTES = 640 * 1024  # the data of one block stays in a core's own cache
_MAX_BLOCK = 128


def map_wide(plan: Plan, function: Callable[..., PyTree], leaves: Leaves) -> PyTree:
    """One `vmap` for each batch axis; a leaf that is broadcast along it stays unmapped."""
    batch = plan.batch_shape(leaves)
    shapes = plan.shapes(leaves)
    for axis in range(1, len(batch) + 1):
        axes = [0 if len(s) >= axis and s[-axis] != 1 else None for s in shapes]
        function = jax.vmap(function, (axes,), axis_size=batch[-axis])
    squeezed = [
        jnp.squeeze(leaf, tuple(k for k, n in enumerate(shape) if n == 1)) if shape else leaf
        for leaf, shape in zip(leaves, shapes, strict=True)
    ]
    return function(squeezed)


def run_wide(plan: Plan, leaves: Leaves) -> PyTree:
    """The results of all members at once, or those of the only one."""
    return map_wide(plan, partial(plan.call, plan.task.run), leaves)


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
        return jax.vmap(partial(plan.call, plan.task.run), (axes,), axis_size=size)(own)

    def store(block: Array, results: PyTree) -> PyTree:
        offset = jnp.minimum(block * size, count - size)  # the last block may overlap
        new = run_block((first + offset).astype(jnp.int32))
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y, offset, 0), results, new
        )

    shapes = run_block.eval_shape(jax.ShapeDtypeStruct((), jnp.int32))
    empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(blocks), store, empty)
