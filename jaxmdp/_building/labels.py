"""The names of a model's states and actions."""

import operator
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, SupportsIndex, cast

import numpy as np

from jaxmdp._building.solution_table import table_of
from jaxmdp._building.variables import name_of, variables_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StateNumber(int):
    """A state's number in its model, which cannot be a whole-number state given by mistake."""


FIRST_STATE = StateNumber(0)


@dataclass(frozen=True)
class Labels:
    """Names for the state and action numbers of a model.

    They are kept apart from the model, so that new names never recompile anything. Any sequences
    may be given; they are stored as tuples. Labels with the same names are equal.

    Attributes:
        states: The name of each state. If empty, states go by their numbers.
        actions: The name of each action; or, where names depend on the state as in PRISM and DRN
            files, a tuple of names for each state. If empty, actions go by their numbers.
        initial: The numbers of the states that a file names as initial; empty if it names none.
    """

    states: Sequence[str] = ()
    actions: Sequence[str] | Sequence[Sequence[str]] = ()
    initial: Sequence[int] = field(default=(), compare=False)
    _number_type = int  # `build` puts `StateNumber` here if it has renumbered whole numbers

    def __post_init__(self) -> None:
        actions: Sequence[Any] = tuple(self.actions)
        if actions and isinstance(actions[0], Iterable) and not isinstance(actions[0], str):
            actions = tuple(tuple(map(str, names)) for names in actions)
        else:
            actions = tuple(map(str, actions))
        object.__setattr__(self, "states", tuple(map(str, self.states)))
        object.__setattr__(self, "actions", actions)
        object.__setattr__(self, "initial", tuple(map(operator.index, self.initial)))

    def __getstate__(self) -> dict[str, Any]:
        kept = "states", "actions", "initial", "_number_type"
        return {name: x for name, x in vars(self).items() if name in kept}

    @cached_property
    def variables(self) -> dict[str, np.ndarray]:
        """An array `[S]` for each variable of the states, from names such as x=1,y=2.

        A tuple of k numbers gives an array `[S, k]`. A number that a state lacks is NaN.
        """
        return variables_of(self.states)

    @cached_property
    def _numbers(self) -> dict[Any, int]:
        """By name. `build` puts the states themselves here."""
        return {name: number for number, name in enumerate(self.states)}

    def index(self, state: Any) -> int:
        """The number of a state, given as in `build`, as a dict of its variables, or by name.

        Raises:
            ValueError: if there is no such state.
        """
        return self._number_type(self._find(state))

    def _find(self, state: Any) -> int:
        with suppress(TypeError, KeyError):
            return self._numbers[state]
        if isinstance(state, dict) and state.keys() == self.variables.keys():
            state = {name: state[name] for name in self.variables}
            with suppress(TypeError, ValueError):
                same = (
                    (x == state[n]).reshape(len(x), -1).all(1) for n, x in self.variables.items()
                )
                if len(found := np.flatnonzero(np.all([*same], 0))) == 1:
                    return int(found[0])
        name = name_of(state)
        with suppress(ValueError):
            return self._numbers[name] if name in self._numbers else self.states.index(name)
        raise ValueError(f"there is no state {name}; the first is {self.state_name(0)}")

    def table(self, solution: Any, **columns: Any) -> dict[str, np.ndarray]:
        """A row for each state: its variables, those of its action, and the solution's numbers.

        `pandas.DataFrame` takes it as it is. States and actions without variables are in the
        columns `state` and `action`. A finite horizon has a row for each `stage` and state, and a
        lottery or a front for each `policy` and state.

        Args:
            solution: a solver's result for one model, an `Evaluation`, `Certificate` or `Trace`.
            **columns: further columns, with a value for each state.
        """
        return table_of(self.states, self.action_name, solution, columns).columns

    def plot(self, solution: Any, x: str, y: str | None = None, color: Any = None) -> "Figure":
        """Draw the policy over one or two variables, on a new pyplot figure.

        Where states differ only in other variables, a map shows their most common action, or the
        mean of other numbers. Of several stages or policies it shows the first, unless that column
        is an axis.

        Args:
            x: a column of `table`, as is `y`.
            color: the column to show in place of the policy, or an array with a value for each
                state.
        """
        from matplotlib import pyplot  # slow to import

        from jaxmdp import _plots

        own = {} if color is None or isinstance(color, str) else {"color": color}
        table = table_of(self.states, self.action_name, solution, own)
        columns = table.columns
        axes = [x] if y is None else [x, y]
        shown = table.answer if color is None else [*own] or [color]
        if unknown := [n for n in (*axes, *shown) if not (isinstance(n, str) and n in columns)]:
            raise ValueError(f"there is no column {unknown[0]!r}; choose from {', '.join(columns)}")
        if table.repeated not in (None, *axes):
            is_first = columns[table.repeated or ""] == 0
            columns = {name: column[is_first] for name, column in columns.items()}
        _plots.draw_variables(figure := pyplot.figure(), columns, axes, shown)
        return figure

    def state_name(self, state: SupportsIndex) -> str:
        """The name of a state number."""
        return _name(self.states, state)

    def action_name(self, state: SupportsIndex, action: SupportsIndex) -> str:
        """The name of an action number in a state. The -1 of an invalid policy stays "-1"."""
        names = self.actions[int(state)] if by_state(self) else self.actions
        return _name(cast(Sequence[str], names), action)


def by_state(labels: Labels) -> bool:
    """Whether each state has action names of its own."""
    return bool(labels.actions) and not isinstance(labels.actions[0], str)


def _name(names: Sequence[str], number: SupportsIndex) -> str:
    index = int(number)
    return names[index] if names and index >= 0 else str(index)


def labels_of_built_model(
    states: Sequence[str], actions: Sequence[str], numbers: dict[Any, int], is_renumbered: bool
) -> Labels:
    """They also find a state's number from the state itself, by `numbers`."""
    labels = Labels(states, actions, initial=[0])
    object.__setattr__(labels, "_numbers", numbers)
    if is_renumbered:
        object.__setattr__(labels, "_number_type", StateNumber)
        object.__setattr__(labels, "initial", (FIRST_STATE,))
    return labels
