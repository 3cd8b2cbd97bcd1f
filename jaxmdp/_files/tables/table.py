"""Reading and writing the table `state, action, next_state, probability, reward`."""

import copy
import csv
import re
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from jaxtyping import Int

from jaxmdp._building.labels import Labels
from jaxmdp._errors import ModelError
from jaxmdp._files.endings import OPTION
from jaxmdp._files.reader import NoChoice, Options, choose_rewards, reward_file
from jaxmdp._files.tables import rewards
from jaxmdp._files.tables.body import holds_numbers
from jaxmdp._files.tables.frames import frame_sheet
from jaxmdp._files.tables.header import LAYOUT
from jaxmdp._files.tables.layouts import read_transitions
from jaxmdp._files.tables.sheets import Sheet, sheets_of
from jaxmdp._files.tables.titles import sense_of_name, sense_of_title
from jaxmdp._files.text.columns import Column, listed, quoted
from jaxmdp._files.text.lines import byte_order_mark, spreadsheet_safe
from jaxmdp._files.text.names import Names
from jaxmdp._files.text.numbers import is_number
from jaxmdp._files.text.pairs import named_pairs
from jaxmdp._files.text.transitions import Transitions, is_rounded
from jaxmdp._models import misreadings
from jaxmdp._models.base import MDP
from jaxmdp._models.means import Means

_FRAME = "the data frame"
_TIMES = re.compile(r"(?i)duration|sojourn|\btimes?\b|\btau\b")


class TableReader:
    """Reads a file or a data frame of transitions, with rewards in a column or a second table."""

    def __init__(self, source: Path | Any, episodic: bool = False) -> None:
        self._episodic = episodic
        self.path = source if isinstance(source, Path) else None
        self.paths = [source] if self.path else []
        self.source = str(self.path or _FRAME)
        sheets = sheets_of(self.path) if self.path else [frame_sheet(source, _FRAME)]
        try:
            self.table, headers = read_transitions(sheets, self.source)
        except ModelError:
            for sheet in sheets:
                sheet.refuse_if_cut()
            raise
        used = {header.sheet.title for header in headers}
        self._spare = {sheet.title: sheet for sheet in sheets if sheet.title not in used}
        self._sheets_are_actions = "action" not in headers[0].positions
        self._is_bare_matrix = not any(headers[0].sheet is sheet for sheet in sheets)
        columns = self.table.columns
        if not len(columns["state"]):
            raise ModelError(f"{headers[0].place}: there are no numbers under the header")
        self.states = Names(columns["state"], columns["next_state"] if episodic else None)
        self.actions = Names(columns["action"]) if "action" in columns else None
        self.labels = Labels(self.states.names, self.actions.names if self.actions else ["0"])

    def model(self, options: Options) -> MDP:
        if taken := set(options.reserved) - {options.rewards}:
            return self._without(taken).model(options._replace(reserved=()))
        transitions = self._transitions()
        self._refuse_repeats(transitions, options.normalize)
        payoffs = self._payoffs_or_zeros(transitions, options)
        if payoffs.doubt and options.minimize is None and options.needs_rewards:
            misreadings.warn(payoffs.doubt)
        self._warn_of_spare_sheets(options)
        minimize = options.sense(payoffs.are_costs)
        durations = self._durations(transitions, payoffs)
        rewards.warn_of_unit(
            payoffs,
            self.source,
            are_rates=transitions.are_rates,
            has_durations=durations is not None,
        )
        if transitions.are_rates:
            return transitions.model_from_rates(payoffs.rewards.values, minimize=minimize)
        return transitions.model(
            payoffs.rewards, durations, minimize=minimize, normalize=options.normalize
        )

    def _without(self, taken: set[str]) -> "TableReader":
        """A copy that lacks the columns and sheets with these names."""
        table = self.table
        usual = {what for what in ("reward", "cost") if {what, table.titles.get(what)} & taken}
        reader = copy.copy(self)
        reader.table = replace(
            table,
            columns={what: x for what, x in table.columns.items() if what not in usual},
            others={title: x for title, x in table.others.items() if title not in taken},
        )
        reader._spare = {title: x for title, x in self._spare.items() if title not in taken}
        return reader

    def _payoffs_or_zeros(self, transitions: Transitions, options: Options) -> rewards.Payoffs:
        try:
            return self._payoffs(transitions, options)
        except NoChoice:
            if options.needs_rewards and not self._is_bare_matrix:
                raise
        if options.needs_rewards:
            misreadings.warn(f"{self.source}: no rewards were found, so every reward is 0")
        return rewards.Payoffs(Means(np.zeros(len(transitions.states))), are_costs=False)

    def _durations(self, transitions: Transitions, payoffs: rewards.Payoffs) -> Means | None:
        own = rewards.own_durations(self.table, transitions)
        if transitions.are_rates + (own is not None) + (payoffs.durations is not None) > 1:
            raise ModelError(
                f"{self.source}: time is given twice; keep the rates, or one column of durations"
            )
        return payoffs.durations if own is None else own

    def _transitions(self) -> Transitions:
        table, columns = self.table, self.table.columns
        successors = self.states.find(
            columns["next_state"], f" (or pass {OPTION} if it ends the run)"
        )
        self.states.warn_of_twins(columns["next_state"], successors)
        are_rates = "probability" not in columns
        values = table.numbers(columns["rate" if are_rates else "probability"])
        if re.search("%|percent", table.titles.get("probability", "").lower()) and values.max() > 1:
            values = values / 100
        return Transitions(
            columns["state"].places,
            self.labels,
            self.states.indices,
            self.actions.indices if self.actions else np.zeros_like(self.states.indices),
            successors,
            values,
            are_rates,
            "if they are rates, list them under next_state and rate",
            episodic=self._episodic,
        )

    def _refuse_repeats(self, transitions: Transitions, normalize: bool) -> None:
        """If there is a whole model for each value of a column that is not used."""
        if not (transitions.are_rates or (transitions.sums > 1.5).any()):
            return
        for title, codes in _codes_by_title(self.table.others).items():
            if _repeats_for_each(codes, transitions):
                text = (
                    f"{self.source}: the transitions repeat for each value of the column {title}, "
                    "which is not used. Make it a part of the state, or load each value's rows as "
                    "a model; solve_finite_horizon takes a list of those"
                )
                if not (normalize or transitions.are_rates):
                    raise ModelError(text)
                return misreadings.warn(text)

    def _payoffs(self, transitions: Transitions, options: Options) -> rewards.Payoffs:
        second = rewards.SecondTable(transitions, self.states, self.actions)
        choice = options.rewards
        found, column = self._second_table(second, options)
        if found is None:
            payoffs = rewards.own_payoffs(self.table, transitions, self.source, choice)
            if choice is None:
                self._warn_of_opposite_files(payoffs)
            return payoffs
        rewards.warn_of_unused(self.table, self.source, None, choice)
        if isinstance(found, Path):
            self.paths.append(found)
            return second.read(sheets_of(found), str(found), found.name, column)
        self._spare.pop(found.title, None)
        return second.read([found], found.prefix.removesuffix(", row"), "", column)

    def _second_table(
        self, second: rewards.SecondTable, options: Options
    ) -> tuple[Path | Sheet | None, str | None]:
        """Where the rewards are, unless they are in this table; and the column chosen there."""
        if options.reward_frame is not None:
            return frame_sheet(options.reward_frame, f"{_FRAME} of rewards"), None
        choice = options.rewards
        columns = self.table.columns
        if choice and choice not in columns and (file := reward_file(self.path or Path(), choice)):
            return file, None
        own = rewards.reward_columns(self.table, choice)
        if choice in own:
            return None, None
        if choice in self._spare:
            return self._spare[choice], None
        if columns.keys() & {"reward", "cost"}:
            return None, None
        tables: dict[str, Any] = rewards.files_beside(self.path) if self.path else {}
        if not tables and not own:
            spare = self._spare.items()
            tables = {title: sheet for title, sheet in spare if _names_rewards(title)} or {
                title: sheet for title, sheet in spare if second.headers([sheet], by_position=False)
            }
        if len(tables) == 1 and choice not in tables:
            return next(iter(tables.values())), choice
        return tables[choose_rewards(self.source, tables, choice)] if tables else None, None

    def _warn_of_opposite_files(self, payoffs: rewards.Payoffs) -> None:
        """Name a file of rewards beside a column of costs, or the reverse."""
        files = rewards.files_beside(self.path).values() if self.path else ()
        opposite = "reward" if payoffs.are_costs else "cost"
        if unused := [file.name for file in files if sense_of_name(file.name) == opposite]:
            misreadings.warn(
                f"{self.source}: its column {quoted(payoffs.title)} is used, and not "
                f"{listed(unused)}; give net amounts, or choose with --rewards (rewards=)"
            )

    def _warn_of_spare_sheets(self, options: Options) -> None:
        """Name those with numbers that look like rewards or times, or may be meant as an action."""

        def matters(title: str) -> bool:
            if _names_rewards(title):
                return not options.rewards
            return self._sheets_are_actions or bool(_TIMES.search(title))

        unused = [
            title
            for title, sheet in self._spare.items()
            if matters(title) and any(is_number(cell) for row in sheet.top.rows for cell in row)
        ]
        if unused:
            misreadings.warn(
                f"{self.source}: the numbers on {listed(unused)} are not used. An action's sheet "
                "needs the header of the others, and rewards and durations belong in one table; "
                "hide other sheets to end this warning"
            )


def _codes_by_title(columns: dict[str, Column]) -> dict[str, Int[np.ndarray, " rows"]]:
    """A number for each value of a column, and of all the columns of words together."""
    codes = {
        quoted(title): np.asarray(column.array().dictionary_encode().indices, np.int64)
        for title, column in columns.items()
    }
    words = [quoted(title) for title, column in columns.items() if not holds_numbers(column)]
    if len(words) > 1:
        _, together = np.unique([codes[title] for title in words], return_inverse=True, axis=1)
        codes[" and ".join(words)] = together.ravel()
    return codes


def _repeats_for_each(codes: Int[np.ndarray, " rows"], transitions: Transitions) -> bool:
    count = codes.max() + 1
    if not 1 < count < len(codes):
        return False
    if transitions.are_rates:  # each value has every move
        keys = transitions.pair * np.int64(transitions.num_states) + transitions.successors
        moves, move = np.unique(keys, return_inverse=True)
        return len(np.unique(move * count + codes)) == count * len(moves)
    _, group = np.unique(transitions.pair * count + codes, return_inverse=True)
    return bool(is_rounded(np.bincount(group, transitions.probabilities)).all())


def _names_rewards(title: str) -> bool:
    return bool(sense_of_name(title) or sense_of_title(title))


def write_table(file: IO[str], mdp: MDP, labels: Labels, delimiter: str = ",") -> None:
    """Write a row for each transition, with its pair's expected reward and duration."""
    states, pairs = named_pairs(mdp, labels, spreadsheet_safe)
    times = {} if mdp.durations is None else {"duration": np.asarray(mdp._on_host().durations)}
    file.write(byte_order_mark(labels))
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerow((*LAYOUT, "cost" if mdp.minimize else "reward", *times))
    for pair, (state, action, reward, successors, probabilities) in enumerate(pairs):
        values = [repr(reward), *(repr(float(x[pair])) for x in times.values())]
        writer.writerows(
            (states[state], action, states[successor], probability, *values)
            for successor, probability in zip(successors, probabilities, strict=True)
        )
