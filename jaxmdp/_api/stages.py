"""Check a model that changes with the stage: a list of models, or a batch with `by_stage=True`."""

from itertools import groupby
from typing import Any

from jaxmdp._api import arguments
from jaxmdp._errors import ModelError
from jaxmdp._models import inputs, misreadings
from jaxmdp._models.base import MDP
from jaxmdp._models.staged import StagedModel


def runs(mdp: Any, count: Any, name: str) -> list[tuple[MDP, int]]:
    """Each model, with the number of stages in a row that have it. `name` is that of `count`."""
    if not isinstance(mdp, list | tuple):
        arguments.model(mdp)
        return [(mdp, inputs.positive_int(name, count, ValueError, or_zero=True))]
    if not mdp or (count is not None and inputs.positive_int(name, count, ValueError) != len(mdp)):
        raise ValueError(
            f"there are {len(mdp)} models, but {name} is {count}; give one for each stage"
        )
    for stage, other in enumerate(mdp):
        arguments.model(other)
        for field in "num_states", "minimize", "dtype":
            if (own := getattr(other, field)) != (first := getattr(mdp[0], field)):
                raise ModelError(
                    f"stage {stage}: {field} is {own}, but {first} in stage 0; make them alike"
                )
    groups = (list(group) for _, group in groupby(mdp, id))
    return [(group[0], len(group)) for group in groups]


def staged(mdp: Any, count: Any, name: str) -> tuple[StagedModel, int]:
    """For `by_stage=True`: the model, and its number of stages. `name` is that of `count`."""
    if isinstance(mdp, list | tuple):
        raise TypeError(
            "by_stage=True takes one model whose last batch axis counts the stages; a list has a "
            "model for each stage already, so leave by_stage out"
        )
    arguments.model(mdp)
    if not mdp.batch_shape:
        raise ModelError(
            "by_stage=True reads the stages from the model's last batch axis, but this "
            f"{type(mdp).__name__} has no batch axis; give its rewards or its transitions one, "
            "pass a list of models, or leave by_stage out if all stages are alike"
        )
    number = mdp.batch_shape[-1]
    if number == 0 or (
        count is not None and inputs.positive_int(name, count, ValueError) != number
    ):
        raise ValueError(
            f"the model's batch has shape {mdp.batch_shape}, so with by_stage=True it has {number} "
            f"stages, but {name} is {count}; the last batch axis must count the stages"
        )
    return StagedModel.of(mdp), number


def warn_of_stage_axis(name: str, batch: tuple[int, ...], mdp: MDP, remedy: str) -> None:
    """With `by_stage=True`, where the last batch axis of an argument looks meant for the stages."""
    *others, number = mdp.batch_shape
    if number > 1 and batch[-1:] == (number,) and others[-1:] != [number]:
        misreadings.warn(
            f"{name} has a batch axis of length {number}, as many as there are stages, but only "
            f"the model is read by stage: this gives a batch of {number} results. {remedy}"
        )
