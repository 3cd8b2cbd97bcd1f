"""The rows of one model or of a block, in the form whose products are fastest."""

import copy
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jaxmdp._proof.validity import sums_to_one
from jaxmdp._views.factored import FactoredRows
from jaxmdp._views.host import HostModel, Rows

_SMALL_ENTRIES = 2**14  # up to here, SciPy's overhead costs more than the zeros do
_DENSE_FRACTION = 0.25  # of nonzeros, from which a dense product is faster
_DENSE_FRACTION_IN_BLOCKS = 0.06  # where that product is in float32, or for many vectors
_SAMPLED_ROWS = 257  # to estimate that fraction
_LISTED_ENTRIES = 2**20  # of a post-decision model: so few are written out where that helps
_CHUNK_ENTRIES = 2**16

Members = Int[np.ndarray, " n"]


class Transitions:
    """`rows` are not normalised, and `row_ok` says which are valid. The others are harmless."""

    sweeps_per_solve = 64.0  # that cost about as much as a solve by policy steps
    idle_policy_steps = 0  # that come before sweeps, and before a search for a gain that varies

    def __init__(self, model: HostModel) -> None:
        self._num_pairs = len(model.states)
        in_block = model.rewards.ndim > 1
        self.are_shared = model.rows.shape[0] == self._num_pairs
        fraction = _DENSE_FRACTION_IN_BLOCKS if in_block else _DENSE_FRACTION
        self.rows = _fastest_form(model.rows, fraction)
        sums = self.rows @ np.ones(model.num_states)
        row_ok = sums_to_one(sums.astype(model.dtype), model.width)
        if not (_entries(self.rows).min(initial=0) >= 0 and sums.max(initial=0) <= model.width + 4):
            row_ok &= (self.rows < 0).sum(1) == 0
            self.rows = _with_zeros(self.rows, ~row_ok)
        self._row_sums = np.where(row_ok, sums, 1)
        shape = (1 if self.are_shared else -1, self._num_pairs) if in_block else self._num_pairs
        self.row_ok, self._sums = (x.reshape(shape).T.copy() for x in (row_ok, self._row_sums))
        # For sums this near 1, omitting the division errs no more than the margins allow for it.
        self._is_normalised = not in_block and (abs(sums - 1) <= 2 * np.finfo(float).eps).all()
        self.is_small = self.rows.size <= _SMALL_ENTRIES

    def expect(self, v: Float[np.ndarray, "S *B"]) -> Float[np.ndarray, "L *B"]:
        """P v, as a new array."""
        products = self._product(v)
        return products if self._is_normalised else np.divide(products, self._sums, out=products)

    def _product(self, v: Float[np.ndarray, "S *B"]) -> Float[np.ndarray, "L *B"]:
        rows = self.rows
        if self.are_shared:
            return rows @ v
        if isinstance(rows, np.ndarray):
            products = rows.reshape(-1, self._num_pairs, len(v)) @ v.T.copy()[..., None]
        else:
            products = self._block_diagonal @ v.T.ravel()
        return products.reshape(-1, self._num_pairs).T.copy()

    @cached_property
    def _block_diagonal(self) -> sp.csr_array:
        return block_diagonal(sparse_rows(self.rows), self._num_pairs)

    def _with_rows(self, rows: Rows) -> "Transitions":
        other = copy.copy(self)
        other.rows = rows
        vars(other).pop("_block_diagonal", None)
        return other

    def in_float32(self) -> "Transitions":
        """For `expect` alone, which then does not divide by the rows' sums."""
        other = self._with_rows(_with_entries(self.rows, _entries(self.rows).astype(np.float32)))
        other._is_normalised = True
        return other

    def of_pairs(self, pairs: slice) -> "Transitions":
        """From one sparse model, for `expect` alone. No entry is copied."""
        rows = sparse_rows(self.rows)
        indptr = rows.indptr[pairs.start : pairs.stop + 1]
        part = sp.csr_array((len(indptr) - 1, rows.shape[1]))
        entries = slice(indptr[0], indptr[-1])
        part.data, part.indices = rows.data[entries], rows.indices[entries]
        part.indptr = indptr - indptr[0]
        other = self._with_rows(part)
        other._sums = self._sums[pairs]
        return other

    def of_members(self, members: Members) -> "Transitions":
        """From a block, for `expect` alone."""
        if self.are_shared:
            return self
        other = self._with_rows(
            self.rows[self.index(np.arange(self._num_pairs), members[:, None]).ravel()]
        )
        other._sums = self._sums.take(members, 1)
        return other

    def index(self, pairs: Int[np.ndarray, "*shape"], members: Members | None) -> np.ndarray:
        """The rows of these pairs of these members."""
        return pairs if self.are_shared or members is None else pairs + self._num_pairs * members

    def chain(self, choice: Int[np.ndarray, "S *n"], members: Members | None = None) -> Rows:
        """The transition matrix of a policy that takes these pairs; in a block, `[n * S, S]`."""
        index = self.index(choice, members).T.ravel()
        rows = self.rows[index]
        if self._is_normalised:
            return rows
        if isinstance(rows, np.ndarray):
            return np.divide(rows, self._row_sums[index, None], out=rows)
        rows.data /= np.repeat(self._row_sums[index], np.diff(rows.indptr))
        return rows

    def mixed_chain(
        self,
        weights: Float[np.ndarray, "L *n"],
        first: Int[np.ndarray, " S"],
        members: Members | None = None,
    ) -> Rows:
        """The same for these probabilities of the pairs. `first` is each state's first pair."""
        if members is None and isinstance(self.rows, np.ndarray):
            return np.add.reduceat(self.rows * (weights / self._row_sums)[:, None], first)
        used = np.flatnonzero(flat := weights.T.ravel())
        owners, pairs = np.divmod(used, self._num_pairs)
        index = self.index(pairs, None if members is None else members[owners])
        firsts = (np.arange(0, len(flat), self._num_pairs)[:, None] + first).ravel()
        starts = np.append(np.searchsorted(used, firsts), [len(used)])
        kind = np.int32
        parts = flat[used] / self._row_sums[index], index.astype(kind), starts.astype(kind)
        return sp.csr_array(parts, (len(firsts), self.rows.shape[0])) @ self.rows

    def drift_terms(
        self,
        pairs: Int[np.ndarray, " m"],
        members: Int[np.ndarray, " m"] | None,
        v: Float[np.ndarray, "*B S"],
        here: Float[np.ndarray, " m"],
    ) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " m"], float]:
        """Each pair's drift and size, and any error beyond the margins of a stored row."""
        drift, size = drift_and_size(self.rows, self.index(pairs, members), members, v, here)
        return drift, size, 0.0


def drift_and_size(
    rows: Rows,
    index: Int[np.ndarray, " m"],
    members: Int[np.ndarray, " m"] | None,
    v: Float[np.ndarray, "*B S"],
    here: Float[np.ndarray, " m"],
) -> Float[np.ndarray, "2 m"]:
    """sum p (v_j - v_i) and sum p |v_j - v_i|, over the sum of p, for the rows `index`."""
    size = v.shape[-1]
    if isinstance(rows, np.ndarray):
        lengths = np.full(len(index), size)
    else:
        lengths = rows.indptr[index + 1] - rows.indptr[index]
    results = np.zeros((2, len(index)), v.dtype)
    filled = lengths.nonzero()[0]  # a row of an invalid member may be empty
    for chunk in _chunks(filled, lengths[filled]):
        part, counts = rows[index[chunk]], lengths[chunk]
        if isinstance(part, np.ndarray):
            there = v if members is None else v[members[chunk]]
            p, terms = part.ravel(), (there - here[chunk, None]).ravel()
        else:
            offsets = 0 if members is None else np.repeat(size * members[chunk], counts)
            p = part.data
            terms = v.ravel()[part.indices + offsets] - np.repeat(here[chunk], counts)
        starts = counts.cumsum() - counts
        p = p.astype(v.dtype, copy=False)
        terms *= p
        sums = np.add.reduceat(p, starts)
        results[0, chunk] = np.add.reduceat(terms, starts) / sums
        results[1, chunk] = np.add.reduceat(abs(terms), starts) / sums
    return results


def _chunks(items: Int[np.ndarray, " m"], lengths: Int[np.ndarray, " m"]) -> list[np.ndarray]:
    """With few enough entries each to stay in the cache. None is empty."""
    if lengths.sum() <= _CHUNK_ENTRIES:
        return [items] if len(items) else []
    return np.split(items, np.flatnonzero(np.diff(lengths.cumsum() // _CHUNK_ENTRIES)) + 1)


def _entries(rows: Rows) -> np.ndarray:
    return rows if isinstance(rows, np.ndarray) else rows.data


def _with_entries(rows: Rows, entries: np.ndarray) -> Rows:
    if isinstance(rows, np.ndarray):
        return entries
    return sp.csr_array((entries, rows.indices, rows.indptr), rows.shape)


def _with_zeros(rows: Rows, where: Bool[np.ndarray, " L"]) -> Rows:
    dense = isinstance(rows, np.ndarray)
    where = where[:, None] if dense else np.repeat(where, np.diff(sparse_rows(rows).indptr))
    return _with_entries(rows, np.where(where, 0, _entries(rows)))


def _fastest_form(rows: Rows, dense_fraction: float) -> Rows:
    is_small = rows.shape[0] * rows.shape[1] <= _SMALL_ENTRIES
    if isinstance(rows, np.ndarray) and not is_small:
        sample = rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLED_ROWS), dtype=int)]
        if np.count_nonzero(sample) < dense_fraction * sample.size:
            rows = sparse_rows(rows)
    if rows.dtype != np.float64:
        rows = _with_entries(rows, _entries(rows).astype(float))
    return rows.toarray() if is_small and not isinstance(rows, np.ndarray) else rows


def can_list(rows: Rows) -> bool:
    """Whether `sparse_rows` takes little time and memory beside what the model does."""
    return not isinstance(rows, FactoredRows) or rows.nonzeros <= _LISTED_ENTRIES


def sparse_rows(rows: Rows) -> sp.csr_array:
    """`sp.csr_array(rows)`, several times faster."""
    if isinstance(rows, FactoredRows):
        return rows.written_out()
    if not isinstance(rows, np.ndarray):
        return rows
    places = np.flatnonzero(rows != 0)
    count, size = rows.shape
    kind = np.int32 if len(places) < 2**31 else np.int64
    starts = np.searchsorted(places, np.arange(count + 1) * size).astype(kind)
    columns = places - np.repeat(np.arange(count) * size, np.diff(starts))
    return sp.csr_array((rows.ravel()[places], columns.astype(kind), starts), rows.shape)


def block_diagonal(rows: sp.csr_array, height: int) -> sp.csr_array:
    """From matrices of this height that are stacked one above the other."""
    count, size = rows.shape[0] // height, rows.shape[1]
    offsets = size * np.arange(count, dtype=rows.indices.dtype)
    columns = rows.indices + np.repeat(offsets, np.diff(rows.indptr[::height]))
    return sp.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], count * size))
