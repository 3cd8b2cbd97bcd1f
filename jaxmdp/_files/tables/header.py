"""Finding a table's header, and which column is which."""

import re
from collections.abc import Iterable, Iterator, Set
from itertools import islice
from typing import NamedTuple

from jaxmdp._errors import ModelError
from jaxmdp._files.tables.sheets import Sheet
from jaxmdp._files.tables.titles import Positions, named_after, positions_of
from jaxmdp._files.text.columns import BLOCK_ROWS, listed
from jaxmdp._files.text.names import clean
from jaxmdp._files.text.numbers import is_blank, is_number

KEYS = ("state", "action", "next_state")
LAYOUT = (*KEYS, "probability")  # what a written table begins with
NOTE = re.compile(r"(?i)#|```|(grand )?(totals?|sum)\b|(notes?|source):")
_NUMBER = re.compile(r"\s*[+-]?[.,]?\d[\d.,/eE+%-]*\s*")
_GRID_ROWS = 32  # within which the header of a grid is looked for


class Header(NamedTuple):
    """`grid` has the columns that are named after states or actions."""

    sheet: Sheet
    row: int
    cells: list[str]
    positions: Positions
    grid: Positions | None = None

    @property
    def place(self) -> str:
        line = self.sheet.top.lines[self.row]
        return f"{self.sheet.prefix} {line}" if line >= 0 else self.sheet.source

    @property
    def keys(self) -> dict[str, int]:
        """Where the columns of states and actions stand."""
        return {what: self.positions[what][0] for what in KEYS if what in self.positions}

    def names(self, what: str) -> set[str]:
        """Those in one column."""
        rows = (row for block in self.sheet.blocks() for row in block.rows)
        return {cell_at(row, self.positions[what][0]) for row in islice(rows, self.row + 1, None)}


def _lacking(required: tuple[str, ...], positions: Positions) -> list[str]:
    present = {"probability" if what == "rate" else what for what in positions}
    return [what for what in required if what not in present]


def _best(sheet: Sheet, required: tuple[str, ...], textbook: bool) -> Header | None:
    best = commented = None
    for row, cells in enumerate(sheet.top.rows):
        if sheet.delimiter == " " and cells[:1] == ["#"]:  # as numpy.savetxt writes a header
            cells = cells[1:]
        header = Header(sheet, row, cells, positions_of(cells, textbook))
        text = "".join(sheet.top.rows[row]).lstrip()
        is_header = not _lacking(required, header.positions)
        is_comment = text[:1] in ("", "#")
        if commented and not is_comment:  # an old header may stand above the present one
            return header if is_header and not any(map(is_number, cells)) else commented
        if is_header and not is_comment:
            return header
        if is_header:
            commented = commented or header
        if len(header.positions) > (len(best.positions) if best else 1):
            best = header
    return commented or best


def one_for_each_sheet(headers: Iterable[Header | None]) -> list[Header]:
    """Of the ways to split a text, the one that shows the most columns."""
    best: dict[str, Header] = {}
    for header in filter(None, headers):
        rival = best.setdefault(header.sheet.title, header)
        best[header.sheet.title] = max(rival, header, key=lambda h: len(h.positions))
    return list(best.values())


def named_headers(
    sheets: list[Sheet], required: tuple[str, ...], layout: tuple[str, ...], textbook: bool = False
) -> list[Header]:
    """The headers that name the `required` columns. `layout` fills in a title that is unknown."""
    found = (_best(sheet, required, textbook) for sheet in sheets)
    headers = one_for_each_sheet(h for h in found if h and not _lacking(required, h.positions))
    return [
        h._replace(positions=_by_position(h.positions, layout) or h.positions)
        if len(h.cells) == len(layout)
        else h
        for h in headers
    ]


def no_header(sheets: list[Sheet], source: str, required: tuple[str, ...], hint: str) -> ModelError:
    headers = [header for sheet in sheets if (header := _best(sheet, required, False))]
    if not headers:
        return ModelError(f"{source}: has no header in its first {BLOCK_ROWS} lines; {hint}")
    best = max(headers, key=lambda header: len(header.positions))
    missing = " or ".join(_lacking(required, best.positions)) or "reward or cost"
    return ModelError(
        f"{best.place}: no {missing} column among {listed(filter(str.strip, best.cells))}; {hint}"
    )


def only(headers: list[Header]) -> Header:
    if len(headers) > 1:
        titles = listed(header.sheet.title for header in headers)
        raise ModelError(
            f"{headers[0].sheet.source}: the sheets {titles} each hold a table; hide all but one"
        )
    return headers[0]


def positional_headers(sheets: list[Sheet], layout: tuple[str, ...]) -> list[Header]:
    """That of the first table of numbers with exactly the columns of `layout`, as mdpsolver's."""
    return list(islice(filter(None, (_positional(sheet, layout) for sheet in sheets)), 1))


def _positional(sheet: Sheet, layout: tuple[str, ...]) -> Header | None:
    def is_data(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell.strip()]
        return (
            filled == cells[: len(layout)]
            and len(filled) == len(layout)
            and all(map(_NUMBER.fullmatch, filled))
        )

    rows = sheet.top.rows
    counting = [str(position) for position in range(len(layout))]  # the header that pandas gives
    start = next((i for i, row in enumerate(rows) if is_data(row) and (i or row != counting)), None)
    if start is None:
        return None
    above = [row for row in range(start) if "".join(rows[row]).strip()]
    if not above:
        raise ModelError(
            f"{sheet.prefix} {start + 1}: the header is missing; add the line {','.join(layout)}"
        )
    cells = rows[above[0]]
    named = positions_of(cells)
    positions = _by_position(named, layout)
    if not positions and len(named) < 2:  # one match, such as the a of a,b,c,d, is chance
        positions = _by_position({}, layout)
    if len(cells) < len(layout):
        cells = [""] * len(layout)
    return Header(sheet, above[0], cells[: len(layout)], positions) if positions else None


def _by_position(named: Positions, layout: tuple[str, ...]) -> Positions:
    """The columns of `layout` in order; or none, if the header names them otherwise."""
    instead = {"reward": "cost", "probability": "rate"}
    kinds = [instead[what] if instead.get(what) in named else what for what in layout]
    positions = {what: [position] for position, what in enumerate(kinds)}
    return positions if all(named[what] == positions.get(what) for what in named) else {}


def grid_header(
    sheet: Sheet, key: str, not_corner: str, titles: Set[str], *, square: bool = False
) -> Header | None:
    """A header with a column of `key`, beside columns of numbers named after most of `titles`.

    That column may also have no title, or be the first, with any title that does not begin like
    `not_corner`. In a `square` grid its names are titles too, and most of them must be columns or
    among `titles`.
    """
    filled = [(row, cells) for row, cells in enumerate(sheet.top.rows) if "".join(cells).strip()]
    for at, (row, cells) in enumerate(filled[:_GRID_ROWS]):
        data = [own for _, own in filled[at + 1 :] if len(list(filter(str.strip, own))) > 1]
        if not data:
            break
        data = data[1:] if data[1:] and not any(map(is_number, data[0])) else data  # units
        for corner in _corners(cells, data[0], key, not_corner):
            rest = ["" if position == corner else cell for position, cell in enumerate(cells)]
            names = {cell_at(own, corner) for own in data} - {""} if square else titles
            grid = named_after(rest, names | titles)
            met = grid.keys() | titles if square else grid.keys()
            if not (_has_most(names, met) and _is_numeric(grid, data[:3])):
                continue
            for found in grid.values():
                rest[found[0]] = ""
            kinds = ("action", "reward", "cost", "duration") if square else ()
            known = {what: found for what, found in positions_of(rest).items() if what in kinds}
            cells = cells + [""] * (corner + 1 - len(cells))
            return Header(sheet, row, cells, {key: [corner]} | known, grid)
    return None


def _corners(cells: list[str], below: list[str], key: str, not_corner: str) -> Iterator[int]:
    """Where the names of a grid's rows may stand, to judge by its header and the row `below`."""
    present = [position for position, cell in enumerate(below) if cell.strip()]
    untitled = [position for position in present if not cell_at(cells, position)]
    for corner in dict.fromkeys([*positions_of(cells).get(key, []), present[0], *untitled[-1:]]):
        title = cell_at(cells, corner)
        if not (_NUMBER.fullmatch(title) or re.match(f"(?i){not_corner}", title)):
            yield corner


def _has_most(names: Set[str], met: Set[str]) -> bool:
    """Whether most names are met. A note or a total need not be."""
    missed = [name for name in names if name not in met and not NOTE.match(name)]
    return len(names & met) > len(missed)


def _is_numeric(grid: Positions, rows: list[list[str]]) -> bool:
    """Whether most of the grid's filled cells in these rows are numbers."""
    samples = (cell_at(row, found[0]) for found in grid.values() for row in rows)
    filled = [cell for cell in samples if not is_blank(cell)]
    return 2 * sum(map(is_number, filled)) > len(filled)


def cell_at(cells: list[str], position: int) -> str:
    return clean(cells[position]) if position < len(cells) else ""
