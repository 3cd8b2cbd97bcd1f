"""Reductions over consecutive runs of an array: a state's pairs, or a component's states.

The runs lie along the first axis. A second axis is that of a block's members.
"""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

Items = Shaped[np.ndarray, " items"]
Totals = Shaped[np.ndarray, " count"]

_SHORT = 8  # `reduceat` has a cost for each run, and is slow on runs shorter than this


class Segments:
    """Runs of these `sizes`, none of them empty. `owners` numbers the run of each item."""

    def __init__(self, sizes: Int[np.ndarray, " count"]) -> None:
        self.sizes, self.count = sizes, len(sizes)
        self.first = sizes.cumsum() - sizes
        self._are_short = self.count > 64 and sizes.sum() <= _SHORT * self.count
        self._are_long = self.count > 64 and not self._are_short
        self._common_size = 0
        if self.count == 1 or (self.count and (sizes == sizes[0]).all()):
            self._common_size = int(sizes[0])

    @cached_property
    def owners(self) -> Int[np.ndarray, " items"]:
        return np.arange(self.count).repeat(self.sizes)

    @classmethod
    def of(cls, labels: Int[np.ndarray, " items"]) -> "Segments":
        """A run for each of the sorted labels that occurs."""
        sizes = np.bincount(labels)
        return cls(sizes[sizes > 0])

    @cached_property
    def _later_items(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For k from 1: the runs that have a k-th item, and that item."""
        longer = (np.flatnonzero(self.sizes > k) for k in range(1, self.sizes.max()))
        return [(runs, self.first[runs] + k) for k, runs in enumerate(longer, 1)]

    def _reduce(self, combine: Any, x: Items) -> Totals:
        size = self._common_size
        if size > 1 and (self._are_short or (x.ndim > 1 and size <= _SHORT)):
            total = combine(x[::size], x[1::size])
            for k in range(2, size):
                combine(total, x[k::size], out=total)
            return total
        if size == 1:
            return x.copy()
        if x.ndim > 1 and size:
            return combine.reduce(x.reshape(self.count, size, -1), 1)
        if x.ndim > 1:
            total = x[self.first]
            for runs, items in self._later_items:
                total[runs] = combine(total[runs], x[items])
            return total
        if not self._are_short or combine is np.add or x.dtype != np.float64:
            return combine.reduceat(x, self.first)
        total = x[self.first]
        combine.at(total, self.owners, x)
        return total

    def max(self, x: Items) -> Totals:
        return self._reduce(np.maximum, x)

    def min(self, x: Items) -> Totals:
        return self._reduce(np.minimum, x)

    def sum(self, x: Items) -> Totals:
        return self._reduce(np.add, x)

    def spread(self, x: Totals) -> Shaped[np.ndarray, "#items"]:
        """Give each item the number of its run."""
        if self.count == 1:
            return x
        if x.ndim == 1 and self._are_long:
            return x.repeat(self.sizes)
        return x.take(self.owners, 0)

    def argmax(self, x: Items, top: Totals | None = None) -> Int[np.ndarray, " count"]:
        """The first item of each run that attains its maximum, `top`."""
        if x.ndim == 1 and self._common_size > _SHORT:
            return self.first + x.reshape(self.count, -1).argmax(1)
        is_top = x == self.spread(self.max(x) if top is None else top)
        if x.ndim > 1:
            last = (self.first + self.sizes - 1).astype(np.int32)[:, None]
            from_last = last[self.owners] - np.arange(len(x), dtype=np.int32)[:, None]
            return last - self.max(is_top * from_last)
        winners = is_top.nonzero()[0][::-1]
        best = self.first.copy()
        best[self.owners[winners]] = winners  # of repeated places, the last one counts
        return best

    def span(self, x: Items) -> float:
        """The largest difference within one run."""
        return float((self.max(x) - self.min(x)).max())

    def pinned(self, x: Float[np.ndarray, " items"]) -> Float[np.ndarray, " items"]:
        """`x` made zero at the start of each run."""
        return x - self.spread(x[self.first])

    def mean(self, x: Float[np.ndarray, " items"]) -> Float[np.ndarray, "#items"]:
        """For each item, the mean over its run."""
        return self.spread((self.sum(x).T / self.sizes).T)
