"""One model, or a block of members, as NumPy and SciPy arrays."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from jaxmdp._views.factored import FactoredRows
from jaxmdp._views.host_nature import HostNature
from jaxmdp._views.host_nature import Rows as Rows

_BY_PAIR = np.ndarray, sp.csr_array, FactoredRows


class PairList(NamedTuple):
    """The existing state-action pairs of one model, by state and then action."""

    states: Int[np.ndarray, " L"]
    actions: Int[np.ndarray, " L"]
    transitions: sp.csr_array  # [L, S]
    rewards: Float[np.ndarray, " L"]


class HostModel(NamedTuple):
    """The same pairs, with what a proof needs. Do not write to the arrays: they may be shared.

    In a *block* of B members, the floating arrays have a last axis for the members, and missing
    pairs are kept, with an infinite reward. The rows are `[L, S]` if the members share them, and
    otherwise `[B * L, S]`, member after member.
    """

    states: Int[np.ndarray, " L"]
    actions: Int[np.ndarray, " L"]
    rows: Rows  # or `FactoredRows`, for a job that `takes_factors`
    rewards: Float[np.ndarray, " L"]  # or costs
    minimize: bool
    width: int  # the most terms that either engine adds up for a row
    places: Int[np.ndarray, " L"]  # of each pair in the user's flattened array of pairs
    pair_shape: tuple[int, ...]  # of that array
    reward_errors: Float[np.ndarray, " L"] | None = None  # where the rewards had to be computed
    durations: Float[np.ndarray, " L"] | None = None
    duration_errors: Float[np.ndarray, " L"] | None = None  # relative, where they were computed
    as_given: Callable[[], "HostModel"] | None = None  # in float64, if the input has been kept
    nature: HostNature | None = None  # it picks other rows for each vector
    joined: int = 0  # the members whose states these are, one after another; 0 if it is one model

    @classmethod
    def without_pairs(
        cls, num_states: int, pair_shape: tuple[int, ...], minimize: bool, dtype: np.dtype
    ) -> "HostModel":
        none, rows = np.zeros(0, int), np.zeros((0, num_states), dtype)
        return cls(none, none, rows, rows[:, 0], minimize, 1, none, pair_shape)

    @property
    def num_states(self) -> int:
        return self.rows.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.rewards.dtype

    def written_out(self) -> "HostModel":
        """With a stored row for each pair. It stands for those rows as they are rounded."""
        if not isinstance(self.rows, FactoredRows):
            return self
        rows = self.rows.written_out(self.dtype)
        return self._replace(rows=rows, width=int(np.diff(rows.indptr).max(initial=1)))

    def most_precise(self) -> "HostModel":
        return self if self.as_given is None else self.as_given()

    def of_pairs(self, pairs: Int[np.ndarray, " m"]) -> "HostModel":
        """The model of just these pairs."""
        fields = self._asdict().items()
        by_pair = {n: x[pairs] for n, x in fields if isinstance(x, _BY_PAIR)}
        return self._replace(**by_pair, as_given=None)

    def to_user(self, pairs: Float[np.ndarray, "L *B"], missing: float = 0) -> np.ndarray:
        """A number for each pair in the shape of the user's rewards."""
        table = np.full((math.prod(self.pair_shape), *pairs.shape[1:]), missing, self.dtype)
        table[self.places] = pairs
        return table.reshape(self.pair_shape + pairs.shape[1:])
