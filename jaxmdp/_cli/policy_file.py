"""States and actions by name: in an option, or in a table such as `jaxmdp solve --out` writes."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxmdp._building.labels import Labels
from jaxmdp._building.variables import has_field
from jaxmdp._cli.config import StateNames, check_name
from jaxmdp._cli.terminal import InputError, located
from jaxmdp._files.tables.header import cell_at
from jaxmdp._files.tables.sheets import Sheet, sheets_of
from jaxmdp._files.tables.titles import positions_of
from jaxmdp._files.text.lines import spreadsheet_safe
from jaxmdp._files.text.names import clean
from jaxmdp._files.text.numbers import is_index
from jaxmdp._models.base import MDP

NumbersByName = dict[str, list[int]]


class _Row(NamedTuple):
    place: str
    stage: str  # empty if the table has no such column
    state: str
    action: str


def read_policy(path: Path, model: MDP, labels: Labels) -> Int[np.ndarray, "*N S"]:
    """The action of each state, which the table gives by name. If states recur and there is a
    column `stage`, it is a plan. Other columns are ignored."""
    rows = list(_rows(path))
    states_recur = len({row.state for row in rows}) < len(rows)
    is_plan = states_recur and len({row.stage for row in rows}) > 1
    stages = _decisions(rows, model, labels, is_plan)
    plan = np.empty((max(1, len(stages)), model.num_states), np.int32)
    for stage, state in np.ndindex(plan.shape):
        if state not in stages.get(stage, ()):
            where = f" at stage {stage}" if is_plan else ""
            raise InputError(
                f"{path}: has no row for state {labels.state_name(state)!r}{where}; "
                "give every state an action"
            )
        plan[stage, state] = stages[stage][state]
    try:
        for actions_of_stage in np.unique(plan, axis=0):
            model.with_policy(actions_of_stage)
    except ValueError as error:
        raise InputError(f"{path}: {error}; choose another") from None
    return plan if is_plan else plan[0]


def _decisions(
    rows: list[_Row], model: MDP, labels: Labels, is_plan: bool
) -> dict[int, dict[int, int]]:
    """For each stage, the action of each state."""
    states = _state_names(model, labels)
    offered = _offered(model, labels)
    stages: dict[int, dict[int, int]] = {}
    for row in rows:
        with located(row.place):
            if is_plan and not is_index(row.stage):
                raise InputError(f"the stage {row.stage!r} is not a whole number from 0")
            policy = stages.setdefault(int(row.stage) if is_plan else 0, {})
            state = _look_up(row.state, states, "state")
            if state in policy:
                raise InputError(f"state {row.state!r} is given twice; keep one row for each")
            actions = _by_name((labels.action_name(state, a), a) for a in offered[state])
            policy[state] = _look_up(row.action, actions, "action", f" in state {row.state!r}")
    return stages


def state_set(
    names: StateNames, model: MDP, labels: Labels, state_labels: Mapping[str, Any]
) -> Bool[np.ndarray, " S"]:
    """Each name is a label, a state, or several of those with commas between them; or else one
    variable's value, as in x=1."""
    mask = np.zeros(model.num_states, bool)
    states = _state_names(model, labels)
    for text in map(clean, map(str, names if isinstance(names, list) else [names])):
        is_whole = text in state_labels or text in states or "=" in text
        for name in [text] if is_whole else map(clean, text.split(",")):
            if name in state_labels:
                mask[np.asarray(state_labels[name], int)] = True
            elif name in states:
                mask[_look_up(name, states, "state")] = True
            elif "=" in name:
                mask |= _with_value(name, labels)
            else:
                kind = "label or state" if state_labels else "state"
                check_name(name, [*state_labels, *states], kind)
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


def _state_names(model: MDP, labels: Labels) -> NumbersByName:
    return _by_name((labels.state_name(state), state) for state in range(model.num_states))


def state_number(name: str, model: MDP, labels: Labels) -> int:
    return _look_up(name, _state_names(model, labels), "state")


def _look_up(name: str, names: NumbersByName, kind: str, place: str = "") -> int:
    if name not in names:
        check_name(name, names, kind, place)
    if len(names[name]) > 1:
        raise InputError(f"several {kind}s are called {name!r}{place}; rename them in the model")
    return names[name][0]


def _by_name(things: Iterable[tuple[str, int]]) -> NumbersByName:
    """The numbers under each name, as it reads when it comes back from a table."""
    names: NumbersByName = {}
    for name, number in things:
        names.setdefault(clean(spreadsheet_safe(name)), []).append(number)
    return names


def _offered(model: MDP, labels: Labels) -> list[Iterable[int]]:
    """Each state's actions. Where they have no names, `with_policy` can say which is missing."""
    if not (labels.states or labels.actions):
        return [range(model.num_actions)] * model.num_states
    pairs = model._on_host()
    return list(np.split(pairs.actions, np.flatnonzero(np.diff(pairs.states)) + 1))


def _rows(path: Path) -> Iterator[_Row]:
    for sheet in sheets_of(path):
        for line, titles in zip(*sheet.top, strict=True):
            if positions_of(titles).keys() >= {"state", "action"}:
                return _rows_under(sheet, line, titles)
    raise InputError(f"{path}: a policy needs the columns state and action; add that header")


def _rows_under(sheet: Sheet, header_line: int, titles: list[str]) -> Iterator[_Row]:
    found = positions_of(titles)
    stage_at = next((k for k, title in enumerate(titles) if clean(title).lower() == "stage"), None)
    for block in sheet.blocks():
        for line, cells in zip(*block, strict=True):
            state, action = (cell_at(cells, found[what][0]) for what in ("state", "action"))
            if line > header_line and (state or action):
                stage = "" if stage_at is None else cell_at(cells, stage_at)
                yield _Row(f"{sheet.prefix} {line}", stage, state, action)
