"""The parts of a model that are solved side by side, each for a gain of its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmdp._jax.arrays import take


class Components(NamedTuple):
    """Closed sets of states, each named by one of its states. None: the model is one whole."""

    leaders: Int[Array, " S"] | None = None

    def mean(self, x: Float[Array, " S"]) -> Float[Array, "#S"]:
        """For each state, the mean of `x` over its component."""
        if self.leaders is None:
            return x.mean(keepdims=True)
        sums, sizes = (jnp.zeros_like(x).at[self.leaders].add(y) for y in (x, 1))
        return take(sums, self.leaders) / take(sizes, self.leaders)

    def leader_of(self, size: int) -> Int[Array, " S"]:
        return jnp.zeros(size, jnp.int32) if self.leaders is None else self.leaders

    def pinned(self, v: Float[Array, " S"]) -> Float[Array, " S"]:
        """`v` made zero in the leaders."""
        return v - (v[0] if self.leaders is None else take(v, self.leaders))

    def levelled(self, x: Float[Array, " S"], residual: Float[Array, " S"]) -> Float[Array, " S"]:
        """`x` without the components' own gains, so that one gap measures them all."""
        return x if self.leaders is None else x - take(residual, self.leaders)
