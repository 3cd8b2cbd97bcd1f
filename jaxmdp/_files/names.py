"""From the names or numbers in a table's column to the indices of a model."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from itertools import count, islice

import numpy as np
from jaxtyping import Int

from jaxmdp._files.columns import Column, quoted
from jaxmdp._files.text import spreadsheet_safe, undo_spreadsheet_safe

_WHOLE = re.compile(r"([+-]?[0-9]{1,100})(?:[.,]00?)?")


def clean(cell: str) -> str:
    """A name without the differences that nobody can see."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip("\ufeff\u200b")
    return undo_spreadsheet_safe(cell.strip())


class Names:
    """The distinct names in a column, and `indices`, the place of each row's name among them.

    Whole numbers go in rising order, and 1, 01 and 1.0 are the same. Anything else goes in the
    order of first appearance.
    """

    def __init__(self, column: Column) -> None:
        cells, codes = _distinct(column)
        self.numeric = all(map(_WHOLE.fullmatch, cells))
        keys = [_key(cell, self.numeric) for cell in cells]
        spelling = dict(zip(reversed(keys), reversed(cells), strict=True))
        ordered = sorted(spelling) if self.numeric else list(dict.fromkeys(keys))
        self._index = dict(zip(ordered, count()))
        self.names = [spelling[key] for key in ordered]
        if self.numeric:
            self.names = [name.partition(".")[0].partition(",")[0] for name in self.names]
        self.indices = np.fromiter(map(self._index.__getitem__, keys), np.int64)[codes]

    def find(self, column: Column) -> Int[np.ndarray, " rows"]:
        """The indices of the names in another column, all of which must be known."""
        cells, codes = _distinct(column)
        found = [self._index.get(_key(cell, self.numeric), -1) for cell in cells]
        if -1 in found:
            code = found.index(-1)
            known = list(islice(self.names, 0 if self.numeric else 10_000))
            close = [name for name in known if name.casefold() == cells[code].casefold()]
            close = close or difflib.get_close_matches(cells[code][:100], known, 1, 0.8)
            remedy = f"did you mean {quoted(close[0])}?" if close else "add them, or correct it"
            row = int(np.argmax(codes == code))
            raise column.fault(row, f"has no transitions of its own; {remedy}")
        return np.array(found, np.int64)[codes]


def _key(name: str, numeric: bool) -> int | str:
    return int(whole[1]) if numeric and (whole := _WHOLE.fullmatch(name)) else name


def _distinct(column: Column) -> tuple[list[str], Int[np.ndarray, " rows"]]:
    seen: defaultdict[str, int] = defaultdict(count().__next__)
    codes = np.fromiter(map(seen.__getitem__, column), np.int64, len(column))
    cells = list(map(clean, seen))
    if "" in cells:
        row = int(np.argmax(codes == cells.index("")))
        raise column.places.fault(
            row, f"the {column.what} is missing; fill it in on every row, without merged cells"
        )
    return cells, codes


def distinct_names(names: list[str]) -> tuple[str, ...]:
    """Names told apart by position: a missing one becomes "1", and a repeated one "go#1"."""
    names = [name or str(position) for position, name in enumerate(names)]
    if len(set(names)) < len(names):
        names = [f"{name}#{position}" for position, name in enumerate(names)]
    return tuple(names)


def first_unusable(names: Sequence[str]) -> str | None:
    """The first name that is blank, holds a NUL, or would be read back as an earlier one."""
    cells = [clean(spreadsheet_safe(name)) for name in names]
    numeric = all(map(_WHOLE.fullmatch, cells))
    seen: set[int | str] = {""}
    for name, cell in zip(names, cells, strict=True):
        if (key := _key(cell, numeric)) in seen or "\0" in name:
            return name
        seen.add(key)
    return None
