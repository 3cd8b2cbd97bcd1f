"""Transitions that move at most one state up or down."""

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from jaxmdp.examples._parameters import ROUNDING


def walk(
    num_states: int, up: Float[Array, "... #S #A"], down: Float[Array, "... #S #A"]
) -> Float[Array, "... S A S"]:
    """Move up or down with the given chances, or else stay. A move past either end stays too."""
    state = jnp.arange(num_states)[:, None]
    up = jnp.where(state < num_states - 1, up, 0)[..., None]
    down = jnp.where(state > 0, down, 0)[..., None]
    stay = 1 - up - down
    # Rounding may leave a chance that is meant to be 0 just below it. The derivative is kept.
    stay -= stop_gradient(jnp.clip(stay, -2 * ROUNDING, 0))
    offset = jnp.arange(num_states) - state[..., None]
    return up * (offset == 1) + stay * (offset == 0) + down * (offset == -1)
