"""The rows under a header as columns, without notes, totals and rows that are commented out."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._errors import ModelError
from jaxmdp._files.tables.comments import comment_rows
from jaxmdp._files.tables.header import KEYS, NOTE, Header
from jaxmdp._files.tables.sheets import unmerged
from jaxmdp._files.text.columns import Block, Column, gather
from jaxmdp._files.text.names import clean
from jaxmdp._files.text.numbers import floats, is_blank, is_number, notation_of

_INDEX_TITLES = ("", "Unnamed: 0")  # of the row numbers that pandas writes


@dataclass(frozen=True)
class Table:
    """Columns of a known kind with their titles, and the other columns by title."""

    columns: dict[str, Column]
    titles: dict[str, str]
    others: dict[str, Column]
    delimiter: str

    def take(self, rows: Int[np.ndarray, " n"]) -> "Table":
        columns, others = (
            {name: column.take(rows) for name, column in part.items()}
            for part in (self.columns, self.others)
        )
        return replace(self, columns=columns, others=others)

    def numbers(self, column: Column) -> Float[np.ndarray, " rows"]:
        """A column's numbers, in the notation that the whole table shows."""
        numeric = [own for what, own in self.columns.items() if what not in KEYS]
        if not any(own is column for own in numeric):
            numeric.append(column)
        return floats(column, notation_of(numeric, self.delimiter))


def holds_numbers(column: Column) -> bool:
    """Whether most of its first filled cells are numbers."""
    cells = list(islice(filter(str.strip, column), 100))
    return 2 * sum(map(is_number, cells)) > sum(not is_blank(cell) for cell in cells)


def read_under(header: Header, names: Collection[str] = ()) -> tuple[Table, dict[str, Column]]:
    """The table, and the columns of its grid. `names` are known to be states or actions."""
    grid = header.grid or {}
    for what, found in chain(header.positions.items(), grid.items()):
        if len(found) > 1:
            raise ModelError(
                f"{header.place}: columns {found[0] + 1} and {found[1] + 1} both give the {what}; "
                "rename or remove one"
            )
    known = {what: found[0] for what, found in header.positions.items()}
    used = [*known.values(), *(found[0] for found in grid.values())]
    every = _every_column(header, used)
    if (skipped := comment_rows(header, every, [*names, *grid])).any():
        every = [column.take(np.flatnonzero(~skipped)) for column in every]
    if not len(every[0]):
        raise ModelError(f"{header.place}: there are no rows under the header")

    titles = [clean(cell) for cell in header.cells]
    others = dict[str, Column]()
    for position in sorted(set(range(len(every))) - set(used)):
        title, column = titles[position], every[position]
        if title in _INDEX_TITLES and (position < min(used) or not holds_numbers(column)):
            continue
        if not title or title in others:
            title = f"{title} (column {position + 1})".strip()
        others[title] = replace(column, what=title)
    columns = {what: replace(every[position], what=what) for what, position in known.items()}
    table = Table(columns, {w: titles[i] for w, i in known.items()}, others, header.sheet.delimiter)
    return table, {name: every[found[0]] for name, found in grid.items()}


def _every_column(header: Header, used: list[int]) -> list[Column]:
    keys = list(header.keys.values())
    blocks = header.sheet.blocks()
    lines, rows = next(blocks)
    start = header.row + 1
    start += len(rows) > start and _are_units(keys, used, rows[start])
    below: Iterator[Block] = chain([Block(lines[start:], rows[start:])], blocks)
    width = len(header.cells)
    hint = "give every column a title"
    if header.sheet.delimiter == ",":  # a decimal comma may have pushed cells into empty columns
        width = max(*used, *(i for i, cell in enumerate(header.cells) if cell.strip()), 0) + 1
        hint += ", and put quotes around cells that hold a comma, such as 0,5"
    elif not header.sheet.delimiter:  # in a workbook nothing shifts, so notes beside it are safe
        below = (Block(lines, [cells[:width] for cells in rows]) for lines, rows in below)
        if merges := header.sheet.merges():
            below = unmerged(below, merges)
    is_note = partial(_is_note, keys, used, width)
    columns = gather(below, header.sheet.prefix, width, hint, keys, is_note)
    header.sheet.refuse_if_cut()
    return columns


def _are_units(keys: list[int], used: list[int], cells: Sequence[str]) -> bool:
    """Whether a row has dashes such as - or [-] for its names, and no numbers."""
    texts = dict(enumerate(cell.strip(" []()") for cell in cells))
    has_digits = any(re.search(r"\d", texts.get(position, "")) for position in used)
    return all(is_blank(texts.get(key, "")) for key in keys) and not has_digits


def _is_note(keys: list[int], used: list[int], width: int, cells: Sequence[str]) -> bool:
    """Whether a row that lacks a key, or is too long, is a comment, a total or a line of units."""
    if len(cells) > width:
        return bool(re.match(r"\s*#+(?:\s|[^\W\d]|$)", cells[0]))
    if filled := [cells[key].strip() for key in keys if cells[key].strip()]:
        return len(filled) == 1 and bool(NOTE.match(filled[0]))
    has_digits = re.search(r"\d", "".join(cells[position] for position in used))
    return not has_digits or bool(NOTE.match("".join(cells).strip()))
