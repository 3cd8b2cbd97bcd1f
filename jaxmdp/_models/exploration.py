"""Find the states that a user's functions can reach, and list their outcomes."""

import reprlib
import sys
import time
from collections.abc import Callable, Hashable, Iterable
from itertools import islice
from typing import Any, NoReturn

import numpy as np

from jaxmdp._errors import ModelError
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models.variables import field_names

Actions = Callable[[Any], Iterable[Hashable] | None]
Outcomes = Callable[[Any, Any], Iterable[tuple[Any, Hashable, Any]]]

NO_ACTION = None  # that of a state which ends the run

ROUNDED_ZERO = 1e-14  # a probability such as 1 - 0.9 - 0.1 may be so far below zero

_QUIET_SECONDS = 3
_MOST_ITEMS = 10**7  # from one call: beyond, it is taken to be endless

_short = reprlib.Repr()
_short.maxother = _short.maxstring = 200
_short.maxtuple = 24
shown = _short.repr


class Exploration:
    """Lists of the states, of each pair's state, action and last outcome, and of the outcomes."""

    def __init__(self, actions: Actions, outcomes: Outcomes, weight: str, max_states: int) -> None:
        self._actions, self._outcomes, self._max_states = actions, outcomes, max_states
        self.weight = weight  # "probability" or "rate"
        self.states: list[Any] = []
        self.numbers: dict[Any, int] = {}
        self.action_numbers: dict[Any, int] = {}
        self._first_actions: dict[int, Any] = {}
        self.owners: list[int] = []
        self.choices: list[int] = []
        self.ends: list[int] = []
        self.weights: list[Any] = []
        self.successors: list[int] = []
        self.rewards: list[Any] = []
        self.final_pairs: list[int] = []  # those of the states without an action

    def place(self, pair: int) -> str:
        return _place(self.states[self.owners[pair]], list(self.action_numbers)[self.choices[pair]])

    def run(self, start: Any) -> None:
        _require_hashable(start, "the start", "state")
        self.states.append(start)
        self.numbers[start] = 0
        on_terminal, due = (
            sys.stderr is not None and sys.stderr.isatty(),
            time.monotonic() + _QUIET_SECONDS,
        )
        line = ""
        try:
            for number, state in enumerate(self.states):  # the list grows meanwhile
                self._expand(number, state)
                if on_terminal and time.monotonic() >= due:
                    line = f"building: {number:,} of {len(self.states):,} states so far"
                    print(f"\r{line}", end="", file=sys.stderr, flush=True)
                    due = time.monotonic() + 0.2
        finally:
            if line:
                print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)

    def _expand(self, number: int, state: Any) -> None:
        offered = _listed(self._actions, "actions", state)
        try:
            choices = [self.action_numbers.setdefault(a, len(self.action_numbers)) for a in offered]
        except TypeError:
            for action in offered:
                _require_hashable(action, _place(state), "action")
            raise
        for action, choice in zip(offered, choices, strict=True):
            if type(action) is not type(first := self._first_actions.setdefault(choice, action)):
                _require_one_class(first, action, state)
        if len(set(choices)) < len(choices):
            twice = next(a for k, a in enumerate(offered) if choices[k] in choices[:k])
            raise ModelError(f"{_place(state, twice)}: actions gives it twice; give each once")
        if not offered:
            choices = [self.action_numbers.setdefault(NO_ACTION, len(self.action_numbers))]
            self.final_pairs.append(len(self.ends))
            self._add(state, NO_ACTION, [(1.0, state, 0.0)])
        for action in offered:
            self._add(state, action, _listed(self._outcomes, "outcomes", state, action))
        self.owners += [number] * len(choices)
        self.choices += choices
        if len(self.states) > self._max_states:
            raise ModelError(
                f"{_place(state)}: more than {self._max_states:,} states can be reached"
                f"{_growth(self.states)}; put a limit on that, or raise max_states"
            )

    def _add(self, state: Any, action: Any, outcomes: list[Any]) -> None:
        numbers, weights, successors, rewards = (
            self.numbers,
            self.weights,
            self.successors,
            self.rewards,
        )
        outcome = None
        try:
            for outcome in outcomes:
                weight, following, reward = outcome
                if (successor := numbers.get(following)) is None:
                    if _is_zero(weight):
                        continue
                    successor = numbers[following] = len(numbers)
                    self.states.append(following)
                elif type(following) is not type(self.states[successor]):
                    self._reconcile(successor, following, state, action)
                weights.append(weight)
                successors.append(successor)
                rewards.append(reward)
        except ModelError:
            raise
        except (TypeError, ValueError):
            self._refuse(outcome, _place(state, action))
        self.ends.append(len(weights))

    def _reconcile(self, number: int, equal: Any, *place: Any) -> None:
        """Of equal states, keep the one that has fields."""
        _require_one_class(self.states[number], equal, *place)
        if field_names(type(equal)):
            self.states[number] = equal

    def _refuse(self, outcome: Any, place: str) -> NoReturn:
        if isinstance(outcome, tuple | list) and len(outcome) == 3:
            _require_hashable(outcome[1], place, "next state")
        raise ModelError(
            f"{place}: an outcome is {shown(outcome)}; outcomes must yield, or return a list of, "
            f"({self.weight}, next state, reward)"
        ) from None


def _place(state: Any, *action: Any) -> str:
    return f"state {shown(state)}" + "".join(f", action {shown(a)}" for a in action)


def called(function: Callable[..., Any], name: str, *arguments: Any) -> Any:
    """A user's function of a state, or of a state and an action."""
    try:
        return function(*arguments)
    except Exception as error:
        raise _raised(error, name, arguments) from error


def _raised(error: Exception, name: str, arguments: tuple[Any, ...]) -> ModelError:
    return ModelError(f"{_place(*arguments)}: {name} raised {type(error).__name__}: {error}")


def _listed(function: Callable[..., Any], name: str, *arguments: Any) -> list[Any]:
    """A generator runs only while it is listed."""
    if type(result := called(function, name, *arguments)) is list:
        return result
    if isinstance(result, str) or not hasattr(result, "__iter__"):
        raise ModelError(
            f"{_place(*arguments)}: {name} returned {shown(result)}; it must return a list, or "
            "yield"
        )
    try:
        items = list(islice(result, _MOST_ITEMS))
    except Exception as error:
        raise _raised(error, name, arguments) from error
    if len(items) == _MOST_ITEMS:
        raise ModelError(f"{_place(*arguments)}: {name} yields without end; stop it somewhere")
    return items


def _require_hashable(value: Any, place: str, what: str) -> None:
    try:
        hash(value)
    except TypeError as error:
        raise ModelError(
            f"{place}: the {what} {shown(value)} cannot be hashed ({error}); use numbers, strings, "
            "tuples, named tuples and frozen dataclasses, and no arrays or lists"
        ) from None


def _require_one_class(first: Any, second: Any, *place: Any) -> None:
    """For equal values. Named tuples are equal whatever their classes are."""
    kinds: list[Any] = [type(first), type(second)]
    if kinds[0].__name__ != kinds[1].__name__ and all(map(field_names, kinds)):
        raise ModelError(
            f"{_place(*place)}: {shown(first)} and {shown(second)} are equal, as tuples are; to "
            "tell them apart, make their classes frozen dataclasses"
        )


def _is_zero(weight: Any) -> bool:
    """In every member. A traced number may be moved from zero."""
    if type(weight) is float:
        return -ROUNDED_ZERO <= weight <= 0
    return not is_traced(weight) and bool(np.all(np.asarray(weight, object) == 0))


def _growth(states: list[Any]) -> str:
    """Names the variables that have new values among the last states found."""

    def variables(state: Any) -> Iterable[tuple[str, Any]]:
        if fields := field_names(type(state)):
            return ((field, getattr(state, field)) for field in fields)
        if isinstance(state, tuple):
            return ((f"state[{k}]", x) for k, x in enumerate(state))
        return [("the state", state)]

    cut = len(states) * 3 // 4
    early = {item for state in states[:cut] for item in variables(state)}
    new = dict(item for state in states[cut:] for item in variables(state) if item not in early)
    growing = [f"{name} keeps growing, now to {shown(x)}" for name, x in list(new.items())[:4]]
    return f": {', and '.join(growing)}" if growing else ""
