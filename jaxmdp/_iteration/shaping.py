"""A vector for each bound, where rounding keeps the bounds of any one vector apart.

One vector gives the margin of its worst state to every state, and a discount multiplies that by
1 / (1 - discount). So the lower bound gets a vector of its own, which solves the model with each
state's reward lowered by a little more than that state's margin. For the upper bound the rewards
are raised. Then a margin counts only as often as its state is visited.

Both engines find these vectors by iterative refinement. Each round proves a vector, and corrects
it only for the states whose residual is off by more than their own slack. So the errors of small
values come into view once the large ones are as right as they can be. No bound depends on this
file: it only proposes vectors.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmdp._criteria.base import Criterion
from jaxmdp._proof.arrays import AnyArray, FloatType, namespace

Vector = Float[AnyArray, " S"]
Scalar = Float[AnyArray, ""]
Side = Int[AnyArray, ""] | int  # -1 for the lower bound, 1 for the upper one

SETTLED = 1 / 8  # of the gap that is aimed at: what an inexact solve may add to each bound
MOST_SETBACKS = 6  # for each bound: rounds that do not halve the distance
_SLACK = 1 / 4  # of a margin, which the actual rounding of a residual seldom comes near
_OFFSET_ROUNDINGS = 8  # by which an offset in v shows in each bound on a discounted value


class Shaping(NamedTuple):
    """What the proof of a vector says about the next one."""

    residual: Vector
    room: Vector  # by which each state's reward is lowered or raised
    slack: Vector  # within which a residual is left as it is
    leeway: Vector  # within which such a residual stays once the next vector is rounded
    # The state where the next vector is 0, so that it keeps most digits. Closed components that
    # have gains of their own each have one.
    origin: Int[AnyArray, "*S"]
    offset: Scalar  # what it costs a bound that this vector is not 0 there

    @classmethod
    def of(
        cls,
        criterion: Criterion,
        v: Vector,
        residual: Vector,
        margin: Vector,
        rounding: Vector | float,
        dtype: FloatType,
    ) -> "Shaping":
        """`rounding` is the most by which storing the next vector shows in each residual. The
        bounds are formed in `dtype`, which may have fewer digits than `v`."""
        slack = _SLACK * margin + rounding
        size = margin
        if criterion.restarts:  # add the size of each state's value, as a reward for each step
            size = margin + abs(criterion.ending * v + residual)
        origin = size.argmin()
        offset = _OFFSET_ROUNDINGS * np.finfo(dtype).eps * criterion.ending * abs(v[origin])
        offset += namespace(v).where(v == 0, 0, rounding)[origin]
        leeway = slack + rounding
        return cls(residual, margin + leeway, slack, leeway, origin, offset)

    @property
    def level(self) -> Scalar:
        """An estimate of the residual of the exact solution."""
        return self.residual[self.origin]

    def attainable(self, aim: Scalar) -> Scalar:
        """This span of the residual, or the least room if that is more: no gap is below it."""
        return namespace(self.room).maximum(aim, self.room.min())

    def _deviation(self, side: Side) -> Vector:
        """Of each state's shaped residual from that of the origin."""
        return (self.residual - self.level) + side * (self.room - self.room[self.origin])

    def distance(self, side: Side) -> Scalar:
        """The span of the shaped residual, beyond each state's leeway."""
        deviation = self._deviation(side)
        span = (deviation - self.leeway).max() - (deviation + self.leeway).min()
        return namespace(span).maximum(span, self.offset)

    def error(self, side: Side) -> Vector:
        """The residual that a correction should even out."""
        deviation = self._deviation(side)
        return namespace(deviation).where(abs(deviation) <= self.slack, 0, deviation)


def is_setback(distance: Scalar, last_distance: Scalar) -> Bool[AnyArray, ""]:
    return ~(distance < last_distance / 2)
