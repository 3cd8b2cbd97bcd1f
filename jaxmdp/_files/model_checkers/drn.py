"""Storm's direct encoding (DRN)."""

import re
import sys
from array import array
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import IO

import numpy as np
from jaxtyping import Float

from jaxmdp._errors import ModelError
from jaxmdp._files.labels import Labels, numerals
from jaxmdp._files.limits import read_model_text
from jaxmdp._files.reader import (
    Options,
    check_kind,
    choose_rewards,
    exported_numbers,
    unsupported,
)
from jaxmdp._files.text.columns import SEPARATOR, Column, Places, first, quoted
from jaxmdp._files.text.lines import lines_of
from jaxmdp._files.text.names import distinct_names
from jaxmdp._files.text.numbers import is_index
from jaxmdp._files.text.pairs import named_pairs
from jaxmdp._files.text.transitions import Transitions
from jaxmdp._models.base import MDP

_MINIMIZE = "// jaxmdp: minimize"  # the format itself has no direction
_ITEM = re.compile(r'\s*(state|action)\s++(\S++)\s*+(?:\[([^\]]*)\]|(?![^"]*\[))')
_BLOCK_CELLS = 1 << 12


class _Cells:
    """A column that is collected a cell at a time."""

    def __init__(self) -> None:
        self.lines = array("q")
        self.blocks: list[str] = []
        self.cells: list[str] = []

    def add(self, line: int, cell: str) -> None:
        if len(self.cells) == _BLOCK_CELLS:
            self.blocks.append(SEPARATOR.join(self.cells))
            self.cells.clear()
        self.lines.append(line)
        self.cells.append(cell)

    def joined(self) -> list[str]:
        return [*self.blocks, SEPARATOR.join(self.cells)]

    def column(self, path: Path, what: str) -> Column:
        places = Places(f"{path}, line", np.array(self.lines))
        return Column(what, places, self.joined())


class _Header:
    """The fields before @model. `lines` is left just after that line."""

    def __init__(self, path: Path, lines: Iterator[tuple[int, str]]) -> None:
        self.path, self.minimize = path, False
        self._lines: dict[str, int] = {}
        self._values: dict[str, list[str]] = {}
        key = ""
        for number, line in lines:
            if line.strip() == "@model":
                break
            if line.lstrip().startswith("//"):
                self.minimize |= line.strip() == _MINIMIZE
            elif line.lstrip().startswith("@"):
                key, _, value = line.strip()[1:].partition(":")
                self._lines[key], self._values[key] = number, [value]
            elif key and line:
                self._values[key].append(line)
        else:
            raise ModelError(f"{path}: has no @model line, so it is not a whole DRN file")
        if not self.value("type"):
            raise ModelError(f"{path}: does not give its type; add the line @type: MDP")
        check_kind(self.place("type"), self.value("type"))
        if "interval" in self.value("value_type").lower():
            raise unsupported(self.place("value_type"), "interval models")
        if parameters := self.value("parameters"):
            raise unsupported(self.place("parameters"), f"parametric models ({quoted(parameters)})")

    def value(self, key: str) -> str:
        return " ".join(self._values.get(key, [])).strip()

    def place(self, key: str) -> str:
        return f"{self.path}, line {self._lines[key]}"

    def check_count(self, what: str, actual: int) -> None:
        claimed = self.value(f"nr_{what}")
        if claimed and claimed != str(actual):
            raise ModelError(
                f"{self.place(f'nr_{what}')}: the header claims {quoted(claimed)} {what}, "
                f"but there are {actual}; the file may be cut short"
            )

    def reward_names(self, count: int) -> list[str]:
        """The names of the `count` rewards in a bracket. Storm puts a space after each name."""
        text = "".join(self._values.get("reward_models", []))
        names = text.split()
        if len(names) < count:  # some have no name
            names = (text.split(" ") + [""] * count)[:count] if names else [""] * count
        return list(distinct_names(names))


class DrnReader:
    """Reads a DRN file, which holds its own reward models."""

    def __init__(self, path: Path) -> None:
        self.path, self.paths = path, [path]
        lines = enumerate(lines_of(read_model_text(path)), 1)
        self._header = _Header(path, lines)
        self._state_rewards, self._action_rewards, self._probabilities = (
            _Cells(),
            _Cells(),
            _Cells(),
        )
        self._successors, self._starts = array("q"), array("q")
        self._state_names: list[str] = []
        self._action_names: list[list[str]] = []
        self._read_body(lines)
        self._header.check_count("states", len(self._state_names))
        self._header.check_count("choices", len(self._starts))
        named = all(self._state_names) and len(set(self._state_names)) == len(self._state_names)
        self.labels = Labels(
            self._state_names if named else numerals(len(self._state_names)),
            list(map(distinct_names, self._action_names)),
        )
        self._transitions = self._collect()

    def model(self, options: Options) -> MDP:
        parts = [
            c.column(self.path, "rewards") for c in (self._state_rewards, self._action_rewards)
        ]
        brackets = (cell for part in parts for cell in part if cell.strip())
        count = next((cell.count(",") + 1 for cell in brackets), 0)
        names = self._header.reward_names(count)
        rewards = np.zeros(len(self._starts))
        if (name := choose_rewards(self.path, names, options.rewards)) is not None:
            of_states, of_pairs = (_rewards(part, names.index(name), len(names)) for part in parts)
            rewards = of_states[self._transitions.states] + of_pairs
        return self._transitions.model(
            rewards, minimize=options.sense(self._header.minimize), normalize=options.normalize
        )

    def _read_body(self, lines: Iterator[tuple[int, str]]) -> None:
        add_successor, add_probability = self._successors.append, self._probabilities.add
        in_action = False
        for number, line in lines:
            successor, colon, probability = line.partition(":")
            if colon and in_action and is_index(successor.strip()):
                add_successor(int(successor))
                add_probability(number, probability)
            elif item := _ITEM.match(line):
                in_action = item[1] == "action"
                self._add(number, in_action, item[2], item[3] or "")
            elif (line := line.strip()).startswith("//"):
                if self._state_names and not in_action and line[2:3] + line[-1] == "[]":
                    self._state_names[-1] = " ".join(line[3:-1].split())
            elif line:
                raise ModelError(
                    f"{self.path}, line {number}: cannot read {quoted(line)}; expected a state, "
                    "an action, or under that `successor : probability`"
                )

    def _add(self, line: int, is_action: bool, name: str, rewards: str) -> None:
        if is_action and self._state_names:
            self._action_names[-1].append("" if name == "__NOLABEL__" else sys.intern(name))
            self._starts.append(len(self._successors))
            self._action_rewards.add(line, rewards)
        elif not is_action and name == str(len(self._state_names)):
            self._state_names.append("")
            self._action_names.append([])
            self._state_rewards.add(line, rewards)
        else:
            raise ModelError(
                f"{self.path}, line {line}: expected state {len(self._state_names)} here; "
                "states count from 0, in order"
            )

    def _collect(self) -> Transitions:
        choices = np.array(list(map(len, self._action_names)), int)
        lengths = np.diff(np.array(self._starts), append=len(self._successors))
        if not len(choices):
            raise ModelError(f"{self.path}: no states follow @model")
        for counts, cells, cause in (
            (choices, self._state_rewards, "this state has no action"),
            (lengths, self._action_rewards, "this action has no successor"),
        ):
            if (row := first(counts == 0)) is not None:
                raise ModelError(f"{self.path}, line {cells.lines[row]}: {cause}; add one")
        column = self._probabilities.column(self.path, "probability")
        successors = np.array(self._successors)
        if (row := first(successors >= len(choices))) is not None:
            raise column.places.fault(row, f"there is no state {successors[row]}; add it")
        states = np.repeat(np.arange(len(choices)), choices)
        actions = np.arange(len(states)) - np.repeat(np.cumsum(choices) - choices, choices)
        return Transitions(
            column.places,
            self.labels,
            np.repeat(states, lengths),
            np.repeat(actions, lengths),
            successors,
            exported_numbers(column),
        )


def _rewards(brackets: Column, index: int, count: int) -> Float[np.ndarray, " rows"]:
    """One reward model's values, from brackets that are empty or hold `count` of them."""
    picked = _Cells()
    for row, cell in enumerate(brackets):
        values = cell.split(",") if cell.strip() else ["0"] * count
        if len(values) != count:
            raise brackets.fault(row, f"are not one for each of the {count} reward models")
        picked.add(0, values[index])
    return exported_numbers(Column("reward", brackets.places, picked.joined()))


def write_drn(file: IO[str], mdp: MDP, labels: Labels) -> None:
    """Write a model with one reward model, on its actions. State 0 is the initial state."""
    names, pairs = named_pairs(mdp, labels, lambda name: " ".join(name.split()))
    file.write(
        f"{_MINIMIZE if mdp.minimize else '// jaxmdp: maximize'}\n@type: MDP\n@parameters\n\n"
        f"@reward_models\n{'cost' if mdp.minimize else 'reward'}\n"
        f"@nr_states\n{mdp.num_states}\n@nr_choices\n{len(mdp._pairs()[0])}\n@model\n"
    )
    named = tuple(names) != numerals(mdp.num_states)
    for state, own in groupby(pairs, lambda pair: pair.state):
        file.write(f"state {state} [0]{'' if state else ' init'}\n")
        if named:
            file.write(f"//[{names[state]}]\n")
        for _, action, reward, successors, probabilities in own:
            file.write(f"\taction {action.replace(' ', '_')} [{reward!r}]\n")
            file.writelines(map("\t\t{} : {!r}\n".format, successors, probabilities))
