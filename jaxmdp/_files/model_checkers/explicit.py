"""The explicit files of PRISM and Storm: .tra, with rewards and state names beside it."""

import re
from collections import defaultdict
from functools import cache
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._errors import ModelError
from jaxmdp._files.labels import Labels, numerals
from jaxmdp._files.limits import read_model_text
from jaxmdp._files.reader import (
    Options,
    check_kind,
    choose_rewards,
    exported_numbers,
    neighbours,
    reward_file,
)
from jaxmdp._files.text.columns import Column, blocks_of, first, gather, quoted
from jaxmdp._files.text.lines import lines_of
from jaxmdp._files.text.names import distinct_names
from jaxmdp._files.text.numbers import indices, is_index
from jaxmdp._files.text.transitions import Transitions, search, spread
from jaxmdp._models.base import MDP

_REWARD_FILE = re.compile(r"(?i)(.+?)(?:\.[st]rew|\.(?:state|trans|tra)\.rew|\.rew)")


class _Rows:
    """A file of fields between spaces: its opening comments, its first line, and the rest."""

    def __init__(self, path: Path) -> None:
        self.path, self.comments, self.line = path, "", 0
        self.head: list[str] = []
        self._rest = lines_of(read_model_text(path))
        for line in self._rest:
            self.line += 1
            if line.lstrip().startswith("#"):
                self.comments += line[:200]
            elif line.strip():
                self.head = line.split()
                break

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line}"

    def counts(self, *lengths: int) -> list[int]:
        if (
            len(self.head) not in lengths
            or not all(map(is_index, self.head))
            or self.head[0] == "0"
        ):
            raise ModelError(
                f"{self.place}: expected a header of {' or '.join(map(str, lengths))} counts, "
                f"not {quoted(' '.join(self.head))}"
            )
        return list(map(int, self.head))

    def columns(self, fields: list[str], *, header: bool) -> dict[str, Column]:
        rows = chain([[] if header else self.head], map(str.split, self._rest))
        wanted = {what: position for position, what in enumerate(fields)}
        hint = f"expected {', '.join(fields)}"
        return gather(blocks_of(rows, self.line), f"{self.path}, line", wanted, len(fields), hint)

    def check(self, claimed: list[int], found: dict[str, int]) -> None:
        for count, (what, actual) in zip(claimed, found.items(), strict=True):
            if count != actual:
                raise ModelError(
                    f"{self.place}: the header claims {count} {what}, but there are {actual}; "
                    "the file may be cut short or belong to another model"
                )


class _Indices(NamedTuple):
    states: Int[np.ndarray, " rows"]
    choices: Int[np.ndarray, " rows"]
    successors: Int[np.ndarray, " rows"]

    @classmethod
    def of(cls, columns: dict[str, Column]) -> "_Indices":
        states = indices(columns["state"])
        choices = indices(columns["choice"]) if "choice" in columns else np.zeros_like(states)
        return cls(states, choices, indices(columns["successor"]))


class ExplicitReader:
    """Reads a .tra file, which opens with counts in PRISM and with the model's type in Storm."""

    def __init__(self, path: Path) -> None:
        self.path, self.paths = path, [path]
        rows = _Rows(path)
        if not rows.head:
            raise ModelError(f"{path}: is empty")
        if kind := re.search(r"Transitions \((\w+)\)", rows.comments):
            check_kind(str(path), kind[1])
        self.prism = not rows.head[0].isalpha()
        self.chain = (
            len(rows.counts(2, 3)) == 2 if self.prism else check_kind(rows.place, rows.head[0])
        )
        self.keys = ["state", "successor"] if self.chain else ["state", "choice", "successor"]
        columns = rows.columns([*self.keys, "probability", "label"], header=True)
        probabilities = exported_numbers(columns["probability"])
        if not len(probabilities):
            raise ModelError(f"{rows.place}: no transitions follow the header")
        found = _Indices.of(columns)
        first_rows = _check_numbering(columns, found)
        num_states = int(found.states.max()) + 1
        self.sizes = {"states": num_states} | ({} if self.chain else {"choices": len(first_rows)})
        if self.prism:
            rows.check(rows.counts(2, 3), self.sizes | {"transitions": len(probabilities)})
        if (row := first(found.successors >= num_states)) is not None:
            raise columns["successor"].fault(row, "has no transitions of its own; add them")
        self.labels = Labels(
            self._state_names(num_states), _action_names(columns["label"], found, first_rows)
        )
        self.transitions = Transitions(columns["state"].places, self.labels, *found, probabilities)

    def model(self, options: Options) -> MDP:
        rewards, parts = np.zeros(len(self.transitions.states)), dict[bool, Path]()
        for file in self._reward_files(options.rewards):
            self.paths.append(file)
            rows = _Rows(file)
            per_state = len(rows.head) == 2 and file.suffix.lower() != ".trew"
            if rows.head and parts.setdefault(per_state, file) != file:
                raise ModelError(
                    f"{file}: gives the same part of the rewards as {parts[per_state].name}; "
                    "rename or remove one"
                )
            rewards += self._pair_rewards(rows, per_state)
        return self.transitions.model(
            rewards, minimize=options.sense(False), normalize=options.normalize
        )

    def _state_names(self, num_states: int) -> tuple[str, ...]:
        """Names such as x=1,y=2 from a .sta file, if there is one that fits."""
        file = self.path.with_suffix(".sta")
        if not file.is_file():
            return numerals(num_states)
        self.paths.append(file)
        text = read_model_text(file)
        header = re.search(r"(?m)^\((.*)\)", text)
        entries = re.findall(r"(?m)^(\d+):\((.*)\)", text)
        if header and tuple(number for number, _ in entries) == numerals(num_states):
            variables = header[1].split(",")
            names = tuple(
                ",".join(map("{}={}".format, variables, values.split(","))) for _, values in entries
            )
            if len(set(names)) == num_states:
                return names
        return numerals(num_states)

    def _reward_files(self, choice: str | None) -> list[Path]:
        models = _reward_models(self.path)
        if choice and choice not in models and (file := reward_file(self.path, choice)):
            stem = _reward_stem(file)  # a state part and a transition part make one reward
            return [f for f in neighbours(file) if stem and _reward_stem(f) == stem] or [file]
        name = choose_rewards(self.path, models, choice)
        return [] if name is None else models[name]

    def _pair_rewards(self, rows: _Rows, per_state: bool) -> Float[np.ndarray, " L"]:
        transitions, keys = self.transitions, ["state"] if per_state else self.keys
        header = self.prism and rows.path.suffix.lower() in (".srew", ".trew")
        if header and not rows.head:
            raise ModelError(f"{rows.path}: is empty; export it again")
        header |= rows.head[:1] == [str(transitions.num_states)]  # too large to be a state
        columns = rows.columns([*keys, "reward"], header=header)
        values, places = exported_numbers(columns["reward"]), columns["state"].places
        if header:
            sizes = {"states": transitions.num_states} if per_state else self.sizes
            rows.check(rows.counts(len(sizes) + 1), sizes | {"entries": len(values)})
        size = transitions.num_states
        if per_state:
            states = search(np.arange(size), indices(columns["state"]), places, "state")
            return spread(size, states, values, places)[transitions.states]
        found = _Indices.of(columns)
        pairs = transitions.find_pairs(places, found.states, found.choices)
        known, entry = np.unique(
            transitions.pair * size + transitions.successors, return_inverse=True
        )
        wanted = np.where(found.successors < size, pairs * size + found.successors, -1)
        positions = search(known, wanted, places, "transition")
        return transitions.expected(spread(len(known), positions, values, places)[entry])


def _check_numbering(columns: dict[str, Column], found: _Indices) -> Int[np.ndarray, " L"]:
    """Check that states, and each state's choices, count from 0; give each pair's first row."""
    order = np.lexsort((found.choices, found.states))
    state_step = np.diff(found.states[order], prepend=-1)
    choice_step = np.where(
        state_step, found.choices[order] + 1, np.diff(found.choices[order], prepend=0)
    )
    for what, step in (("state", state_step), ("choice", choice_step)):
        if (at := first(step > 1)) is not None:
            raise columns[what].fault(
                order[at], f"skips a number; {what}s count from 0, and each needs a transition"
            )
    return order[choice_step > 0]


def _action_names(
    column: Column, found: _Indices, first_rows: Int[np.ndarray, " L"]
) -> tuple[str, ...] | list[tuple[str, ...]]:
    names = column.array().take(first_rows).dictionary_encode()
    known = names.dictionary.to_pylist()
    if known == [""]:
        return numerals(int(found.choices.max()) + 1)
    codes = names.indices.to_pylist()
    starts = np.flatnonzero(found.choices[first_rows] == 0).tolist()
    named = cache(lambda own: distinct_names([known[code] for code in own]))
    return [named(tuple(codes[start:stop])) for start, stop in pairwise([*starts, len(codes)])]


def _reward_stem(file: Path) -> str | None:
    match = _REWARD_FILE.fullmatch(file.name)
    return match[1] if match else None


def _reward_models(path: Path) -> dict[str, list[Path]]:
    """The reward files of a.tra by name: a.srew, a_name.trew, a2.srew, a.name.state.rew, ..."""

    def extends(stem: str, model: str) -> bool:
        ending = r"(?:[_.-].+)?" if model[-1].isdigit() else r"(?:[_.-].+|\d+)?"
        return stem.startswith(model) and re.fullmatch(ending, stem[len(model) :]) is not None

    files = neighbours(path)
    longer = [f.stem for f in files if f.suffix == path.suffix and len(f.stem) > len(path.stem)]
    groups = defaultdict(list)
    for file in files:
        stem = _reward_stem(file)
        if stem and extends(stem, path.stem) and not any(extends(stem, other) for other in longer):
            groups[stem].append(file)
    names = [
        _stated_name(group[0]) or stem[len(path.stem) :].lstrip("_.-") or stem
        for stem, group in groups.items()
    ]
    return (
        dict(zip(names, groups.values(), strict=True)) if len(set(names)) == len(names) else groups
    )


def _stated_name(file: Path) -> str | None:
    try:
        with file.open("rb") as opened:
            opening = opened.read(1000).replace(b"\0", b"")  # UTF-16 too
    except OSError:
        return None
    match = re.search(rb'# Reward structure:? "(\w+)"', opening)
    return match[1].decode() if match else None
