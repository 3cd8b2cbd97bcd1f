"""The pairs that may be the best of some states, computed again from differences of v."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmdp._numpy_engine.bellman import Backup, Bellman, Maximum, Scalar
from jaxmdp._numpy_engine.segments import Segments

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
    error: Float[np.ndarray, " m"] | float  # of the drift, beyond the margins of a stored row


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
    owners = bellman.model.states[pairs[0]].astype(np.intp)
    if members is not None:
        owners = owners + bellman.num_states * members
        criterion = criterion.of_members(members)
    here, rewards = v.ravel()[owners], bellman.rewards[pairs]
    drift, size, error = bellman.transitions.drift_terms(pairs[0], members, v, here)
    drift, size, reward_size = criterion.sharp_terms(drift, size, rewards, here)
    earned = rewards + drift
    q = earned if bellman.durations is None else earned / bellman.durations[pairs]
    actions = Segments.of(owners)
    temperature = None if temperature is None else temperature[states[1:]]
    maximum = Maximum(actions, temperature, bellman.dtype)
    top = actions.max(q)
    return CandidatePairs(states, pairs, maximum, size, reward_size, earned, q, top, error)
