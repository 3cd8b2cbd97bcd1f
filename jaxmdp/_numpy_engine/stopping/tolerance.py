"""The gap at which a solve with bounds in each state stops."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmdp._numpy_engine.membership import Flags, Membership, Numbers
from jaxmdp._proof.tolerance import default_fraction

Vector = Float[np.ndarray, " n"]


class StateTolerance(NamedTuple):
    """The greater of `floor` and a `fraction` of that state's value. Each member may have its own.

    Where rewards of both signs may cancel, a value counts as `least_size` at least, or as the
    member's largest finite one if that is less.
    """

    floor: Numbers | float
    fraction: Numbers | float = 0.0
    least_size: Numbers | float = 0.0

    @classmethod
    def default(cls, dtype: np.dtype, typical_reward: Numbers) -> "StateTolerance":
        """`typical_reward` is 0 for a member whose rewards have one sign."""
        floor = float(np.finfo(dtype).tiny) ** 0.8  # it leaves room for what underflows
        return cls(floor, default_fraction(dtype), typical_reward)

    @property
    def follows_own_value(self) -> Flags:
        return np.equal(self.least_size, 0)

    def with_median(self, lower: Vector, upper: Vector) -> "StateTolerance":
        """With the median of the states' finite values other than 0 as a further least size.

        A search goes without it, as it merges states.
        """
        if self.follows_own_value.all():
            return self
        # A value whose bounds lie on both sides of 0 counts, or wide bounds would raise the median.
        is_left_out = (lower == upper) & ((lower == 0) | np.isinf(lower))
        sizes = np.where(is_left_out, -1, _sizes(lower, upper))
        sizes = np.sort(sizes.reshape(*np.shape(self.least_size), -1))
        middle = -1 - (sizes >= 0).sum(-1, keepdims=True) // 2
        median = np.take_along_axis(sizes, middle, -1)[..., 0]
        least_size = np.where(self.follows_own_value, 0, np.maximum(self.least_size, median))
        return self._replace(least_size=least_size)

    def times(self, factor: float) -> "StateTolerance":
        return self._replace(floor=factor * self.floor, fraction=factor * self.fraction)

    def at(self, lower: Vector, upper: Vector, members: Membership) -> Vector:
        sizes = _sizes(lower, upper)
        if not self.follows_own_value.all():
            least = np.minimum(self.least_size, members.max(sizes))
            sizes = np.maximum(sizes, members.spread(least))
        return np.maximum(members.spread(self.fraction) * sizes, members.spread(self.floor))

    def is_met(self, lower: Vector, upper: Vector, members: Membership) -> Flags:
        """Equal bounds meet it, also if they are infinite."""
        gaps = np.where(lower == upper, 0, upper - lower)
        return members.all((gaps >= 0) & (gaps <= self.at(lower, upper, members)))


def _sizes(lower: Vector, upper: Vector) -> Vector:
    """The least size of each value; 0 if that is not finite."""
    sizes = np.maximum(lower, -upper, dtype=float)
    return np.where((sizes > 0) & (sizes < np.inf), sizes, 0)
