"""A Kronecker product of stochastic matrices that is never formed, for the NumPy engine."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from jaxmdp._threads import in_parallel

Matrix: TypeAlias = Float[np.ndarray, "m n"] | sp.sparray
Factor: TypeAlias = Matrix | int  # a whole number is the identity of that size
Shape = tuple[int, int]

_PART_ENTRIES = 2**17
_DENSE_ENTRY = 0.05  # the time of an entry in a product of dense matrices, over a sparse one's


class Pass(NamedTuple):
    """One factor's part in a product. It acts on the middle axis of [before, n, after]."""

    factor: int
    before: int
    after: int


def passes(shapes: Sequence[Shape], identities: Sequence[bool]) -> Iterator[Pass]:
    """The factors that shorten the vector go first, so it is never longer than at either end."""
    sizes = [columns for _, columns in shapes]
    for k in sorted(range(len(shapes)), key=lambda k: shapes[k][0] / shapes[k][1]):
        if not identities[k]:
            yield Pass(k, math.prod(sizes[:k]), math.prod(sizes[k + 1 :]))
            sizes[k] = shapes[k][0]


class Kronecker:
    """The `factors` are in float64, and the sparse ones store no zeros."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = factors
        self._shapes = [(x, x) if isinstance(x, int) else x.shape for x in factors]
        self.shape = tuple(math.prod(sizes) for sizes in zip(*self._shapes, strict=True))
        self._passes = list(passes(self._shapes, [isinstance(x, int) for x in factors]))

    def __matmul__(self, x: Float[np.ndarray, " S"]) -> Float[np.ndarray, " M"]:
        for k, before, after in self._passes:
            x = _along_middle_axis(self.factors[k], x.reshape(before, -1, after))
        return x.ravel()

    def highest(self, x: Int[np.ndarray, " S"]) -> Int[np.ndarray, " M"]:
        """The largest of `x` that each row can lead to."""
        for k, before, after in self._passes:
            table = x.reshape(before, -1, after).swapaxes(0, 1).reshape(-1, before * after)
            x = highest_in_rows(sp.csr_array(self.factors[k]), table)
            x = x.reshape(-1, before, after).swapaxes(0, 1)
        return x.ravel()

    @cached_property
    def T(self) -> "Kronecker":
        return Kronecker([x if isinstance(x, int) else x.T for x in self.factors])

    @cached_property
    def pattern(self) -> "Kronecker":
        """With 1 for every move, so that no product underflows."""
        return Kronecker([x if isinstance(x, int) else 1.0 * (x > 0) for x in self.factors])

    @property
    def work(self) -> float:
        """The time of a product, in entries of a sparse matrix."""
        total = 0.0
        for k, before, after in self._passes:
            factor: Matrix = self.factors[k]
            entries = factor.size * (_DENSE_ENTRY if isinstance(factor, np.ndarray) else 1)
            total += before * after * (entries + factor.shape[0])
        return total

    @cached_property
    def _row_lengths(self) -> list[Int[np.ndarray, " m"]]:
        return [_row_lengths(x).astype(np.int32) for x in self.factors]

    @property
    def mean_row_length(self) -> float:
        return math.prod(lengths.mean() for lengths in self._row_lengths)

    def nonzeros(self, numbers: Int[np.ndarray, " L"]) -> float:
        """In these rows together."""
        lengths = reduce(np.multiply.outer, self._row_lengths)
        return float(lengths.take(numbers).sum(dtype=float))

    def rows(self, numbers: Int[np.ndarray, " L"]) -> sp.csr_array:
        """Written out. An entry may have underflowed, and is then a stored zero."""
        kind = np.int32 if self.nonzeros(numbers) < 2**31 else np.int64
        data = np.ones(len(numbers))
        columns: Int[np.ndarray, " nnz"] = np.zeros(len(numbers), kind)
        starts = np.arange(len(numbers) + 1, dtype=kind)
        own_rows = np.unravel_index(numbers, [rows for rows, _ in self._shapes])
        for factor, (_, size), own in zip(self.factors, self._shapes, own_rows, strict=True):
            own = np.repeat(own.astype(kind), np.diff(starts))  # for each entry so far
            if isinstance(factor, int):
                columns = columns * size + own
                continue
            part = sp.csr_array(factor)[own]
            lengths = np.diff(part.indptr)
            if (data != 1).any():
                part.data *= np.repeat(data, lengths)
            data = part.data
            columns = np.repeat(columns * size, lengths)
            columns += part.indices
            starts = part.indptr[starts].astype(kind)
        return sp.csr_array((data, columns, starts), (len(numbers), self.shape[1]))


def highest_in_rows(rows: sp.csr_array, x: Int[np.ndarray, "n *k"]) -> Int[np.ndarray, "m *k"]:
    """Of the entries of `x` in each row's columns. No row is empty."""
    first, lengths = rows.indptr[:-1], np.diff(rows.indptr)
    highest = x[rows.indices[first]]
    longer = np.arange(len(first))
    for k in range(1, lengths.max()):
        longer = longer[lengths[longer] > k]
        highest[longer] = np.maximum(highest[longer], x[rows.indices[first[longer] + k]])
    return highest


def _row_lengths(factor: Factor) -> Int[np.ndarray, " m"]:
    if isinstance(factor, int):
        return np.ones(factor, int)
    return np.count_nonzero(factor, 1) if isinstance(factor, np.ndarray) else np.diff(factor.indptr)


def _along_middle_axis(
    factor: Matrix, x: Float[np.ndarray, "before n after"]
) -> Float[np.ndarray, "before m after"]:
    if not isinstance(factor, np.ndarray):
        return _by_sparse_rows(factor, x)
    if x.shape[2] > 1:
        return factor @ x
    return x[..., 0] @ factor.T


def _by_sparse_rows(
    factor: sp.sparray, x: Float[np.ndarray, "before n after"]
) -> Float[np.ndarray, "before m after"]:
    """In ranges of rows, for all cores and small enough to be transposed within the cache."""
    (before, size, after), count = x.shape, factor.shape[0]
    columns = x.swapaxes(0, 1).reshape(size, -1)
    result = np.empty((before, count, after))
    step = max(1, _PART_ENTRIES // (before * after)) if factor.format == "csr" else count

    def fill(start: int) -> None:
        rows = factor if step >= count else factor[start : start + step]
        result[:, start : start + step] = (rows @ columns).reshape(-1, before, after).swapaxes(0, 1)

    list(in_parallel(fill, range(0, count, step)))
    return result
