"""One sweep with its rounding margin: bounds on the gain that hold whatever the vector.

The margins are derived in docs/method.md. There are two. The coarse one costs nothing beyond the
plain backup. The sharp one takes a second pass over the rows, and is used where rounding matters.
The coarse one is so wide that the sharp bounds always lie within the coarse bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._iteration.bellman import Bellman
from jaxmdp._jax.control_flow import cond_if_any
from jaxmdp._jax.reductions import tree_depth, tree_sum
from jaxmdp._models.tables.base import divide_by_sum


class Bounds(NamedTuple):
    """`low <= T_policy v - v` and `T v - v <= high` in every state, in exact arithmetic."""

    residual: Float[Array, " S"]
    low: Float[Array, " S"]
    high: Float[Array, " S"]
    policy: Int[Array, " S"]
    probabilities: Float[Array, "..."] | None  # in the user's arrangement


def unit_roundoff(dtype: jnp.dtype) -> float:
    """Half of eps, and a sixteenth more to cover the products of rounding errors."""
    return float(jnp.finfo(dtype).eps) * 17 / 32


def _underflow(bellman: Bellman, size: Float[Array, ""]) -> Float[Array, ""]:
    """What is lost where numbers below the smallest normal one become zero, or are raised to it."""
    return (1 + size) * (16 * (bellman.table.width + 2) * float(jnp.finfo(size.dtype).tiny))


def _softening_error(bellman: Bellman, dtype: jnp.dtype) -> Float[Array, " S"]:
    """The rounding of t log sum exp(. / t), apart from that of its last addition."""
    assert bellman.temperature is not None
    count = bellman.sum_over_actions(bellman.exists.astype(dtype))
    roundings = jnp.where(count > 1, 2 * count + 32 + 24 * jnp.log(count), 0)
    return unit_roundoff(dtype) * roundings * bellman.temperature


def _drift_and_size(p: Array, there: Array, here: Array, axis: int) -> tuple[Array, Array]:
    terms, sums = p * (there - here), tree_sum(p, axis)
    drift, size = tree_sum(terms, axis), tree_sum(jnp.abs(terms), axis)
    return divide_by_sum(drift, sums), divide_by_sum(size, sums)


def pair_margin(
    bellman: Bellman, v: Float[Array, " S"], size: Float[Array, "*pairs"]
) -> Float[Array, "*pairs"]:
    """The most by which r + sum p (v_j - v_i) is off, where `size` is sum p |v_j - v_i|."""
    u = unit_roundoff(v.dtype)
    margin = u * (2 * tree_depth(bellman.table.width) + 12) * size
    margin += 4 * u * jnp.abs(bellman.rewards) + _underflow(bellman, jnp.abs(v).max())
    if bellman.reward_error is not None:
        margin += bellman.reward_error
    return jnp.where(bellman.exists, margin, 0)


def sharp_bounds(bellman: Bellman, v: Float[Array, " S"]) -> Bounds:
    """Bounds from differences of v, whose margin is small even where v is large."""
    drift, size = bellman.table.map_rows(_drift_and_size, v)
    q = jnp.where(bellman.exists, bellman.rewards + drift, -jnp.inf)
    margin = pair_margin(bellman, v, size)
    residual, high, policy = bellman.maximum(q), bellman.maximum(q + margin), bellman.greedy(q)
    if bellman.temperature is None:
        low = bellman.max_over_actions(jnp.where(bellman.one_hot(policy), q - margin, -jnp.inf))
        return Bounds(residual, low, high, policy, None)
    weights = bellman.softmax(q)
    error, u = _softening_error(bellman, v.dtype), unit_roundoff(v.dtype)
    low = residual - (
        2 * bellman.sum_over_actions(weights * margin) + error + 3 * u * jnp.abs(residual)
    )
    high += error + 3 * u * jnp.abs(high)
    return Bounds(residual, low, high, policy, bellman.mdp._to_user(weights))


def coarse_margin(
    bellman: Bellman, v: Float[Array, " S"], residual_size: Float[Array, ""]
) -> Float[Array, ""]:
    """A margin for the plain backup, in which no residual exceeds `residual_size`."""
    width, u, size = bellman.table.width, unit_roundoff(v.dtype), jnp.abs(v).max()
    if width * u > 0.01:  # errors of second order are no longer small
        return jnp.full((), jnp.inf, v.dtype)
    margin = u * (3 * width + 16 * tree_depth(width) + 160) * size + 32 * u * residual_size
    margin += 5 * _underflow(bellman, size)
    if bellman.temperature is not None:
        margin += 5 * _softening_error(bellman, v.dtype).max()
    if bellman.reward_error is not None:
        margin += 5 * jnp.where(bellman.exists, bellman.reward_error, 0).max()
    return margin


def cheapest_bounds(
    bellman: Bellman,
    v: Float[Array, " S"],
    rounding_matters: Callable[[Float[Array, " S"], Float[Array, ""]], Bool[Array, ""]],
) -> Bounds:
    """The coarse bounds, or the sharp ones if `rounding_matters(residual, coarse margin)`."""
    q, _, residual = bellman(v)
    margin = coarse_margin(bellman, v, jnp.abs(residual).max())
    soft = None if bellman.temperature is None else bellman.mdp._to_user(bellman.softmax(q))
    coarse = Bounds(residual, residual - margin, residual + margin, bellman.greedy(q), soft)
    return cond_if_any(rounding_matters(residual, margin), lambda: sharp_bounds(bellman, v), coarse)


def extremes(low: Float[Array, " S"], high: Float[Array, " S"]) -> tuple[Array, Array]:
    """The bounds on the gain. After an overflow they are infinite, which is still true."""
    lower, upper = low.min(), high.max()
    sound = jnp.isfinite(low).all() & jnp.isfinite(high).all()
    return jnp.where(sound, lower, -jnp.inf), jnp.where(sound, upper, jnp.inf)
