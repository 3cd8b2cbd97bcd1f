"""The two forms in which a sparse model stores its rows, and the conversions between them.

A model is built in CSR form, on the host: a `Pattern` and its `Entries`. The NumPy engine reads
that. The JAX engine reads the blocks of `tables/sparse_layout.py`, which are the pytree's leaves
and are made on first use. Traced probabilities exist only as blocks, and a model that has been
through a JAX transformation has neither `Pattern` nor `Entries`.
"""

import dataclasses
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int

from jaxmdp._jax.arrays import convert, take
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs
from jaxmdp._models.base import MDP
from jaxmdp._models.sparse_pattern import Pattern
from jaxmdp._views.host_batch import Structure
from jaxmdp._views.tables.base import INVALID_PROBABILITY, replace_invalid
from jaxmdp._views.tables.sparse_layout import Layout, Places, split_blocks


@dataclasses.dataclass(frozen=True, eq=False)
class Entries:
    """The probabilities of a pattern. Models that differ only in their rewards share them."""

    pattern: Pattern
    data: Float[np.ndarray, "*batch nnz"]

    @cached_property
    def blocks(self) -> tuple[Array, ...]:
        return _to_blocks(self.data, *self.pattern.arrangement)


class SparseStorage(MDP):
    states: Int[Array, " L"]
    actions: Int[Array, " L"]
    _pattern: Pattern | None = None
    _entries: Entries | None = None
    _num_states: int
    _num_actions: int

    @classmethod
    def _on_pattern(cls, pattern: Pattern) -> Self:
        """A model that has no numbers yet."""
        mdp = object.__new__(cls)
        mdp._store_pattern(pattern)
        return mdp

    def _store_pattern(self, pattern: Pattern) -> None:
        self._set(
            states=inputs.constant(pattern.states),
            actions=inputs.constant(pattern.actions),
            _pattern=pattern,
            _num_states=pattern.num_states,
            _num_actions=int(pattern.actions.max()) + 1,
        )

    @cached_property
    def _layout(self) -> Layout:
        return self._host_pattern().arrangement[0]

    @cached_property
    def _places(self) -> Places:
        return self._host_pattern().arrangement[1]

    @cached_property
    def _blocks(self) -> tuple[Float[Array, "*#batch width rows"], ...]:
        assert self._entries is not None
        return self._entries.blocks

    @property
    def num_states(self) -> int:
        return self._num_states

    @property
    def num_actions(self) -> int:
        return self._num_actions

    def _batch_of_rows(self) -> tuple[int, ...]:
        return (
            self._blocks[0].shape[:-2] if self._entries is None else self._entries.data.shape[:-1]
        )

    def _num_stored(self) -> int:
        return len(self._places.entries if self._pattern is None else self._pattern.indices)

    def _host_pattern(self) -> Pattern:
        if self._pattern is not None:
            return self._pattern
        states, actions, indptr = map(np.asarray, (self.states, self.actions, self._places.indptr))
        indices = _in_csr_order(self._layout.columns, self._places)
        return Pattern(states, actions, indptr, indices, self.num_states)

    def _csr_structure(self) -> Structure:
        """On the host, unless it is traced."""
        if self._pattern is not None or not is_traced(self._structure()):
            pattern = self._host_pattern()
            return Structure(pattern.states, pattern.actions, pattern.indptr, pattern.indices)
        indices = _in_csr_order(self._layout.columns, self._places)
        return Structure(self.states, self.actions, self._places.indptr, indices)

    def _matrix(self, data: Float[np.ndarray, " nnz"]) -> sp.csr_array:
        pattern = self._host_pattern()
        shape = len(pattern.states), self.num_states
        return sp.csr_array((data, pattern.indices, pattern.indptr), shape)

    def _device_data(self) -> Float[Array, "*#batch nnz"]:
        if self._entries is not None:
            return inputs.constant(self._entries.data)
        return _in_csr_order(self._blocks, self._places, jnp)

    def _data(self) -> Float[Any, "*#batch nnz"]:
        """The probabilities in CSR order: on the host, unless they are traced."""
        if self._entries is not None:
            return self._entries.data
        return _in_csr_order(self._blocks, self._places)

    def _structure(self) -> list[Any]:
        return [vars(self).get(name) for name in ("states", "actions", "_layout", "_places")]

    def _stored_rows(self, p: Any, dtype: np.dtype, copy: bool) -> dict[str, Any]:
        """The fields that hold these probabilities: as `Entries` if possible, or else as blocks."""
        if not is_traced(p):
            p = _as_stored(np.asarray(p), dtype, copy)
            if self._pattern is not None:
                return {"_entries": Entries(self._pattern, p)}
            if not is_traced(self._structure()):
                return {"_entries": None, "_blocks": _to_blocks(p, self._layout, self._places)}
        entries = replace_invalid(convert(jnp.asarray(p), dtype))
        return {"_entries": None, "_blocks": self._in_blocks(entries)}

    def _in_blocks(self, x: Float[Array, "*batch nnz"]) -> tuple[Array, ...]:
        """`_to_blocks` in JAX."""
        shapes = [columns.shape for columns in self._layout.columns]
        joined = jnp.zeros((*x.shape[:-1], sum(width * rows for width, rows in shapes)), x.dtype)
        joined = joined.at[..., self._places.entries].set(x, unique_indices=True)
        return split_blocks(joined, shapes)

    def _arranged_in(self, parts: int) -> Self:
        """The model as blocks alone, with its states in this many parts, one for each device."""
        if parts == (1 if self._pattern else self._layout.parts):
            layout, places, blocks = self._layout, self._places, self._blocks
        else:
            layout, places = self._host_pattern().arranged(parts)
            blocks = _to_blocks(self._data(), layout, places)
        fields = {"_layout": layout, "_places": places, "_blocks": blocks}
        return self._with(_pattern=None, _entries=None, **fields)


def _as_stored(
    p: Float[np.ndarray, "*batch nnz"], dtype: np.dtype, copy: bool
) -> Float[np.ndarray, "*batch nnz"]:
    """The probabilities in `dtype`, with each invalid one replaced by a finite number."""
    p = inputs.keep_nonzero(p, dtype)
    p = inputs.aligned_copy(p, dtype) if copy or p.dtype != dtype else p
    if not (p.min(initial=0) >= 0 and p.max(initial=0) <= 2):
        p = np.where((p >= 0) & (p <= 2), p, INVALID_PROBABILITY)
    return p


def _to_blocks(
    data: Float[np.ndarray, "*batch nnz"], layout: Layout, places: Places
) -> tuple[Float[Array, "*batch width rows"], ...]:
    shapes = [columns.shape for columns in layout.columns]
    joined = np.zeros((*data.shape[:-1], sum(w * n for w, n in shapes)), data.dtype)
    joined[..., np.asarray(places.entries)] = data
    with jax.enable_x64(True):  # the type was settled when the model was built
        return tuple(map(inputs.constant, split_blocks(joined, shapes)))


def _in_csr_order(blocks: tuple[Array, ...], places: Places, xp: Any = None) -> Any:
    """The inverse of `_to_blocks`. By default in NumPy, unless something is traced."""
    xp = xp or inputs.namespace_for(blocks, places.entries)
    joined = xp.concatenate([xp.asarray(b).reshape(*b.shape[:-2], -1) for b in blocks], -1)
    return joined[..., np.asarray(places.entries)] if xp is np else take(joined, places.entries)
