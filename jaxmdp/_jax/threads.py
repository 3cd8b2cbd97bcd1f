"""Share a concrete batch among a CPU's cores. XLA by itself runs a loop on one."""

import math
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmdp._jax.arrays import ceil_div
from jaxmdp._jax.host import aligned_empty, to_jax
from jaxmdp._jax.internals import setting
from jaxmdp._jax.mapping import block_size, run_blocks
from jaxmdp._jax.operands import Leaves
from jaxmdp._jax.tasks import Plan
from jaxmdp._threads import cores, in_parallel

_CHUNKS_PER_THREAD = 4

_run_blocks = jax.jit(run_blocks, static_argnums=(0, 1))


def _in_parallel(calls: list[Callable[[], PyTree]]) -> list[PyTree]:
    x64 = setting("jax_enable_x64")

    def work(call: Callable[[], PyTree]) -> PyTree:
        with jax.enable_x64(x64):  # the caller may have set it for its own thread only
            return jax.block_until_ready(call())

    return list(in_parallel(work, calls))


def run_in_threads(plan: Plan, leaves: Leaves) -> PyTree:
    batch = plan.batch_shape(leaves)
    size = math.prod(batch)
    most = min(cores() * _CHUNKS_PER_THREAD, ceil_div(size, block_size(plan, leaves)))
    count = ceil_div(size, most)
    starts = [np.int32(min(start, size - count)) for start in range(0, size, count)]
    first = _run_blocks.lower(plan, count, leaves, starts[0]).compile()
    chunks = _in_parallel([partial(first, leaves, start) for start in starts])

    def joined(*parts: jax.Array) -> np.ndarray:
        whole = aligned_empty((size, *parts[0].shape[1:]), parts[0].dtype)
        for start, part in zip(starts, parts, strict=True):
            whole[start : start + count] = part
        return whole.reshape(batch + whole.shape[1:])

    return to_jax(jax.tree.map(joined, *chunks), leaves)
