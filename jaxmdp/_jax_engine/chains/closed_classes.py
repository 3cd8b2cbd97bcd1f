"""The closed classes of a Markov chain, found by propagating labels along its edges."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped

from jaxmdp._jax.arrays import Vector, take
from jaxmdp._jax_engine.chains.chain import Chain

_SEARCH_ROUNDS = 1024


def _fixed_point(
    spread: Callable[[Array], Array], x: Shaped[Array, " S"], most_rounds: int | None = None
) -> tuple[Shaped[Array, " S"], Bool[Array, ""]]:
    """Propagate labels to a fixed point, and say if it was reached. That takes S rounds at most."""

    def one_round(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        new = spread(carry[0])
        return new, (new != carry[0]).any(), carry[2] + 1

    first = x, x.min() < x.max(), jnp.int32(0)
    x, moving, _ = lax.while_loop(
        lambda c: c[1] & (c[2] <= (most_rounds or len(x))), one_round, first
    )
    return x, ~moving


class ClosedClasses(NamedTuple):
    """Each class has a root. A state is settled if only one class can be reached from it."""

    root: Int[Array, " S"]  # of a settled state's class
    settled: Bool[Array, " S"]
    is_root: Bool[Array, " S"]

    @classmethod
    def of(cls, chain: Chain) -> "ClosedClasses":
        def spread_and_jump(highest: Array) -> Array:
            highest = chain.highest_next(highest)
            return take(highest, highest)

        states = jnp.arange(chain.num_states, dtype=jnp.int32)
        if chain.criterion.restarts:
            return cls(jnp.zeros_like(states), states >= 0, states == 0)
        labels = lax.optimization_barrier(states)  # or XLA reduces them while compiling, slowly
        root, _ = _fixed_point(spread_and_jump, labels)  # the highest state within reach
        settled = root == -_fixed_point(chain.highest_next, -root)[0]
        return cls(root, settled, settled & (root == states))

    @property
    def are_several(self) -> Bool[Array, ""]:
        return self.is_root.sum() > 1

    def recurrent(self, chain: Chain) -> tuple[Bool[Array, " S"], Bool[Array, ""]]:
        """The recurrent states within some steps of a root, and whether those are all of them."""
        move = chain.left_product()
        large = jnp.finfo(chain.dtype).max / 16  # so that no rare move underflows

        def spread(reached: Array) -> Array:
            return reached | (move(reached.astype(chain.dtype) * large) > 0)

        return _fixed_point(spread, self.is_root, _SEARCH_ROUNDS)

    def from_roots(self, x: Vector) -> Vector:
        """For each settled state, the number of its root."""
        return jnp.where(self.settled, take(x, self.root), 0)

    def to_roots(self, x: Vector) -> Vector:
        """For each root, the sum over its settled states."""
        return jnp.zeros_like(x).at[self.root].add(jnp.where(self.settled, x, 0))
