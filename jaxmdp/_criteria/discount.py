"""The discounted total reward.

For any v, with d = max_a [r + discount P v] - v, the values lie between v + min d / (1 - discount)
and v + max d / (1 - discount). So a solve narrows d, as it does for the average reward, and v stays
the size of the bias however large the values are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmdp._answers import Answer, Numbers, Vectors
from jaxmdp._criteria.base import Criterion, Pairs, Scalar
from jaxmdp._proof import margins, overflow
from jaxmdp._proof.arrays import AnyArray, namespace
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance

_SEARCH_FRACTION = 0.75  # of the tolerance; the rest is for the rounding in `conclude`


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
        return self._replace(factor=np.where(rest < factor, 1 - rest, factor)[()], rest=rest)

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

    def residual_tolerance(self, tolerance: Tolerance) -> Tolerance:
        fraction, floor = tolerance
        return Tolerance(_SEARCH_FRACTION * fraction, _SEARCH_FRACTION * self.rest * floor)

    def raised_tolerance(
        self, tolerance: Tolerance, v: Float[AnyArray, " S"], lower: Scalar, upper: Scalar
    ) -> Tolerance:
        floor = tolerance.at(lower + self.rest * v.max(0), upper + self.rest * v.min(0))
        return tolerance._replace(floor=floor)

    def _over_rest(self, x: Numbers) -> Numbers:
        return x / namespace(x, self.rest).broadcast_to(self.rest, x.shape)

    def estimate(self, gain: Numbers, values: Vectors) -> Vectors:
        return values + self._over_rest(gain)[..., None]

    def conclude(self, relative: Answer, tol: Numbers | None) -> Answer:
        v, status = relative.values, relative.status
        xp, valid = namespace(v), status != int(Status.INVALID)

        def bound(residual: Numbers, side: int) -> Vectors:
            shift = self._over_rest(residual)[..., None]
            value = v + shift
            value += side * margins.value_margin(v.dtype, shift, value)
            holds = overflow.are_within_limit(v.dtype, value) | ~valid[..., None]
            return xp.where(holds, value, side * np.inf)

        lower, upper = bound(relative.lower, -1), bound(relative.upper, 1)
        if tol is None:
            tol = relative.tol / (_SEARCH_FRACTION * xp.broadcast_to(self.rest, status.shape))
        else:
            tol = xp.where(valid, tol, np.nan)
        converged = (upper - lower <= tol[..., None]).all(-1) & (tol < np.inf)
        stopped = xp.where(relative.converged, int(Status.PRECISION_LIMIT), status)
        return relative._replace(
            estimate=self.estimate(relative.gain, v),
            lower=lower,
            upper=upper,
            tol=tol,
            status=xp.where(converged, int(Status.CONVERGED), stopped).astype(np.int32),
            converged=converged,
        )


class StageDiscount(Discount):
    """For a given number of backups, where the discount may also be 1."""

    def is_valid(self) -> Bool[AnyArray, ""]:
        return (self.factor >= 0) & (self.rest >= 0)
