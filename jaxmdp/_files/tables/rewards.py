"""A table's rewards and durations: in its own columns, or in a second table or a grid."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._errors import ModelError
from jaxmdp._files.compressed import plain_name
from jaxmdp._files.reader import NoChoice, choose_rewards, neighbours
from jaxmdp._files.tables import header as headers
from jaxmdp._files.tables.body import Table, holds_numbers, read_under
from jaxmdp._files.tables.header import Header
from jaxmdp._files.tables.sheets import Sheet
from jaxmdp._files.tables.titles import is_per_jump, is_per_time, sense_of_name, sense_of_title
from jaxmdp._files.text.columns import Column, Places, first, listed, quoted
from jaxmdp._files.text.names import Names
from jaxmdp._files.text.numbers import is_blank
from jaxmdp._files.text.transitions import Transitions, search, spread
from jaxmdp._models import misreadings
from jaxmdp._models.means import Means

_HINT = "name the columns state, action and reward (or cost), or name a column after each action"

_ACTION_CORNER = r"(?:action|decision|choice|control)s?\b|[au]\s*(?:[\\/|]|$)"
_STATE_CORNER = r"states?\b|s\s*(?:[\\/|]|$)"


class Payoffs(NamedTuple):
    """What a table says of each pair. `doubt` is a warning for a caller who gives no sense."""

    rewards: Means
    are_costs: bool
    durations: Means | None = None
    doubt: str = ""
    title: str = ""


def reward_columns(table: Table, choice: str | None = None) -> dict[str, Column]:
    """The columns that may hold the rewards, by name. Any other counts if it is the `choice`."""
    usual = {what: own for what, own in table.columns.items() if what in ("reward", "cost")}
    by_title = table.others | {table.titles[what]: own for what, own in usual.items()}
    if choice in by_title and choice not in usual:
        return {choice: by_title[choice]}
    return usual or {title: own for title, own in table.others.items() if sense_of_title(title)}


def own_payoffs(table: Table, transitions: Transitions, source: str, choice: str | None) -> Payoffs:
    """From a column in the table of transitions."""
    column = _chosen(table, source, choice)
    rewards = _row_numbers(table, column, transitions)
    differs = rewards != rewards[transitions.first_rows][transitions.pair]
    if transitions.are_rates and (row := first(differs)) is not None:
        raise column.fault(
            row,
            f"differs from the first of {transitions.describe(transitions.pair[row])}. Beside "
            "rates it is per unit of time, so repeat it; add what a jump earns times its rate",
        )
    warn_of_unused(table, source, column, choice)
    sense = sense_of_title(column.what)
    doubt = "" if sense else _doubt(f"{source}: the column {quoted(column.what)}")
    return Payoffs(
        transitions.expected(rewards), sense == "cost", None, doubt, _title(table, column)
    )


def own_durations(table: Table, transitions: Transitions) -> Means | None:
    if (column := _duration_column(table)) is None:
        return None
    return transitions.expected(_checked(column, _row_numbers(table, column, transitions)))


def _title(table: Table, column: Column) -> str:
    return table.titles.get(column.what, column.what)


def warn_of_unit(payoffs: Payoffs, source: str, *, are_rates: bool, has_durations: bool) -> None:
    """Beside rates a reward is per unit of time, and beside durations it is for the whole stay."""
    subject = f"{source}: the numbers under {quoted(payoffs.title)} are read as"
    if has_durations and is_per_time(payoffs.title):
        misreadings.warn(
            f"{subject} totals for a whole stay; if they are per unit of time, multiply each by "
            "its duration, and rename the column"
        )
    if are_rates and is_per_jump(payoffs.title):
        misreadings.warn(
            f"{subject} amounts per unit of time; if they are per jump, multiply each by its "
            "pair's total rate, and rename the column"
        )


def _doubt(subject: str) -> str:
    return (
        f"{subject} may hold rewards or costs, and is maximised; "
        "say which with --maximize or --minimize (minimize=)"
    )


def _chosen(table: Table, source: str, choice: str | None) -> Column:
    if found := reward_columns(table, choice):
        spare = [title for title in table.others if title not in found and choice]
        hint = f"; its other columns are {listed(spare)}" if spare else ""
        return found[choose_rewards(source, found, choice, hint)]
    if choice is not None:
        raise ModelError(f"{choice}: no such file, sheet or column of rewards for {source}")
    others = f" among {listed(table.others)}" if table.others else ""
    raise NoChoice(
        f"{source}: has no reward or cost column{others}; "
        "add one, or name a column, sheet or file of rewards with --rewards (rewards=)"
    )


def _row_numbers(table: Table, column: Column, transitions: Transitions) -> Float[np.ndarray, " n"]:
    try:
        return table.numbers(column)
    except ModelError:
        empty = np.array([not cell.strip() for cell in column])
        written = np.bincount(transitions.pair, ~empty) > 0
        if (row := first(empty & written[transitions.pair])) is None:
            raise
    pair = transitions.describe(transitions.pair[row])
    raise column.places.fault(
        row,
        f"the {column.what} is empty, or a formula never calculated; repeat the {column.what} of "
        f"{pair} on each of its rows, since they are averaged by probability",
    )


def _duration_column(table: Table) -> Column | None:
    column = table.columns.get("duration")
    if column is None or holds_numbers(column):
        return column
    misreadings.warn(
        f"{column.fault(0, 'is not a number')}, so its column is ignored and every step lasts 1; "
        "for durations to count, write plain numbers in one unit"
    )
    return None


def _checked(column: Column, durations: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    if (row := first(~np.isfinite(durations) | (durations < 0))) is not None:
        raise column.fault(row, "is not a finite number from 0")
    return durations


def warn_of_unused(table: Table, source: str, used: Column | None, choice: str | None) -> None:
    """Name the columns of numbers that mean nothing, other than rewards that were not chosen."""
    unused = [
        title
        for title, column in table.others.items()
        if column is not used and not (choice and sense_of_title(title)) and holds_numbers(column)
    ]
    if unused:
        misreadings.warn(
            f"{source}: the numbers under {listed(unused)} are not used. What is earned or paid "
            "belongs in one net reward or cost column, and time in one named duration; "
            "remove other columns to end this warning"
        )


def files_beside(path: Path) -> dict[str, Path]:
    """For a.csv, a_rewards*.csv; for a_transitions.csv also a_rewards*.csv. Costs likewise."""
    own = plain_name(path)
    stem = re.sub(r"(?i)[_. -]?transitions?$", "", own.stem)
    pattern = re.compile(rf"(?i){re.escape(stem)}[_. -]?((?:reward|cost)s?)(?:[_. -](.+))?")
    matches = {
        other: match
        for other in neighbours(path)
        if plain_name(other).suffix == own.suffix
        and (match := pattern.fullmatch(plain_name(other).stem))
    }
    if path == own:  # a compressed file beside plain ones may be a backup
        matches = {f: match for f, match in matches.items() if f == plain_name(f)} or matches
    named = {match[2] or match[1]: other for other, match in matches.items()}
    return named if len(named) == len(matches) else {other.name: other for other in matches}


class SecondTable:
    """Reads rewards that stand apart from the transitions with these states and actions."""

    def __init__(self, transitions: Transitions, states: Names, actions: Names | None) -> None:
        self._transitions = transitions
        self._names = {"state": states} | ({"action": actions} if actions else {})
        self._keys = tuple(self._names)

    def headers(self, sheets: list[Sheet], by_position: bool = True) -> list[Header]:
        layout = (*self._keys, "reward")
        return (
            headers.one_for_each_sheet(map(self._grid_header, sheets))
            or headers.named_headers(sheets, self._keys, layout if by_position else ())
            or (headers.positional_headers(sheets, layout) if by_position else [])
            or headers.named_headers(sheets, self._keys, (), textbook=True)
            or [
                header
                for key in self._keys
                for header in headers.named_headers(sheets, (key,), ())
                if any(map(sense_of_title, header.cells))
            ]
        )

    def read(self, sheets: list[Sheet], source: str, name: str, choice: str | None) -> Payoffs:
        """`name` is that of the file, which may say that it holds costs. `choice` is a column."""
        if not (found := self.headers(sheets)):
            raise headers.no_header(sheets, source, self._keys, _HINT)
        header = headers.only(found)
        table, grid = read_under(header, [n for own in self._names.values() for n in own.names])
        if grid:
            table = self._unfolded(table, grid)
        column = _chosen(table, source, choice)
        title = _title(table, column)
        warn_of_unused(table, source, column, choice)
        stated = _stated_sense(header, column, title)
        named = sense_of_title(header.sheet.title) or sense_of_name(f"{name} {header.sheet.title}")
        sense = stated or named
        doubtful = not sense or (stated, named) == ("reward", "cost")
        table = self._without_ends(table, column.what)
        column = _chosen(table, source, choice)
        of_pairs = self._alignment(table, source, sense or "reward")
        durations = None
        if (times := _duration_column(table)) is not None:
            durations = of_pairs(_checked(times, table.numbers(times)))
        doubt = _doubt(f"{source}: this table") if doubtful else ""
        return Payoffs(of_pairs(table.numbers(column)), sense == "cost", durations, doubt, title)

    def _without_ends(self, table: Table, what: str) -> Table:
        """Without the rows of states that have no transitions, and so earn nothing."""
        states = self._transitions.states
        if "state" not in table.columns or len(np.unique(states)) == self._transitions.num_states:
            return table
        has_ended = ~np.isin(self._names["state"].find(table.columns["state"]), states)
        column = (table.others | table.columns)[what]
        if (row := first(has_ended & (table.numbers(column) != 0))) is not None:
            raise column.fault(
                row,
                "would never be paid, since its state has no transitions; to pay it once, give the "
                "state a transition with probability 0",
            )
        return table.take(np.flatnonzero(~has_ended))

    def _grid_header(self, sheet: Sheet) -> Header | None:
        states = set(self._names["state"].names)
        matrix = headers.grid_header(sheet, "state", r"to\b|next", states, square=True)
        if matrix and matrix.positions.keys() == set(self._keys) and len(matrix.grid or ()) > 1:
            return matrix
        if "action" not in self._names:
            return None
        actions = set(self._names["action"].names)
        by_state = headers.grid_header(sheet, "state", _ACTION_CORNER, actions)
        return by_state or headers.grid_header(sheet, "action", _STATE_CORNER, states)

    def _unfolded(self, table: Table, grid: dict[str, Column]) -> Table:
        """A row for each cell, but for the blanks and fillers where the model has no pair."""
        cells = np.array([list(column) for column in grid.values()], object).T
        rows, positions = np.nonzero(~np.vectorize(is_blank, [bool])(cells))
        table = table.take(rows)
        other = next(key for key in (*self._keys, "next_state") if key not in table.columns)
        places = next(iter(table.columns.values())).places
        columns = table.columns | {
            other: Column.of(other, places, np.array(list(grid), object)[positions]),
            "reward": Column.of("reward", places, cells[rows, positions]),
        }
        table = replace(table, columns=columns, titles={"reward": ""})
        values = table.numbers(columns["reward"])
        of_pairs, of_rows = self._codes(table)
        is_filler = ~np.isin(of_rows, of_pairs) & ((values == 0) | np.isinf(values))
        return table.take(np.flatnonzero(~is_filler))

    def _codes(self, table: Table) -> tuple[Int[np.ndarray, " L"], Int[np.ndarray, " rows"]]:
        """A number for each pair and each row, made of the keys that the table has."""
        own = {"state": self._transitions.states, "action": self._transitions.actions}
        of_pairs, of_rows = np.zeros_like(own["state"]), np.zeros(1, int)
        for key in filter(table.columns.__contains__, self._keys):
            size = len(self._names[key].names)
            of_pairs = of_pairs * size + own[key]
            of_rows = of_rows * size + self._names[key].find(table.columns[key])
        return of_pairs, of_rows

    def _alignment(
        self, table: Table, source: str, what: str
    ) -> Callable[[Float[np.ndarray, " rows"]], Means]:
        """From the numbers of the table's rows, which are pairs or transitions, to each pair's."""
        transitions, states = self._transitions, self._names["state"]
        wanted, given = self._codes(table)
        known, code = np.unique(wanted, return_inverse=True)
        places: Places = next(iter(table.columns.values())).places
        found = search(known, given, places, "pair of state and action")
        if "next_state" not in table.columns:
            rows = _rows_at(len(known), found, places)[code]
            if (pair := first(rows < 0)) is not None:
                raise _lacks(source, what, transitions.describe(pair))
            return lambda values: Means(values[rows])
        if transitions.are_rates:
            raise ModelError(
                f"{source}: has a next_state column, but beside rates a {what} is per unit of "
                "time; give one for each state and action"
            )
        size = transitions.num_states
        moves = code[transitions.pair] * size + transitions.successors
        given = found * size + states.find(table.columns["next_state"])
        known, code = np.unique(np.concatenate([moves, given]), return_inverse=True)
        rows = _rows_at(len(known), code[len(moves) :], places)[code[: len(moves)]]
        if (move := first((rows < 0) & (transitions.probabilities > 0))) is not None:
            pair_name = transitions.describe(transitions.pair[move])
            successor = quoted(states.names[transitions.successors[move]])
            raise _lacks(source, what, f"{pair_name}, next state {successor}")
        return lambda values: transitions.expected(values[rows])


def _stated_sense(header: Header, column: Column, title: str) -> str | None:
    """What a second table itself says: in a column's title, or anywhere above a grid."""
    if header.grid:
        above = header.sheet.top.rows[: header.row + 1]
        return sense_of_name(" ".join(cell for row in above for cell in row[:9] if cell))
    return "cost" if column.what == "cost" else sense_of_title(title)


def _rows_at(
    size: int, positions: Int[np.ndarray, " n"], places: Places
) -> Int[np.ndarray, " size"]:
    """The row that names each position, or -1."""
    return spread(size, positions, np.arange(1.0, len(positions) + 1), places).astype(int) - 1


def _lacks(source: str, what: str, place: str) -> ModelError:
    return ModelError(f"{source}: has no {what} for {place}; add one, even if it is 0")
