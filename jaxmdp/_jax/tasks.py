"""What to do with each member of a batch, in stages that not all members need."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, PyTree

from jaxmdp._jax.control_flow import cond_if_any
from jaxmdp._jax.operands import Leaves, Operands


class Stage(NamedTuple):
    """`function(result, *operands, **options)` gives the next result.

    A member is *pending* if `pending(result)` holds: it still needs this stage. The others skip it,
    so one slow member does not slow the batch. Such a stage must keep the result's structure.
    """

    function: Callable[..., PyTree]
    pending: Callable[[PyTree], Bool[Array, "..."]] | None = None


@dataclasses.dataclass(frozen=True)
class Task:
    """`run(*operands, **options)` and then each stage. Equal tasks share their compiled code."""

    run: Callable[..., PyTree]
    options: tuple[tuple[str, Any], ...] = ()
    stages: tuple[Stage, ...] = ()
    fallbacks: tuple[Stage, ...] = ()  # last stages; outside `jit`, compiled only if one is pending
    differentiable: Callable[..., PyTree] | None = (
        None  # replaces `run` and all stages under a derivative
    )
    linear: bool = False  # it is applied to tangents, so reverse mode must be able to transpose it
    proves: bool = False  # its results are bounds, so its inputs must not be recomputed
    workspace: int = 0  # the bytes that a member works on, if more than its own operands
    regroup: Callable[..., tuple] | None = None  # from a member's operands to the stages' arguments


@dataclasses.dataclass(frozen=True)
class Plan(Operands):
    """The static argument of `jit`: with the shapes, it determines the compiled code."""

    task: Task

    def call(self, function: Callable[..., PyTree], leaves: Leaves, *result: PyTree) -> PyTree:
        operands = self.structure.unflatten(leaves)
        arguments = self.task.regroup(*operands) if self.task.regroup else operands
        return function(*result, *arguments, **dict(self.task.options))

    def take_stage(self, stage: Stage, leaves: Leaves, result: PyTree) -> PyTree:
        """For one member."""
        if stage.pending is None:
            return self.call(stage.function, leaves, result)
        return cond_if_any(
            stage.pending(result), lambda: self.call(stage.function, leaves, result), result
        )

    def with_stages(self, stages: Sequence[Stage]) -> "Plan":
        task = dataclasses.replace(self.task, stages=tuple(stages), fallbacks=())
        return dataclasses.replace(self, task=task)
