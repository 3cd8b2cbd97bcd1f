"""The arguments of a batched computation: which of their axes are batch axes, and their members."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxmdp._batched import Batched

Leaves = Sequence[Array]


jax.tree_util.register_dataclass(Batched, data_fields=["value"], meta_fields=["core_ndim"])


def _is_batched(node: object) -> bool:
    return isinstance(node, Batched)


@dataclasses.dataclass(frozen=True)
class Operands:
    """The structure of some arguments: all but the arrays themselves."""

    structure: Any
    core_ndims: tuple[int | None, ...]  # per leaf; None where all members share it

    @classmethod
    def of(cls, *arguments: PyTree) -> tuple["Operands", list[Array]]:
        nodes, outer = jax.tree.flatten(arguments, is_leaf=_is_batched)
        bare = [node.value if _is_batched(node) else node for node in nodes]
        leaves, structure = jax.tree.flatten(jax.tree.unflatten(outer, bare))
        core_ndims = tuple(
            node.core_ndim if _is_batched(node) else None
            for node in nodes
            for _ in jax.tree.leaves(node)
        )
        return cls(structure, core_ndims), leaves

    def marked(self, leaves: Leaves) -> tuple[PyTree, ...]:
        """The arguments again, with these leaves."""
        pairs = zip(leaves, self.core_ndims, strict=True)
        return self.structure.unflatten([x if k is None else Batched(x, k) for x, k in pairs])

    def shapes(self, leaves: Leaves) -> list[tuple[int, ...]]:
        """The batch axes of each leaf."""
        return [
            () if core is None else np.shape(leaf)[: np.ndim(leaf) - core]
            for leaf, core in zip(leaves, self.core_ndims, strict=True)
        ]

    def batch_shape(self, leaves: Leaves, *others: tuple[int, ...]) -> tuple[int, ...]:
        shapes = [*self.shapes(leaves), *others]
        try:
            return np.broadcast_shapes(*shapes) if any(shapes) else ()
        except ValueError:
            found = ", ".join(map(str, sorted(set(shapes) - {()})))
            raise ValueError(
                f"the batch axes of the model and of the arguments do not broadcast: {found}"
            ) from None

    def member_bytes(self, leaves: Leaves) -> int:
        """The size of what one member does not share with all others."""
        return sum(
            math.prod(leaf.shape[len(shape) :]) * leaf.dtype.itemsize
            for leaf, shape in zip(leaves, self.shapes(leaves), strict=True)
            if math.prod(shape) > 1
        )

    def select(
        self, leaves: Leaves, members: Int[Array, "*k"], *, consecutive: bool = False
    ) -> tuple[list[Array], list[int | None]]:
        """The leaves of some members, and their axes for `vmap`. Shared leaves are not copied."""
        batch = self.batch_shape(leaves)
        selected: list[Array] = []
        axes: list[int | None] = []
        for leaf, shape in zip(leaves, self.shapes(leaves), strict=True):
            if shape == ():
                selected.append(leaf)
            elif consecutive and math.prod(shape) == math.prod(batch) > 1:
                flat = leaf.reshape(-1, *leaf.shape[len(shape) :])
                selected.append(lax.dynamic_slice_in_dim(flat, members[0], len(members)))
            else:
                selected.append(select_members(leaf, shape, batch, members))
            axes.append(0 if math.prod(shape) > 1 else None)
        return selected, axes


def select_members(
    leaf: Array, shape: tuple[int, ...], batch: tuple[int, ...], members: Int[Any, "*k"]
) -> Array:
    """The part of `leaf`, whose batch axes are `shape`, for some flat indices into `batch`."""
    core = leaf.shape[len(shape) :]
    if math.prod(shape) == 1:
        return leaf.reshape(core)
    if math.prod(shape) != math.prod(batch):
        rows = jnp.arange(math.prod(shape)).reshape(shape)
        members = jnp.broadcast_to(rows, batch).ravel()[members]
    return leaf.reshape(-1, *core)[members]
