"""The steps, the best vector and the test for the end, for each member of a block."""

import numpy as np
from jaxtyping import Bool

from jaxmdp._numpy_engine.bellman import Bellman, Scalar, Vector
from jaxmdp._numpy_engine.search.steps import Report, first_vector
from jaxmdp._problem import Settings

Flags = Bool[np.ndarray, " B"]


class BlockSearch:
    """A member is `active` until its gap is small, its steps are used up, or a method drops it."""

    def __init__(self, bellman: Bellman, settings: Settings, report: Report | None) -> None:
        self.bellman, self.max_steps, self._report = bellman, settings.max_steps, report
        start, self.valid = first_vector(bellman, settings)
        self.tolerance = bellman.tolerance(settings.tol)
        self._fraction_for_gap = 0.99 if bellman.dtype == np.float64 else 0.5  # the rest: margins
        self.active = self.valid & (self.max_steps > 0)
        self.steps = np.zeros(len(self.valid), np.int32)
        self.best = self._stored(start)
        self.least_gap = np.full(len(self.valid), np.inf)
        self._test(self.best, self.active)

    def step(self, v: Vector, moving: Flags) -> None:
        """Back up the new vectors of the `moving` members, which must be active."""
        kept = self.backup.v
        if not self.active.all():
            kept = np.where(self.active, kept, self.best)
        self._test(np.where(moving, self._stored(v), kept), moving)

    def aim(self, lower: Scalar, upper: Scalar) -> Scalar:
        """The gap that is small enough, if the gain lies within these bounds."""
        aim = self.bellman.criterion.aim(self.tolerance, self.backup.v, lower, upper)
        return self._fraction_for_gap * aim

    def _stored(self, v: Vector) -> Vector:
        """As a proof will take it."""
        return (v - v[0]).astype(self.bellman.dtype, copy=False).astype(float, copy=False)

    def _test(self, v: Vector, moving: Flags) -> None:
        self.bellman = self.bellman.at(v)
        criterion = self.bellman.criterion
        self.backup = self.bellman(v)
        self.least, self.most = self.backup.residual.min(0), self.backup.residual.max(0)
        self.gap = gap = self.most - self.least
        better = moving & (gap < self.least_gap)
        self.best = np.where(better, v, self.best)
        self.least_gap = np.where(better, gap, self.least_gap)
        self.steps += moving
        is_open = (gap > self.aim(self.least, self.most)) & (gap < np.inf)
        self.active = self.active & is_open & (self.steps < self.max_steps)
        if self._report:
            widest = np.max(gap / criterion.unit, initial=0, where=moving)
            self._report(int(self.steps.max()), float(widest))
