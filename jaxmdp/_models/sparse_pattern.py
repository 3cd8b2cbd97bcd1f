"""The structure of a sparse model in CSR form: its pairs, and the next states of each."""

import dataclasses
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int

from jaxmdp._views.tables.sparse_layout import Layout, Places, arrange


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The pairs, and the next states of each in canonical CSR form."""

    states: Int[np.ndarray, " L"]
    actions: Int[np.ndarray, " L"]
    indptr: Int[np.ndarray, " L+1"]
    indices: Int[np.ndarray, " nnz"]
    num_states: int

    def entry_pairs(self) -> Int[np.ndarray, " nnz"]:
        return np.repeat(np.arange(len(self.states)), np.diff(self.indptr))

    def of_policy(self, pairs: Int[np.ndarray, " S"]) -> tuple["Pattern", Int[np.ndarray, " n"]]:
        """The pattern of these pairs, as action 0, and the places of its entries in this one."""
        rows = self._numbered()[pairs]
        return self._with_one_action(rows.indptr, rows.indices), rows.data - 1

    def of_states(self) -> tuple["Pattern", Int[np.ndarray, " nnz"]]:
        """The pattern that joins the rows of each state, and the place there of each entry."""
        size, kind = self.num_states, self.indices.dtype
        keys = self.states[self.entry_pairs()].astype(np.int64) * size + self.indices
        keys, places = np.unique(keys, return_inverse=True)
        indptr = np.searchsorted(keys, size * np.arange(size + 1))
        return self._with_one_action(indptr.astype(kind), (keys % size).astype(kind)), places

    def _with_one_action(
        self, indptr: Int[np.ndarray, " S+1"], indices: Int[np.ndarray, " n"]
    ) -> "Pattern":
        states = np.arange(self.num_states, dtype=np.int32)
        return Pattern(states, 0 * states, indptr, indices, self.num_states)

    def with_diagonal(self) -> tuple["Pattern", Int[np.ndarray, " n"]]:
        """The pattern with a self-loop in each row, and each entry's index here (nnz if new)."""
        count, extra = len(self.states), len(self.indices) + 1
        parts = np.full(count, extra), self.states, np.arange(count + 1, dtype=self.indptr.dtype)
        rows = self._numbered() + sp.csr_array(parts, (count, self.num_states))
        pattern = dataclasses.replace(self, indptr=rows.indptr, indices=rows.indices)
        return pattern, (rows.data - 1) % extra

    def _numbered(self) -> sp.csr_array:
        parts = np.arange(1, len(self.indices) + 1), self.indices, self.indptr
        return sp.csr_array(parts, (len(self.states), self.num_states))

    def arranged(self, parts: int) -> tuple[Layout, Places]:
        return arrange(self.states, self.actions, self.indptr, self.indices, self.num_states, parts)

    @cached_property
    def arrangement(self) -> tuple[Layout, Places]:
        return self.arranged(1)
