"""The names of a model's states and actions."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, SupportsIndex, cast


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

    def __post_init__(self) -> None:
        actions: Sequence[Any] = tuple(self.actions)
        if actions and isinstance(actions[0], Iterable) and not isinstance(actions[0], str):
            actions = tuple(tuple(map(str, names)) for names in actions)
        else:
            actions = tuple(map(str, actions))
        object.__setattr__(self, "states", tuple(map(str, self.states)))
        object.__setattr__(self, "actions", actions)
        object.__setattr__(self, "initial", tuple(map(operator.index, self.initial)))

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
