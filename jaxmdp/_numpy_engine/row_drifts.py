"""The drift of stored rows, from differences of v."""

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._views.host import Rows

_CHUNK_ENTRIES = 2**16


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
            p, terms = (
                part.data,
                v.ravel()[part.indices + offsets] - np.repeat(here[chunk], counts),
            )
        starts, p = counts.cumsum() - counts, p.astype(v.dtype, copy=False)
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
