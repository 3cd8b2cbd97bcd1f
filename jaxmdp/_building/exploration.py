"""Find the states that a user's functions can reach, and list their outcomes."""

import math
import numbers
import reprlib
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, suppress
from decimal import Decimal
from itertools import islice
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np

from jaxmdp import _memory
from jaxmdp._building.variables import field_names
from jaxmdp._errors import ModelError
from jaxmdp._jax.internals import is_tracer
from jaxmdp._progress import bar

Actions = Callable[[Any], Iterable[Hashable] | None]
Outcomes = Callable[[Any, Any], Iterable[tuple[Any, Hashable, Any]]]

NO_ACTION = None  # that of a state which ends the run

PLAIN = numbers.Real, np.bool_, Decimal  # numbers that are no arrays, and cannot change
_USUAL = {float, int, np.float64, np.int64}  # of those, for a quicker test

_ROUNDED_ZERO = 1e-14  # a probability such as 1 - 0.9 - 0.1 may be so far below zero
_ROUNDED_ZERO_FLOAT32 = 4 * float(np.finfo(np.float32).eps)

# Outcomes are handed on in parts, since a batch has room only for what they add up to.
_PART_OUTCOMES = 2**14
_PART_NUMBERS = 2**18  # outcomes times members
_COPIES_OF_A_PART = 8  # while it is added up
COPIES = 2  # of the model's numbers: in float64, and on the device

_QUIET_SECONDS = 3  # before progress is shown
_REDRAW_SECONDS = 0.2
_MOST_ITEMS = 10**7  # from one call: beyond, it is taken to be endless

_short = reprlib.Repr()
_short.maxother = _short.maxstring = 200
_short.maxtuple = 24
shown = _short.repr


class Part(NamedTuple):
    """The outcomes of some consecutive pairs."""

    first: int  # pair
    ends: list[int]  # of each pair's outcomes
    weights: list[Any]
    successors: list[int]
    rewards: list[Any]


class Exploration:
    """Lists of the states, and of each pair's state and action."""

    def __init__(
        self, actions: Actions, outcomes: Outcomes, weight: str, reward: str, max_states: int
    ) -> None:
        self._actions, self._outcomes, self._max_states = actions, outcomes, max_states
        self.weight = weight  # "probability" or "rate"
        self.reward = reward  # "reward" or "cost"
        self.states: list[Any] = []
        self.numbers: dict[Any, int] = {}
        self.action_numbers: dict[Any, int] = {}
        self._first_actions: dict[int, Any] = {}
        self.owners: list[int] = []
        self.choices: list[int] = []
        self.batch: tuple[int, ...] = ()  # of all arrays so far
        self._part = Part(0, [], [], [], [])
        self._part_size: float = _PART_OUTCOMES
        self.final_pairs: list[int] = []  # those of the states without an action

    def place(self, pair: int) -> str:
        return _place(self.states[self.owners[pair]], list(self.action_numbers)[self.choices[pair]])

    def run(self, start: Any, take: Callable[[Part], None]) -> None:
        _require_hashable(start, "the start", "state")
        self.states.append(start)
        self.numbers[start] = 0
        due = time.monotonic() + _QUIET_SECONDS
        with ExitStack() as shown_until_done:
            update = None
            for number, state in enumerate(self.states):  # the list grows meanwhile
                self._expand(number, state, take)
                self._require_unchanged(number)
                if time.monotonic() >= due:
                    update = update or shown_until_done.enter_context(bar())
                    update(number, f"building: {number:,} of {len(self.states):,} states so far")
                    due = time.monotonic() + _REDRAW_SECONDS
        for number in range(len(self.states)):
            self._require_unchanged(number)
        take(self._part)

    def _require_unchanged(self, number: int) -> None:
        if self.numbers.get(state := self.states[number]) != number:
            raise ModelError(
                f"{_place(state)}: it was changed after it was yielded; yield a new object for "
                "each next state, such as a named tuple or a frozen dataclass"
            )

    def kept(self, value: Any, what: str, *place: Any) -> Any:
        """A number or an array as it is now: the user's function may go on to change an array."""
        if isinstance(value, PLAIN):
            return value
        if (array := _as_array(value)) is None:
            raise ModelError(
                f"{_place(*place)}: the {what} is {' '.join(shown(value).split())}; it must be a "
                f"number or an array of real numbers, so convert this {type(value).__name__}"
            )
        if array.shape not in (self.batch, ()):
            try:
                self.batch = np.broadcast_shapes(self.batch, array.shape)
            except ValueError:
                raise ModelError(
                    f"{_place(*place)}: the {what} has shape {array.shape}, which does not "
                    f"broadcast with the earlier ones' {self.batch}"
                ) from None
        members = max(math.prod(self.batch), 1)
        if is_tracer(array):  # each further part would be compiled by itself
            self._part_size = math.inf
        elif self._part_size < math.inf:
            self._part_size = min(_PART_OUTCOMES, _PART_NUMBERS / members)
        self.require_room(_COPIES_OF_A_PART * (len(self._part.weights) + 1) * members)
        return array

    def require_room(self, others: int) -> None:
        """For the rewards of the pairs so far, their errors, and so many other numbers."""
        members = math.prod(self.batch)
        needed = 8 * (2 * COPIES * len(self.owners) * members + others)
        if needed > _memory.available_bytes():
            what = f"building {members:,} member(s), with {len(self.states):,} states so far,"
            _memory.require(needed, what, "build fewer members at a time, or a smaller model")

    def _expand(self, number: int, state: Any, take: Callable[[Part], None]) -> None:
        offered = list(_items(self._actions, "actions", state))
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
            self.final_pairs.append(len(self.owners))
            self._add(state, NO_ACTION, [(1.0, state, 0.0)])
        first = len(self.owners)
        self.owners += [number] * len(choices)
        self.choices += choices
        for pair, action in enumerate(offered, first):
            if len(self._part.weights) >= self._part_size:
                take(self._part)
                self._part = Part(pair, [], [], [], [])
            self._add(state, action, _items(self._outcomes, "outcomes", state, action))
        if len(self.states) > self._max_states:
            raise ModelError(
                f"{_place(state)}: more than {self._max_states:,} states can be reached"
                f"{_growth(self.states)}; put a limit on that, or raise max_states"
            )

    def _add(self, state: Any, action: Any, outcomes: Iterable[Any]) -> None:
        numbers = self.numbers
        _, ends, weights, successors, rewards = self._part
        outcome = None
        try:
            for outcome in outcomes:
                weight, following, reward = outcome
                if type(weight) not in _USUAL:
                    weight = self.kept(weight, self.weight, state, action)
                if (successor := numbers.get(following)) is None:
                    if _is_zero(weight):
                        continue
                    successor = numbers[following] = len(numbers)
                    self.states.append(following)
                elif type(following) is not type(self.states[successor]):
                    self._reconcile(successor, following, state, action)
                if type(reward) not in _USUAL:
                    reward = self.kept(reward, self.reward, state, action)
                weights.append(weight)
                successors.append(successor)
                rewards.append(reward)
        except ModelError:
            raise
        except (TypeError, ValueError):
            self._refuse(outcome, _place(state, action))
        ends.append(len(weights))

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


def _items(function: Callable[..., Any], name: str, *arguments: Any) -> Iterable[Any]:
    """What a user's function returns or yields."""
    if type(result := called(function, name, *arguments)) is list:
        return result
    if isinstance(result, str) or not hasattr(result, "__iter__"):
        raise ModelError(
            f"{_place(*arguments)}: {name} returned {shown(result)}; it must return a list, or "
            "yield"
        )
    return _one_by_one(result, name, arguments)


def _one_by_one(result: Iterable[Any], name: str, arguments: tuple[Any, ...]) -> Iterator[Any]:
    """A generator goes on only when its last item has been read."""
    try:
        yield from islice(items := iter(result), _MOST_ITEMS)
        is_endless = any(True for _ in items)
    except Exception as error:
        raise _raised(error, name, arguments) from error
    if is_endless:
        raise ModelError(f"{_place(*arguments)}: {name} yields without end; stop it somewhere")


def _as_array(value: Any) -> Any:
    """A copy, unless it is traced. None if it is no array of real numbers."""
    if hasattr(value, "dtype"):
        with suppress(TypeError, ValueError):
            array = value if is_tracer(value) else np.array(value)
            if jnp.can_cast(array.dtype, float):
                return array
    return None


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


def rounded_zero(in_float32: bool) -> float:
    """How far below zero a probability may be, and count as zero."""
    return _ROUNDED_ZERO_FLOAT32 if in_float32 else _ROUNDED_ZERO


def _is_zero(weight: Any) -> bool:
    """In every member. A traced number may be moved from zero."""
    if type(weight) in _USUAL:
        return -_ROUNDED_ZERO <= weight <= 0
    if is_tracer(weight):
        return False
    least = -rounded_zero(getattr(weight, "dtype", None) == np.float32)
    return bool(np.all((weight <= 0) & (weight >= least)))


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
