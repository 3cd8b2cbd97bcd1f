"""Nature's choice of rows in NumPy, for one model or for a block."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jaxmdp._proof import margins
from jaxmdp._proof.nature import Choice, Rules, Sets
from jaxmdp._threads import in_parallel

Rows: TypeAlias = sp.csr_array | np.ndarray  # a sparse one stores no zeros
Vector = Float[np.ndarray, "S *B"]

_SPARSE_FRACTION = 0.25  # of a dense model's entries, below which only those are worked on
_EXACT_LENGTHS = 8  # longer rows are padded to a power of two
_PART_ENTRIES = 2**16  # stay in the cache


class _Pattern(NamedTuple):
    """The next states of each pair, which all members share."""

    indices: Int[np.ndarray, " nnz"]
    indptr: Int[np.ndarray, " L+1"]


class _Part(NamedTuple):
    """Some pairs of some members, which come first in the arrays of the `sets`."""

    members: slice
    pairs: Int[np.ndarray, " n"]
    sets: Sets
    places: Int[np.ndarray, "W n"] | None  # among the stored entries; None for whole rows
    columns: Int[np.ndarray, "W n"] | None


class Chosen(NamedTuple):
    rows: Rows
    errors: Float[np.ndarray, "L *B"] | None = None  # of each row's mean change of v


class HostNature:
    """The sets of a `HostModel`: balls round its `rows`, or intervals in their form.

    The vectors that it takes are those of maximised rewards.
    """

    def __init__(
        self,
        states: Int[np.ndarray, " L"],
        rows: Rows,
        ends: tuple[Rows, Rows] | None,
        radius: Float[np.ndarray, "L *B"] | None,
        rules: Rules,
        members: int,
    ) -> None:
        self.rules, self._states, self._members, self._size = rules, states, members, rows.shape[1]
        self.spills = radius is not None and not rules.keep_support
        given = ends or (rows,)
        self._stored = (given[0] if radius is None else radius).dtype
        self._pattern, entries = _pattern_and_entries(given, len(states))
        radii = None if radius is None else radius.reshape(len(states), -1).T
        self._parts = []
        valid = np.ones((members, len(states)), bool)
        for pairs, width in self._pairs_of_one_width():
            for part in self._parts_of(pairs, width, entries, radii):
                sets, is_valid = part.sets.cleaned()
                valid[part.members, part.pairs] = is_valid.squeeze(sets.axis)
                self._parts.append(part._replace(sets=sets))
        self._valid = valid.T

    def _pairs_of_one_width(self) -> Iterator[tuple[Int[np.ndarray, " n"], int]]:
        """Few enough at a time to stay in the cache, and the width to which they are padded."""
        if self._pattern is None:
            widths = np.full(len(self._states), self._size)
        else:
            lengths = np.diff(self._pattern.indptr)
            widths = np.where(lengths <= _EXACT_LENGTHS, lengths, 2 ** np.frexp(lengths - 1.0)[1])
        for width in np.unique(widths[widths > 0]).tolist():
            group = np.flatnonzero(widths == width)
            count = min(len(group), math.ceil(len(group) * width / _PART_ENTRIES))
            for pairs in np.array_split(group, count):
                yield pairs, width

    def _parts_of(
        self,
        pairs: Int[np.ndarray, " n"],
        width: int,
        entries: list[Float[np.ndarray, "#B entries"]],
        radii: Float[np.ndarray, "B L"] | None,
    ) -> Iterator[_Part]:
        """These pairs, for some members at a time."""
        if self._pattern is None:
            axis = -1
            places = columns = None
            own = [x.reshape(len(x), -1, width)[:, pairs[0] : pairs[-1] + 1] for x in entries]
        else:
            axis = -2
            indices, indptr = self._pattern
            places = indptr[pairs] + np.arange(width)[:, None]
            places[places >= indptr[pairs + 1]] = -1  # the padding
            columns = indices[places]
            own = [np.where(places >= 0, x[:, places], 0) for x in entries]
        own = [x.astype(float, copy=False) for x in own]
        step = max(1, _PART_ENTRIES // (len(pairs) * width))
        for first in range(0, self._members, step):
            members = slice(first, min(first + step, self._members))
            rows, *upper = (x if len(x) == 1 else x[members] for x in own)
            radius = None
            if radii is not None:
                radius = np.expand_dims(radii[members, pairs].astype(float), axis)
            sets = Sets(rows, upper[0] if upper else None, radius, axis, self.rules.keep_support)
            yield _Part(members, pairs, sets, places, columns)

    def is_valid(self, in_block: bool) -> Bool[np.ndarray, "L *B"]:
        return self._valid if in_block else self._valid[:, 0]

    def choose(self, v: Vector) -> Rows:
        return self._assembled(v, lambda sets, key, *_: (sets.choose(key), None)).rows

    def choose_with_errors(self, v: Vector) -> Chosen:
        def choose(sets: Sets, key: np.ndarray, here: np.ndarray, least: np.ndarray) -> tuple:
            choice, doubt = sets.choose_with_doubt(key, self._stored)
            return choice, sets.mean_error(choice, doubt, abs(key - here), abs(least - here))

        rows, errors = self._assembled(v, choose)
        assert errors is not None
        errors += margins.underflow(self._stored, self._size, abs(v).max(0))
        return Chosen(rows, errors)

    def support(self, v: Vector) -> sp.csr_array:
        """Positive wherever the exact choice at `v` may be."""

        def choose(sets: Sets, key: np.ndarray, *_: np.ndarray) -> tuple:
            choice, doubt = sets.choose_with_doubt(key, self._stored)
            both = zip(choice, doubt.choice, strict=True)
            return Choice(*(x if x is None else x + y for x, y in both)), None

        return sp.csr_array(self._assembled(v, choose).rows)

    def widest_support(self) -> tuple[sp.csr_array, Bool[np.ndarray, " L"]]:
        """Positive wherever any choice is, except that the marked pairs may lead anywhere."""

        def choose(sets: Sets, *_: np.ndarray) -> tuple:
            entries, spilled = sets.widest()
            return Choice(entries, None), spilled

        rows, spilled = self._assembled(np.zeros(self._size), choose)
        assert spilled is not None
        return sp.csr_array(rows), spilled > 0

    def _assembled(
        self, v: Vector, choose: Callable[..., tuple[Choice, np.ndarray | None]]
    ) -> Chosen:
        """From a choice and a number for each row, as a function of the keys: at the next states,
        at the row's own, and the least of all."""
        keys = np.ascontiguousarray((-v if self.rules.optimistic else v).reshape(len(v), -1).T)
        members, count, size = self._members, len(self._states), self._size
        shape = (count, size) if self._pattern is None else (len(self._pattern.indices) + 1,)
        data = np.empty((members, *shape))
        spilled, numbers = np.zeros((2, members, count))

        def fill(part: _Part) -> None:
            own, axis = keys[part.members], part.sets.axis
            key = own[:, None] if part.columns is None else own.take(part.columns, 1)
            here = np.expand_dims(own.take(self._states[part.pairs], 1), axis)
            with np.errstate(all="ignore"):
                choice, number = choose(part.sets, key, here, own.min(1)[:, None, None])
            data[part.members, part.pairs if part.places is None else part.places] = choice.entries
            for output, x in (spilled, choice.spilled), (numbers, number):
                if x is not None:
                    output[part.members, part.pairs] = x.squeeze(axis)

        list(in_parallel(fill, self._parts))
        rows = self._stacked(data, spilled, keys.argmin(1))
        return Chosen(rows, numbers.T if v.ndim > 1 else numbers[0])

    def _stacked(
        self, data: np.ndarray, spilled: Float[np.ndarray, "B L"], targets: Int[np.ndarray, " B"]
    ) -> Rows:
        """The members' rows, with what they spill at each member's target."""
        members, count = spilled.shape
        if self._pattern is None:
            data[np.arange(members), :, targets] += spilled
            return data.reshape(-1, self._size)
        indices, indptr = self._pattern
        shape = spilled.size, self._size
        starts = indptr[:-1] + len(indices) * np.arange(members)[:, None]
        starts = np.append(starts, [members * len(indices)])
        rows = sp.csr_array((data[:, :-1].ravel(), np.tile(indices, members), starts), shape)
        if self.spills:
            parts = spilled.ravel(), np.repeat(targets, count), np.arange(spilled.size + 1)
            rows = rows + sp.csr_array(parts, shape)
        rows.eliminate_zeros()
        return rows


def _pattern_and_entries(
    stacked: Sequence[Any], num_pairs: int
) -> tuple[_Pattern | None, list[Float[np.ndarray, "#B entries"]]]:
    """Of the members' rows, or of their two ends. Dense ones with few zeros have no pattern."""
    first, size = stacked[0], stacked[0].shape[1]
    if not isinstance(first, np.ndarray):
        indptr = first.indptr[: num_pairs + 1]
        entries = [np.reshape(x.data, (-1, indptr[-1])) for x in stacked]
        return _Pattern(first.indices[: indptr[-1]], indptr), entries
    entries = [np.reshape(x, (-1, num_pairs * size)) for x in stacked]
    used = np.any([x.any(0) for x in entries], 0)
    if used.mean() >= _SPARSE_FRACTION:
        return None, entries
    places = np.flatnonzero(used)
    indptr = np.searchsorted(places, np.arange(num_pairs + 1) * size)
    return _Pattern(places % size, indptr), [x[:, places] for x in entries]
