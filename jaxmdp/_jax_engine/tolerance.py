"""The gap at which a solve stops."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmdp._iteration.bellman import Bellman

# By the size of the floating type: the share of the gain, and the floor's share of a reward.
DEFAULTS = {8: (1e-6, 1e-10), 4: (1e-4, 1e-5)}
_LOSS_CAP = {8: 1e4, 4: 1e3}


class Tolerance(NamedTuple):
    """The greater of `floor` and `share` of the gain's size."""

    share: Float[Array, ""]
    floor: Float[Array, ""]

    @classmethod
    def of(cls, bellman: Bellman, tol: Float[Array, ""] | None) -> "Tolerance":
        if tol is not None:
            return cls(jnp.zeros_like(tol), tol)
        dtype = bellman.rewards.dtype
        share, floor = DEFAULTS[dtype.itemsize]
        return cls(jnp.full((), share, dtype), floor * typical_reward(bellman))

    def at(self, lower: Float[Array, ""], upper: Float[Array, ""]) -> Float[Array, ""]:
        gain = jnp.maximum(lower, -upper)  # its size is at least this
        return jnp.maximum(self.share * jnp.where(jnp.isfinite(gain), gain, 0), self.floor)

    def is_met(self, lower: Float[Array, ""], upper: Float[Array, ""]) -> Array:
        return upper - lower <= self.at(lower, upper)


def midpoint(lower: Array, upper: Array) -> Array:
    return lower / 2 + upper / 2


def typical_reward(bellman: Bellman) -> Float[Array, ""]:
    """The median size of the states' best rewards, zeros left out, rounded down to a power of two.

    A penalty on an action that can be avoided never counts. States with nothing but penalties
    could still be most of the nonzero ones, so there is a cap that no penalty can raise: a multiple
    of the largest positive reward or, if there is none, of the smallest loss.
    """
    best = bellman.max_over_actions(bellman.rewards)
    info, kind = jnp.finfo(best.dtype), f"int{8 * best.dtype.itemsize}"
    exponents = (lax.bitcast_convert_type(jnp.abs(best), kind) >> info.nmant).astype(jnp.int32)
    count = (exponents > 0).sum(dtype=jnp.int32)

    def try_bit(k: Array, median: Array) -> Array:  # a bisection, as XLA sorts slowly
        trial = median | (jnp.int32(1 << (info.nexp - 1)) >> k)
        return jnp.where((exponents >= trial).sum(dtype=jnp.int32) > count // 2, trial, median)

    median = lax.fori_loop(jnp.int32(0), jnp.int32(info.nexp), try_bit, jnp.int32(0))
    typical = lax.bitcast_convert_type(median.astype(kind) << info.nmant, best.dtype)
    least_loss = -bellman.max_over_actions(
        jnp.where(bellman.rewards < 0, bellman.rewards, -jnp.inf)
    ).max()
    cap = jnp.where(best.max() > 0, 16 * best.max(), _LOSS_CAP[best.dtype.itemsize] * least_loss)
    # With all best rewards zero the gain is zero, and zero values prove it.
    return jnp.where(count > 0, jnp.minimum(typical, cap), jnp.sqrt(info.tiny))
