"""Numbers as people write them: 0.5, 0,5, 1/2, 50%, 1 234,50 and $1,234.50."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from jaxmdp._files.text.columns import Column, first

Role = Literal["decimal", "thousands", "unknown"]


class Notation(NamedTuple):
    """What the mark means in 1.234 and in 1,234. Other numbers speak for themselves."""

    point: Role = "decimal"
    comma: Role = "unknown"


_PLAIN = r"^-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?$"
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_UNSIGNED = {
    decimal: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
        rf"(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_DECIMAL_USE = {
    decimal: re.compile(
        rf"[{decimal}](?=\d)(?:(?!\d{{3}}(?![\deE]))|(?<![\d.,][{decimal}])"
        rf"|(?<=0.)(?<![\d.,]0.)|(?<=[\d{group}]\d{{3}}.))"
    )
    for decimal, group in (".,", ",.")
}
_DATE = re.compile(r"\d+-\d+-\d+.*|\d+[/.]\d+[/.]\d\d+|\d\d?[-. ]+[^\W\d]{3}|[^\W\d]{3}[- ]\d\d?")


def notation_of(columns: Sequence[Column], delimiter: str) -> Notation:
    """Infer the notation from the numbers that can be read in only one way.

    `delimiter` is empty for a workbook, whose true numbers always reach us with a point.
    """
    point, comma = (
        any(mark in block and use.search(block) for column in columns for block in column.blocks)
        for mark, use in _DECIMAL_USE.items()
    )
    if not delimiter:
        return Notation("decimal", "decimal" if comma else "unknown")
    if point != comma:
        return Notation("decimal", "thousands") if point else Notation("thousands", "decimal")
    return Notation("unknown" if comma or delimiter == ";" else "decimal", "unknown")


def parse_number(cell: str, notation: Notation) -> float:
    """The value of a cell. A ValueError holds the rest of a sentence that begins with the cell."""
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2013", "-")
    is_money = any(unicodedata.category(c) == "Sc" for c in text)
    text = "".join(c for c in text if unicodedata.category(c) not in ("Sc", "Cf"))
    text = text.strip().removeprefix("'").replace("\u2044", "/")
    if text == "-" and is_money:  # zero in a spreadsheet's accounting format
        return 0.0
    if not text:
        raise ValueError("is empty, or a formula never calculated; write a number, even if it is 0")
    if _DATE.fullmatch(text) and not all(len(part) == 3 for part in text.split(".")[1:] or [""]):
        raise ValueError("is a date; a spreadsheet may have made it from a fraction, so retype it")
    scale = 1.0
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text, scale = text[1:-1].strip(), -1.0
    elif text.endswith("-"):
        text, scale = text[:-1].strip(), -1.0
    elif text.startswith(("+", "-")):
        text, scale = text[1:].strip(), float(text[0] + "1")
    if text.endswith("%"):
        text, scale = text[:-1].strip(), scale * 100
    if text.lower() in ("inf", "infinity", "\u221e"):
        return scale * np.inf
    if fraction := re.fullmatch(r"(\d+) ?/ ?(\d+)", text):
        try:  # as integers, since an exact export may have hundreds of digits
            return int(fraction[1]) / int(fraction[2]) / scale
        except (ArithmeticError, ValueError):
            raise ValueError("is not a finite number") from None
    return _unsigned(text, notation) / scale


def any_number(cell: str) -> float:
    """The value of a cell in a table whose notation is not known yet."""
    return parse_number(cell, Notation("decimal", "decimal"))


def is_number(cell: str) -> bool:
    """Whether a cell is a number in some notation."""
    try:
        any_number(cell)
    except ValueError:
        return False
    return True


def is_blank(cell: str) -> bool:
    """Whether a cell of a grid is empty, or holds a dash for nothing."""
    return cell.strip() in ("", "-", "\u2013", "\u2014")


def _unsigned(text: str, notation: Notation) -> float:
    marks = ".,"
    if ambiguous := _AMBIGUOUS.fullmatch(text):
        mark = ambiguous[1]
        role = notation.point if mark == "." else notation.comma
        if role == "unknown":
            raise ValueError(
                f"can be read in two ways; write {text.replace(mark, '')} or {text}0 instead"
            )
        marks = mark if role == "decimal" else marks.replace(mark, "")
    for mark in marks:
        if _UNSIGNED[mark].fullmatch(text) and re.match(r"[.,]?\d", text):
            return float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(mark, "."))
    raise ValueError("is not a number such as 0.25, 1/4 or 25%")


def floats(column: Column, notation: Notation | None = None) -> Float[np.ndarray, " rows"]:
    """The numbers in a column; infinities are allowed and NaN is not."""
    notation = notation or Notation()
    cells = column.array()
    text = pc.replace_substring(cells, ",", ".") if notation.comma == "decimal" else cells
    if notation.point != "decimal":
        text = pc.if_else(pc.match_substring_regex(cells, r"\.\d{3}$"), "", text)
    plain = pc.if_else(pc.match_substring_regex(text, _PLAIN), text, None)
    values = np.array(plain.cast(pa.float64()))
    rows = np.flatnonzero(np.isnan(values))
    unusual = cells.take(rows).dictionary_encode()
    codes = np.asarray(unusual.indices)
    parsed = []
    for code, cell in enumerate(unusual.dictionary.to_pylist()):
        try:
            parsed.append(parse_number(cell, notation))
        except ValueError as error:
            raise column.fault(rows[np.argmax(codes == code)], str(error)) from None
    values[rows] = np.array(parsed)[codes]
    return values


def is_index(cell: str) -> bool:
    """Whether a cell is a whole number from 0 that fits 64 bits."""
    return cell.isdecimal() and len(cell) <= 18


def indices(column: Column) -> Int[np.ndarray, " rows"]:
    """The whole numbers from 0 in a column."""
    cells = column.array()
    valid = pc.and_(pc.ascii_is_decimal(cells), pc.less_equal(pc.binary_length(cells), 18))
    if (row := first(~np.asarray(valid))) is not None:
        raise column.fault(row, "is not a whole number from 0, of at most 18 digits")
    return np.asarray(cells.cast(pa.int64()))
