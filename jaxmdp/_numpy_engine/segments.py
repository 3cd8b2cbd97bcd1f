"""Reductions over consecutive runs of an array: a state's pairs, or a component's states."""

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
        self.first = np.cumsum(sizes) - sizes
        self.owners = np.repeat(np.arange(self.count), sizes)
        self._are_short = len(self.owners) <= _SHORT * self.count and self.count > 64
        self._stride = int(sizes[0]) if self._are_short and (sizes == sizes[0]).all() else 0

    @classmethod
    def of(cls, labels: Int[np.ndarray, " items"]) -> "Segments":
        """A run for each of the sorted labels that occurs."""
        sizes = np.bincount(labels)
        return cls(sizes[sizes > 0])

    def _reduce(self, combine: Any, x: Items) -> Totals:
        if self._stride:
            total = x[:: self._stride].copy()
            for k in range(1, self._stride):
                combine(total, x[k :: self._stride], out=total)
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
        return x if self.count == 1 else x.take(self.owners)

    def argmax(self, x: Items, top: Totals | None = None) -> Int[np.ndarray, " count"]:
        """The first item of each run that attains its maximum, `top`."""
        winners = np.flatnonzero(x == self.spread(self.max(x) if top is None else top))[::-1]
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
        return self.spread(self.sum(x) / self.sizes)
