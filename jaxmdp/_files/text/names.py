"""From the names or numbers in a table's column to the indices of a model."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int

from jaxmdp._files.text.columns import Column, first, quoted
from jaxmdp._files.text.lines import spreadsheet_safe, undo_spreadsheet_safe
from jaxmdp._models import misreadings

_COMPARED = 2000  # names, with which one that may be a slip is compared
_WHOLE = re.compile(r"^\+?(?P<digits>-?[0-9]{1,18})(?:[.,]00?)?$")


def clean(cell: str) -> str:
    """A name without the differences that nobody can see."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip("\ufeff\u200b")
    return undo_spreadsheet_safe(cell.strip())


class Names:
    """The distinct names in a column, and `indices`, the place of each row's name among them.

    Whole numbers go in rising order, and 1, 01 and 1.0 are the same. Anything else goes in the
    order of first appearance, and so does a column that has both 1 and 01.
    """

    def __init__(self, column: Column, others: Column | None = None) -> None:
        """The names in `others` count too."""
        cells, codes = _distinct(column)
        if others is not None:
            cells = pa.concat_arrays([cells, _distinct(others)[0].cast(cells.type)])
        numbers = _whole_numbers(cells)
        self._numeric = numbers.null_count == 0
        self._column = column
        if self._numeric and pc.any(pc.match_substring_regex(numbers, "^-0|^0.")).as_py():
            self._numeric = len(numbers.unique()) == len(numbers.cast(pa.int64()).unique())
        keys = numbers.cast(pa.int64()) if self._numeric else cells
        self._keys = keys.unique().sort() if self._numeric else keys.unique()
        spellings = (numbers if self._numeric else cells).take(pc.index_in(self._keys, keys))
        self.names: list[str] = spellings.to_pylist()
        self.indices = np.asarray(pc.index_in(keys, self._keys), np.int64)[codes]

    def find(self, column: Column, alternative: str = "") -> Int[np.ndarray, " rows"]:
        """The indices of the names in another column, all of which must be known."""
        cells, codes = _distinct(column)
        keys = _whole_numbers(cells).cast(pa.int64()) if self._numeric else cells
        found = np.asarray(pc.index_in(keys, self._keys).fill_null(-1), np.int64)[codes]
        if (row := first(found < 0)) is not None:
            name = column.cell(row)[:100]
            known = self.names[: 0 if self._numeric else 10_000]
            close = [other for other in known if other.casefold() == name.casefold()]
            close = close or difflib.get_close_matches(name, known, 1, 0.8)
            remedy = f"did you mean {quoted(close[0])}?" if close else "add them, or correct it"
            raise column.fault(row, f"has no transitions of its own; {remedy}{alternative}")
        return found

    def warn_of_twins(self, successors: Column, entered: Int[np.ndarray, " rows"]) -> None:
        """Of states such as 1 and 01, or worn and Worn, one that nothing enters or that has no rows
        may be a slip."""
        self._warn_of_twin(self._column, self.indices, entered)
        self._warn_of_twin(successors, entered, self.indices)

    def _warn_of_twin(self, column: Column, own: np.ndarray, others: np.ndarray) -> None:
        absent = np.flatnonzero(np.bincount(others, minlength=len(self.names)) == 0)
        if self._numeric or not len(absent):
            return
        keys = list(map(_folded, self.names))
        counts = Counter(keys)
        known = np.setdiff1d(np.arange(len(keys)), absent)[:_COMPARED].tolist()
        twins = chain(
            (
                (i, j)
                for i in absent
                if counts[keys[i]] > 1
                for j, key in enumerate(keys)
                if key == keys[i] and j != i
            ),
            ((i, j) for i in absent[:100] for j in known if _is_slip(self.names[i], self.names[j])),
        )
        for typed, meant in islice(twins, 1):
            how = "that nothing enters" if own is self.indices else "with no rows"
            remedy = f"if it is {quoted(self.names[meant])}, write both alike"
            row = int(np.argmax(own == typed))
            misreadings.warn(str(column.fault(row, f"is a state of its own, {how}; {remedy}")))


def _common_length(a: str, b: str) -> int:
    pairs = enumerate(zip(a, b, strict=False))
    return next((k for k, (x, y) in pairs if x != y), min(len(a), len(b)))


def _is_slip(typed: str, meant: str) -> bool:
    """Whether two letters of a word are swapped, or one is added, left out or changed."""
    if abs(len(typed) - len(meant)) > 1:
        return False
    if typed.isupper() and meant.isupper():
        typed, meant = typed.lower(), meant.lower()
    start = _common_length(typed, meant)
    end = _common_length(typed[start:][::-1], meant[start:][::-1])
    a, b = typed[start : len(typed) - end], meant[start : len(meant) - end]
    before = re.findall(r"[^\W\d_]*$", meant[max(0, start - 9) : start])[0]
    word = before + re.findall(r"^[^\W\d_]*", meant[start:])[0]
    if not ((a + b).isalpha() and (a + b).islower()) or len(set(word)) < 3:  # a code such as hhht
        return False
    if max(len(a), len(b)) > 1:
        return sorted(a) == sorted(b) and (len(a) == 2 or (len(word) > 4 and before != ""))
    if a and b:  # a first or a last letter may be meant to differ, as in statea and stateb
        is_numbering = len(before) == len(word) - 1 and set(a + b) <= set("abcdxyz")
        return len(word) > 3 and before != "" and not is_numbering
    return len(word) > (3 if before else 5) or (len(word) > 2 and a == before[-1:] != "")


def _folded(name: str) -> str:
    """A name without what a slip adds: leading zeros, capitals, separators or a last full stop."""
    if whole := _WHOLE.match(name):
        return str(int(whole[1]))
    folded = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(re.sub(r"(?<=[^\W\d_])[ _-](?=[^\W\d_])", "", folded).split()).rstrip(".")


def _whole_numbers(cells: pa.Array) -> pa.Array:
    """The digits of the cells that are whole numbers, and null for the others."""
    return pc.extract_regex(cells, _WHOLE.pattern).flatten()[0]


def _distinct(column: Column) -> tuple[pa.Array, Int[np.ndarray, " rows"]]:
    """The column's different cells, cleaned, and which of them each row holds."""
    encoded = column.array().dictionary_encode()
    cells, codes = encoded.dictionary, np.asarray(encoded.indices)
    unusual = pc.or_(pc.invert(pc.string_is_ascii(cells)), pc.starts_with(cells, "'"))
    cleaned = pa.array(map(clean, cells.filter(unusual).to_pylist()), cells.type)
    cells = pc.replace_with_mask(cells, unusual, cleaned)
    if (row := first(np.asarray(pc.equal(cells, ""))[codes])) is not None:
        raise column.places.fault(row, f"the {column.what} is missing; fill it in on every row")
    return cells, codes


def numerals(count: int) -> tuple[str, ...]:
    """The names "0", "1", ... of things that have only numbers."""
    return tuple(map(str, range(count)))


def distinct_names(names: list[str]) -> tuple[str, ...]:
    """Names told apart by position: a missing one becomes "1", and a repeated one "go#1"."""
    names = [name or str(position) for position, name in enumerate(names)]
    if len(set(names)) < len(names):
        names = [f"{name}#{position}" for position, name in enumerate(names)]
    return tuple(names)


def first_unusable(names: Sequence[str]) -> str | None:
    """The first name that is blank, holds a NUL, or would be read back as an earlier one."""
    cells = [clean(spreadsheet_safe(name)) for name in names]
    numbers = [whole[1] for whole in map(_WHOLE.match, cells) if whole]
    keys = numbers if len(numbers) == len(cells) else cells
    seen = {""}
    for name, key in zip(names, keys, strict=True):
        if key in seen or "\0" in name:
            return name
        seen.add(key)
    return None
