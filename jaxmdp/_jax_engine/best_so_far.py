"""What the proof of a vector found, and the best bounds and vectors of a search so far."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import choose
from jaxmdp._jax.reductions import maxima
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.bounds import Bounds, gain_bounds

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


class CertifiedPolicy(NamedTuple):
    """A policy, with the vector at which it is greedy and that vector's bounds."""

    policy: Int[Array, " S"]
    probabilities: Float[Array, "..."] | None
    values: Vector
    lower: Scalar
    upper: Scalar


class BestSoFar(NamedTuple):
    """Policy steps do not improve monotonically, so each of these is tracked separately."""

    values: Vector  # whose own bounds are the closest
    width: Scalar  # of those bounds
    certified: CertifiedPolicy  # with the greatest lower bound
    upper_values: Vector
    upper: Scalar  # the least upper bound

    @classmethod
    def begin(cls, bellman: Bellman, v: Vector) -> "BestSoFar":
        unknown = jnp.full((), jnp.inf, v.dtype)
        soft = bellman.temperature is not None
        probabilities = jnp.zeros(bellman.mdp._pair_shape, v.dtype) if soft else None
        policy = CertifiedPolicy(jnp.zeros(len(v), jnp.int32), probabilities, v, -unknown, unknown)
        return cls(v, unknown, policy, v, unknown)

    def including(
        self, iterate: Iterate, bounds: Bounds, met: Bool[Array, ""], *, combine: bool
    ) -> "BestSoFar":
        """A vector that has `met` the tolerance gives all, so that `certify` confirms it.

        Unless the bounds of two vectors `combine`, both are those of the closest.
        """
        v, lower, upper = iterate.v, iterate.lower, iterate.upper
        closer = higher = tighter = met | (iterate.width <= self.width)
        if combine:
            higher = met | (lower >= self.certified.lower)
            tighter = met | (upper <= self.upper)
        certified = CertifiedPolicy(bounds.policy, bounds.probabilities, v, lower, upper)
        return BestSoFar(
            *choose(closer, (v, iterate.width), (self.values, self.width)),
            choose(higher, certified, self.certified),
            *choose(tighter, (v, upper), (self.upper_values, self.upper)),
        )
