"""Reading a policy from a table such as `jaxmdp solve --out` writes."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Int

from jaxmdp._cli.config import check_name
from jaxmdp._cli.terminal import InputError
from jaxmdp._files.tables.sheets import sheets_of
from jaxmdp._files.tables.titles import positions_of
from jaxmdp._files.text.lines import spreadsheet_safe
from jaxmdp._files.text.names import clean
from jaxmdp._models.base import MDP
from jaxmdp._models.labels import Labels

Names = dict[str, list[int]]


def read_policy(path: Path, model: MDP, labels: Labels) -> Int[np.ndarray, " S"]:
    """The action of each state, which the table gives by name. Other columns are ignored."""
    states = _by_name((labels.state_name(state), state) for state in range(model.num_states))
    policy, offered = np.full(model.num_states, -1, np.int32), _offered(model, labels)
    for place, state_name, action_name in _rows(path):
        try:
            state = _look_up(state_name, states, "state")
            if policy[state] >= 0:
                raise InputError(f"state {state_name!r} is given twice; keep one row for each")
            actions = _by_name((labels.action_name(state, a), a) for a in offered[state])
            policy[state] = _look_up(action_name, actions, "action", f" in state {state_name!r}")
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    if policy.min() < 0:
        name = labels.state_name(policy.argmin())
        raise InputError(f"{path}: has no row for state {name!r}; give every state an action")
    try:
        model.with_policy(policy)
    except ValueError as error:
        raise InputError(f"{path}: {error}; choose another") from None
    return policy


def state_number(name: str, model: MDP, labels: Labels) -> int:
    names = _by_name((labels.state_name(state), state) for state in range(model.num_states))
    return _look_up(name, names, "state")


def _look_up(name: str, names: Names, kind: str, place: str = "") -> int:
    if name not in names:
        check_name(name, names, kind, place)
    if len(names[name]) > 1:
        raise InputError(f"several {kind}s are called {name!r}{place}; rename them in the model")
    return names[name][0]


def _by_name(things: Iterable[tuple[str, int]]) -> Names:
    """The numbers under each name, as it reads when it comes back from a table."""
    names: Names = {}
    for name, number in things:
        names.setdefault(clean(spreadsheet_safe(name)), []).append(number)
    return names


def _offered(model: MDP, labels: Labels) -> list[Iterable[int]]:
    """Each state's actions. Where they have no names, `with_policy` can say which is missing."""
    if not (labels.states or labels.actions):
        return [range(model.num_actions)] * model.num_states
    pairs = model._on_host()
    return list(np.split(pairs.actions, np.flatnonzero(np.diff(pairs.states)) + 1))


def _rows(path: Path) -> Iterator[tuple[str, str, str]]:
    """The place, state and action of each row below the header."""
    for sheet in sheets_of(path):
        for header, cells in zip(*sheet.top, strict=True):
            found = positions_of(cells)
            if found.keys() >= {"state", "action"}:
                columns = found["state"][0], found["action"][0]
                for block in sheet.blocks():
                    for line, row in zip(*block, strict=True):
                        state, action = (clean("".join(row[k : k + 1])) for k in columns)
                        if line > header and (state or action):
                            yield f"{sheet.prefix} {line}", state, action
                return
    raise InputError(f"{path}: a policy needs the columns state and action; add that header")
