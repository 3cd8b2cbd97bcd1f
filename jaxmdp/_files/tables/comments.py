"""The rows that begin with # or are totals, unless that is how a state or an action is named."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from itertools import chain, islice

import numpy as np
from jaxtyping import Bool

from jaxmdp._files.tables.header import KEYS, LAYOUT, NOTE, Header
from jaxmdp._files.text.columns import Column, quoted
from jaxmdp._files.text.names import clean
from jaxmdp._files.text.numbers import is_number
from jaxmdp._models import misreadings

_WRITTEN_NUMBER = re.compile(r"-?\d+(\.\d+|(\.\d+)?e[-+]\d+)")  # the `repr` of a float
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?])")


class Reading(Enum):
    NAME = auto()
    COMMENT = auto()
    DOUBTFUL_NAME = auto()
    DOUBTFUL_COMMENT = auto()


@dataclass(frozen=True)
class _Evidence:
    """What the whole table says about the cell with which a row begins."""

    names: set[str]  # of the states or actions that are used elsewhere
    unmarked: set[str]  # the cells of the column that do not begin with #
    is_numbered: bool  # those cells are numbers
    has_one_key: bool  # then the row of a total is as complete as any other
    is_as_written: bool  # the table has the very form that `save` gives it, which has no comments

    def classify(self, cell: str, has_its_keys: bool) -> Reading:
        if not NOTE.match(cell) or clean(cell) in self.names or _SPREADSHEET_ERROR.fullmatch(cell):
            return Reading.NAME
        if not cell.startswith("#"):
            return Reading.COMMENT if self.has_one_key else Reading.NAME
        if not has_its_keys:
            return Reading.COMMENT
        return self._behind_the_mark(cell.lstrip("#"))

    def _behind_the_mark(self, text: str) -> Reading:
        if self.is_as_written:
            return Reading.DOUBTFUL_NAME if self._knows(text.strip()) else Reading.NAME
        if not self.unmarked:
            return Reading.NAME
        if self._knows(text) or (self.is_numbered and is_number(text)):
            return Reading.COMMENT
        if not text[:1].isspace():
            return Reading.DOUBTFUL_NAME
        return Reading.COMMENT if self._knows(text.strip()) else Reading.DOUBTFUL_COMMENT

    def _knows(self, text: str) -> bool:
        return text in self.unmarked or text in self.names


def comment_rows(
    header: Header, every: list[Column], names: Iterable[str]
) -> Bool[np.ndarray, " rows"]:
    """Of `every` column under the header. `names` are known to be states or actions."""
    keys = {what: every[position] for what, position in header.keys.items()}
    lead = next((column for column in every if any(map(str.strip, column))), every[0])
    if len(keys) > 1 and not any("#" in block for block in lead.blocks):
        return np.zeros(len(lead), bool)
    if (successors := keys.get("next_state")) is not None:
        names = keys["state"] if lead is successors else successors
    cells = [cell.strip() for cell in lead]
    unmarked = {cell for cell in cells if not cell.startswith("#")}
    evidence = _Evidence(
        names=set(map(clean, names)),
        unmarked=unmarked,
        is_numbered=all(map(is_number, islice(unmarked, 100))),
        has_one_key=len(keys) == 1,
        is_as_written=_is_as_written(header, every),
    )
    have_keys = (all(map(str.strip, row)) for row in zip(*keys.values(), strict=True))
    readings = list(map(evidence.classify, cells, have_keys))
    _warn_of_doubtful_name(lead, readings, evidence)
    if successors is not None:
        _warn_of_doubtful_comment(lead, readings, successors)
    return np.array([own in (Reading.COMMENT, Reading.DOUBTFUL_COMMENT) for own in readings], bool)


def _is_as_written(header: Header, every: list[Column]) -> bool:
    if tuple(header.cells[: len(LAYOUT)]) != LAYOUT or header.row or len(every) <= len(LAYOUT):
        return False
    return all(map(_WRITTEN_NUMBER.fullmatch, chain(*every[len(KEYS) :])))


def _warn_of_doubtful_name(lead: Column, readings: list[Reading], evidence: _Evidence) -> None:
    if Reading.DOUBTFUL_NAME in readings:
        row = readings.index(Reading.DOUBTFUL_NAME)
        remedy = "delete it" if evidence.is_as_written else "put a space after the #"
        misreadings.warn(
            f"{lead.places[row]}: {quoted(lead.cell(row))} is read as a name; "
            f"if the row is a comment, {remedy}"
        )


def _warn_of_doubtful_comment(lead: Column, readings: list[Reading], successors: Column) -> None:
    """Of the first that leads to a state of the table, as a transition would."""
    if Reading.DOUBTFUL_COMMENT not in readings:
        return
    states = set(map(str.strip, lead))
    for row, (reading, successor) in enumerate(zip(readings, successors, strict=True)):
        if reading is Reading.DOUBTFUL_COMMENT and clean(successor) in states:
            return misreadings.warn(
                f"{lead.places[row]}: {quoted(lead.cell(row))} is read as a comment; "
                "if it is a name, take the # out of it"
            )
