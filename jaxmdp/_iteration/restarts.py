"""Equation (2) with b = 1, restarted from its own iterate.

The plain iteration closes its gap like 1/n because it keeps pulling towards zero. Moving the
anchor to the current iterate whenever the gap has fallen enough makes it converge geometrically,
and it stays indifferent to periods.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmdp._iteration.bellman import step

_SUFFICIENT = 0.2  # restart when the gap is this share of the epoch's first
_NECESSARY = 0.8  # or this share, and rising
_LONG_EPOCH = 0.36  # or when the epoch is this share of all steps


def is_time_to_restart(gap: Any, first_gap: Any, last_gap: Any, length: Any, total: Any) -> Any:
    """For JAX's scalars or Python's. The steps of this epoch and of all are floating numbers."""
    return (
        (gap <= _SUFFICIENT * first_gap)
        | ((gap <= _NECESSARY * first_gap) & (gap > last_gap))
        | (length >= _LONG_EPOCH * total)
    )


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
