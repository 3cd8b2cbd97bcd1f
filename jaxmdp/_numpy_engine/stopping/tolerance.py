"""The gap at which a solve with bounds in each state stops."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmdp._numpy_engine.membership import Flags, Membership, Numbers
from jaxmdp._proof.tolerance import default_fraction

Vector = Float[np.ndarray, " n"]


class StateTolerance(NamedTuple):
    """The greater of `floor` and a `fraction` of that state's value or, unless `by_state`, of its
    member's largest finite one. Each member may have its own."""

    floor: Numbers | float
    fraction: Numbers | float = 0.0
    by_state: Flags | bool = True

    @classmethod
    def default(cls, dtype: np.dtype, by_state: Flags) -> "StateTolerance":
        floor = float(np.finfo(dtype).tiny) ** 0.8  # it leaves room for what underflows
        return cls(floor, default_fraction(dtype), by_state)

    def times(self, factor: float) -> "StateTolerance":
        return self._replace(floor=factor * self.floor, fraction=factor * self.fraction)

    def at(self, lower: Vector, upper: Vector, members: Membership) -> Vector:
        sizes = np.maximum(lower, -upper, dtype=float)
        sizes[~np.isfinite(sizes)] = 0
        if not np.all(self.by_state):
            largest = members.spread(members.max(sizes))
            sizes = np.where(members.spread(self.by_state), sizes, largest)
        return np.maximum(members.spread(self.fraction) * sizes, members.spread(self.floor))

    def is_met(self, lower: Vector, upper: Vector, members: Membership) -> Flags:
        """Equal bounds meet it, also if they are infinite."""
        gaps = np.where(lower == upper, 0, upper - lower)
        return members.all((gaps >= 0) & (gaps <= self.at(lower, upper, members)))
