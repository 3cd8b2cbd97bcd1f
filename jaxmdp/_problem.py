"""What goes into an engine. Each type holds the arrays of a batch, or those of one member."""

from collections.abc import Callable
from typing import Any, Generic, Literal, NamedTuple, TypeVar, get_args

from jaxtyping import Bool, Float, Int

from jaxmdp._batched import Batched, mark_fields
from jaxmdp._criteria.base import Criterion
from jaxmdp._criteria.gain import Gain
from jaxmdp._proof.arrays import AnyArray

Model = TypeVar("Model")  # an `MDP`; in the NumPy engine, a `HostModel`

Method = Literal["auto", "anchored"]
METHODS = get_args(Method)

Report = Callable[[int, int, float], None]  # takes the members that are done, the steps and the gap


class Problem(NamedTuple, Generic[Model]):
    """All that the exact answer depends on, and so all that it is differentiable in."""

    model: Model
    criterion: Criterion = Gain()
    temperature: Float[AnyArray, "*#batch"] | None = None

    def marked(self) -> tuple[Any, Batched]:
        """The fields after the model, with their batch axes marked."""
        criterion = mark_fields(self.criterion, *self.criterion.core_ndims)
        return criterion, Batched(self.temperature, 0)


def with_problem(model: Any, others: tuple[Any, ...], *arguments: Any) -> tuple[Any, ...]:
    """Join a member's model and its part of `Problem.marked()` again."""
    return Problem(model, *others), *arguments


class Settings(NamedTuple):
    """How far to solve, and from where."""

    tol: Float[AnyArray, "*#batch"] | None
    max_steps: Int[AnyArray, "*#batch"]
    init: Float[AnyArray, "*#batch S"] | None = None

    def marked(self) -> "Settings":
        return mark_fields(self, 0, 0, 1)


class Policy(NamedTuple):
    """The `probabilities`, in the shape of the rewards, if they are given; else the `actions`."""

    actions: Int[AnyArray, "*#batch S"] | None
    probabilities: Float[AnyArray, "..."] | None
    valid: Bool[AnyArray, "*#batch"] = None  # in a solver's answer: its status is not INVALID

    def marked(self, pair_shape: tuple[int, ...]) -> "Policy":
        return mark_fields(self, 1, len(pair_shape), 0)
