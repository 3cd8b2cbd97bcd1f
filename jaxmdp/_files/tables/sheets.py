"""The rows of a CSV file or an Excel workbook, before they mean anything."""

import csv
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmdp._errors import ModelError
from jaxmdp._files.compressed import read_model_text, unpacked_zip
from jaxmdp._files.limits import TEXT_GROWTH, refused_if_damaged
from jaxmdp._files.text.columns import BLOCK_ROWS, Block, blocks_of
from jaxmdp._files.text.lines import lines_of
from jaxmdp._warnings import ignored

_EXCEL_ROWS = 1_048_576
_COLUMNS = 1024  # formatting alone can make every row of a sheet 16,384 cells wide
_END = "\0"  # a last line of our own, which an unclosed quote swallows
_MERGED = re.compile(rb'mergeCell\s+ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')


class Merge(NamedTuple):
    """A merged cell: the position of its column, and its first and last line."""

    position: int
    top: int
    bottom: int


@dataclass(frozen=True)
class Sheet:
    """One way to see a file as rows: a worksheet, or text split at one delimiter."""

    source: str
    prefix: str
    delimiter: str
    blocks: Callable[[], Iterator[Block]]
    title: str = ""
    merges: Callable[[], list[Merge]] = list
    cut_rows: list[int] = field(default_factory=list)  # the first that was too wide to be read

    def refuse_if_cut(self) -> None:
        if self.cut_rows:
            raise ModelError(
                f"{self.prefix} {self.cut_rows[0]}: has a cell beyond the limit of {_COLUMNS:,} "
                "columns; save the sheet as CSV"
            )

    @cached_property
    def top(self) -> Block:
        """The rows among which the header is looked for."""
        return next(self.blocks(), Block(np.zeros(0, int), []))


def sheets_of(path: Path) -> list[Sheet]:
    """The sheets in which a table may stand."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _worksheets(path)
    text = read_model_text(path)
    return [
        Sheet(str(path), f"{path}, line", delimiter, partial(_csv_blocks, path, text, delimiter))
        for delimiter in ",;\t| "
    ]


def _csv_blocks(path: Path, text: str, delimiter: str) -> Iterator[Block]:
    lines = lines_of(text)
    if '"' in text:  # only a quoted cell can hold a line end
        lines = map("{}\n".format, lines)
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    while True:
        rows: list[list[str]] = []
        line = reader.line_num + 1
        is_too_long = False
        try:
            rows.extend(islice(reader, BLOCK_ROWS))
        except csv.Error as error:
            is_too_long = "field limit" in str(error) and '"' not in text
            rows.append([_END * 2])
        starts = np.arange(line, line + len(rows))
        if reader.line_num != starts[-1]:
            starts[1:] += np.cumsum(["".join(row).count("\n") for row in rows[:-1]], dtype=int)
        if _END not in "".join(rows[-1]):
            yield Block(starts, rows)
            continue
        yield Block(starts[:-1], rows[:-1])
        if rows[-1] == [_END]:
            return
        cause = "a cell never ends; close its quotation mark"
        if rows[-1] == [_END * 2]:
            cause = f"a cell has more than {csv.field_size_limit():,} characters; shorten it"
            cause += "" if is_too_long else ", or if it never ends, close its quotation mark"
        raise ModelError(f"{path}, line {starts[-1]}: {cause}")


def _worksheets(path: Path) -> list[Sheet]:
    import openpyxl

    with _reading(path):
        book = openpyxl.load_workbook(
            unpacked_zip(path, TEXT_GROWTH), read_only=True, data_only=True, keep_links=False
        )
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    return [
        Sheet(
            str(path),
            f"{path}, sheet {sheet.title!r}, row",
            "",
            partial(_worksheet_blocks, path, sheet, cut_rows),
            sheet.title,
            partial(_merges, path, sheet),
            cut_rows,
        )
        for sheet, cut_rows in ((sheet, list[int]()) for sheet in visible)
    ]


def _worksheet_blocks(path: Path, sheet: Any, cut_rows: list[int]) -> Iterator[Block]:
    sheet.reset_dimensions()  # the size that a sheet claims is often wrong
    rows = sheet.iter_rows(values_only=True)

    def cells(number: int, row: tuple[Any, ...]) -> list[str]:
        beyond = () if cut_rows else row[_COLUMNS:]
        is_empty = beyond.count(None) == len(beyond)  # the usual case, and quick to see
        if not is_empty and any(str(x).strip() for x in beyond if x is not None):
            cut_rows.append(number)
        return ["" if cell is None else str(cell) for cell in row[:_COLUMNS]]

    blocks = blocks_of(cells(number, tuple(row)) for number, row in enumerate(rows, 1))
    while True:
        with _reading(path):
            block = next(blocks, None)
        if block is None:
            return
        if block.lines[-1] > _EXCEL_ROWS:
            raise ModelError(f"{path}: has more than the {_EXCEL_ROWS:,} rows of a sheet; use CSV")
        yield block


def _merges(path: Path, sheet: Any) -> list[Merge]:
    """A sheet that is read row by row does not offer them, so they come from its XML."""
    from openpyxl.utils import column_index_from_string

    with _reading(path), sheet._get_source() as source:
        return [
            Merge(column_index_from_string(column.decode()) - 1, int(top), int(bottom))
            for column, top, bottom in _MERGED.findall(source.read())
        ]


def unmerged(blocks: Iterable[Block], merges: list[Merge]) -> Iterator[Block]:
    """The rows with a merged cell's text on each line that it spans, unless that line is empty."""
    starting = defaultdict(list)
    for merge in merges:
        starting[merge.top].append(merge)
    spans: dict[int, tuple[int, str]] = {}  # for each position, the last line and the text
    for lines, rows in blocks:
        filled = []
        for line, cells in zip(lines.tolist(), rows, strict=True):
            spans = {at: (bottom, text) for at, (bottom, text) in spans.items() if line <= bottom}
            if spans and any(cells):
                cells = cells + [""] * (max(spans) + 1 - len(cells))
                for position, (_, text) in spans.items():
                    cells[position] = cells[position] or text
            for merge in starting.get(line, ()):
                if merge.position < len(cells):
                    spans[merge.position] = merge.bottom, cells[merge.position]
            filled.append(cells)
        yield Block(lines, filled)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """openpyxl warns of styles that it ignores."""
    cause = "is damaged, locked or not a workbook; save it again as .xlsx or CSV"
    with refused_if_damaged(path, cause), ignored(module="openpyxl"):
        yield
