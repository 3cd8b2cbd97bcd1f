"""The tolerance of a solve, from the model's rewards if none is given."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmdp._jax.arrays import bits_of
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._proof.tolerance import Tolerance, typical_reward


def tolerance_of(bellman: Bellman, tol: Float[Array, ""] | None) -> Tolerance:
    return Tolerance.default(_typical_reward(bellman)) if tol is None else Tolerance.absolute(tol)


def _typical_reward(bellman: Bellman) -> Float[Array, ""]:
    rewards = rates = bellman.rewards
    if bellman.durations is not None:
        rates = rewards / bellman.durations
        rewards /= jnp.where(bellman.exists, bellman.durations, 0).max()
    median = _median_size(bellman.max_over_actions(rates))
    smallest_loss = -bellman.max_over_actions(jnp.where(rewards < 0, rewards, -jnp.inf)).max()
    largest = bellman.max_over_actions(rewards).max()
    error: Float[Array, ""] | float = 0.0
    if bellman.reward_error is not None:
        error = jnp.where(rewards == 0, bellman.reward_error, 0).max() / bellman.shortest
    return typical_reward(median, largest, smallest_loss, bellman.temperature, error)


def _median_size(x: Float[Array, " S"]) -> Float[Array, ""]:
    """Zeros left out, and rounded down to a power of two. A bisection, as XLA sorts slowly."""
    info, kind = jnp.finfo(x.dtype), f"int{8 * x.dtype.itemsize}"
    exponents = (bits_of(jnp.abs(x)) >> info.nmant).astype(jnp.int32)
    count = (exponents > 0).sum(dtype=jnp.int32)

    def try_bit(k: Array, median: Array) -> Array:
        trial = median | (jnp.int32(1 << (info.nexp - 1)) >> k)
        return jnp.where((exponents >= trial).sum(dtype=jnp.int32) > count // 2, trial, median)

    median = lax.fori_loop(jnp.int32(0), jnp.int32(info.nexp), try_bit, jnp.int32(0))
    return lax.bitcast_convert_type(median.astype(kind) << info.nmant, x.dtype)
