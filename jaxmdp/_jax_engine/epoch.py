"""The state of the restarted iteration. An epoch is the steps from one restart to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmdp._iteration.restarts import is_time_to_restart, step


class Epoch(NamedTuple):
    anchor: Float[Array, " S"]
    first_gap: Float[Array, ""]
    last_gap: Float[Array, ""]
    length: Int[Array, ""]
    total: Int[Array, ""]  # of all epochs

    @classmethod
    def begin(cls, v: Float[Array, " S"]) -> "Epoch":
        unknown = jnp.full((), jnp.inf, v.dtype)
        return cls(v, unknown, unknown, jnp.int32(0), jnp.int32(0))

    @property
    def alpha(self) -> Float[Array, ""]:
        length = self.length.astype(self.anchor.dtype)
        return length / (length + 1)

    def advance(
        self, v: Float[Array, " S"], backed_up: Float[Array, " S"], gap: Float[Array, ""]
    ) -> tuple["Epoch", Float[Array, " S"]]:
        """The next vector, given the last one, its backup and the gap found there."""
        counts = self.length.astype(v.dtype), self.total.astype(v.dtype)
        restart = is_time_to_restart(gap, self.first_gap, self.last_gap, *counts)
        epoch = Epoch(
            anchor=jnp.where(restart, v, self.anchor),
            first_gap=jnp.where(restart, gap, self.first_gap),
            last_gap=gap,
            length=jnp.where(restart, 0, self.length) + 1,
            total=self.total + 1,
        )
        return epoch, step(backed_up, epoch.alpha, epoch.anchor)
