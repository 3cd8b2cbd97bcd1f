"""The problem that a round of the search solves: to find a correction x to the proved vector v.

It is the model with the advantages r + P v - v for its rewards. The proof has found those to full
accuracy, and x is small beside v. So plain backups of x are accurate enough, where those of v + x
would not be. This is iterative refinement.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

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


class Correction(NamedTuple):
    bellman: Bellman  # its residual at x is the model's at v + x, less `gain`
    start: Iterate
    gain: Scalar
    tolerance: Tolerance
    steps: Int[Array, ""]  # so far. Each round must add one.
    max_steps: Int[Array, ""]

    @classmethod
    def of(
        cls,
        bellman: Bellman,
        start: Iterate,
        advantages: Float[Array, "*pairs"],
        tolerance: Tolerance,
        steps: Int[Array, ""],
        max_steps: Int[Array, ""],
    ) -> "Correction":
        gain = midpoint(start.lower, start.upper)
        shaped = bellman.with_reward_rates(advantages - gain)
        return cls(shaped, start, gain, tolerance, steps, max_steps)

    def aim(self, x: Vector, least: Scalar, most: Scalar) -> Scalar:
        """The gap that should meet the tolerance, if the residual at x has these extremes."""
        v, lower, upper = self.start.v + x, self.gain + least, self.gain + most
        tol = self.bellman.criterion.raised_tolerance(self.tolerance, v, lower, upper)
        return precision(v.dtype).fraction_for_gap * (tol.at(lower, upper) - self.start.margin)

    def measured(
        self, x: Vector, residual: Vector, *others: Vector
    ) -> tuple[Reading, list[Scalar]]:
        """What the residual at x says, and the largest entries of any `others`."""
        most, minus_least, size, *largest = maxima(residual, -residual, jnp.abs(x), *others)
        aim = self.aim(x, -minus_least, most)
        noise = self.bellman.rounding(4 * size + self.start.gap * self.bellman.shortest)
        return Reading(most + minus_least, aim, noise + self.start.rounding / 16), largest
