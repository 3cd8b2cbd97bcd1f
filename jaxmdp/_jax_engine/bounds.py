"""One sweep with its rounding margin: bounds on the gain that hold whatever the vector.

There are two margins. The coarse one costs nothing beyond the plain backup. The sharp one takes a
second pass over the rows, and is used where rounding matters.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.control_flow import cond_if_any
from jaxmdp._jax.platform import by_platform
from jaxmdp._jax.reductions import tree_sum
from jaxmdp._jax.rounding import operation_by_operation, rounded
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._models.tables.base import divide_by_sum
from jaxmdp._proof import margins, overflow


class Bounds(NamedTuple):
    """`low <= T_policy v - v` and `T v - v <= high` in every state, in exact arithmetic."""

    residual: Float[Array, " S"]
    low: Float[Array, " S"]
    high: Float[Array, " S"]
    policy: Int[Array, " S"]
    probabilities: Float[Array, "..."] | None  # in the user's arrangement


def _softening_error(bellman: Bellman, dtype: jnp.dtype) -> Float[Array, " S"]:
    count = bellman.sum_over_actions(bellman.exists.astype(dtype))
    return margins.softening_error(dtype, count, bellman.temperature)


def _drift_and_size(p: Array, there: Array, here: Array, axis: int) -> tuple[Array, Array]:
    terms, sums = rounded(p * (there - here)), tree_sum(p, axis)
    drift, size = tree_sum(terms, axis), tree_sum(jnp.abs(terms), axis)
    return divide_by_sum(drift, sums), divide_by_sum(size, sums)


def _pair_margin(
    bellman: Bellman, v: Float[Array, " S"], size: Float[Array, "*pairs"], rewards: Array
) -> Float[Array, "*pairs"]:
    width = bellman.table.width

    def formula(size: Array, rewards: Array, largest: Array) -> Array:
        margin = margins.sharp_margin(v.dtype, margins.tree_depth(width), size, rewards)
        if bellman.durations is not None:
            margin += margins.rate_error(v.dtype, size)
        return margin + margins.underflow(v.dtype, width, largest)

    # Unfused, like the terms, so that `solve` and `certify` agree to the last digit.
    margin = operation_by_operation(formula, size, rewards, jnp.abs(v).max())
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


def sharp_bounds(bellman: Bellman, v: Float[Array, " S"]) -> Bounds:
    """Bounds from differences of v, whose margin is small even where v is large."""
    bellman = bellman.at(v, with_errors=True)
    drift, size = bellman.table.map_rows(_drift_and_size, v)
    chex.assert_equal_shape([drift, size, bellman.rewards])  # broadcasting would mix up pairs
    here = bellman.table.broadcast_to_pairs(v)
    drift, size, rewards = bellman.criterion.sharp_terms(drift, size, bellman.rewards, here)
    q = jnp.where(bellman.exists, bellman.rewards + drift, -jnp.inf)
    margin = _pair_margin(bellman, v, size, rewards)
    below, above = q - margin, q + margin
    if bellman.durations is not None:
        times = bellman.durations, jnp.asarray(bellman.duration_errors, v.dtype)
        below, q, above = operation_by_operation(_per_unit_time, q, margin, *times)
    residual, high, policy = bellman.maximum(q), bellman.maximum(above), bellman.greedy(q)
    if bellman.temperature is None:
        low = bellman.max_over_actions(jnp.where(bellman.one_hot(policy), below, -jnp.inf))
        return Bounds(residual, low, high, policy, None)
    weights = bellman.softmax(q)
    mean_margin, error = (
        bellman.sum_over_actions(weights * margin),
        _softening_error(bellman, v.dtype),
    )
    low, high = margins.soft_bounds(v.dtype, residual, high, mean_margin, error)
    return Bounds(residual, low, high, policy, bellman.mdp._to_user(weights))


def coarse_margin(
    bellman: Bellman, v: Float[Array, " S"], residual_size: Float[Array, ""]
) -> Float[Array, ""]:
    """A margin for the plain backup, in which no residual exceeds `residual_size`."""
    others = jnp.zeros((), v.dtype)
    if bellman.temperature is not None:
        others += _softening_error(bellman, v.dtype).max()
    if bellman.reward_error is not None:
        others += jnp.where(bellman.exists, bellman.reward_error, 0).max()
    width, size = bellman.table.width, jnp.abs(v).max()
    if bellman.durations is None:
        return margins.coarse_margin(v.dtype, width, size, residual_size, others)
    margin = margins.coarse_margin(v.dtype, width, size, 0.0, others)
    times = bellman.shortest, jnp.max(jnp.asarray(bellman.duration_errors, v.dtype))
    largest = jnp.where(bellman.exists, jnp.abs(bellman.rewards), 0).max()
    return margins.coarse_margin_per_unit_time(v.dtype, margin, *times, residual_size, largest)


def cheapest_bounds(
    bellman: Bellman,
    v: Float[Array, " S"],
    rounding_matters: Callable[[Float[Array, " S"], Float[Array, ""]], Bool[Array, ""]],
) -> Bounds:
    """The coarse bounds, or the sharp ones if `rounding_matters(residual, coarse margin)`."""
    sharp = jax.jit(lambda: sharp_bounds(bellman, v))  # traced once

    def coarse_first() -> Bounds:
        q, _, residual = bellman(v)
        margin = coarse_margin(bellman, v, jnp.abs(residual).max())
        policy = bellman.greedy(q), bellman.probabilities(q)
        coarse = Bounds(residual, residual - margin, residual + margin, *policy)
        return cond_if_any(rounding_matters(residual, margin), sharp, coarse)

    if bellman.is_uncertain:  # the error of nature's choice has no coarse bound
        return sharp()
    # On an accelerator both cost one pass over the rows, and a branch would wait for the host.
    return by_platform(coarse_first, sharp)


def gain_bounds(bellman: Bellman, v: Float[Array, " S"], bounds: Bounds) -> tuple[Array, Array]:
    fine = overflow.is_within_limit(v.dtype, bellman.temperature, v, bounds.low, bounds.high)
    return overflow.gain_bounds(bounds.low, bounds.high, fine)
