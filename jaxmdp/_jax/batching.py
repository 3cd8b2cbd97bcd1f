"""Run a task on every member of a batch, in the way that suits where and how it is called."""

import math
from functools import partial

import jax
from jaxtyping import PyTree

from jaxmdp._jax.host import is_on_one_cpu, platform_of
from jaxmdp._jax.internals import setting
from jaxmdp._jax.mapping import map_wide, run_blocks, run_wide
from jaxmdp._jax.operands import Leaves, Operands
from jaxmdp._jax.platform import assumed_platform, assuming, by_platform
from jaxmdp._jax.rounding import on_stored_inputs
from jaxmdp._jax.tasks import Plan, Task
from jaxmdp._jax.threads import run_in_threads
from jaxmdp._jax.tracing import is_eager, jvp_of_leaves, nonzero_tangents


@partial(jax.jit, static_argnums=0)
def _run_compiled(plan: Plan, leaves: Leaves) -> PyTree:
    batch = plan.batch_shape(leaves)
    if batch == () or 0 in batch:
        return run_wide(plan, leaves)

    def in_blocks() -> PyTree:
        results = run_blocks(plan, math.prod(batch), leaves, 0)
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results)

    return by_platform(in_blocks, lambda: run_wide(plan, leaves))


@partial(jax.jit, static_argnums=0)
def _run_traced(plan: Plan, leaves: Leaves) -> PyTree:
    """For operands that the caller's own compiled code may compute."""
    run = partial(_run_compiled, plan)
    return on_stored_inputs(run, leaves) if plan.task.proves else run(leaves)


def _run_eagerly(plan: Plan, leaves: Leaves) -> PyTree:
    batch = plan.batch_shape(leaves)
    platform = assumed_platform() or platform_of(leaves)
    with assuming(platform):
        if batch and 0 not in batch and platform == "cpu" and is_on_one_cpu(leaves):
            return run_in_threads(plan, leaves)
        return _run_compiled(plan, leaves)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run_plan(plan: Plan, leaves: Leaves) -> PyTree:
    eager = is_eager(leaves) and not setting("jax_disable_jit")
    return (_run_eagerly if eager else _run_traced)(plan, leaves)


@partial(jax.jit, static_argnums=0)
def _run_differentiable(plan: Plan, leaves: Leaves) -> PyTree:
    return map_wide(plan, partial(plan.call, plan.task.differentiable or plan.task.run), leaves)


@partial(_run_plan.defjvp, symbolic_zeros=True)
def _(plan: Plan, primals: tuple[Leaves], tangents: tuple[Leaves]) -> PyTree:
    # Reverse mode through the loop over blocks would write the whole gradient for each block.
    return jvp_of_leaves(partial(_run_differentiable, plan), primals[0], nonzero_tangents(tangents))


def run_task(task: Task, operands: Operands, leaves: Leaves) -> PyTree:
    """The task's results for all members, with the batch axes in front."""
    plan = Plan(operands.structure, operands.core_ndims, task)
    return (_run_differentiable if task.linear else _run_plan)(plan, leaves)
