"""Pass many scalars as one vector.

Each array that enters or leaves a loop or a branch costs a kernel, to compile and to launch.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")
Arrays = list[Array]

_MOST_JOINED = 8  # XLA fuses no concatenation of more


class Packing(Generic[T]):
    """For pytrees like `example`: their scalars go into a few vectors, by type."""

    def __init__(self, example: T) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        self._types = [jax.typeof(leaf) for leaf in leaves]
        by_type: dict[np.dtype, list[int]] = {}
        for k, kind in enumerate(self._types):
            if kind.ndim == 0:
                stored = np.dtype(np.int32) if kind.dtype == bool else kind.dtype
                by_type.setdefault(stored, []).append(k)
        self._vectors = [
            (dtype, numbers[start : start + _MOST_JOINED])
            for dtype, numbers in by_type.items()
            for start in range(0, len(numbers), _MOST_JOINED)
        ]

    def pack(self, tree: T) -> Arrays:
        leaves = [*map(jnp.asarray, jax.tree.leaves(tree))]
        vectors = [
            jnp.stack([leaves[k].astype(dtype) for k in numbers])
            for dtype, numbers in self._vectors
        ]
        return vectors + [x for x in leaves if x.ndim]

    def unpack(self, packed: Arrays) -> T:
        arrays = iter(packed)
        scalars = {}
        for _, numbers in self._vectors:
            vector = next(arrays)
            for place, k in enumerate(numbers):
                scalars[k] = lax.index_in_dim(vector, place, -1, False).astype(self._types[k].dtype)
        leaves = [scalars[k] if k in scalars else next(arrays) for k in range(len(self._types))]
        return jax.tree.unflatten(self._structure, leaves)


def while_packed(go_on: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, which carries its scalars in a few vectors."""
    packing = Packing(first)
    last = lax.while_loop(
        lambda carry: go_on(packing.unpack(carry)),
        lambda carry: packing.pack(body(packing.unpack(carry))),
        packing.pack(first),
    )
    return packing.unpack(last)
