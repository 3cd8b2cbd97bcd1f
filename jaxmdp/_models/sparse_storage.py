"""A sparse model's rows as they were given, and their arrangement for JAX, made on first use.

The NumPy engine sweeps the rows as they are, so one model that is solved once is never arranged.
"""

import dataclasses
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmdp._models.inputs import constant
from jaxmdp._models.tables.sparse_layout import Layout, Places, arrange, split_blocks


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The pairs, and the next states of each in canonical CSR form."""

    states: Int[np.ndarray, " L"]
    actions: Int[np.ndarray, " L"]
    indptr: Int[np.ndarray, " L+1"]
    indices: Int[np.ndarray, " nnz"]
    num_states: int

    def arranged(self, parts: int) -> tuple[Layout, Places]:
        return arrange(self.states, self.actions, self.indptr, self.indices, self.num_states, parts)

    @cached_property
    def arrangement(self) -> tuple[Layout, Places]:
        return self.arranged(1)


@dataclasses.dataclass(frozen=True, eq=False)
class Entries:
    """The probabilities of a pattern. Models that differ only in their rewards share them."""

    pattern: Pattern
    data: Float[np.ndarray, "*batch nnz"]

    @cached_property
    def blocks(self) -> tuple[Array, ...]:
        return lay_out(self.data, *self.pattern.arrangement)


def lay_out(
    data: Float[np.ndarray, "*batch nnz"], layout: Layout, places: Places
) -> tuple[Float[Array, "*batch width rows"], ...]:
    shapes = [columns.shape for columns in layout.columns]
    joined = np.zeros((*data.shape[:-1], sum(w * n for w, n in shapes)), data.dtype)
    joined[..., np.asarray(places.entries)] = data
    with jax.enable_x64(True):  # the type was settled when the model was built
        return tuple(map(constant, split_blocks(joined, shapes)))


def in_csr_order(blocks: tuple[Array, ...], places: Places) -> np.ndarray:
    """The inverse of `lay_out`."""
    joined = np.concatenate([np.asarray(b).reshape(*b.shape[:-2], -1) for b in blocks], -1)
    return joined[..., np.asarray(places.entries)]
