"""Nature's choice of rows in NumPy, for one model or for a block."""

from collections.abc import Callable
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


class _Part(NamedTuple):
    """Some pairs of some members, which come first in the arrays of the `sets`."""

    members: slice
    pairs: Int[np.ndarray, " n"] | slice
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
        given, count = ends or (rows,), len(states)
        self._stored = (given[0] if radius is None else radius).dtype
        self._pattern: tuple[np.ndarray, np.ndarray] | None = None
        if isinstance(given[0], np.ndarray):
            arrays = [np.reshape(x, (-1, count * self._size)) for x in given]
            used = np.any([x.any(0) for x in arrays], 0)
            if used.mean() < _SPARSE_FRACTION:
                places = np.flatnonzero(used)
                starts = np.searchsorted(places, np.arange(count + 1) * self._size)
                self._pattern, arrays = (
                    (places % self._size, starts),
                    [x[:, places] for x in arrays],
                )
        else:
            starts = given[0].indptr[: count + 1]
            self._pattern = given[0].indices[: starts[-1]], starts
            arrays = [np.reshape(x.data, (-1, starts[-1])) for x in given]
        radii = None if radius is None else radius.reshape(count, -1).T
        self._parts, valid = [], np.ones((members, count), bool)
        for part in self._cut_up(arrays, radii):
            sets, is_valid = part.sets.cleaned()
            valid[part.members, part.pairs] = is_valid.squeeze(sets.axis)
            self._parts.append(part._replace(sets=sets))
        self._valid = valid.T

    def _cut_up(self, arrays: list[np.ndarray], radii: np.ndarray | None) -> list[_Part]:
        count, parts = len(self._states), []
        if self._pattern is None:
            groups = [(np.arange(count), self._size)]
        else:
            lengths = np.diff(self._pattern[1])
            widths = np.where(lengths <= _EXACT_LENGTHS, lengths, 2 ** np.frexp(lengths - 1.0)[1])
            groups = [(np.flatnonzero(widths == w), int(w)) for w in np.unique(widths[widths > 0])]
        for group, width in groups:
            for pairs in np.array_split(
                group, min(len(group), -(-len(group) * width // _PART_ENTRIES))
            ):
                places = columns = None
                if self._pattern is None:
                    own = [
                        x.reshape(len(x), count, -1)[:, pairs[0] : pairs[-1] + 1] for x in arrays
                    ]
                else:
                    (indices, starts), slots = self._pattern, np.arange(width)[:, None]
                    is_inside = slots < lengths[pairs]
                    places = np.where(is_inside, starts[pairs] + slots, -1)
                    own, columns = (
                        [np.where(is_inside, x[:, places], 0) for x in arrays],
                        indices[places],
                    )
                axis, step = (
                    -1 if places is None else -2,
                    max(1, _PART_ENTRIES // (len(pairs) * width)),
                )
                own = [x.astype(float, copy=False) for x in own]
                for first in range(0, self._members, step):
                    members = slice(first, min(first + step, self._members))
                    rows, *upper = (x if len(x) == 1 else x[members] for x in own)
                    radius = (
                        None
                        if radii is None
                        else np.expand_dims(radii[members, pairs].astype(float), axis)
                    )
                    sets = Sets(
                        rows, upper[0] if upper else None, radius, axis, self.rules.keep_support
                    )
                    parts.append(_Part(members, pairs, sets, places, columns))
        return parts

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
            return Choice(
                *(x if x is None else x + y for x, y in zip(choice, doubt.choice, strict=True))
            ), None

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
        shape = (count, size) if self._pattern is None else (len(self._pattern[0]) + 1,)
        data, (spilled, numbers) = np.empty((members, *shape)), np.zeros((2, members, count))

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
        rows: Any
        if self._pattern is None:
            data[np.arange(members), :, keys.argmin(1)] += spilled
            rows = data.reshape(-1, size)
        else:
            indices, starts = self._pattern
            starts = np.append(
                starts[:-1] + len(indices) * np.arange(members)[:, None], [members * len(indices)]
            )
            rows = sp.csr_array(
                (data[:, :-1].ravel(), np.tile(indices, members), starts), (members * count, size)
            )
            if self.spills:
                parts = (
                    spilled.ravel(),
                    np.repeat(keys.argmin(1), count),
                    np.arange(members * count + 1),
                )
                rows = rows + sp.csr_array(parts, rows.shape)
            rows.eliminate_zeros()
        return Chosen(rows, numbers.T if v.ndim > 1 else numbers[0])
