"""Text as editors and spreadsheets save it, and names that survive a spreadsheet."""

import codecs
import locale
import os
import re
import warnings
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from jaxmdp._building.labels import Labels
from jaxmdp._errors import ModelError

_MARKS = (  # UTF-32 comes first, since its little-endian mark begins like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")
_BLOCK = 1 << 16


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file in any common encoding, with "\\n" for every line end."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise ModelError(f"{path}: cannot be read: {error.strerror}") from error
    return text_of(data, path)


def text_of(data: bytes, path: str | os.PathLike[str]) -> str:
    """The same for the bytes of a file."""
    text = _decode(data, path).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ModelError(f"{path}: is not a text file; check that its extension fits its format")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, path: str | os.PathLike[str]) -> str:
    encoding = _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ModelError(f"{path}: is broken {encoding} text; save it as UTF-8") from error
        line = data.count(b"\n", 0, error.start) + 1
    # Nothing in a file says which code page it uses. The choice affects names, not numbers.
    data = data.removeprefix(codecs.BOM_UTF8)
    for encoding in (locale.getencoding(), "cp1252", "latin-1"):
        try:
            text = data.decode(encoding)
            break
        except UnicodeDecodeError:
            continue
    if "\0" not in text:
        warnings.warn(
            f"{path}, line {line}: not UTF-8, so read as {encoding}; "
            "if names look wrong, save the file as UTF-8",
            UnicodeWarning,
            stacklevel=2,
        )
    return text


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) > min(len(data), 4096) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def lines_of(text: str) -> Iterator[str]:
    """The lines of `text` without their ends, split a block at a time to save memory."""

    def blocks() -> Iterator[list[str]]:
        start = 0
        while (end := text.find("\n", start + _BLOCK)) >= 0:
            yield text[start:end].split("\n")
            start = end + 1
        yield text[start:].split("\n")

    return chain.from_iterable(blocks())


def byte_order_mark(labels: Labels) -> str:
    """What a CSV file with these names must open with, or Excel assumes a code page."""
    actions = map("".join, labels.actions)
    return "" if all(map(str.isascii, chain(labels.states, actions))) else "\ufeff"


def spreadsheet_safe(name: str) -> str:
    """`name`, behind an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{name}" if _FORMULA.match(name) and not _NEGATIVE_NUMBER.fullmatch(name) else name


def undo_spreadsheet_safe(cell: str) -> str:
    """The name that `spreadsheet_safe` wrote as `cell`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
