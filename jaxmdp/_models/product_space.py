"""Numbers for states that have several components."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import with_implicit_promotion
from jaxmdp._models.inputs import count

_MAX_SIZE = 2**31 - 1  # states are numbered in int32


@dataclass(frozen=True, init=False)
class ProductSpace:
    """Numbers the tuples with `0 <= x[k] < shape[k]` from 0, the last component running fastest.

    A number is a flat index, so `values.reshape(space.shape)` has one axis for each component.
    Both methods take scalars or arrays, traced ones too.
    """

    shape: tuple[int, ...]

    def __init__(self, shape: Sequence[int]) -> None:
        sizes = tuple(count(f"shape[{k}]", size) for k, size in enumerate(shape))
        object.__setattr__(self, "shape", sizes)
        if self.size > _MAX_SIZE:
            raise ModelError(f"shape {sizes} has more than {_MAX_SIZE:,} states; make it smaller")

    @property
    def size(self) -> int:
        """The number of states."""
        return math.prod(self.shape)

    @with_implicit_promotion
    def encode(self, components: Sequence[ArrayLike]) -> Int[Array, "..."]:
        """The number of a tuple, or -1 if a component is out of range.

        A `FunctionMDP` reports -1 as a fault, so a slip never lands in some other state.
        """
        if len(components) != len(self.shape):
            raise ModelError(f"a state has {len(self.shape)} components, not {len(components)}")
        state, inside = jnp.int32(0), jnp.bool_(True)
        for component, size in zip(map(jnp.asarray, components), self.shape, strict=True):
            state = state * size + component
            inside &= (component >= 0) & (component < size)
        return jnp.where(inside, state, -1)

    def decode(self, state: ArrayLike) -> tuple[Int[Array, "..."], ...]:
        """The components of a state from 0 to `size - 1`."""
        return tuple(jnp.unravel_index(state, self.shape))
