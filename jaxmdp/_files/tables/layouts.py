"""From a list of transitions, a matrix or a sheet for each action to one list of transitions."""

from dataclasses import replace
from itertools import islice

import numpy as np

from jaxmdp._errors import ModelError
from jaxmdp._files.limits import MATRIX_GROWTH, check_fits
from jaxmdp._files.tables import header as headers
from jaxmdp._files.tables.body import Table, holds_numbers, read_under
from jaxmdp._files.tables.header import LAYOUT, NOTE, Header
from jaxmdp._files.tables.sheets import Sheet
from jaxmdp._files.tables.titles import sense_of_name, sense_of_title
from jaxmdp._files.text.columns import Block, Column, Places, listed
from jaxmdp._files.text.numbers import any_number, is_blank, is_number
from jaxmdp._files.text.transitions import is_rounded

_REQUIRED = ("state", "next_state", "probability")
_HINT = (
    "name the columns state, action, next_state, probability and reward (or cost), "
    "or name a column of probabilities after each state"
)


def read_transitions(sheets: list[Sheet], source: str) -> tuple[Table, list[Header]]:
    """A row for each transition, and the headers under which they were found."""
    found = (
        headers.named_headers(sheets, _REQUIRED, LAYOUT)
        or _matrix_headers(sheets)
        or _matrix_headers([named for sheet in sheets if (named := _with_row_names(sheet))])
        or headers.positional_headers(sheets, LAYOUT)
        or headers.named_headers(sheets, _REQUIRED, LAYOUT, textbook=True)
    )
    if not found:
        raise headers.no_header(sheets, source, _REQUIRED, _HINT)
    if len(found) > 1 and not any("action" in header.positions for header in found):
        tables = {header.sheet.title: _listed(header) for header in found}
        return _joined(tables, source), found
    table = _listed(headers.only(found))
    unknown = [title for title in table.others if not sense_of_title(title)]
    if "action" not in table.columns and unknown and not found[0].grid:
        raise ModelError(
            f"{source}: has no action column; if it is among {listed(unknown)}, "
            "name it action, and if this is a Markov chain, remove those columns"
        )
    return table, found


def _matrix_headers(sheets: list[Sheet]) -> list[Header]:
    """An action's sheet may lack some states, so each sheet is searched for those of all."""
    states: set[str] = set()
    while True:
        found = headers.one_for_each_sheet(_matrix_header(sheet, states) for sheet in sheets)
        if not (new := set().union(*(header.names("state") for header in found)) - states):
            return found
        states |= new


def _with_row_names(sheet: Sheet) -> Sheet | None:
    """For a bare square matrix under the names of its columns, those names before its rows too."""
    width = len(sheet.top.rows[0]) if sheet.top.rows else 0
    first = [row for row in sheet.top.rows if any(row)][1:3]
    if width < 2 or not first or not all(is_number(x) for row in first for x in row):
        return None
    if not is_rounded(np.array([sum(map(any_number, row)) for row in first])).all():
        return None
    rows = (x for block in sheet.blocks() for x in zip(*block, strict=True) if any(x[1]))
    lines, cells = zip(*islice(rows, width + 2), strict=True)
    if len(cells) != width + 1 or any(len(row) != width for row in cells):
        return None
    named = [[name, *row] for name, row in zip(["state", *cells[0]], cells, strict=True)]
    return replace(sheet, blocks=lambda: iter([Block(np.array(lines), named)]))


def _matrix_header(sheet: Sheet, states: set[str]) -> Header | None:
    header = headers.grid_header(sheet, "state", r"to\b|next", states, square=True)
    return None if header and _holds_rewards(header) else header


def _holds_rewards(header: Header) -> bool:
    """Whether a sheet is a grid of rewards, and not an action called R or "low cost"."""
    title = header.sheet.title.strip()
    grid = header.grid or {}
    if not (sense_of_name(title) or sense_of_title(title)):
        return False
    if title.isalpha() and len(title) > 1 and all(map(str.isdecimal, grid)):
        return True  # whatever the sums, since actions may be numbered like the states
    rows = header.sheet.top.rows[header.row + 1 :]
    cells = ([row[at] for at, *_ in grid.values() if at < len(row)] for row in rows)
    sums = np.array([sum(map(any_number, filter(is_number, own))) for own in cells])
    return 2 * is_rounded(sums[sums != 0]).sum() <= np.count_nonzero(sums)


def _listed(header: Header) -> Table:
    table, grid = read_under(header)
    if not grid:
        return table
    others = {title: own for title, own in table.others.items() if not NOTE.match(title)}
    text = sum(len(block) for column in grid.values() for block in column.blocks)
    check_fits(header.sheet.source, MATRIX_GROWTH * text)
    ends = _states_without_rows(grid, others)
    grid = grid | ends
    others = {title: own for title, own in others.items() if title not in ends}
    cells = np.array([list(column) for column in grid.values()], object).T
    filled = ~np.vectorize(is_blank, [bool])(cells)
    kept = filled & (cells != "0")
    # A row with nothing but names is an action that the state lacks. Any other must add up.
    stated = filled.any(1)
    for what in table.columns.keys() - {"state", "action"}:
        stated |= [not is_blank(cell) for cell in table.columns[what]]
    kept[:, 0] |= stated & ~kept.any(1)
    rows, positions = np.nonzero(kept)
    table = replace(table, others=others).take(rows)
    places = table.columns["state"].places
    added = {
        "next_state": np.array(list(grid), object)[positions],
        "probability": np.where(filled, cells, "0")[kept],
    }
    columns = {what: Column.of(what, places, own) for what, own in added.items()}
    return replace(table, columns=table.columns | columns)


def _states_without_rows(grid: dict[str, Column], others: dict[str, Column]) -> dict[str, Column]:
    """The other columns of numbers, if the probabilities sum to 1 only with them."""

    def sums(columns: dict[str, Column]) -> np.ndarray:
        return np.sum(
            [[any_number(x) if is_number(x) else 0 for x in own] for own in columns.values()], 0
        )

    extra = {t: own for t, own in others.items() if not sense_of_title(t) and holds_numbers(own)}
    if not extra:
        return {}
    known = sums(grid)
    whole = known + sums(extra)
    is_better = abs(whole - 1).sum() < abs(known - 1).sum() / 2
    return extra if is_better and is_rounded(whole[whole != 0]).all() else {}


def _joined(tables: dict[str, Table], source: str) -> Table:
    """The tables of several sheets, whose names are the actions."""
    lines = {title: table.columns["state"].places.lines for title, table in tables.items()}
    rows = [f"{title!r}, row {line}" for title in tables for line in lines[title]]
    places = Places(f"{source}, sheet", np.array(rows))

    def join(parts: list[dict[str, Column]]) -> dict[str, Column]:
        cells: dict[str, list[str]] = {what: [] for part in parts for what in part}
        for part, own in zip(parts, lines.values(), strict=True):
            for what in cells:
                cells[what] += part.get(what, [""] * len(own))
        return {what: Column.of(what, places, own) for what, own in cells.items()}

    columns = join([table.columns for table in tables.values()])
    columns["action"] = Column.of("action", places, [t for t in tables for _ in lines[t]])
    titles = {what: title for table in tables.values() for what, title in table.titles.items()}
    return Table(columns, titles, join([table.others for table in tables.values()]), "")
