"""What the proof of a vector found, and the best bounds and vectors of a search so far."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._answers import Bound
from jaxmdp._criteria.base import Criterion
from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import choose
from jaxmdp._jax.reductions import maxima
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.bounds import Bounds, gain_bounds
from jaxmdp._proof.tolerance import Tolerance

Scalar = Float[Array, ""]


class Iterate(NamedTuple):
    """A vector with its proof. Beyond the limit on magnitudes, the gap and margin are infinite."""

    v: Vector
    residual: Vector
    lower: Scalar
    upper: Scalar
    gap: Scalar  # of the residual as computed
    margin: Scalar  # what the proof adds to the gap
    rounding: Scalar  # the most by which rounding v once shows in the residual

    @classmethod
    def of(cls, bellman: Bellman, v: Vector, bounds: Bounds) -> "Iterate":
        lower, upper = gain_bounds(bellman, v, bounds)
        finite = jnp.isfinite(upper - lower)
        most, minus_least, size = maxima(bounds.residual, -bounds.residual, jnp.abs(v))
        gap = jnp.where(finite, most + minus_least, jnp.inf)
        margin = jnp.where(finite, upper - lower - gap, jnp.inf)
        rounding = bellman.rounding(size)
        return cls(v, bounds.residual, lower, upper, gap, margin, rounding)

    @property
    def width(self) -> Scalar:
        return self.upper - self.lower


class BestSoFar(NamedTuple):
    """Policy steps do not improve monotonically, so each of these is tracked separately."""

    values: Vector  # whose own bounds are the closest
    width: Scalar  # of those bounds
    below: Bound
    policy: tuple[Int[Array, " S"], Float[Array, "..."] | None]  # greedy at the vector `below`
    above: Bound

    @classmethod
    def begin(cls, bellman: Bellman, v: Vector) -> "BestSoFar":
        unknown, criterion = jnp.full((), jnp.inf, v.dtype), bellman.criterion
        soft = bellman.temperature is not None
        probabilities = jnp.zeros(bellman.mdp._pair_shape, v.dtype) if soft else None
        policy = jnp.zeros(len(v), jnp.int32), probabilities
        return cls(
            v, unknown, criterion.bound(v, -unknown, -1), policy, criterion.bound(v, unknown, 1)
        )

    def including(
        self, criterion: Criterion, tolerance: Tolerance, iterate: Iterate, bounds: Bounds
    ) -> tuple["BestSoFar", Bool[Array, ""]]:
        """Also whether this vector meets the tolerance by itself. Then it gives all, so that
        `certify` confirms it."""
        below = criterion.bound(iterate.v, iterate.lower, -1)
        above = criterion.bound(iterate.v, iterate.upper, 1)
        _, met = criterion.judge(tolerance, below.final, above.final)
        is_closer = met | (iterate.width <= self.width)
        is_higher = met | criterion.is_tighter(tolerance, below.final, self.below.final, -1)
        is_lower = met | criterion.is_tighter(tolerance, above.final, self.above.final, 1)
        policy = bounds.policy, bounds.probabilities
        best = BestSoFar(
            *choose(is_closer, (iterate.v, iterate.width), (self.values, self.width)),
            *choose(is_higher, (below, policy), (self.below, self.policy)),
            choose(is_lower, above, self.above),
        )
        return best, met
