"""One sweep with its rounding margin: bounds on the gain that hold whatever the vector.

The plain backup with the coarse margin shows which pairs can decide a bound. Only those are
computed again, from differences of v and in a wider type than the model's. That leaves little of
their margin but the conversion of the user's numbers.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import DTypeLike

from jaxmdp._numpy_engine.bellman import Backup, Bellman, Choice, PairVector, Scalar, Vector
from jaxmdp._numpy_engine.candidates import CandidatePairs, Index, candidate_pairs
from jaxmdp._numpy_engine.membership import ALONE, Membership
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._proof import margins, overflow

_JAX_ROUNDING = 1 / 8  # of the JAX engine's margin, which its actual error seldom comes near


class Bounds(NamedTuple):
    """`low <= T_policy v - v` and `T v - v <= high` in every state, in exact arithmetic.

    The `outer` ones have the JAX engine's wider margin, and room for its rounding. A search goes on
    until they meet the tolerance, so that either engine's `certify` confirms its vector. Where it
    cannot, a solve may still converge with a vector for each bound, which `certify` need not
    reproduce.
    """

    low: Vector
    high: Vector
    outer_low: Vector
    outer_high: Vector
    choice: Choice
    weights: PairVector | None  # with a temperature, the policy


class _Interval(NamedTuple):
    low: Float[np.ndarray, "*shape"]
    high: Float[np.ndarray, "*shape"]

    @classmethod
    def around(cls, x: Float[np.ndarray, "*shape"], margin: np.ndarray) -> "_Interval":
        return cls(x - margin, x + margin)

    def overwrite(self, states: Index, sharp: "_Interval") -> None:
        self.low[states] = round_down(sharp.low, float)
        self.high[states] = round_up(sharp.high, float)

    def infinite_unless(self, holds: Bool[np.ndarray, "*B"]) -> "_Interval":
        if holds.all():
            return self
        return _Interval(np.where(holds, self.low, -np.inf), np.where(holds, self.high, np.inf))


def coarse_margin(bellman: Bellman, backup: Backup, dtype: DTypeLike) -> Scalar:
    model = bellman.model
    size = abs(backup.v).max(0)
    residual = abs(backup.residual).max(0)
    others = 0.0 if model.reward_errors is None else np.float64(model.reward_errors.max(0))
    if bellman.temperature is not None:
        most = np.float64(bellman.actions.sizes.max())
        others = others + margins.softening_error(dtype, most, bellman.temperature)
    if bellman.durations is None:
        return margins.coarse_margin(dtype, model.width, size, residual, others)
    margin = margins.coarse_margin(dtype, model.width, size, 0.0, others)
    error = 0.0 if model.duration_errors is None else np.float64(model.duration_errors.max(0))
    largest = abs(bellman.rewards).max(0, initial=0, where=bellman.exists)
    sizes = bellman.shortest, error, residual, largest
    return margins.coarse_margin_per_unit_time(dtype, margin, *sizes)


def sharpened(bellman: Bellman, backup: Backup, margin: Scalar) -> Backup:
    """The plain backup, which is off by `margin` at most, without the rounding of large values."""
    found = candidate_pairs(bellman, backup, margin, np.ones(bellman.num_states, bool))
    q = backup.q - (bellman.actions.spread(backup.v) if bellman.durations is None else 0)
    q[found.pairs] = found.q
    residual = found.maximum(found.q, found.top)
    return Backup(backup.v, q, bellman.actions.max(q), residual.astype(float))


def bounds(
    bellman: Bellman,
    backup: Backup,
    components: Segments | None = None,
    members: Membership = ALONE,
) -> Bounds:
    """From a plain backup. Given `components`, they are sharp only at the extremes of each."""
    if bellman.model.nature is not None:
        bellman = bellman.at(backup.v, with_errors=True)
        backup = bellman(backup.v)
    v, q, top, residual = backup
    temperature = bellman.temperature
    choice = bellman.greedy(q, top)
    weights = None if temperature is None else bellman.maximum.softmax(q, top)
    fine = overflow.is_within_limit(float, temperature, v, residual)
    margin = coarse_margin(bellman, backup, bellman.dtype)
    wanted = np.ones(v.shape, bool)
    if components is not None:
        wanted = residual <= components.spread(components.min(residual) + 2 * margin)
        wanted |= residual >= components.spread(components.max(residual) - 2 * margin)
    inner = _Interval.around(residual, margin)
    outer = _Interval.around(residual, margin)
    if fine.any():
        found = candidate_pairs(bellman, backup, margin, wanted & fine)
        best = found.maximum.actions.argmax(found.q, found.top)
        choice[found.states] = found.pairs[0][best]
        if weights is not None:
            weights[found.pairs] = found.maximum.softmax(found.q, found.top)
        sizes = np.broadcast_to(members.spread(members.max(abs(v))), v.shape)
        largest = found.maximum.actions.spread(sizes[found.states])
        sharp_inner, sharp_outer = _sharp_bounds(bellman, largest, found, best)
        inner.overwrite(found.states, sharp_inner)
        outer.overwrite(found.states, sharp_outer)
    fine = fine & overflow.is_within_limit(float, None, *inner)
    outer_fine = fine & overflow.is_within_limit(bellman.dtype, temperature, v, *outer)
    return Bounds(*inner.infinite_unless(fine), *outer.infinite_unless(outer_fine), choice, weights)


def _sharp_bounds(
    bellman: Bellman,
    largest: Float[np.ndarray, "#m"],
    found: CandidatePairs,
    best: Int[np.ndarray, " n"],
) -> tuple[_Interval, _Interval]:
    """The inner and the outer bounds in the candidates' states, in the wider type.

    `largest` is the greatest size of a value in each candidate's member.
    """
    _, pairs, maximum, size, rewards, _, q, top, error = found
    dtype, wide, width, actions = bellman.dtype, q.dtype, bellman.model.width, maximum.actions
    underflow = margins.underflow(dtype, width, largest)
    own = margins.sharp_margin(wide, width - 1, size, rewards)  # NumPy may add term by term
    own += error
    if bellman.model.reward_errors is not None:
        own += bellman.model.reward_errors[pairs]
    if bellman.durations is not None:
        own += margins.rate_error(dtype, size)
    margin = own + margins.conversion_error(dtype, size, rewards) + underflow / 2
    jax_margin = margins.sharp_margin(dtype, margins.tree_depth(width), size, rewards) + underflow
    outer_margin = np.maximum(margin, own + (1 + _JAX_ROUNDING) * jax_margin)
    u = margins.unit_roundoff(dtype)

    if (temperature := maximum.temperature) is None:
        jax_error = _JAX_ROUNDING * jax_margin
        if bellman.durations is None:
            inner = _Interval.around(q, margin)
            outer = _Interval.around(q, outer_margin)
        else:
            inner = _per_unit_time(bellman, found, margin, rounding=0)
            outer = _per_unit_time(bellman, found, outer_margin, rounding=4 * u)
            jax_error = jax_error / bellman.durations[pairs] + 2 * u * abs(q)
        may_be_greedy = q + jax_error >= actions.spread(top)
        outer_low = actions.min(np.where(may_be_greedy, outer.low, np.inf))
        return (
            _Interval(inner.low[best], actions.max(inner.high)),
            _Interval(outer_low, actions.max(outer.high)),
        )

    residual = maximum(q, top)
    weights = maximum.softmax(q, top)

    def soft(kind: np.dtype, margin: np.ndarray, error: np.ndarray) -> _Interval:
        raised = maximum(q + margin, actions.max(q + margin))
        mean_margin = actions.sum(weights * margin)
        return _Interval(*margins.soft_bounds(kind, residual, raised, mean_margin, error))

    counts = actions.sizes.astype(float)
    # Converting the temperature, and rounding the policy, each cost less than u t log A.
    softening = margins.softening_error(wide, counts, temperature)
    softening += 2 * u * temperature * np.log(counts)
    jax_softening = margins.softening_error(dtype, counts, temperature)
    outer_softening = softening + (1 + _JAX_ROUNDING) * jax_softening + u * abs(residual)
    return soft(wide, margin, softening), soft(dtype, outer_margin, outer_softening)


def _per_unit_time(
    bellman: Bellman, found: CandidatePairs, margin: Float[np.ndarray, " m"], rounding: float
) -> _Interval:
    """Round each candidate's q. `rounding` is a further relative error of the durations."""
    assert bellman.durations is not None
    model = bellman.model
    errors = np.zeros(1) if model.duration_errors is None else model.duration_errors[found.pairs]
    times = bellman.durations[found.pairs], errors.astype(float) + rounding
    return _Interval(
        margins.per_unit_time(model.dtype, found.earned - margin, *times, -1),
        margins.per_unit_time(model.dtype, found.earned + margin, *times, 1),
    )


def round_down(x: Float[np.ndarray, "*shape"], dtype: DTypeLike) -> Float[np.ndarray, "*shape"]:
    """The largest number of `dtype` up to `x` that is not subnormal, which JAX would read as 0."""
    y = x.astype(dtype)
    np.nextafter(y, -np.inf, out=y, where=y > x)
    if (is_small := abs(y) < (tiny := np.finfo(y.dtype).tiny)).any():
        y[is_small] = np.where(y[is_small] < 0, -tiny, 0)
    return y


def round_up(x: Float[np.ndarray, "*shape"], dtype: DTypeLike) -> Float[np.ndarray, "*shape"]:
    return 0 - round_down(-x, dtype)
