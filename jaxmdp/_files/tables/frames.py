"""The tables of pandas, polars and Arrow as sheets. Only Arrow is imported."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmdp._errors import ModelError
from jaxmdp._files.tables.sheets import Sheet
from jaxmdp._files.tables.titles import positions_of
from jaxmdp._files.text.columns import BLOCK_ROWS, SEPARATOR, Block, blocks_of


def frame_sheet(frame: Any, source: str) -> Sheet:
    """Rows are numbered by position, from 0."""
    if hasattr(frame, "iloc"):
        if frame.ndim == 1:  # a series of rewards, by state or by state and action
            keys = zip(frame.index.names, ("state", "action", "next_state"), strict=False)
            names = [default if name is None else name for name, default in keys]
            frame = frame.rename_axis(names) if len(names) == frame.index.nlevels else frame
            frame = frame.to_frame("reward" if frame.name is None else frame.name)
        columns = [(str(title), own) for title, own in frame.items()]
        index = frame.index
        titles = [title for title, _ in columns]
        has_states = "state" in positions_of(titles)
        columns[:0] = [
            ("" if name is None else str(name), index.get_level_values(level))
            for level, name in enumerate(index.names)
            if name not in titles and not (name is None and has_states)
        ]
    elif hasattr(frame, "get_columns"):  # polars has types that Arrow lacks
        wide = [c.cast(str) for c in frame.get_columns() if str(c.dtype).endswith("Int128")]
        columns = _arrow_columns(frame.with_columns(wide))
    else:
        columns = _arrow_columns(frame)
    texts = [_text(own) for _, own in columns]
    for (title, _), text in zip(columns, texts, strict=True):
        if (row := pc.index(pc.match_substring(text, SEPARATOR), True).as_py()) >= 0:
            raise ModelError(f"{source}, row {row}: the {title} holds a NUL; remove it")
    return Sheet(source, f"{source}, row", "", partial(_blocks, [t for t, _ in columns], texts))


def _arrow_columns(frame: Any) -> list[tuple[str, Any]]:
    try:
        table = pa.table(frame if hasattr(frame, "__arrow_c_stream__") else None)
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise ModelError(
            "expected the path of a file, or a table of pandas, polars or Arrow, "
            f"not a {type(frame).__name__}"
        ) from error
    columns = list(zip(table.column_names, table.columns, strict=True))
    if "state" in positions_of(table.column_names):  # Arrow keeps the row numbers of pandas
        columns = [column for column in columns if column[0] != "__index_level_0__"]
    return columns


def _plain(cell: Any) -> Any:
    """Without NumPy's scalars, which are written otherwise than the numbers that they equal."""
    if isinstance(cell, tuple):
        items = [*map(_plain, cell)]
        return cell._make(items) if hasattr(cell, "_make") else tuple(items)
    return cell.item() if isinstance(cell, np.integer | np.float64 | np.bool_ | np.str_) else cell


def _text(values: Any) -> pa.Array:
    """Cells as a workbook gives them. A float keeps all its digits, and a time its unit."""
    try:
        array = values if isinstance(values, pa.ChunkedArray) else pa.array(values)
        kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
        if not pa.types.is_temporal(kind) and not pa.types.is_boolean(kind):
            return array.cast(pa.large_string()).fill_null("")
    except (TypeError, ValueError, OverflowError, pa.ArrowException):
        pass  # such as tuples, or numbers mixed with text
    if isinstance(values, pa.ChunkedArray):
        cells = zip(values.to_pylist(), values.is_null().to_pylist(), strict=True)
    else:
        cells = zip(values, values.isna(), strict=True)
    return pa.array(
        ["" if missing else str(_plain(cell)) for cell, missing in cells], pa.large_string()
    )


def _blocks(titles: list[str], texts: list[pa.Array]) -> Iterator[Block]:
    parts = (
        zip(*(text[start : start + BLOCK_ROWS].to_pylist() for text in texts), strict=True)
        for start in range(0, len(texts[0]) if texts else 0, BLOCK_ROWS)
    )
    return blocks_of(chain([titles], map(list, chain.from_iterable(parts))), -1)
