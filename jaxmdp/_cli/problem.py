"""From a config to the model, or the batch of models, that it describes."""

import inspect
import math
import reprlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxmdp import _files, examples
from jaxmdp._building.labels import Labels
from jaxmdp._cli.config import Compare, Config, Iterate, Simulate, Solve, check_name
from jaxmdp._cli.policy_file import read_policy, state_set
from jaxmdp._cli.terminal import InputError, interruptible, located
from jaxmdp._errors import ModelError
from jaxmdp._models.base import MDP
from jaxmdp._models.function import FunctionMDP
from jaxmdp._warnings import shown_by

_EXAMPLES = [name for name in examples.__all__ if inspect.isfunction(getattr(examples, name))]


@dataclass(frozen=True)
class Problem:
    """A model with its names, and where it came from.

    A grid over an example that takes no arrays is built one member at a time. Then `model` is its
    first member, and `build_member` makes the one with a given number. `policy` is one that the
    user gave, for all members; a plan has an axis of stages.
    """

    config: Config
    model: MDP
    labels: Labels
    model_files: tuple[Path, ...] = ()
    build_member: Callable[[int], MDP] | None = None
    policy: Int[np.ndarray, "*N S"] | None = None
    state_labels: Mapping[str, Any] | None = None  # those of a file of PRISM or Storm
    target: Bool[np.ndarray, " S"] | None = None
    avoid: Bool[np.ndarray, " S"] | None = None
    costs: tuple[Any, ...] = ()  # for each budget, in the shape of the rewards

    @property
    def inputs(self) -> tuple[Path, ...]:
        """The files that no output may replace."""
        policy = self.config.policy_file
        return (self.config.path, *self.model_files, *([Path(policy)] if policy else []))

    @property
    def start(self) -> int:
        """The first initial state that the file names, or else state 0."""
        return next(iter(self.labels.initial), 0)

    @property
    def num_members(self) -> int:
        return math.prod(self.model.batch_shape or map(len, self.config.grid.values()))

    @property
    def is_batch(self) -> bool:
        return bool(self.model.batch_shape or self.config.grid)

    @property
    def quantity(self) -> str:
        return self.config.criterion.title.format(paid=self.paid) + self.unit

    @property
    def paid(self) -> str:
        return "cost" if self.model.minimize else "reward"

    @property
    def unit(self) -> str:
        is_rate = self.model._has_durations and not self.config.criterion.ends
        return " per unit of time" if is_rate else ""

    def pair_names(self, state: int, action: int) -> tuple[str, str]:
        return self.labels.state_name(state), self.labels.action_name(state, action)


@interruptible()
def build(config: Config, *, batch: bool = False) -> Problem:
    """Load or build the model. Unless `batch` is set, it must be a single one."""
    if config.source.file:
        caught: list[tuple[Any, ...]] = []
        with shown_by(lambda *warning: caught.append(warning)):  # a refusal stands alone
            problem = _file(config)
        for warning in caught if batch or not problem.is_batch else ():
            warnings.showwarning(*warning)
    else:
        with located(config.path, ModelError, MemoryError):
            problem = _example(config)
    if problem.is_batch and not batch:
        raise InputError(
            f"{config.path}: describes a batch of {problem.num_members:,} models, and only one "
            "is wanted here; `jaxmdp run` solves batches"
        )
    return problem


@interruptible()
def build_for_task(config: Config, *, batch: bool = False) -> Problem:
    """The same, for a command that carries out the config's task, which must suit the model."""
    problem = build(config, batch=batch)
    if problem.model._has_durations:
        _refuse_counting_steps(config)
    target = _states_under("target", problem)
    if target is not None and not target.any():
        assert isinstance(config.task, Solve)
        raise InputError(
            f"{config.path}: no state has the label {config.task.target}; choose another target"
        )
    avoid = _states_under("avoid", problem)
    return replace(problem, target=target, avoid=avoid, policy=_given_policy(problem))


def _refuse_counting_steps(config: Config) -> None:
    opening = f"{config.path}: the model has durations, and"
    if isinstance(config.task, Iterate | Compare):
        raise InputError(
            f"{opening} {type(config.task).__name__.lower()} takes only discrete time; "
            "`jaxmdp solve` gives its gain per unit of time"
        )
    if config.criterion.counts_steps:
        raise InputError(
            f"{opening} {config.criterion.key} takes only discrete time; "
            "leave that out to get the gain per unit of time"
        )


def _states_under(key: str, problem: Problem) -> Bool[np.ndarray, " S"] | None:
    if (names := getattr(problem.config.task, key, None)) is None:
        return None
    with located(f"{problem.config.path}: {key}"):
        return state_set(names, problem.model, problem.labels, problem.state_labels or {})


def _given_policy(problem: Problem) -> Int[np.ndarray, "*N S"] | None:
    if not (path := problem.config.policy_file):
        return None
    policy = read_policy(Path(path), problem.model, problem.labels)
    if policy.ndim > 1 and not isinstance(problem.config.task, Simulate):
        raise InputError(
            f"{path}: is a plan with {len(policy)} stages, which only `jaxmdp simulate` "
            "follows; give one action for each state"
        )
    return policy


def _file(config: Config) -> Problem:
    source = config.source
    is_chance = config.criterion.is_chance
    found = _files.read(
        str(source.file),
        rewards=source.rewards,
        minimize=None if is_chance else source.minimize,
        normalize=source.normalize,
        episodic=source.episodic,
        constants=source.constants,
        needs_rewards=not is_chance,
        costs=tuple(config.budgets),
    )
    return Problem(
        config,
        found.model,
        found.labels,
        found.paths,
        state_labels=found.state_labels,
        costs=found.costs,
    )


def _example(config: Config) -> Problem:
    if config.budgets:
        raise InputError("a budget takes its costs from a file, and an example has none")
    name = str(config.source.example)
    check_name(name, _EXAMPLES, "example")
    function = getattr(examples, name)
    signature = inspect.signature(function)
    known = signature.parameters
    for table, keys in (("parameters", config.parameters), ("grid", config.grid)):
        for key in keys:
            check_name(key, known, "key", f" in [{table}] of {name}")
    fixed = {key: _fixed(known[key], value) for key, value in config.parameters.items()}
    swept = {
        key: _swept(known[key], values, later_axes=len(config.grid) - 1 - axis)
        for axis, (key, values) in enumerate(config.grid.items())
    }
    if not swept or signature.return_annotation is not FunctionMDP:
        return Problem(config, function(**fixed, **swept), Labels())

    for key, values in config.grid.items():  # a bad value is refused now, not hours into the run
        for value in np.min(values), np.max(values):
            jax.eval_shape(partial(function, **fixed, **{key: value}))

    def member(number: int) -> MDP:
        return function(**fixed, **config.grid_point(number))

    return Problem(config, member(0), Labels(), build_member=member)


def _fixed(parameter: inspect.Parameter, value: Any) -> Any:
    if _numbers(parameter.name, value).ndim > np.ndim(parameter.default):
        raise InputError(f"{parameter.name} has values for several models; move it to [grid]")
    return value


def _swept(
    parameter: inspect.Parameter, values: list[Any], later_axes: int
) -> Shaped[np.ndarray, "..."]:
    """The values on a batch axis of their own, so that the example shares what does not vary."""
    if parameter.annotation in (int, bool):
        raise InputError(
            f"{parameter.name} sets the model's structure and cannot vary in [grid]; "
            "give it one value in [parameters]"
        )
    array = _numbers(parameter.name, values)
    missing_axes = np.ndim(parameter.default) - (array.ndim - 1)
    if missing_axes < 0:
        raise InputError(f"{parameter.name} in [grid] has lists nested too deeply; flatten them")
    return array.reshape(len(array), *[1] * (later_axes + missing_axes), *array.shape[1:])


def _numbers(name: str, value: Any) -> Shaped[np.ndarray, "..."]:
    """`value` as an array. NumPy alone would read a true or false among numbers as 1 or 0."""
    items = np.array(value, dtype=object)
    if items.ndim and (items.ndim > 3 or any(type(x) not in (int, float) for x in items.flat)):
        raise InputError(
            f"{name} must hold only numbers, in lists of equal length, not {reprlib.repr(value)}"
        )
    return np.array(value)
