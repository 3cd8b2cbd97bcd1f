"""Storm's direct encoding (DRN)."""

import re
import sys
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import IO

import numpy as np
from jaxtyping import Float

from jaxmdp._building.labels import Labels
from jaxmdp._errors import ModelError
from jaxmdp._files.compressed import read_model_text
from jaxmdp._files.endings import OPTION
from jaxmdp._files.model_checkers.meaning import (
    Kind,
    Rewards,
    chosen_rewards,
    exported_model,
    exported_numbers,
    unsupported,
)
from jaxmdp._files.reader import Options
from jaxmdp._files.text.columns import SEPARATOR, Column, Places, first, quoted
from jaxmdp._files.text.lines import lines_of
from jaxmdp._files.text.names import distinct_names, numerals
from jaxmdp._files.text.numbers import is_index
from jaxmdp._files.text.pairs import named_pairs
from jaxmdp._files.text.transitions import Transitions, owners
from jaxmdp._models import misreadings
from jaxmdp._models.base import MDP

_MINIMIZE = "// jaxmdp: minimize"  # the format itself has no direction
_ITEM = re.compile(
    r"\s*(?P<word>state|action)\s++(?P<name>\S++)\s*+(?:!(?P<rate>[^\s\[]++)\s*+)?+"
    r'(?:\[(?P<rewards>[^\]]*)\]|(?![^"]*\[))'
)
_LABEL = re.compile(r'"([^"]+)"|([^\s"]+)')
_PLACEHOLDER = re.compile(r"\$[^\s,\0]+")
_JOINED_REWARDS = re.compile(r"\[[-+$\d.,/eE]+\]$")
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
        self.path = path
        self.minimize = False
        self.is_from_prism = False
        self._lines: dict[str, int] = {}
        self._values: dict[str, list[str]] = {}
        key = ""
        for number, line in lines:
            if line.strip() == "@model":
                break
            if line.lstrip().startswith("//"):
                self.minimize |= line.strip() == _MINIMIZE
                self.is_from_prism |= line.strip().lower() == "// exported by prism"
            elif line.lstrip().startswith("@"):
                key, _, value = line.strip()[1:].partition(":")
                self._lines[key], self._values[key] = number, [value]
            elif key and line:
                self._values[key].append(line)
        else:
            raise ModelError(f"{path}: has no @model line, so it is not a whole DRN file")
        if not self.value("type"):
            raise ModelError(f"{path}: does not give its type; add the line @type: MDP")
        self.kind = Kind.named(self.place("type"), self.value("type"))
        if "interval" in self.value("value_type").lower():
            raise unsupported(self.place("value_type"), "interval models")
        if parameters := self.value("parameters"):
            raise unsupported(self.place("parameters"), f"parametric models ({quoted(parameters)})")
        entries = (line.partition(":") for line in self._values.get("placeholders", []))
        self._placeholders = {name.strip(): value.strip() for name, _, value in entries}

    def numbers(self, column: Column) -> Float[np.ndarray, " rows"]:
        """The numbers in a column, where $0 stands for the value of that placeholder."""

        def value(found: re.Match[str]) -> str:
            return self._placeholders.get(found[0], found[0])

        column = replace(column, blocks=[_PLACEHOLDER.sub(value, b) for b in column.blocks])
        if any("$" in block for block in column.blocks):
            row = next(row for row, cell in enumerate(column) if "$" in cell)
            fault = column.fault(row, "is not among the @placeholders; add it, or remove the $")
            if self._placeholders:
                raise fault
            misreadings.warn(f"{fault}. It is read as a number")
        return exported_numbers(column)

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

    def __init__(self, path: Path, episodic: bool = False) -> None:
        self.path = path
        self.paths = [path]
        self._episodic = episodic
        lines = enumerate(lines_of(read_model_text(path)), 1)
        self._header = _Header(path, lines)
        self._state_rewards, self._action_rewards = _Cells(), _Cells()
        self._probabilities, self._exit_rates = _Cells(), _Cells()
        self._successors, self._starts = array("q"), array("q")
        self._state_names: list[str] = []
        self._action_names: list[list[str]] = []
        self.state_labels: dict[str, list[int]] = defaultdict(list)
        self._joined_rewards = ""
        self._read_body(lines)
        self._header.check_count("states", len(self._state_names))
        self._header.check_count("choices", len(self._starts))
        named = all(self._state_names) and len(set(self._state_names)) == len(self._state_names)
        self.labels = Labels(
            self._state_names if named else numerals(len(self._state_names)),
            list(map(distinct_names, self._action_names)),
            self.state_labels.get("init", ()),
        )
        self._transitions = self._collect()

    def model(self, options: Options) -> MDP:
        parts = [
            c.column(self.path, "rewards") for c in (self._state_rewards, self._action_rewards)
        ]
        brackets = (cell for part in parts for cell in part if cell.strip())
        count = next((cell.count(",") + 1 for cell in brackets), 0)
        names = self._header.reward_names(count)
        if names and self._joined_rewards:
            misreadings.warn(self._joined_rewards)
        if names and not count and options.rewards in (None, *names) and options.needs_rewards:
            misreadings.warn(f"{self.path}: no rewards were found, so every reward is 0")

        def read(index: int) -> Rewards:
            is_chain = self._header.kind in (Kind.DTMC, Kind.CTMC)
            if self._header.is_from_prism and is_chain and options.needs_rewards:
                misreadings.warn(
                    f"{self.path}: PRISM leaves the transition rewards out of a chain's DRN file; "
                    "if the model has any, export it as .umb, or load its PRISM source"
                )
            of_states, of_pairs = (self._header.numbers(_pick(p, index, len(names))) for p in parts)
            return Rewards(of_states, of_pairs)

        models = {name: partial(read, index) for index, name in enumerate(names)}
        transitions = self._transitions
        rewards = chosen_rewards(self.path, transitions, models, self.state_labels, options)
        options = options._replace(minimize=options.sense(self._header.minimize))
        return exported_model(transitions, rewards, options, self._checked_exit_rates())

    def _checked_exit_rates(self) -> Float[np.ndarray, " S"] | None:
        """Those of a Markov automaton. A CTMC's only repeat the sums of its rates."""
        column = self._exit_rates.column(self.path, "exit rate")
        kind = self._header.kind
        if len(column) < len(self._state_names) and kind is Kind.MA:
            line = min(set(self._state_rewards.lines) - set(self._exit_rates.lines))
            raise ModelError(
                f"{self.path}, line {line}: the exit rate is missing; write it after the state's "
                "number, as !2.5, or as !0 if the state takes no time"
            )
        if len(column) == len(self._starts) and kind is Kind.CTMC:
            sums = self._transitions.sums
            if (row := first(~np.isclose(self._header.numbers(column), sums, 1e-3, 0))) is not None:
                raise column.fault(row, f"is not {sums[row]:.7g}, the sum of the state's rates")
        return self._header.numbers(column) if kind is Kind.MA else None

    def _read_body(self, lines: Iterator[tuple[int, str]]) -> None:
        add_successor, add_probability = self._successors.append, self._probabilities.add
        in_action = False
        for number, line in lines:
            successor, colon, probability = line.partition(":")
            if colon and self._state_names and is_index(successor.strip()):
                if not in_action:  # a state with one choice need not name it
                    self._add_action(number, "", "")
                    in_action = True
                add_successor(int(successor))
                add_probability(number, probability)
            elif item := _ITEM.match(line):
                in_action = item["word"] == "action"
                if in_action and self._state_names:
                    self._add_action(number, item["name"], item["rewards"] or "")
                else:
                    self._add_state(number, item)
            elif (line := line.strip()).startswith("//"):
                if self._state_names and not in_action and line[2:3] + line[-1] == "[]":
                    self._state_names[-1] = " ".join(line[3:-1].split())
            elif line:
                raise ModelError(
                    f"{self.path}, line {number}: cannot read {quoted(line)}; expected a state, "
                    "an action, or under that `successor : probability`"
                )

    def _add_state(self, line: int, item: re.Match[str]) -> None:
        state = len(self._state_names)
        if (item["word"], item["name"]) != ("state", str(state)):
            raise ModelError(
                f"{self.path}, line {line}: expected state {state} here; "
                "states count from 0, in order"
            )
        self._state_names.append("")
        self._action_names.append([])
        self._state_rewards.add(line, item["rewards"] or "")
        if item["rate"]:
            self._exit_rates.add(line, item["rate"])
        for label in set(map("".join, _LABEL.findall(item.string, item.end()))):
            self.state_labels[label].append(state)

    def _add_action(self, line: int, name: str, rewards: str) -> None:
        if not rewards and not self._joined_rewards and _JOINED_REWARDS.search(name):
            self._joined_rewards = (
                f"{self.path}, line {line}: the action {quoted(name)} has no rewards; "
                "if its bracket holds them, put a space before that"
            )
        self._action_names[-1].append("" if name == "__NOLABEL__" else sys.intern(name))
        self._starts.append(len(self._successors))
        self._action_rewards.add(line, rewards)

    def _collect(self) -> Transitions:
        choices = np.array(list(map(len, self._action_names)), int)
        lengths = np.diff(np.array(self._starts), append=len(self._successors))
        if not len(choices) or (self._episodic and not choices.any()):
            raise ModelError(f"{self.path}: no states follow @model")
        if not self._episodic and (state := first(choices == 0)) is not None:
            place = f"{self.path}, line {self._state_rewards.lines[state]}"
            raise ModelError(f"{place}: this state has no action; add one, or pass {OPTION}")
        if (pair := first(lengths == 0)) is not None:
            place = f"{self.path}, line {self._action_rewards.lines[pair]}"
            raise ModelError(f"{place}: this action has no successor; add one")
        kind = self._header.kind
        column = self._probabilities.column(self.path, "rate" if kind.has_rates else "probability")
        successors = np.array(self._successors)
        if (row := first(successors >= len(choices))) is not None:
            raise column.places.fault(row, f"there is no state {successors[row]}; add it")
        states, actions = owners(np.cumsum([0, *choices]))
        return Transitions(
            column.places,
            self.labels,
            np.repeat(states, lengths),
            np.repeat(actions, lengths),
            successors,
            self._header.numbers(column),
            kind.has_rates,
            "if they are rates, write @type: CTMC" if kind is Kind.DTMC else "",
            episodic=self._episodic,
        )


def _pick(brackets: Column, index: int, count: int) -> Column:
    """One reward model's cells, from brackets that are empty or hold `count` of them."""
    picked = _Cells()
    for row, cell in enumerate(brackets):
        values = cell.split(",") if cell.strip() else ["0"] * count
        if len(values) != count:
            raise brackets.fault(row, f"are not one for each of the {count} reward models")
        picked.add(0, values[index])
    return Column("reward", brackets.places, picked.joined())


def write_drn(file: IO[str], mdp: MDP, labels: Labels) -> None:
    """Write a model with one reward model, on its actions. Storm needs an initial state."""
    names, pairs = named_pairs(mdp, labels, lambda name: " ".join(name.split()))
    file.write(
        f"{_MINIMIZE if mdp.minimize else '// jaxmdp: maximize'}\n@type: MDP\n@parameters\n\n"
        f"@reward_models\n{'cost' if mdp.minimize else 'reward'}\n"
        f"@nr_states\n{mdp.num_states}\n@nr_choices\n{len(mdp._pairs()[0])}\n@model\n"
    )
    named = tuple(names) != numerals(mdp.num_states)
    initial = set(labels.initial or [0])
    for state, own in groupby(pairs, lambda pair: pair.state):
        file.write(f"state {state} [0]{' init' if state in initial else ''}\n")
        if named:
            file.write(f"//[{names[state]}]\n")
        for _, action, reward, successors, probabilities in own:
            file.write(f"\taction {action.replace(' ', '_')} [{reward!r}]\n")
            file.writelines(map("\t\t{} : {!r}\n".format, successors, probabilities))
