"""Which member each state, node or row belongs to, where several are joined into one model.

Each member's items are consecutive. A number for each member is a scalar for one model by itself.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxmdp._views.host import HostModel

Items = Shaped[np.ndarray, " items"]
Flags = Bool[np.ndarray, "*B"]
Counts = Int[np.ndarray, "*B"]
Numbers = Float[np.ndarray, "*B"]

STRAGGLERS = 1 / 32  # of joined members: so few are solved sooner alone than by more steps for all


class Membership:
    """All items belong to one model."""

    are_joined = False

    @staticmethod
    def of_states(model: HostModel) -> "Membership":
        if not model.joined:
            return ALONE
        return _Joined(np.arange(model.joined + 1) * (model.num_states // model.joined))

    def of(self, owners: Int[np.ndarray, " m"]) -> "Membership":
        """Of other items, each of which belongs to one of these. They go member by member."""
        return self

    def merged(self, labels: Int[np.ndarray, " items"]) -> "Membership":
        """Of the nodes that these items are merged into, which go member by member."""
        return self

    def spread(self, x: Any) -> Any:
        """Give each item its member's number. The result may only broadcast to the items."""
        return x

    def _reduce(self, combine: np.ufunc, x: Items, empty: Any) -> Any:
        return combine.reduce(x, initial=empty)

    def any(self, x: Items) -> Flags:
        return self._reduce(np.logical_or, x, False)

    def all(self, x: Items) -> Flags:
        return self._reduce(np.logical_and, x, True)

    def sum(self, x: Items) -> Numbers:
        return self._reduce(np.add, x, 0)

    def max(self, x: Items, empty: float = -np.inf) -> Numbers:
        return self._reduce(np.maximum, x, empty)

    def min(self, x: Items) -> Numbers:
        return self._reduce(np.minimum, x, np.inf)


ALONE = Membership()


class _Joined(Membership):
    """A member may have no items."""

    are_joined = True

    def __init__(self, starts: Int[np.ndarray, " B+1"]) -> None:
        self._starts, self._sizes = starts, np.diff(starts)
        self._filled = np.flatnonzero(self._sizes)

    def of(self, owners: Int[np.ndarray, " m"]) -> Membership:
        return _Joined(np.searchsorted(owners, self._starts))

    def merged(self, labels: Int[np.ndarray, " items"]) -> Membership:
        firsts = np.minimum.reduceat(labels, self._starts[:-1])
        return _Joined(np.append(firsts, labels.max() + 1))

    def spread(self, x: Any) -> Any:
        return np.repeat(x, self._sizes) if np.ndim(x) else x

    def _reduce(self, combine: np.ufunc, x: Items, empty: Any) -> Any:
        found = combine.reduceat(x, self._starts[self._filled])
        totals = np.full(len(self._sizes), empty, found.dtype)
        totals[self._filled] = found
        return totals
