"""The pairs that may be the best of some states, computed again from differences of v."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmdp._numpy_engine.bellman import Backup, Bellman, Maximum, Scalar
from jaxmdp._numpy_engine.segments import Segments

_CHUNK_ENTRIES = 2**16

Index = tuple[Int[np.ndarray, " m"], ...]  # into the first axis and, in a block, the members' axis


class CandidatePairs(NamedTuple):
    """Flat lists of n states and their m pairs, in a wider type than the model's."""

    states: Index
    pairs: Index
    maximum: Maximum
    size: Float[np.ndarray, " m"]  # this and the next are what the margins grow with
    rewards: Float[np.ndarray, " m"]
    earned: Float[np.ndarray, " m"]  # r + P v - v
    q: Float[np.ndarray, " m"]  # that per unit of time
    top: Float[np.ndarray, " n"]


def _nonzero(x: Bool[np.ndarray, "n *B"]) -> Index:
    """Member by member."""
    places = x.T.ravel().nonzero()[0]
    return (places,) if x.ndim == 1 else np.divmod(places, len(x))[::-1]


def candidate_pairs(
    bellman: Bellman, backup: Backup, margin: Scalar, wanted: Bool[np.ndarray, "S *B"]
) -> CandidatePairs:
    """Of the `wanted` states, given a plain backup that is off by `margin` at most."""
    temperature, criterion = bellman.temperature, bellman.criterion
    floor = backup.top - 2 * margin if temperature is None else -np.inf
    floor = bellman.actions.spread(np.where(wanted, floor, np.nan))
    states, pairs = _nonzero(wanted), _nonzero((backup.q >= floor) & bellman.exists)
    members = pairs[1] if pairs[1:] else None
    v = backup.v.T.astype(np.longdouble if bellman.dtype == np.float64 else np.float64, order="C")
    owners = bellman.actions.owners[pairs[0]]
    if members is not None:
        owners, criterion = owners + bellman.num_states * members, criterion.of_members(members)
    here, rewards = v.ravel()[owners], bellman.rewards[pairs]
    drift, size = _drift_and_size(bellman, pairs[0], members, v, here)
    drift, size, reward_size = criterion.sharp_terms(drift, size, rewards, here)
    earned = rewards + drift
    q = earned if bellman.durations is None else earned / bellman.durations[pairs]
    actions = Segments.of(owners)
    temperature = None if temperature is None else temperature[states[1:]]
    maximum = Maximum(actions, temperature, bellman.dtype)
    return CandidatePairs(states, pairs, maximum, size, reward_size, earned, q, actions.max(q))


def _drift_and_size(
    bellman: Bellman,
    pairs: Int[np.ndarray, " m"],
    members: Int[np.ndarray, " m"] | None,
    v: Float[np.ndarray, "*B S"],
    here: Float[np.ndarray, " m"],
) -> Float[np.ndarray, "2 m"]:
    """sum p (v_j - v_i) and sum p |v_j - v_i|, over the sum of p."""
    rows, index, size = bellman.rows, bellman.transitions.index(pairs, members), v.shape[-1]
    if isinstance(rows, np.ndarray):
        lengths = np.full(len(pairs), size)
    else:
        lengths = rows.indptr[index + 1] - rows.indptr[index]
    results = np.zeros((2, len(pairs)), v.dtype)
    filled = lengths.nonzero()[0]  # a row of an invalid member may be empty
    for chunk in _chunks(filled, lengths[filled]):
        part, counts = rows[index[chunk]], lengths[chunk]
        if isinstance(part, np.ndarray):
            there = v if members is None else v[members[chunk]]
            p, terms = part.ravel(), (there - here[chunk, None]).ravel()
        else:
            offsets = 0 if members is None else np.repeat(size * members[chunk], counts)
            p, terms = part.data, v.ravel()[part.indices + offsets] - np.repeat(here[chunk], counts)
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
