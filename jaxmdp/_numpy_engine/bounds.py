"""One sweep with its rounding margin: bounds on the gain that hold whatever the vector.

The plain backup with the coarse margin shows which pairs can decide a bound. Only those are
computed again, from differences of v and in a wider type than the model's. That leaves little of
their margin but the conversion of the user's numbers.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from jaxmdp._numpy_engine.bellman import Backup, Bellman, Choice, PairVector, Vector
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._proof import margins, overflow

_BLOCK_ENTRIES = 2**16
_JAX_ROUNDING = 1 / 8  # of the JAX engine's margin, which its actual error seldom comes near


class Bounds(NamedTuple):
    """`low <= T_policy v - v` and `T v - v <= high` in every state, in exact arithmetic.

    The `outer` ones have the JAX engine's wider margin, and room for its rounding. A solve has
    converged when they meet the tolerance, so that either engine's `certify` confirms it.
    """

    low: Vector
    high: Vector
    outer_low: Vector
    outer_high: Vector
    choice: Choice
    weights: PairVector | None  # with a temperature, the policy


class _CandidatePairs(NamedTuple):
    """The pairs that may be the best of some states, computed from differences of v."""

    states: Int[np.ndarray, " n"]
    pairs: Int[np.ndarray, " m"]
    actions: Segments
    size: Float[np.ndarray, " m"]  # this and the next are what the margins grow with
    rewards: Float[np.ndarray, " m"]
    earned: Float[np.ndarray, " m"]  # r + P v - v
    q: Float[np.ndarray, " m"]  # that per unit of time
    top: Float[np.ndarray, " n"]


def coarse_margin(bellman: Bellman, backup: Backup, dtype: DTypeLike) -> float:
    others = 0.0 if (errors := bellman.model.reward_errors) is None else float(errors.max())
    if bellman.temperature is not None:
        most = np.float64(bellman.actions.sizes.max())
        others += margins.softening_error(dtype, most, bellman.temperature)
    model, size, residual = bellman.model, abs(backup.v).max(), abs(backup.residual).max()
    if bellman.durations is None:
        return float(margins.coarse_margin(dtype, model.width, size, residual, others))
    margin = margins.coarse_margin(dtype, model.width, size, 0.0, others)
    error = 0.0 if model.duration_errors is None else float(model.duration_errors.max())
    sizes = bellman.shortest, error, residual, abs(bellman.rewards).max()
    return float(margins.coarse_margin_per_unit_time(dtype, margin, *sizes))


def _candidates(
    bellman: Bellman, backup: Backup, margin: float, wanted: np.ndarray
) -> _CandidatePairs:
    floor = backup.top - 2 * margin if bellman.temperature is None else -np.inf
    pairs = np.flatnonzero(backup.q >= bellman.actions.spread(np.where(wanted, floor, np.inf)))
    owners, rows = bellman.actions.owners[pairs], bellman.rows
    v: np.ndarray = backup.v.astype(np.longdouble if bellman.dtype == np.float64 else np.float64)
    if isinstance(rows, np.ndarray):
        lengths = np.full(len(pairs), len(v))
    else:
        lengths = rows.indptr[pairs + 1] - rows.indptr[pairs]
    cuts = np.flatnonzero(np.diff(np.cumsum(lengths) // _BLOCK_ENTRIES)) + 1
    drift, size = np.empty((2, len(pairs)), v.dtype)
    for block in map(slice, [0, *cuts], [*cuts, None]):
        part, here = rows[pairs[block]], v[owners[block]]
        if isinstance(part, np.ndarray):
            p, differences = part.ravel(), (v - here[:, None]).ravel()
        else:
            p, differences = part.data, v[part.indices] - np.repeat(here, lengths[block])
        starts, terms = np.cumsum(lengths[block]) - lengths[block], p * differences
        sums = np.add.reduceat(p.astype(v.dtype), starts)
        drift[block] = np.add.reduceat(terms, starts) / sums
        size[block] = np.add.reduceat(abs(terms), starts) / sums
    rewards = bellman.rewards[pairs]
    drift, size, reward_size = bellman.criterion.sharp_terms(drift, size, rewards, v[owners])
    earned = rewards + drift
    q = earned if bellman.durations is None else earned / bellman.durations[pairs]
    states, actions = np.flatnonzero(wanted), Segments.of(owners)
    return _CandidatePairs(states, pairs, actions, size, reward_size, earned, q, actions.max(q))


def sharpened(bellman: Bellman, backup: Backup, margin: float) -> Backup:
    """The plain backup, which is off by `margin` at most, without the rounding of large values."""
    candidates = _candidates(bellman, backup, margin, np.ones(bellman.num_states, bool))
    q = backup.q - (bellman.actions.spread(backup.v) if bellman.durations is None else 0)
    q[candidates.pairs] = candidates.q
    residual = bellman.maximum(candidates.actions, candidates.q, candidates.top)
    return Backup(backup.v, q, bellman.actions.max(q), residual.astype(float))


def bounds(bellman: Bellman, backup: Backup, components: Segments | None = None) -> Bounds:
    """From a plain backup. Given `components`, they are sharp only at the extremes of each."""
    actions, residual, soft = bellman.actions, backup.residual, bellman.temperature is not None
    choice = actions.argmax(backup.q, backup.top)
    weights = bellman.softmax(actions, backup.q, backup.top) if soft else None
    if overflow.is_within_limit(float, bellman.temperature, backup.v, residual):
        margin = coarse_margin(bellman, backup, bellman.dtype)
        wanted = np.ones(len(residual), bool)
        if components is not None:
            wanted = residual <= components.spread(components.min(residual) + 2 * margin)
            wanted |= residual >= components.spread(components.max(residual) - 2 * margin)
        candidates = _candidates(bellman, backup, margin, wanted)
        best = candidates.actions.argmax(candidates.q, candidates.top)
        choice[candidates.states] = candidates.pairs[best]
        if weights is not None:
            weights[candidates.pairs] = bellman.softmax(
                candidates.actions, candidates.q, candidates.top
            )
        ends = residual + margin * np.array([[-1], [1], [-1], [1]])
        low, high, outer_low, outer_high = _sharp_bounds(bellman, backup.v, candidates, best)
        ends[::2, candidates.states] = round_down(np.array([low, outer_low]), float)
        ends[1::2, candidates.states] = round_up(np.array([high, outer_high]), float)
        if not overflow.is_within_limit(bellman.dtype, bellman.temperature, backup.v, *ends[2:]):
            ends[2], ends[3] = -np.inf, np.inf
        if overflow.is_within_limit(float, None, *ends[:2]):
            return Bounds(ends[0], ends[1], ends[2], ends[3], choice, weights)
    unknown = np.full(len(residual), np.inf)
    return Bounds(-unknown, unknown, -unknown, unknown, choice, weights)


def _sharp_bounds(
    bellman: Bellman, v: Vector, candidates: _CandidatePairs, best: Int[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, " n"], ...]:
    """The four bounds of `Bounds` in the candidates' states, in the wider type."""
    _, pairs, actions, size, rewards, _, q, top = candidates
    dtype, wide, width = bellman.dtype, q.dtype, bellman.model.width
    underflow = margins.underflow(dtype, width, abs(v).max())
    own = margins.sharp_margin(wide, width - 1, size, rewards)  # NumPy may add term by term
    if bellman.model.reward_errors is not None:
        own += bellman.model.reward_errors[pairs]
    if bellman.durations is not None:
        own += margins.rate_error(dtype, size)
    margin = own + margins.conversion_error(dtype, size, rewards) + underflow / 2
    jax_margin = margins.sharp_margin(dtype, margins.tree_depth(width), size, rewards) + underflow
    outer = np.maximum(margin, own + (1 + _JAX_ROUNDING) * jax_margin)

    if (temperature := bellman.temperature) is None:
        jax_error = _JAX_ROUNDING * jax_margin
        if bellman.durations is None:
            low, high, outer_low, outer_high = q - margin, q + margin, q - outer, q + outer
        else:
            low, high, outer_low, outer_high = _per_unit_time(bellman, candidates, margin, outer)
            jax_error = jax_error / bellman.durations[pairs] + 2 * margins.unit_roundoff(
                dtype
            ) * abs(q)
        outer_low = np.where(
            q + jax_error >= actions.spread(top), outer_low, np.inf
        )  # may be greedy
        return low[best], actions.max(high), actions.min(outer_low), actions.max(outer_high)

    residual, weights = bellman.maximum(actions, q, top), bellman.softmax(actions, q, top)

    def soft(kind: np.dtype, margin: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, ...]:
        raised = bellman.maximum(actions, q + margin, actions.max(q + margin))
        return margins.soft_bounds(kind, residual, raised, actions.sum(weights * margin), error)

    counts, u = actions.sizes.astype(float), margins.unit_roundoff(dtype)
    # Converting the temperature, and rounding the policy, each cost less than u t log A.
    softening = margins.softening_error(wide, counts, temperature)
    softening += 2 * u * temperature * np.log(counts)
    jax_margin = margins.softening_error(dtype, counts, temperature)
    outer_softening = softening + (1 + _JAX_ROUNDING) * jax_margin + u * abs(residual)
    return *soft(wide, margin, softening), *soft(dtype, outer, outer_softening)


def _per_unit_time(
    bellman: Bellman, candidates: _CandidatePairs, margin: np.ndarray, outer: np.ndarray
) -> list[Float[np.ndarray, " m"]]:
    """Below and above each candidate's q by `margin`, and then by `outer`."""
    assert bellman.durations is not None
    model, durations = bellman.model, bellman.durations[candidates.pairs]
    errors = (
        np.zeros(1) if model.duration_errors is None else model.duration_errors[candidates.pairs]
    )
    errors, earned = errors.astype(float), candidates.earned
    jax_rounding = 4 * margins.unit_roundoff(model.dtype)
    return [
        margins.per_unit_time(model.dtype, earned + side * by, durations, errors + more, side)
        for by, more in ((margin, 0), (outer, jax_rounding))
        for side in (-1, 1)
    ]


def round_down(x: Float[np.ndarray, "*shape"], dtype: DTypeLike) -> Float[np.ndarray, "*shape"]:
    """The largest number of `dtype` up to `x` that is not subnormal, which JAX would read as 0."""
    y = x.astype(dtype)
    y = np.where(y > x, np.nextafter(y, -np.inf), y)
    tiny = np.finfo(y.dtype).tiny
    return np.where(abs(y) < tiny, np.where(y < 0, -tiny, 0), y)


def round_up(x: Float[np.ndarray, "*shape"], dtype: DTypeLike) -> Float[np.ndarray, "*shape"]:
    return 0 - round_down(-x, dtype)
