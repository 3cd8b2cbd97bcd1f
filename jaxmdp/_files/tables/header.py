"""Finding a table's header, and which column is which."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from jaxmdp._errors import ModelError
from jaxmdp._files.tables.sheets import Sheet, sheets_of
from jaxmdp._files.text.columns import BLOCK_ROWS, Block, Column, gather, listed
from jaxmdp._files.text.names import clean

_SPELLINGS = {  # best first, so that an extra column named "source" yields to "state"
    "state": ("state", "states", "statefrom", "fromstate", "currentstate", "from", "source", "s"),
    "action": ("action", "actions", "choice", "decision", "a"),
    "next_state": ("nextstate", "nextstates", "stateto", "tostate", "successor", "next", "to"),
    "probability": ("probability", "probabilities", "transitionprobability", "prob", "p"),
    "reward": ("reward", "rewards", "r"),
    "cost": ("cost", "costs"),
}
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]\s*$")
_NOTE = re.compile(r"(?i)#|```|(grand )?(totals?|sum)\b|(notes?|source):")
_NUMBER = re.compile(r"\s*[+-]?[.,]?\d[\d.,/eE+%-]*\s*")


class Table(NamedTuple):
    """The known columns of a table, the titles that they have there, and the other titles."""

    columns: dict[str, Column]
    titles: dict[str, str]
    others: list[str]
    delimiter: str


class _Header(NamedTuple):
    sheet: Sheet
    row: int
    cells: list[str]
    positions: dict[str, list[int]]

    @property
    def place(self) -> str:
        return f"{self.sheet.prefix} {next(self.sheet.blocks()).lines[self.row]}"


def read_table(path: Path, required: tuple[str, ...], layout: tuple[str, ...]) -> Table:
    """The table under the header that names the `required` columns.

    Failing that, a table of numbers with exactly the columns of `layout` is read by position,
    as mdpsolver does.
    """
    sheets = sheets_of(path)
    headers = [header for sheet in sheets if (header := _best_header(sheet, required))]
    complete = [header for header in headers if set(required) <= set(header.positions)]
    if len(titles := {header.sheet.title: None for header in complete}) > 1:
        raise ModelError(f"{path}: the sheets {listed(titles)} each hold a table; hide all but one")
    if complete:
        best = max(complete, key=lambda header: len(header.positions))
        fits = len(best.cells) == len(layout) and _by_position(best.positions, layout)
        return _read_under(best._replace(positions=fits or best.positions))
    for sheet in sheets:
        if header := _positional_header(sheet, layout):
            return _read_under(header)
    wanted = "name the columns state, action, next_state, probability and reward (or cost)"
    if not headers:
        raise ModelError(f"{path}: has no header in its first {BLOCK_ROWS} lines; {wanted}")
    best = max(headers, key=lambda header: len(header.positions))
    missing = " or ".join(what for what in required if what not in best.positions)
    raise ModelError(f"{best.place}: no {missing} column among {listed(best.cells)}; {wanted}")


def _positions(cells: list[str]) -> dict[str, list[int]]:
    """For each kind of column, where its best spelling stands."""
    keys = [re.sub(r"[\W_]", "", _UNIT.sub("", cell[:200])).casefold() for cell in cells]
    found = {}
    for what, spellings in _SPELLINGS.items():
        if best := next((spelling for spelling in spellings if spelling in keys), None):
            found[what] = [position for position, key in enumerate(keys) if key == best]
    if "cost" in found and not {"reward", "rewards"} & set(keys):
        found.pop("reward", None)
    return found


def _top(sheet: Sheet) -> list[list[str]]:
    block = next(sheet.blocks(), None)
    return block.rows if block else []


def _best_header(sheet: Sheet, required: tuple[str, ...]) -> _Header | None:
    best = None
    for row, cells in enumerate(_top(sheet)):
        header = _Header(sheet, row, cells, _positions(cells))
        if set(required) <= set(header.positions):
            return header
        if len(header.positions) > (len(best.positions) if best else 1):
            best = header
    return best


def _positional_header(sheet: Sheet, layout: tuple[str, ...]) -> _Header | None:
    def is_data(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell.strip()]
        return (
            filled == cells[: len(layout)]
            and len(filled) == len(layout)
            and all(map(_NUMBER.fullmatch, filled))
        )

    rows = _top(sheet)
    counting = [str(position) for position in range(len(layout))]  # the header that pandas gives
    start = next((i for i, row in enumerate(rows) if is_data(row) and (i or row != counting)), None)
    if start is None:
        return None
    above = [row for row in range(start) if "".join(rows[row]).strip()]
    if not above:
        raise ModelError(
            f"{sheet.prefix} {start + 1}: the header is missing; add the line {','.join(layout)}"
        )
    named = _positions(rows[above[0]])
    positions = _by_position(named, layout)
    if not positions and len(named) < 2:  # one match, such as the a of a,b,c,d, is chance
        positions = _by_position({}, layout)
    return _Header(sheet, above[0], list(layout), positions) if positions else None


def _by_position(named: dict[str, list[int]], layout: tuple[str, ...]) -> dict[str, list[int]]:
    """The columns of `layout` in order; or none, if the header names them otherwise."""
    kinds = ["cost" if what == "reward" and "cost" in named else what for what in layout]
    positions = {what: [position] for position, what in enumerate(kinds)}
    return positions if all(named[what] == positions.get(what) for what in named) else {}


def _is_note(row: dict[str, str]) -> bool:
    """Whether a row is a comment, a line of totals or a line of units."""
    keys = [row[what] for what in ("action", "next_state") if what in row]
    if not keys or any(keys):
        return False
    if state := row["state"].strip():
        return bool(_NOTE.match(state))
    return not re.search(r"\d", "".join(row.values()))


def _read_under(header: _Header) -> Table:
    for what, found in header.positions.items():
        if len(found) > 1:
            raise ModelError(
                f"{header.place}: columns {found[0] + 1} and {found[1] + 1} both give the {what}; "
                "rename or remove one"
            )
    wanted = {what: found[0] for what, found in header.positions.items()}
    blocks = header.sheet.blocks()
    lines, rows = next(blocks)
    start = header.row + 1
    below: Iterator[Block] = chain([Block(lines[start:], rows[start:])], blocks)
    width, hint = len(header.cells), "give every column a title"
    if header.sheet.delimiter == ",":  # a decimal comma may have pushed cells into empty columns
        width = max(i for i, cell in enumerate(header.cells) if cell.strip()) + 1
        hint += ", and put quotes around cells that hold a comma, such as 0,5"
    elif not header.sheet.delimiter:  # in a workbook nothing shifts, so notes beside it are safe
        below = (Block(lines, [cells[:width] for cells in rows]) for lines, rows in below)
    columns = gather(below, header.sheet.prefix, wanted, width, hint, _is_note)
    if not len(columns["state"]):
        raise ModelError(f"{header.place}: there are no rows under the header")
    titles = [clean(cell) for cell in header.cells]
    others = [title for i, title in enumerate(titles) if title and i not in wanted.values()]
    return Table(columns, {w: titles[i] for w, i in wanted.items()}, others, header.sheet.delimiter)
