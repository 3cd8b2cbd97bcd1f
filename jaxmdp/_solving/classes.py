"""The closed classes of a Markov chain, found by spreading labels along its moves."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxmdp._arrays import Vector, take
from jaxmdp._solving.chain import Chain


def _fixed_point(spread: Callable[[Array], Array], x: Int[Array, " S"]) -> Int[Array, " S"]:
    """Spread labels until they stay. They only grow, so this takes at most S rounds."""

    def one_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        new = spread(carry[0])
        return new, (new != carry[0]).any()

    return lax.while_loop(lambda carry: carry[1], one_round, (x, x.min() < x.max()))[0]


class Classes(NamedTuple):
    """Each class has a root. A state is settled if only one class can be reached from it."""

    root: Int[Array, " S"]  # of a settled state's class
    settled: Bool[Array, " S"]
    is_root: Bool[Array, " S"]

    @classmethod
    def of(cls, chain: Chain) -> "Classes":
        def spread_and_jump(highest: Array) -> Array:
            highest = chain.highest_next(highest)
            return take(highest, highest)

        states = jnp.arange(chain.num_states, dtype=jnp.int32)
        root = _fixed_point(spread_and_jump, states)  # the highest state within reach
        settled = root == -_fixed_point(chain.highest_next, -root)
        return cls(root, settled, settled & (root == states))

    @property
    def are_several(self) -> Bool[Array, ""]:
        return self.is_root.sum() > 1

    def recurrent(self, chain: Chain) -> Bool[Array, " S"]:
        """The states of the classes themselves: those that a root can reach."""
        move = chain.streamlined(chain.dtype).move
        large = jnp.finfo(chain.dtype).max / 16  # so that no rare move underflows

        def spread(reached: Array) -> Array:
            return reached | (move(reached.astype(chain.dtype) * large) > 0)

        return _fixed_point(spread, self.is_root)

    def from_roots(self, x: Vector) -> Vector:
        """For each settled state, the number of its root."""
        return jnp.where(self.settled, take(x, self.root), 0)

    def to_roots(self, x: Vector) -> Vector:
        """For each root, the sum over its settled states."""
        return jnp.zeros_like(x).at[self.root].add(jnp.where(self.settled, x, 0))
