"""Laws of demand, and what demand leaves of a stock."""

import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jaxtyping import Array, Float


def poisson(mean: Float[Array, "*batch"], top: int) -> Float[Array, "*batch top+1"]:
    """The law of min(D, top) for a Poisson D."""
    mean = mean[..., None]
    below = stats.poisson.pmf(jnp.arange(top), mean)
    law = jnp.concatenate([below, special.gammainc(float(top), mean)], axis=-1)
    return law / law.sum(-1, keepdims=True)


def binomial(chance: Float[Array, "*batch"], trials: int, top: int) -> Float[Array, "*batch top+1"]:
    """The law of min(D, top) for a binomial D.

    Built one trial at a time: unlike the closed form, this has derivatives at chances of 0 and 1.
    """

    def add_trial(_: int, law: Float[Array, "*batch top+1"]) -> Float[Array, "*batch top+1"]:
        moved = (chance[..., None] * law).at[..., -1].set(0)
        return law - moved + jnp.roll(moved, 1, axis=-1)

    nothing = jnp.zeros((*chance.shape, top + 1), chance.dtype).at[..., 0].set(1)
    law = jax.lax.fori_loop(0, trials, add_trial, nothing)
    return law / law.sum(-1, keepdims=True)


def leftover(demand: Float[Array, "*batch level"]) -> Float[Array, "*batch level level"]:
    """Entry [y, j] is the probability that max(y - D, 0) = j."""
    level = jnp.arange(demand.shape[-1])
    sold = level[:, None] - level
    at_least = jax.lax.cumsum(demand, axis=demand.ndim - 1, reverse=True)
    return jnp.where(sold >= 0, demand[..., sold], 0).at[..., 0].set(at_least)
