"""States and actions by name: in an option, or in a table such as `jaxmdp solve --out` writes."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxmdp._cli.config import StateNames, check_name
from jaxmdp._cli.terminal import InputError
from jaxmdp._files.tables.sheets import sheets_of
from jaxmdp._files.tables.titles import positions_of
from jaxmdp._files.text.lines import spreadsheet_safe
from jaxmdp._files.text.names import clean
from jaxmdp._files.text.numbers import is_index
from jaxmdp._models.base import MDP
from jaxmdp._models.labels import Labels
from jaxmdp._models.variables import has_field

Names = dict[str, list[int]]


def read_policy(path: Path, model: MDP, labels: Labels) -> Int[np.ndarray, "*N S"]:
    """The action of each state, which the table gives by name. If states recur and there is a
    column `stage`, it is a plan. Other columns are ignored."""
    states, offered = _state_names(model, labels), _offered(model, labels)
    stages: dict[int, dict[int, int]] = {}
    rows = list(_rows(path))
    is_plan = len({row[2] for row in rows}) < len(rows) and len({row[1] for row in rows}) > 1
    for place, stage, state_name, action_name in rows:
        try:
            if is_plan and not is_index(stage):
                raise InputError(f"the stage {stage!r} is not a whole number from 0")
            state, policy = (
                _look_up(state_name, states, "state"),
                stages.setdefault(int(stage) if is_plan else 0, {}),
            )
            if state in policy:
                raise InputError(f"state {state_name!r} is given twice; keep one row for each")
            actions = _by_name((labels.action_name(state, a), a) for a in offered[state])
            policy[state] = _look_up(action_name, actions, "action", f" in state {state_name!r}")
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    keys = range(max(1, len(stages)))
    for key in keys:
        if len(given := stages.get(key, {})) < model.num_states:
            name = labels.state_name(next(s for s in range(model.num_states) if s not in given))
            where = f" at stage {key}" * is_plan
            raise InputError(
                f"{path}: has no row for state {name!r}{where}; give every state an action"
            )
    plan = np.array([[stages[key][s] for s in range(model.num_states)] for key in keys], np.int32)
    try:
        for actions_of_stage in np.unique(plan, axis=0):
            model.with_policy(actions_of_stage)
    except ValueError as error:
        raise InputError(f"{path}: {error}; choose another") from None
    return plan if is_plan else plan[0]


def state_set(
    names: StateNames, model: MDP, labels: Labels, state_labels: Mapping[str, Any]
) -> Bool[np.ndarray, " S"]:
    """Each name is a label, a state, or several of those with commas between them; or else one
    variable's value, as in x=1."""
    mask, states = np.zeros(model.num_states, bool), _state_names(model, labels)
    for text in map(clean, map(str, names if isinstance(names, list) else [names])):
        is_whole = text in state_labels or text in states or "=" in text
        for name in [text] if is_whole else map(clean, text.split(",")):
            if name in state_labels:
                mask[np.asarray(state_labels[name], int)] = True
                continue
            if name not in states and "=" in name:
                mask |= _with_value(name, labels)
                continue
            if name not in states:
                check_name(
                    name, [*state_labels, *states], "label or state" if state_labels else "state"
                )
            mask[_look_up(name, states, "state")] = True
    return mask


def _with_value(text: str, labels: Labels) -> Bool[np.ndarray, " S"]:
    """The states in which a variable has this value."""
    name, _, value = map(str.strip, text.partition("="))
    mask = np.array([has_field(state, name, value) for state in labels.states], bool)
    if not mask.any():
        raise InputError(
            f"no state is called {text!r} or has that value, and the first is "
            f"{labels.state_name(0)!r}; give a whole state, one variable's value, a label or a "
            "formula, and repeat the option for several"
        )
    return mask


def _state_names(model: MDP, labels: Labels) -> Names:
    return _by_name((labels.state_name(state), state) for state in range(model.num_states))


def state_number(name: str, model: MDP, labels: Labels) -> int:
    return _look_up(name, _state_names(model, labels), "state")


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


def _rows(path: Path) -> Iterator[tuple[str, str, str, str]]:
    """The place, any stage, the state and the action of each row below the header."""
    for sheet in sheets_of(path):
        for header, cells in zip(*sheet.top, strict=True):
            found = positions_of(cells)
            if found.keys() >= {"state", "action"}:
                columns = found["state"][0], found["action"][0]
                stages = [k for k, cell in enumerate(cells) if clean(cell).lower() == "stage"]
                stages = [k for k in stages if k not in columns]
                for block in sheet.blocks():
                    for line, row in zip(*block, strict=True):
                        state, action = (clean("".join(row[k : k + 1])) for k in columns)
                        if line > header and (state or action):
                            stage = clean("".join(row[stages[0] :][:1])) if stages else ""
                            yield f"{sheet.prefix} {line}", stage, state, action
                return
    raise InputError(f"{path}: a policy needs the columns state and action; add that header")
