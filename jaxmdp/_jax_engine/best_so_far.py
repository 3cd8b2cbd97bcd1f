"""The best bounds and vectors of a solve so far, and the sweep that certifies a new vector."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._answers import SearchResult
from jaxmdp._criteria.base import Criterion
from jaxmdp._jax.control_flow import choose
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.bounds import Bounds, cheapest_bounds, gain_bounds
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance

RUNNING = -1  # a status that users never see


class Iterate(NamedTuple):
    """A vector and what its sweep found."""

    v: Float[Array, " S"]
    residual: Float[Array, " S"]
    gap: Float[Array, ""]  # of the residual as computed
    margin: Float[Array, ""]  # what rounding adds to the gap
    shortest: Float[Array, ""] | None  # of the model's durations

    def per_unit_time(self, x: Float[Array, ""]) -> Float[Array, ""]:
        """The most by which a change of this size in v shows in the residual."""
        return x if self.shortest is None else x / self.shortest


class CertifiedPolicy(NamedTuple):
    """A policy with the bounds of the sweep at which it was greedy."""

    policy: Int[Array, " S"]
    probabilities: Float[Array, "..."] | None
    lower: Float[Array, ""]
    upper: Float[Array, ""]


class BestSoFar(NamedTuple):
    """Policy steps do not improve monotonically, so each of these is tracked separately."""

    iterate: Iterate  # with the least gap
    certified: CertifiedPolicy  # with the greatest lower bound
    upper: Float[Array, ""]  # the least upper bound
    lower_values: Float[Array, " S"]  # the vector that proves the greatest lower bound
    upper_values: Float[Array, " S"]
    tolerance: Tolerance
    steps: Int[Array, ""]
    status: Int[Array, ""]
    slow: Bool[Array, ""]  # whether plain sweeps were not enough

    def including(
        self, iterate: Iterate, certified: CertifiedPolicy, criterion: Criterion
    ) -> "BestSoFar":
        lower, upper = certified.lower, certified.upper
        tolerance = criterion.raised_tolerance(self.tolerance, iterate.v, lower, upper)
        # The search ends when one vector's own bounds meet the tolerance, so `certify` confirms it.
        met = tolerance.is_met(lower, upper)
        closer = iterate.gap + iterate.margin <= self.iterate.gap + self.iterate.margin
        higher, tighter = lower >= self.certified.lower, upper <= self.upper
        if not criterion.bounds_combine:
            higher = tighter = closer
        return BestSoFar(
            choose(met | closer, iterate, self.iterate),
            choose(met | higher, certified, self.certified),
            jnp.where(met | tighter, upper, self.upper),
            jnp.where(met | higher, iterate.v, self.lower_values),
            jnp.where(met | tighter, iterate.v, self.upper_values),
            tolerance,
            self.steps + 1,
            jnp.where(met, int(Status.CONVERGED), self.status),
            jnp.array(True),
        )

    def stopped(self, condition: Bool[Array, ""], status: Status) -> "BestSoFar":
        stop = condition & (self.status == RUNNING)
        return self._replace(status=jnp.where(stop, int(status), self.status))

    def result(self) -> SearchResult:
        policy, probabilities, lower, _ = self.certified
        vectors = self.iterate.v, self.lower_values, self.upper_values
        progress = self.tolerance, self.status, self.steps
        return SearchResult(
            lower, self.upper, *progress, policy, probabilities, *vectors, self.slow
        )


def sweep(
    bellman: Bellman, tolerance: Tolerance, v: Float[Array, " S"]
) -> tuple[Iterate, CertifiedPolicy, Bounds]:
    def rounding_matters(residual: Float[Array, " S"], margin: Float[Array, ""]) -> Array:
        least, most = residual.min(), residual.max()
        tol = tolerance.at(least, most)
        # The final bounds must be within a millionth of `tol` of those that `certify` gives.
        return ~(16 * margin <= most - least) & ~(margin <= 1e-6 * tol) | (
            (most - least <= tol) & (margin > 1e-6 * tol)
        )

    bounds = cheapest_bounds(bellman, v, rounding_matters)
    residual = bounds.residual
    lower, upper = gain_bounds(bellman, v, bounds)
    finite = jnp.isfinite(upper - lower)
    gap = jnp.where(finite, residual.max() - residual.min(), jnp.inf)
    margin = jnp.where(finite, upper - lower - gap, jnp.inf)
    iterate = Iterate(v, residual, gap, margin, bellman.shortest)
    return iterate, CertifiedPolicy(bounds.policy, bounds.probabilities, lower, upper), bounds
