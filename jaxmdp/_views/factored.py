"""The rows of a post-decision model, or of one of its chains, as an operator."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from jaxmdp import _memory
from jaxmdp._threads import in_chunks
from jaxmdp._views.kronecker import Kronecker, highest_in_rows

_BYTES_PER_ENTRY = 48  # a number and its index, and the copies that a solver makes
_MOST_FACTORISED = 2**23  # nonzeros


class FactoredRows(LinearOperator):
    """Row k is `scale` times the row `after[k]` of `chance`.

    `after` may instead be a sparse matrix [L, M], whose rows are mixtures of those of `chance`.
    """

    def __init__(
        self, after: Int[np.ndarray, " L"] | sp.csr_array, chance: Kronecker, scale: float = 1.0
    ) -> None:
        super().__init__(float, (after.shape[0], chance.shape[1]))
        self.after, self.chance, self.scale = after, chance, scale

    @property
    def num_stages(self) -> int:
        """The most stored probabilities whose product is an entry of a row."""
        return sum(not isinstance(x, int) for x in self.chance.factors) + sp.issparse(self.after)

    def _matvec(self, x: Float[np.ndarray, " S"]) -> Float[np.ndarray, " L"]:
        return self._selected(self.chance @ (x if self.scale == 1 else self.scale * x))

    def _rmatvec(self, x: Float[np.ndarray, " L"]) -> Float[np.ndarray, " S"]:
        return self.scale * (self.chance.T @ self._collected(x.ravel()))

    def _selected(self, x: Float[np.ndarray, " M"]) -> Float[np.ndarray, " L"]:
        if not isinstance(after := self.after, np.ndarray):
            return after @ x
        selected = np.empty(len(after))

        def gather(part: slice) -> None:  # NumPy widens the indices, so not all at once
            x.take(after[part], out=selected[part], mode="clip")

        in_chunks(gather, selected)
        return selected

    def _collected(self, x: Float[np.ndarray, " L"]) -> Float[np.ndarray, " M"]:
        if isinstance(self.after, np.ndarray):
            return np.bincount(self.after, x, self.chance.shape[0])
        return self.after.T @ x

    def highest(self, x: Int[np.ndarray, " S"]) -> Int[np.ndarray, " L"]:
        """The largest of `x` that each row can lead to."""
        x = self.chance.highest(x)
        return (
            x[self.after] if isinstance(self.after, np.ndarray) else highest_in_rows(self.after, x)
        )

    def __getitem__(self, pairs: Int[np.ndarray, " m"]) -> "FactoredRows":
        return FactoredRows(self.after[pairs], self.chance, self.scale)

    def __rmul__(self, number: float) -> "FactoredRows":
        return FactoredRows(self.after, self.chance, number * self.scale)

    def astype(self, _: DTypeLike) -> "FactoredRows":
        """Products are in float64 in any case."""
        return self

    def mixed(self, weights: sp.csr_array) -> "FactoredRows":
        """`weights @ self`."""
        after = self.after
        if isinstance(after, np.ndarray):
            parts = weights.data, after[weights.indices], weights.indptr
            mixture = sp.csr_array(parts, (weights.shape[0], self.chance.shape[0]))
        else:
            mixture = weights @ after
        return FactoredRows(mixture, self.chance, self.scale)

    @cached_property
    def pattern(self) -> "FactoredRows":
        """At least 1 for every move, so that no product underflows."""
        after = self.after if isinstance(self.after, np.ndarray) else 1.0 * (self.after > 0)
        return FactoredRows(after, self.chance.pattern)

    @cached_property
    def nonzeros(self) -> float:
        """At most, if the rows were written out."""
        chosen = self.after if isinstance(self.after, np.ndarray) else self.after.indices
        return self.chance.nonzeros(chosen)

    def written_out(self, dtype: DTypeLike = float) -> sp.csr_array:
        """No move is lost to underflow."""
        _memory.require(
            _BYTES_PER_ENTRY * self.nonzeros,
            f"writing out the {self.nonzeros:,.0f} transitions of this PostDecisionMDP",
            "solve, solve_discounted, solve_finite_horizon and evaluate take it as it is",
        )
        if isinstance(self.after, np.ndarray):
            rows = self.chance.rows(self.after)
        else:
            rows = self._mixtures()
        rows.data = rows.data.astype(dtype, copy=False)
        np.maximum(rows.data, np.finfo(dtype).tiny, out=rows.data)
        rows.data *= self.scale
        return rows

    def _mixtures(self) -> sp.csr_array:
        weights: sp.csr_array = self.after
        parts = self.chance.rows(weights.indices)
        data = parts.data * np.repeat(weights.data, np.diff(parts.indptr))
        rows = sp.csr_array((data, parts.indices, parts.indptr[weights.indptr]), self.shape)
        rows.sum_duplicates()
        return rows

    @property
    def is_quicker_written_out(self) -> bool:
        """By far, as a policy's chain is where a factor has a row for every state."""
        return 8 * self.nonzeros <= self.chance.work

    @property
    def can_be_factorised(self) -> bool:
        return self.nonzeros <= _MOST_FACTORISED
