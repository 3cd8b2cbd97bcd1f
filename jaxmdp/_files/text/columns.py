"""Rows of text turned into compact columns that remember their lines.

No Python code runs for a single cell unless it is unusual: rows are gathered a block at a time,
and Arrow converts whole columns.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, compress, islice, zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from jaxmdp._errors import ModelError

BLOCK_ROWS = 512
SEPARATOR = "\0"  # no text that is read holds it


class Block(NamedTuple):
    """Some rows, and the line on which each begins."""

    lines: Int[np.ndarray, " rows"]
    rows: list[list[str]]


class Places(NamedTuple):
    """Where rows stand in their file. `prefix` is like "model.csv, line"."""

    prefix: str
    lines: Int[np.ndarray, " rows"]

    def fault(self, row: int, cause: str) -> ModelError:
        return ModelError(f"{self.prefix} {self.lines[row]}: {cause}")


@dataclass(frozen=True)
class Column:
    """The cells of a column, joined into one string for each block. `what` names it in errors."""

    what: str
    places: Places
    blocks: list[str]

    def __len__(self) -> int:
        return len(self.places.lines)

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(block.split(SEPARATOR) for block in self.blocks)

    def array(self) -> pa.Array:
        """The cells without the spaces around them."""
        cells = pc.split_pattern(pa.array(self.blocks, pa.large_string()), SEPARATOR).flatten()
        return pc.utf8_trim_whitespace(cells)

    def cell(self, row: int) -> str:
        return next(islice(self, row, None)).strip()

    def fault(self, row: int, cause: str) -> ModelError:
        return self.places.fault(row, f"the {self.what} {quoted(self.cell(row))} {cause}")


def quoted(text: str) -> str:
    """Text from a file, made short and harmless enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[str]) -> str:
    """The first few names, quoted, for a message."""
    shown = [quoted(name) for name in islice(names, 31)]
    return ", ".join(shown[:30] + ["..."] * len(shown[30:]))


def first(found: Bool[np.ndarray, " rows"]) -> int | None:
    """The first row that is true, if any is."""
    return int(found.argmax()) if found.any() else None


def blocks_of(rows: Iterable[list[str]], line: int = 1) -> Iterator[Block]:
    """Blocks of rows that stand on consecutive lines, from `line` on."""
    rows = iter(rows)
    while some := list(islice(rows, BLOCK_ROWS)):
        yield Block(np.arange(line, line + len(some)), some)
        line += len(some)


def gather(
    blocks: Iterable[Block],
    prefix: str,
    wanted: dict[str, int],
    width: int,
    hint: str,
    is_note: Callable[[dict[str, str]], bool] | None = None,
) -> dict[str, Column]:
    """The columns at the positions in `wanted`, without the rows that are empty in all of them.

    A row may not have anything beyond `width` cells; `hint` says what to do if one has. Rows with
    empty cells are also left out if `is_note` says so.
    """

    def is_data(cells: Sequence[str]) -> bool:
        if not "".join(cells).strip():
            return False
        return all(cells) or not (is_note and is_note(dict(zip(wanted, cells, strict=True))))

    joined: dict[str, list[str]] = {what: [] for what in wanted}
    kept_lines = [np.zeros(0, int)]
    for lines, rows in blocks:
        if max(map(len, rows), default=0) > width:
            too_long = np.array([bool("".join(cells[width:]).strip()) for cells in rows])
            if (row := first(too_long)) is not None:
                raise Places(prefix, lines).fault(row, f"more than {width} fields; {hint}")
            rows = [cells[:width] for cells in rows]
        every: list[Sequence[str]] = list(zip_longest(*rows, fillvalue=""))
        every += [[""] * len(rows)] * (width - len(every))
        columns = [every[position] for position in wanted.values()]
        if not all(map(str.strip, columns[0])) or (is_note and not all(map(all, columns))):
            keep = list(map(is_data, zip(*columns, strict=True)))
            lines, columns = lines[keep], [list(compress(cells, keep)) for cells in columns]
        if len(lines):
            kept_lines.append(lines)
            for parts, cells in zip(joined.values(), columns, strict=True):
                parts.append(SEPARATOR.join(cells))
    places = Places(prefix, np.concatenate(kept_lines))
    return {what: Column(what, places, parts) for what, parts in joined.items()}
