"""What to do with each member of a batch."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree

from jaxmdp._jax.operands import Leaves, Operands


@dataclasses.dataclass(frozen=True)
class Task:
    """`run(*operands, **options)`. Equal tasks share their compiled code."""

    run: Callable[..., PyTree]
    options: tuple[tuple[str, Any], ...] = ()
    differentiable: Callable[..., PyTree] | None = None  # replaces `run` under a derivative
    linear: bool = False  # it is applied to tangents, so reverse mode must be able to transpose it
    proves: bool = False  # its results are bounds, so its inputs must not be recomputed
    workspace: int = 0  # the bytes that a member works on, if more than its own operands
    regroup: Callable[..., tuple] | None = None  # from a member's operands to `run`'s arguments


@dataclasses.dataclass(frozen=True)
class Plan(Operands):
    """The static argument of `jit`: with the shapes, it determines the compiled code."""

    task: Task

    def call(self, function: Callable[..., PyTree], leaves: Leaves) -> PyTree:
        operands = self.structure.unflatten(leaves)
        arguments = self.task.regroup(*operands) if self.task.regroup else operands
        return function(*arguments, **dict(self.task.options))
