"""The discounted total reward.

For any v, with d = max_a [r + discount P v] - v, the values lie between v + min d / (1 - discount)
and v + max d / (1 - discount). So a solve narrows d, as it does for the average reward, and v stays
the size of the bias however large the values are.

The default tolerance of a state is a fraction of the largest of three sizes: its own value, the
median value, and a typical reward. The last counts only up to the largest value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxmdp._answers import Bound, Numbers, Vectors
from jaxmdp._criteria.base import Criterion, Flag, Pairs, Scalar, Vector
from jaxmdp._proof import margins, overflow
from jaxmdp._proof.arrays import AnyArray, namespace
from jaxmdp._proof.tolerance import Tolerance, midpoint

_SEARCH_FRACTION = 0.75  # of the tolerance; the rest is for the rounding in `bound`


class _Fields(NamedTuple):
    factor: Numbers
    rest: Numbers  # 1 - factor, rounded by itself: near 1, the factor has lost these digits


class Discount(_Fields, Criterion):
    """A policy's chain goes to state 0 with probability 1 - discount at each step. That chain earns
    1 - discount times the value of state 0, and its relative values are those of the discount."""

    core_ndims = (0, 0)
    restarts = True

    def is_valid(self) -> Bool[AnyArray, ""]:
        return (self.factor >= 0) & (self.rest > 0)

    def in_float64(self) -> "Discount":
        factor, rest = map(np.float64, self)  # the smaller one has the smaller rounding error
        factor, rest = np.where(rest < factor, (1 - rest, rest), (factor, 1 - factor))
        return self._replace(factor=factor, rest=rest)

    def scale(self, ahead: AnyArray) -> AnyArray:
        return self.factor * ahead

    @property
    def ending(self) -> Scalar:
        return self.rest

    def with_restarts(self, moving: AnyArray, restarting: Callable[[], AnyArray]) -> AnyArray:
        return self.factor * moving + self.rest * restarting()

    def sharp_terms(
        self, drift: Pairs, size: Pairs, rewards: Pairs, here: Pairs
    ) -> tuple[Pairs, Pairs, Pairs]:
        lost = self.rest * here
        sizes = margins.discounted_sizes(size, rewards, self.factor, lost)
        return self.factor * drift - lost, *sizes

    @property
    def unit(self) -> Numbers:
        return self.rest

    def aim(self, tolerance: Tolerance, v: Vector, lower: Scalar, upper: Scalar) -> Scalar:
        """It takes the smallest value for the median one, which would cost more to find."""
        xp = namespace(v, lower)
        least, most = self.rest * v.min(0), self.rest * v.max(0)
        smallest = xp.maximum(lower + least, -(upper + most))
        largest = xp.maximum(lower + most, -(upper + least))
        size = xp.maximum(smallest, xp.minimum(self.rest * tolerance.typical_reward, largest))
        relative = tolerance.fraction * xp.where(xp.isfinite(size), size, 0)
        return _SEARCH_FRACTION * xp.maximum(relative, self.rest * tolerance.floor)

    def bound(self, v: Vector, residual: Scalar, side: int) -> Bound:
        shift = self._over_rest(residual)
        value = v + shift
        value += side * margins.value_margin(v.dtype, shift, value)
        holds = overflow.are_within_limit(v.dtype, value)
        return Bound(v, residual, namespace(value).where(holds, value, side * np.inf))

    def is_tighter(self, tolerance: Tolerance, new: Vector, old: Vector, side: int) -> Flag:
        """Whether no state loses more than some other gains, each beside its own tolerance, or
        beside its own rounding if a given tolerance is below that."""
        xp = namespace(new, old)
        sizes, info = xp.minimum(abs(new), abs(old)), np.finfo(new.dtype)
        by_default = xp.maximum(sizes, tolerance.typical_reward)
        as_given = xp.maximum(float(info.eps) * sizes, tolerance.floor) + float(info.tiny)
        gained = side * (old - new) / xp.where(tolerance.fraction > 0, by_default, as_given)
        gained = xp.where(xp.isnan(gained), 0, gained)  # both are infinite
        return gained.max(0) >= -gained.min(0)

    def judge(self, tolerance: Tolerance, lower: Vector, upper: Vector) -> tuple[Scalar, Flag]:
        xp, gaps = namespace(lower), upper - lower
        own = tolerance.fraction * xp.where(gaps < np.inf, xp.maximum(lower, -upper), 0)
        tol = xp.maximum(own.max(0), tolerance.floor)
        widest_left = xp.where(gaps <= own, 0, gaps).max(0)
        meets_median = (own >= widest_left).sum(0, dtype="int32") > len(own) // 2
        of_reward = xp.fmax(tolerance.fraction * tolerance.typical_reward, tolerance.floor)
        meets_reward = widest_left <= xp.minimum(of_reward, tol)
        return tol, (gaps < np.inf).all(0) & (meets_median | meets_reward)

    def between(self, below: Bound, above: Bound) -> Vector:
        return midpoint(below.values, above.values)

    def _over_rest(self, x: Numbers) -> Numbers:
        return x / namespace(x, self.rest).broadcast_to(self.rest, x.shape)

    def estimate(self, gain: Numbers, values: Vectors) -> Vectors:
        return values + self._over_rest(gain)[..., None]


class StageDiscount(Discount):
    """For a given number of backups, where the discount may also be 1."""

    def is_valid(self) -> Bool[AnyArray, ""]:
        return (self.factor >= 0) & (self.rest >= 0)
