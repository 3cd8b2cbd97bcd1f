"""One sweep with its rounding margin: bounds on the gain that hold whatever the vector."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.control_flow import batch_max, cond_if_any
from jaxmdp._jax.reductions import maxima
from jaxmdp._jax.rounding import operation_by_operation
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._proof import margins, overflow
from jaxmdp._proof.arrays import Pairs
from jaxmdp._proof.tolerance import Tolerance

_NEGLIGIBLE = 1e-6  # of the tolerance: a solve's bounds are that close to those of `certify`


class Bounds(NamedTuple):
    """`low <= T_policy v - v` and `T v - v <= high` in every state, in exact arithmetic."""

    residual: Float[Array, " S"]
    low: Float[Array, " S"]
    high: Float[Array, " S"]
    policy: Int[Array, " S"]
    probabilities: Float[Array, "..."] | None  # in the user's arrangement
    advantages: Pairs  # r + P v - v, per unit of time


def _softening_error(bellman: Bellman, dtype: jnp.dtype) -> Float[Array, " S"]:
    count = bellman.sum_over_actions(bellman.exists.astype(dtype))
    return margins.softening_error(dtype, count, bellman.temperature)


def _row_terms(
    bellman: Bellman, v: Float[Array, " S"], tolerance: Tolerance | None, wanted: Bool[Array, ""]
) -> tuple[Pairs, Pairs, Pairs | float]:
    """Each pair's drift and size, as in `margins`, and a further error of that drift.

    They come from differences of v, whose margin is small even where v is large. But a matrix
    product is up to ten times as quick, so it serves where its error cannot matter.
    """
    table, zeros = bellman.table, jnp.zeros_like(bellman.rewards)
    by_differences = partial(table.drift_and_size, v)
    if tolerance is None:
        drift, size = by_differences()
        return drift, size, 0.0
    largest = jnp.abs(v).max()
    is_needed = wanted & (largest != 0)  # most searches begin at zero
    if not (table.has_quick_product and v.dtype == jnp.float64):
        drift, size = lax.cond(batch_max(is_needed), by_differences, lambda: (zeros, zeros))
        return drift, size, 0.0
    error = partial(margins.coarse_margin, v.dtype, table.width, largest)

    def by_product() -> tuple[Pairs, Bool[Array, ""]]:
        residual = bellman(v).residual
        most, minus_least = maxima(residual, -residual)
        aim = bellman.criterion.aim(tolerance, v, -minus_least, most)
        deciding = error(2 * largest + bellman.shortest * jnp.maximum(most, minus_least))
        is_negligible = deciding <= _NEGLIGIBLE * aim * bellman.shortest
        return table.expect(v) - table.broadcast_to_pairs(v), is_negligible

    drift, is_coarse = cond_if_any(is_needed, by_product, (zeros, jnp.array(False)))
    drift, size = cond_if_any(is_needed & ~is_coarse, by_differences, (drift, zeros))
    return drift, size, jnp.where(is_coarse & bellman.exists, error(jnp.abs(bellman.rewards)), 0)


def can_prove_tails(bellman: Bellman) -> bool:
    """Nature's rows are those for v alone, and a plain backup of a long row has no margin."""
    return not bellman.is_uncertain and margins.has_coarse_margin(
        bellman.mdp.dtype, bellman.table.width
    )


def _tail_terms(
    bellman: Bellman, tail: Float[Array, " S"], here: Pairs, size: Pairs, depth: Pairs
) -> tuple[Pairs, Pairs, Pairs]:
    """Each pair's drift of the tail, and its error. Also the `depth` of its row without the zeros,
    whose addition is exact: that takes a pass over the rows, which only such a proof repays."""
    table = bellman.table
    drift = table.expect(tail) - table.broadcast_to_pairs(tail)
    error = margins.tail_error(tail.dtype, table.width, here, size)
    if table.has_long_rows:
        depth = jnp.minimum(depth, table.additions(tail))
    return drift, jnp.where(bellman.exists, error, 0), depth


def _pair_margin(
    bellman: Bellman, v: Float[Array, " S"], size: Pairs, rewards: Pairs, depth: Pairs
) -> Pairs:
    width = bellman.table.width

    def formula(size: Array, rewards: Array, largest: Array, depth: Array) -> Array:
        margin = margins.sharp_margin(v.dtype, depth, size, rewards)
        if bellman.durations is not None:
            margin += margins.rate_error(v.dtype, size)
        return margin + margins.underflow(v.dtype, width, largest)

    # Unfused, like the terms, so that `solve` and `certify` agree to the last digit.
    margin = operation_by_operation(formula, size, rewards, jnp.abs(v).max(), depth)
    if bellman.reward_error is not None:
        margin += bellman.reward_error
    return jnp.where(bellman.exists, margin, 0)


def _per_unit_time(
    q: Array, margin: Array, durations: Array, errors: Array | float
) -> tuple[Array, Array, Array]:
    below, above = (
        margins.per_unit_time(q.dtype, q + side * margin, durations, errors, side)
        for side in (-1, 1)
    )
    return below, q / durations, above


def sharp_bounds(
    bellman: Bellman,
    v: Float[Array, " S"],
    tolerance: Tolerance | None = None,
    wanted: Bool[Array, ""] | bool = True,
    tail: Float[Array, " S"] | None = None,
) -> Bounds:
    """For a `bellman` from `at(v, with_errors=True)`.

    With a `tolerance`, they may be wider by a negligible part of it, and hold only if `wanted`.
    With a `tail`, no entry of which exceeds one rounding of v's, they are those of the exact sum.
    """
    drift, size, drift_error = _row_terms(bellman, v, tolerance, jnp.asarray(wanted))
    chex.assert_equal_shape([drift, size, bellman.rewards])  # broadcasting would mix up pairs
    here = bellman.table.broadcast_to_pairs(v)
    table = bellman.table
    depth = jnp.full(drift.shape if table.has_long_rows else (), table.depth, v.dtype)
    if tail is not None:
        of_tail = partial(_tail_terms, bellman, tail, here, size, depth)
        without = jnp.zeros_like(drift), jnp.zeros_like(drift), depth
        tail_drift, tail_error, depth = cond_if_any(wanted & (tail != 0).any(), of_tail, without)
        drift, drift_error = drift + tail_drift, drift_error + tail_error
    sharp_terms: Callable[..., tuple[Pairs, Pairs, Pairs]] = bellman.criterion.sharp_terms
    if bellman.temperature is not None:
        # If XLA rounds q in two ways, and they differ by many temperatures, the odds overflow.
        sharp_terms = partial(operation_by_operation, sharp_terms)
    drift, size, rewards = sharp_terms(drift, size, bellman.rewards, here)
    q = jnp.where(bellman.exists, bellman.rewards + drift, -jnp.inf)
    margin = _pair_margin(bellman, v, size, rewards, depth) + drift_error
    below, above = q - margin, q + margin
    if bellman.durations is not None:
        times = bellman.durations, jnp.asarray(bellman.duration_errors, v.dtype)
        below, q, above = operation_by_operation(_per_unit_time, q, margin, *times)
    residual, high, policy = bellman.maximum(q), bellman.maximum(above), bellman.greedy(q)
    if bellman.temperature is None:
        low = bellman.max_over_actions(jnp.where(bellman.one_hot(policy), below, -jnp.inf))
        return Bounds(residual, low, high, policy, None, q)
    weights = bellman.softmax(q)
    mean_margin, error = (
        bellman.sum_over_actions(weights * margin),
        _softening_error(bellman, v.dtype),
    )
    low, high = margins.soft_bounds(v.dtype, residual, high, mean_margin, error)
    return Bounds(residual, low, high, policy, bellman.mdp._to_user(weights), q)


def gain_bounds(bellman: Bellman, v: Float[Array, " S"], bounds: Bounds) -> tuple[Array, Array]:
    is_beyond = ~overflow.are_within_limit(v.dtype, v, bounds.low, bounds.high)
    minus_lower, upper = maxima(
        *(jnp.where(is_beyond, jnp.inf, x) for x in (-bounds.low, bounds.high))
    )
    fine = overflow.is_within_limit(v.dtype, bellman.temperature, upper[None])
    return overflow.gain_bounds(-minus_lower[None], upper[None], fine)
