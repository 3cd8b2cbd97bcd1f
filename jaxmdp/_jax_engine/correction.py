"""The problem that a round of the search solves: to find a correction x to the proved vector v.

It is the model with the advantages r + P v - v for its rewards. The proof has found those to full
accuracy, and x is small beside v. So plain backups of x are accurate enough, where those of v + x
would not be. This is iterative refinement.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmdp._iteration.shaping import SETTLED
from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.reductions import maxima
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.best_so_far import Iterate
from jaxmdp._jax_engine.precision import precision
from jaxmdp._proof.tolerance import Tolerance, midpoint

Scalar = Float[Array, ""]


class Reading(NamedTuple):
    gap: Scalar
    aim: Scalar
    noise: Scalar  # a gap that is lost in the rounding of a plain backup, or in that of v + x


class Goal(NamedTuple):
    """The correction is to make the residual, less `base` and plus `error`, constant."""

    base: Vector
    error: Vector
    gain: Scalar  # about what the model's residual will then be
    gap: Scalar  # of what is to be made constant, at x = 0
    margin: Scalar  # of the tolerance, so much is not left for that gap
    rounding: Scalar  # the most by which storing v + x shows in the residual
    tolerance: Tolerance

    @classmethod
    def for_both_bounds(cls, start: Iterate, tolerance: Tolerance) -> "Goal":
        gain, zeros = midpoint(start.lower, start.upper), jnp.zeros_like(start.v)
        return cls(gain + zeros, zeros, gain, start.gap, start.margin, start.rounding, tolerance)

    @classmethod
    def for_one_bound(cls, start: Iterate, error: Vector, tol: Scalar) -> "Goal":
        """`tol` is for the final bounds."""
        zero, tolerance = jnp.zeros_like(tol), Tolerance.absolute(SETTLED / 2 * tol)
        return cls(start.residual, error, zero, jnp.ptp(error), zero, zero, tolerance)


class Correction(NamedTuple):
    bellman: Bellman  # its residual at x is what the goal makes of the model's at v + x
    v: Vector
    goal: Goal
    steps: Int[Array, ""]  # so far. Each round must add one.
    max_steps: Int[Array, ""]

    @classmethod
    def of(
        cls,
        bellman: Bellman,
        v: Vector,
        advantages: Float[Array, "*pairs"],
        goal: Goal,
        steps: Int[Array, ""],
        max_steps: Int[Array, ""],
    ) -> "Correction":
        base, error = map(bellman.table.broadcast_to_pairs, (goal.base, goal.error))
        return cls(bellman.with_reward_rates(advantages - base + error), v, goal, steps, max_steps)

    def aim(self, x: Vector, least: Scalar, most: Scalar) -> Scalar:
        """The gap that should meet the tolerance, if the residual at x has these extremes."""
        goal, criterion = self.goal, self.bellman.criterion
        aim = criterion.aim(goal.tolerance, self.v + x, goal.gain + least, goal.gain + most)
        return precision(x.dtype).fraction_for_gap * (aim - goal.margin)

    def measured(
        self, x: Vector, residual: Vector, *others: Vector
    ) -> tuple[Reading, list[Scalar]]:
        """What the residual at x says, and the largest entries of any `others`."""
        most, minus_least, size, *largest = maxima(residual, -residual, jnp.abs(x), *others)
        aim = self.aim(x, -minus_least, most)
        noise = self.bellman.rounding(4 * size + self.goal.gap * self.bellman.shortest)
        return Reading(most + minus_least, aim, noise + self.goal.rounding / 16), largest
