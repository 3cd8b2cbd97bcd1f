"""The rows of a post-decision model, with the methods of `Transitions` for one model."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from jaxmdp._numpy_engine.transitions import Transitions, can_list, drift_and_size
from jaxmdp._proof import margins
from jaxmdp._views.factored import FactoredRows
from jaxmdp._views.host import HostModel, Rows

_SMALL_ENTRIES = 2**14  # a chain of so few is written out, and factorised where that pays
_ENTRIES_PER_PAIR, _ENTRIES_PER_STATE = 3, 4  # their times, in entries of a sparse row
_PRODUCTS_PER_SOLVE = 192


class FactoredTransitions:
    row_ok = np.True_  # a member with an invalid row has no pairs
    idle_policy_steps = 2  # a policy step costs little more than a sweep

    def __init__(self, model: HostModel) -> None:
        assert isinstance(model.rows, FactoredRows)
        self.rows = model.rows
        self._width, self._dtype = model.width, model.dtype
        self.is_small = len(model.states) + self.rows.chance.work <= _SMALL_ENTRIES

    @property
    def sweeps_per_solve(self) -> float:
        """Few where the pairs cost far more than a product with one policy's chain."""
        (pairs, states), chance = self.rows.shape, self.rows.chance
        product = min(chance.work, states * chance.mean_row_length) + _ENTRIES_PER_STATE * states
        sweep = chance.work + _ENTRIES_PER_PAIR * pairs
        return min(Transitions.sweeps_per_solve, _PRODUCTS_PER_SOLVE * product / sweep)

    def expect(self, v: Float[np.ndarray, " S"]) -> Float[np.ndarray, " L"]:
        return self.rows @ v

    def chain(self, choice: Int[np.ndarray, " S"]) -> Rows:
        return _written_out_if_small(self.rows[choice])

    def mixed_chain(
        self, weights: Float[np.ndarray, " L"], first: Int[np.ndarray, " S"], _members: None = None
    ) -> Rows:
        used = np.flatnonzero(weights)
        starts = np.append(np.searchsorted(used, first), [len(used)])
        mixtures = sp.csr_array((weights[used], used, starts), (len(first), len(weights)))
        return _written_out_if_small(self.rows.mixed(mixtures))

    def drift_terms(
        self,
        pairs: Int[np.ndarray, " m"],
        _members: None,
        v: Float[np.ndarray, " S"],
        here: Float[np.ndarray, " m"],
    ) -> tuple[Float[np.ndarray, " m"], ...]:
        """From differences if these rows can be listed, and else from two moments of v."""
        if can_list(rows := self.rows[pairs]):
            listed = rows.written_out()
            drift, size = drift_and_size(listed, np.arange(len(pairs)), None, v, here)
            sizes = rows.num_stages, np.diff(listed.indptr), size, abs(v).max()
            error = margins.written_out_error(self._dtype, *sizes)
            if sp.issparse(rows.after):
                error += margins.mixed_row_error(self._width, size)
            return drift, size, error
        v = v.astype(float)
        unit = np.ldexp(0.5, np.frexp(abs(v).max())[1])  # so that no square overflows
        mean, mean_square = rows @ v, rows @ (v / unit) ** 2
        moments = mean / unit, mean_square, here.astype(float) / unit
        size, error = margins.factored_drift_terms(
            self._dtype, self._width, rows.num_stages, *moments
        )
        return mean - here, unit * size, unit * error


def _written_out_if_small(chain: FactoredRows) -> Rows:
    if chain.nonzeros > _SMALL_ENTRIES:
        return chain
    rows = chain.written_out()
    return rows.toarray() if chain.shape[0] ** 2 <= _SMALL_ENTRIES else rows
