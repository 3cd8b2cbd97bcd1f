"""Each pair's mean of the rewards of its transitions, and how far rounding may have moved it.

Every source that averages comes here. A mean of equal rewards is exact, and so is one whose terms
cancel exactly. One that cancels to within its error is stored as zero, so a fair bet stays fair in
a copy that has lost the errors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxmdp._jax.internals import known_value
from jaxmdp._jax.rounding import as_stored
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs
from jaxmdp._models.base import MDP
from jaxmdp._models.mixture import added_up
from jaxmdp._proof.arrays import AnyArray
from jaxmdp._proof.margins import mean_reward_error, unit_roundoff

Model = TypeVar("Model", bound=MDP)
ByPair = Float[AnyArray, "*#batch L"]
ByOutcome = Float[AnyArray, "*#batch n"]

_DIGITS = 53  # of float64, in bits
_ROUNDED_UP = 1 + 2.0**-20  # so that an error still holds when it is stored in float32
_GROUP = 16  # outcomes that are added first, where a long sum in float32 would lose too much
_FLOAT32_DOUBT = 4 * unit_roundoff(np.float32)  # of a product of two numbers, each rounded twice


class Means(NamedTuple):
    """A number for each pair. The other fields are None where all the numbers are exact."""

    values: ByPair
    errors: ByPair | None = None
    by_next_state: Bool[np.ndarray, " L"] | None = None  # whether its next states pay differently

    def map(self, function: Callable[[Any], Any]) -> "Means":
        """With the pairs selected or arranged by `function`."""
        return Means(*(None if x is None else function(x) for x in self))

    def plus(self, other: Float[np.ndarray, " L"]) -> "Means":
        """With a further reward for each pair, which has been rounded up to twice."""
        total = self.values + other
        is_rounded = (self.values != 0) & (other != 0) & (total != 0) & np.isfinite(total)
        if not is_rounded.any():
            return self._replace(values=total)
        relative = 4 * unit_roundoff(float)
        errors = np.where(is_rounded, relative * abs(self.values) + relative * abs(other), 0)
        errors += 0 if self.errors is None else self.errors
        return _cancelled(total, errors)._replace(by_next_state=self.by_next_state)


def means_of(
    weights: ByOutcome,
    rewards: ByOutcome,
    pairs: Int[np.ndarray, " n"],
    successors: Int[np.ndarray, " n"],
    count: int,
    from_float32: bool = False,
) -> Means:
    """From the probability or rate, the reward, the pair and the next state of each outcome.

    Numbers that were widened `from_float32` cancel if they do so to within their own rounding.
    """
    with np.errstate(all="ignore"):
        means = _means(weights, rewards, pairs, count, _FLOAT32_DOUBT if from_float32 else 0)
        if means.errors is None or (paid := known_value(rewards)) is None:
            return means
        known = known_value(weights)
        chances = np.ones(len(pairs)) if known is None else np.asarray(known, float)
        outcomes = chances, np.asarray(paid, float), pairs
        if is_traced(means):
            concrete = _means(*outcomes, count)
        else:
            is_exact = _cancel_exactly(*outcomes, (means.values == 0) & (means.errors > 0))
            concrete = means = means._replace(errors=np.where(is_exact, 0, means.errors))
        return means._replace(by_next_state=_differ_by_next_state(concrete, *outcomes, successors))


def has_float32(values: list[Any]) -> bool:
    """Among these numbers and arrays."""
    if set(map(type, values)) <= {float, int, np.float64}:  # as usual, and much quicker
        return False
    return any(getattr(x, "dtype", None) == np.float32 for x in values)


def joined(parts: list[Means]) -> Means:
    """The pairs of all parts, one after another."""
    values = concatenated([part.values for part in parts])
    if all(part.errors is None for part in parts):
        return Means(values)
    errors, by_next_state = [], []
    for part in parts:
        none = np.zeros(part.values.shape[-1], bool)
        errors.append(none.astype(float) if part.errors is None else part.errors)
        by_next_state.append(none if part.by_next_state is None else part.by_next_state)
    return Means(values, concatenated(errors), np.concatenate(by_next_state))


def concatenated(parts: list[Float[AnyArray, "*#batch _"]]) -> Float[AnyArray, "*batch _"]:
    """Along the last axis, with the batch axes broadcast."""
    xp = inputs.namespace_for(parts)
    batch = np.broadcast_shapes(*{x.shape[:-1] for x in parts})
    return xp.concatenate([xp.broadcast_to(x, (*batch, x.shape[-1])) for x in parts], -1)


def with_errors(mdp: Model, rewards: Means, durations: Means | None = None) -> Model:
    """`mdp`, which was made from these means, with what is known of their rounding.

    Exact means get errors of zero, so that all models from one source are pytrees of one form.
    """
    fields: dict[str, Any] = {"_given": mdp._given, "_paid_by_next_state": rewards.by_next_state}
    errors = np.zeros(mdp._pair_rewards().shape) if rewards.errors is None else rewards.errors
    if (own := mdp._reward_errors) is not None:
        errors = errors + inputs.namespace_for(own).asarray(own)
    fields["_reward_errors"] = inputs.keeping_support(errors, mdp.dtype)
    if durations is not None:
        errors = 0 if durations.errors is None else durations.errors
        relative = errors / np.where(durations.values > 0, durations.values, np.inf)
        fields["_duration_errors"] = inputs.keeping_support(relative, mdp.dtype)
    return mdp._with(**fields)


def _means(
    weights: ByOutcome,
    rewards: ByOutcome,
    pairs: Int[np.ndarray, " n"],
    count: int,
    doubt: float = 0,
) -> Means:
    """`doubt` is how far, relatively, a term may be from the one that was meant."""
    shape = (*np.broadcast_shapes(weights.shape, rewards.shape)[:-1], count)
    if not len(pairs):
        return Means(np.zeros(shape))
    weights, rewards = (as_stored(x, x.dtype) if is_traced(x) else x for x in (weights, rewards))
    widths = np.bincount(pairs, minlength=count)
    some_outcome = np.zeros(count, int)
    some_outcome[pairs] = np.arange(len(pairs))
    common = inputs.namespace_for(rewards).where(widths > 0, rewards[..., some_outcome], 0)
    differs = rewards != common[..., pairs]
    xp = inputs.namespace_for(weights, rewards)
    if not is_traced(rewards) and not differs.any():
        return Means(xp.broadcast_to(common, shape))

    traced = [x.dtype for x in (weights, rewards) if is_traced(x)]
    narrowest = min(traced, key=lambda kind: kind.itemsize, default=np.dtype(float))
    total, depths = _summation(pairs, widths, in_groups=narrowest.itemsize < 8)
    sums = total(weights)
    is_finite = xp.isfinite(rewards)
    paid = xp.where(is_finite, rewards, 0)
    terms = weights / xp.where(sums > 0, sums, 1)[..., pairs] * paid
    errors = mean_reward_error(narrowest, depths[pairs], 1, abs(terms), abs(paid))
    computed = _cancelled(total(terms), total(errors), doubt and doubt * total(abs(terms)))

    # What is not finite decides the mean, unless it cannot happen.
    infinite = added_up(xp.where(is_finite | (weights <= 0), 0, rewards), pairs, count)
    is_constant = added_up(differs.astype(np.float32), pairs, count) == 0
    is_exact = is_constant | (infinite != 0)
    values = _overwritten(computed.values, is_exact, xp.where(is_constant, common, infinite))
    return Means(values, xp.where(is_exact, 0, computed.errors))


def _summation(
    pairs: Int[np.ndarray, " n"], widths: Int[np.ndarray, " L"], in_groups: bool
) -> tuple[Callable[[ByOutcome], ByPair], Int[np.ndarray, " L"]]:
    """A function that sums by pair, and the most additions that a term of each pair undergoes."""
    count = len(widths)
    if not in_groups or widths.max() <= _GROUP:
        return lambda x: added_up(x, pairs, count), widths - 1
    is_first = (np.arange(len(pairs)) % _GROUP == 0) | (pairs != np.roll(pairs, 1))
    groups, owners = np.cumsum(is_first) - 1, pairs[is_first]
    depths = np.minimum(widths, _GROUP) + np.bincount(owners, minlength=count) - 2
    return lambda x: added_up(added_up(x, groups, len(owners)), owners, count), depths


def _cancel_exactly(
    weights: ByOutcome,
    rewards: ByOutcome,
    pairs: Int[np.ndarray, " n"],
    candidates: Bool[np.ndarray, "*batch L"],
) -> Bool[np.ndarray, "*batch L"]:
    """Those candidates for which sum p r is zero in whole-number arithmetic."""
    if not candidates.any():
        return candidates
    chosen = np.nonzero(candidates[..., pairs])
    owners = np.ravel_multi_index((*chosen[:-1], pairs[chosen[-1]]), candidates.shape)
    p, r = (x[chosen] for x in np.broadcast_arrays(weights, rewards))
    fractions, exponents = np.frexp([p, np.where(np.isfinite(r), r, 0)])
    digits = np.ldexp(fractions, _DIGITS).astype(np.int64).astype(object)
    shifts = exponents.sum(0)
    totals = np.zeros(candidates.size, object)
    np.add.at(totals, owners, digits[0] * digits[1] << (shifts - shifts.min()).astype(object))
    is_exact = totals == 0
    is_exact[owners[abs(r) >= 2**_DIGITS]] = False  # a whole number may have been rounded
    return candidates & is_exact.reshape(candidates.shape)


def _cancelled(values: ByPair, errors: ByPair, slack: ByPair | float = 0) -> Means:
    """With zero for each value that is within its error, and the slack, of zero."""
    xp = inputs.namespace_for(values)
    is_zero = abs(values) <= errors + slack
    errors = xp.where(is_zero, errors + _ROUNDED_UP * abs(values), errors)
    return Means(
        _overwritten(values, is_zero, 0), errors if xp is np else lax.stop_gradient(errors)
    )


def _overwritten(x: ByPair, where: Bool[AnyArray, "*#batch L"], value: ByPair | float) -> ByPair:
    """`x` with `value` in these places. Its derivative stays."""
    if not is_traced(x):
        return np.where(where, value, x)
    xp = inputs.namespace_for(x)
    return xp.where(where, lax.stop_gradient(value) + (x - lax.stop_gradient(x)), x)


def _differ_by_next_state(
    means: Means,
    weights: ByOutcome,
    rewards: ByOutcome,
    pairs: Int[np.ndarray, " n"],
    successors: Int[np.ndarray, " n"],
) -> Bool[np.ndarray, " L"]:
    """In any member. Outcomes that share their next state count by their own mean."""
    size, count = int(np.ptp(successors)) + 1, means.values.shape[-1]
    keys = pairs.astype(np.int64) * size + (successors - successors.min())
    keys, moves = np.unique(keys, return_inverse=True)
    owners = keys // size
    own = _means(weights, rewards, moves, len(keys))
    doubt = 0 if means.errors is None else means.errors[..., owners]
    doubt += 0 if own.errors is None else own.errors
    differs = abs(own.values - means.values[..., owners]) > doubt
    differs &= added_up(weights, moves, len(keys)) > 0
    return np.bincount(owners, differs.any(tuple(range(differs.ndim - 1))), count) > 0
