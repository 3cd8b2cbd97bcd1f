"""A model from plain Python functions of its states and actions."""

from collections.abc import Callable, Hashable
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxmdp._building.exploration import NO_ACTION, Actions, Exploration, Outcomes, called
from jaxmdp._building.labels import Labels, labels_of_built_model
from jaxmdp._building.outcomes import Rows
from jaxmdp._building.variables import name_of, names_of
from jaxmdp._models import inputs
from jaxmdp._models.sparse import SparseMDP

_SPARE_NUMBERS = 1024  # that whole-number actions may leave unused, and still be their own numbers


def build(
    start: Hashable,
    actions: Actions,
    outcomes: Outcomes,
    *,
    minimize: bool = False,
    rates: bool = False,
    reward_rate: Callable[[Any, Any], Any] | None = None,
    max_states: int = 2_000_000,
) -> tuple[SparseMDP, Labels]:
    """The model of the states that can be reached from `start`, and its labels.

    States and actions are any hashable values, and equal values are the same. The fields of a named
    tuple or a frozen dataclass are variables, by which `labels.table` and `labels.plot` show a
    solution. A probability or a reward may be an array, which gives a batch, or a traced number,
    which gives derivatives.

    States are numbered in the order in which they are found, whole numbers too. `labels.index`
    gives a state's number.

    Args:
        start: state 0.
        actions: `actions(state)` gives a state's actions. A state with none ends the run.
        outcomes: `outcomes(state, action)` gives any number of (probability, next state, reward).
            The same next state may recur. A reward of -inf (a cost of +inf) forbids the action.
        minimize: whether the rewards are costs.
        rates: whether outcomes have rates in continuous time, and not probabilities. An outcome's
            reward is then earned at its jump.
        reward_rate: with `rates`, `reward_rate(state, action)` is earned for each unit of time.
        max_states: a model with more is refused.

    Raises:
        ModelError: for any fault in the functions or their results, with its state and action.
    """
    for name, function in (
        ("actions", actions),
        ("outcomes", outcomes),
        ("reward_rate", reward_rate or id),
    ):
        if not callable(function):
            raise TypeError(f"{name} must be a function of the state, not {inputs.shown(function)}")
    if reward_rate is not None and not rates:
        raise ValueError(
            "reward_rate is for continuous time; pass rates=True, or add it to the outcomes' "
            "rewards"
        )
    if isinstance(max_states, float) and max_states % 1 == 0:  # such as 1e7
        max_states = int(max_states)
    most = inputs.count("max_states", max_states)
    words = "rate" if rates else "probability", "cost" if minimize else "reward"
    found = Exploration(actions, outcomes, *words, most)
    rows = Rows(found, bool(minimize), bool(rates))
    found.run(start, rows.add)
    numbers, names = _numbered(list(found.action_numbers))
    mdp = rows.model(numbers[found.choices], _reward_rates(found, reward_rate) if rates else [])
    if (renumbered := _renumbered(found.states)) is not None:
        mdp = mdp._with(_given=mdp._given, _renumbered=renumbered)
    state_names = _distinct(names_of(found.states))
    return mdp, labels_of_built_model(state_names, names, found.numbers, renumbered is not None)


def _reward_rates(found: Exploration, reward_rate: Callable[[Any, Any], Any] | None) -> list[Any]:
    """Of each pair."""
    rates: list[Any] = [0.0] * len(found.owners)
    if reward_rate is None:
        return rates
    offered, final = list(found.action_numbers), set(found.final_pairs)
    for pair, (owner, choice) in enumerate(zip(found.owners, found.choices, strict=True)):
        if pair not in final:
            place = found.states[owner], offered[choice]
            rate = called(reward_rate, "reward_rate", *place)
            rates[pair] = found.kept(rate, f"{found.reward} rate", *place)
    return rates


def _renumbered(states: list[Any]) -> Bool[np.ndarray, " S"] | None:
    """Which numbers k are not those of the state k. None if no whole number has been moved."""
    kinds = {kind for kind in set(map(type, states)) if issubclass(kind, Real) and kind is not bool}
    if not any(type(x) in kinds and x % 1 == 0 and x != k for k, x in enumerate(states)):
        return None
    return np.array([type(x) not in kinds or x != k for k, x in enumerate(states)])


def _numbered(actions: list[Any]) -> tuple[Int[np.ndarray, " A"], list[str]]:
    """Small whole numbers are their own. Other actions go in the order in which they came."""
    given = [a for a in actions if a is not NO_ACTION]
    most = len(given) + _SPARE_NUMBERS
    if all((type(a) is int or isinstance(a, np.integer)) and 0 <= a < most for a in given):
        count = int(max(given, default=-1)) + 1
        names = [*map(str, range(count)), *[name_of(NO_ACTION)] * (len(given) < len(actions))]
        return np.array([count if a is NO_ACTION else a for a in actions], int), names
    return np.arange(len(actions)), _distinct(names_of(actions))


def _distinct(names: list[str]) -> list[str]:
    """Different values may be written alike, as 1 and "1" are."""
    if len(set(names)) == len(names):
        return names
    first = {name: number for number, name in reversed([*enumerate(names)])}
    return [name if first[name] == k else f"{name},#{k}" for k, name in enumerate(names)]
