"""The explicit files of PRISM and Storm: .tra, with rewards and state names beside it."""

import re
from dataclasses import replace
from functools import cache, partial
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._building.labels import Labels
from jaxmdp._errors import ModelError
from jaxmdp._files.compressed import COMPRESSED, plain_name, read_model_text
from jaxmdp._files.endings import OPTION
from jaxmdp._files.model_checkers.meaning import (
    Kind,
    Rewards,
    chosen_rewards,
    exported_model,
    exported_numbers,
)
from jaxmdp._files.model_checkers.reward_files import reward_files
from jaxmdp._files.model_checkers.state_labels import read_state_labels, read_state_names
from jaxmdp._files.reader import Options
from jaxmdp._files.text.columns import Column, Places, blocks_of, first, gather, quoted
from jaxmdp._files.text.lines import lines_of
from jaxmdp._files.text.names import distinct_names, numerals
from jaxmdp._files.text.numbers import indices, is_index
from jaxmdp._files.text.transitions import Transitions, is_rounded, owners, search, spread
from jaxmdp._models import misreadings
from jaxmdp._models.base import MDP

_ROW_FORM = re.compile(r"(?m)^\d+ [\d.eE/+-]+:\d")


class _Rows:
    """A file of fields between spaces: its opening comments, its first line, and the rest."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.comments = ""
        self.line = 0
        self.head: list[str] = []
        text = read_model_text(path)
        if ":" in text and _ROW_FORM.search(text):
            raise ModelError(f"{path}: is in PRISM's row form; export without rows")
        self._rest = lines_of(text)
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
        hint = f"expected {', '.join(fields)}"
        found = gather(blocks_of(rows, self.line), f"{self.path}, line", len(fields), hint)
        return {what: replace(own, what=what) for what, own in zip(fields, found, strict=True)}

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

    def __init__(self, path: Path, episodic: bool = False) -> None:
        self.path = path
        self.paths = [path]
        self._episodic = episodic
        rows = _Rows(path)
        if not rows.head:
            raise ModelError(f"{path}: is empty")
        self.prism = not rows.head[0].isalpha()
        kind = _stated_kind(rows, self.prism)
        if self.prism:
            counts = rows.counts(2) if kind is Kind.CTMC else rows.counts(2, 3)
            self.chain = len(counts) == 2
        else:
            self.chain = kind in (Kind.DTMC, Kind.CTMC)
        self._may_be_rates = kind is None
        self.keys = ["state", "successor"] if self.chain else ["state", "choice", "successor"]
        what = "rate" if kind and kind.has_rates else "probability"
        columns = rows.columns([*self.keys, what, "label"], header=True)
        values = exported_numbers(columns[what])
        if not len(values):
            raise ModelError(f"{rows.place}: no transitions follow the header")
        found = _Indices.of(columns)
        first_rows = self._check_counts(rows, columns, found)
        self._move_labels = columns["label"]
        self.labels = self._read_labels(
            _action_names(columns["label"], found, first_rows, self.sizes["states"])
        )
        line = f"# Transitions ({'CTMC' if self.chain else 'CTMDP'})"
        advice = f"they may be rates: if so, add the first line '{line}'"
        self.transitions = Transitions(
            columns["state"].places,
            self.labels,
            *found,
            values,
            are_rates=what == "rate",
            advice=advice if self._may_be_rates else "",
            episodic=episodic,
        )

    def model(self, options: Options) -> MDP:
        transitions = self.transitions
        files = reward_files(self.path, options.rewards)
        models = {name: partial(self._read_rewards, own) for name, own in files.items()}
        rewards = chosen_rewards(self.path, transitions, models, self.state_labels, options)
        if self._may_be_rates and options.normalize and not is_rounded(transitions.sums).all():
            misreadings.warn(f"{self.path}: rows are far from summing to 1; {transitions.advice}")
        return exported_model(transitions, rewards, options)

    def _check_counts(
        self, rows: _Rows, columns: dict[str, Column], found: _Indices
    ) -> Int[np.ndarray, " L"]:
        """Check the numbering and the header; give each pair's first row."""
        claimed = rows.counts(2, 3) if self.prism else None
        claimed_states = claimed[0] if claimed else 0
        cut_short = claimed and claimed[-1] != len(found.states)
        dead = ~np.isin(found.successors, found.states)
        first_rows = _check_numbering(columns, found, self._episodic)
        num_states = int(found.states.max()) + 1
        if self._episodic:  # the number is bounded, since each state takes memory
            num_states = max(num_states, int(found.successors.max()) + 1, claimed_states)
            if num_states > 2 * len(found.states) + 1:
                raise ModelError(
                    f"{self.path}: most of its {num_states} states are in no transition"
                )
        self.sizes = {"states": num_states} | ({} if self.chain else {"choices": len(first_rows)})
        if not (cut_short or self._episodic) and (row := first(dead)) is not None:
            raise columns["successor"].fault(
                row,
                f"has no transitions of its own, so state {found.successors[row]} is a deadlock; "
                "give it a self-loop, as PRISM does with -fixdl, "
                f"or pass {OPTION}",
            )
        if claimed:
            rows.check(claimed, self.sizes | {"transitions": len(found.states)})
        return first_rows

    def _read_labels(self, actions: tuple[str, ...] | list[tuple[str, ...]]) -> Labels:
        size = self.sizes["states"]
        names = read_state_names(file, size) if (file := self._beside(".sta")) else numerals(size)
        self.state_labels = {}
        try:
            if file := self._beside(".lab"):
                self.state_labels = read_state_labels(file, size)
        except ModelError as error:
            misreadings.warn(f"{error}; its labels are ignored")
        return Labels(names, actions, sorted(set(self.state_labels.get("init", ()))))

    def _beside(self, suffix: str) -> Path | None:
        for ending in ("", *COMPRESSED):
            if (file := plain_name(self.path).with_suffix(suffix + ending)).is_file():
                self.paths.append(file)
                return file
        return None

    def _read_rewards(self, files: list[Path]) -> Rewards:
        rewards = Rewards(np.zeros(self.sizes["states"]), np.zeros(len(self.transitions.states)))
        parts = dict[bool, Path]()
        for file in files:
            self.paths.append(file)
            rows = _Rows(file)
            suffix = plain_name(file).suffix.lower()
            per_state = len(rows.head) == 2 and suffix != ".trew"
            if rows.head and parts.setdefault(per_state, file) != file:
                raise ModelError(
                    f"{file}: gives the same part of the rewards as {parts[per_state].name}; "
                    "rename or remove one"
                )
            paid = self._part(rows, per_state, self.prism and suffix in (".srew", ".trew"))
            if per_state:
                rewards = rewards._replace(of_states=rewards.of_states + paid)
            elif rows.head:
                rewards = rewards._replace(of_transitions=self.transitions.expected(paid))
        return rewards

    def _part(self, rows: _Rows, per_state: bool, header: bool) -> Float[np.ndarray, " n"]:
        """The rewards in one file: of each state, or else of each transition."""
        transitions = self.transitions
        keys = ["state"] if per_state else self.keys
        if header and not rows.head:
            raise ModelError(f"{rows.path}: is empty; export it again")
        size = transitions.num_states
        header |= rows.head[:1] == [str(size)]  # too large to be a state
        columns = rows.columns([*keys, "reward"], header=header)
        values = exported_numbers(columns["reward"])
        places = columns["state"].places
        if header:
            sizes = {"states": size} if per_state else self.sizes
            rows.check(rows.counts(len(sizes) + 1), sizes | {"entries": len(values)})
        if per_state:
            states = search(np.arange(size), indices(columns["state"]), places, "state")
            return spread(size, states, values, places)
        found = _Indices.of(columns)
        pairs = transitions.find_pairs(places, found.states, found.choices)
        known, move = np.unique(
            transitions.pair * size + transitions.successors, return_inverse=True
        )
        wanted = np.where(found.successors < size, pairs * size + found.successors, -1)
        positions = search(known, wanted, places, "transition")
        if self.chain and len(known) < len(move) and any(map(str.strip, self._move_labels)):
            rows_paid = self._rows_paid(move, positions, places)
            return spread(len(move), rows_paid, values, places)
        return spread(len(known), positions, values, places)[move]

    def _rows_paid(
        self, move: Int[np.ndarray, " rows"], positions: Int[np.ndarray, " n"], places: Places
    ) -> Int[np.ndarray, " n"]:
        """The transition of each reward, in a chain that lists a move once for each action.

        PRISM lists the rewards in the same order, but without the actions and without zeros.
        """
        listed = np.bincount(move)
        paid = np.bincount(positions, minlength=len(listed))
        order = np.argsort(move, kind="stable")
        starts = np.cumsum(listed) - listed
        chances = self.transitions.probabilities
        unequal = np.bincount(move, chances != chances[order[starts]][move]) > 0
        if (row := first((unequal & (paid < listed))[positions])) is not None:
            raise places.fault(
                row,
                "several actions make this move, and the file does not say which of them earns "
                "the reward; export the model as .umb",
            )
        rank = np.empty_like(positions)
        rank[np.argsort(positions, kind="stable")] = owners(np.cumsum([0, *paid]))[1]
        return order[starts[positions] + np.minimum(rank, listed[positions] - 1)]


def _stated_kind(rows: _Rows, is_prism: bool) -> Kind | None:
    """Storm gives it on the first line, and PRISM may in a comment."""
    comment = re.search(r"Transitions \((\w+)\)", rows.comments)
    kind = Kind.named(str(rows.path), comment[1]) if comment else None
    if not is_prism:
        kind = Kind.named(rows.place, rows.head[0])
    if kind is Kind.MA:
        raise ModelError(f"{rows.place}: export a Markov automaton as .drn or .umb instead")
    return kind


def _check_numbering(
    columns: dict[str, Column], found: _Indices, episodic: bool
) -> Int[np.ndarray, " L"]:
    """Check that states, and each state's choices, count from 0; give each pair's first row."""
    order = np.lexsort((found.choices, found.states))
    state_step = np.diff(found.states[order], prepend=-1)
    choice_step = np.where(
        state_step, found.choices[order] + 1, np.diff(found.choices[order], prepend=0)
    )
    cause = "skips a number; {}s count from 0, and each needs a transition"
    if not episodic and (at := first(state_step > 1)) is not None:
        skipped = found.states[order[at]] - state_step[at] + 1
        remedy = f"so state {skipped} is a deadlock; give it a self-loop, or pass {OPTION}"
        raise columns["state"].fault(order[at], f"{cause.format('state')}, {remedy}")
    if (at := first(choice_step > 1)) is not None:
        raise columns["choice"].fault(order[at], cause.format("choice"))
    return order[choice_step > 0]


def _action_names(
    column: Column, found: _Indices, first_rows: Int[np.ndarray, " L"], size: int
) -> tuple[str, ...] | list[tuple[str, ...]]:
    names = column.array().take(first_rows).dictionary_encode()
    known = names.dictionary.to_pylist()
    if known == [""]:
        return numerals(int(found.choices.max()) + 1)
    codes = names.indices.to_pylist()
    starts = np.searchsorted(found.states[first_rows], np.arange(size)).tolist()
    named = cache(lambda own: distinct_names([known[code] for code in own]))
    return [named(tuple(codes[start:stop])) for start, stop in pairwise([*starts, len(codes)])]
