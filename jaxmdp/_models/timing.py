"""Check durations, and turn rates into probabilities, durations and rewards."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import is_positive
from jaxmdp._jax.rounding import as_stored
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs
from jaxmdp._proof.arrays import AnyArray, Pairs, namespace
from jaxmdp._proof.margins import unit_roundoff
from jaxmdp._proof.validity import are_positive, are_valid

Entries = Float[AnyArray, "*entries"]


class Times(NamedTuple):
    """A number for each pair. The errors are those of numbers computed from rates, or as means."""

    durations: Pairs | None = None
    duration_errors: Pairs | None = None  # relative
    reward_errors: Pairs | None = None


def check(
    durations: Pairs, exists: Bool[np.ndarray, "..."] | None, dtype: np.dtype, place: inputs.Place
) -> None:
    """Where it is not known which actions exist, a NaN is taken to belong to a missing one."""
    if is_traced(durations):
        return
    durations = np.asarray(durations, np.float64)
    exists = ~np.isnan(durations) if exists is None else exists
    faulty = exists & ~are_valid(durations, dtype)
    if (index := inputs.first_fault(faulty)) is not None:
        value = np.broadcast_to(durations, faulty.shape)[index]
        need = "finite and at least 0"
        if 0 < value < np.inf:
            need = f"within the range of {dtype}; measure time in another unit"
        raise ModelError(f"{place(index)}: the duration is {value:.9g}; it must be {need}")


def checked_rates(
    rates: Entries,
    is_diagonal: Bool[np.ndarray, "*#entries"],
    exists: Bool[np.ndarray, "*#entries"] | None,
    dtype: np.dtype,
    place: inputs.Place,
) -> tuple[Entries, Bool[AnyArray, "*entries"]]:
    """The rates of jumping, in float64 unless traced; and the faulty ones, which become zero."""
    traced = is_traced(rates)
    rates = as_stored(rates, dtype) if traced else rates.astype(np.float64)
    xp = namespace(rates)
    rates = xp.where(xp.broadcast_to(is_diagonal, rates.shape) & (rates < 0), 0, rates)
    faulty = ~((rates >= 0) & (rates < np.inf))
    if traced:  # XLA would read a subnormal rate as no move at all
        faulty |= is_positive(rates) & (rates < float(np.finfo(dtype).tiny))
    else:
        refused = faulty & (~np.isnan(rates) if exists is None else exists)
        if (index := inputs.first_fault(refused)) is not None:
            raise ModelError(
                f"{place(index)}: the rate is {np.broadcast_to(rates, refused.shape)[index]:.9g}; "
                "it must be finite and, off the diagonal, at least 0"
            )
    return xp.where(faulty, 0, rates), faulty


def jump_probabilities(
    rates: Entries,
    is_diagonal: Bool[np.ndarray, "*#entries"],
    totals: Float[AnyArray, "*#entries"],
) -> Entries:
    """`totals` are those of each entry's row. A row with no rate stays where it is."""
    xp = namespace(rates)
    p = without_underflow(rates / xp.where(totals > 0, totals, 1), rates)
    return xp.where(xp.broadcast_to(is_diagonal, p.shape) & (totals == 0), 1, p)


def sojourns(
    totals: Pairs,
    faulty: Bool[AnyArray, "*pairs"],
    additions: int | np.ndarray,
    reward_rates: Pairs,
    lump_rewards: Pairs | None,
    dtype: np.dtype,
    exists: Bool[np.ndarray, "*#pairs"] | None,
    minimize: bool,
    place: inputs.Place,
) -> tuple[Pairs, Times]:
    """The reward and mean time of each sojourn. `additions` is the depth of each total's sum."""
    xp = namespace(totals)
    error = np.expm1((additions + 6) * unit_roundoff(totals.dtype))
    durations = xp.where(faulty | (totals == np.inf), np.nan, 1 / xp.where(totals > 0, totals, 1))
    parts = [reward_rates, np.zeros(()) if lump_rewards is None else lump_rewards]
    for part in parts:
        if exists is not None and not is_traced(part):
            inputs.check_rewards(part, exists, dtype, minimize, place)
    parts += [xp.where(faulty, 1, durations), totals > 0, error + 4 * unit_roundoff(dtype)]
    if is_traced(parts):
        xp = jnp
        parts = [as_stored(jnp.asarray(x), dtype) for x in parts]
    else:
        parts = [np.asarray(x, np.float64) for x in parts]
    rate, lump, stay, jumps, relative = xp.broadcast_arrays(*parts)

    # An infinite part removes the action, and must not reach the derivative in the duration.
    is_finite = xp.isfinite(rate) & xp.isfinite(lump)
    earned, paid = xp.where(is_finite, rate, 0) * stay, xp.where(is_finite, lump, 0) * jumps
    total = earned + paid
    if exists is not None and xp is np:
        fits = are_positive(np.where(totals < np.inf, stay, 0), dtype)
        fits = (fits & (abs(total) <= np.finfo(dtype).max)) | ~exists
        if (index := inputs.first_fault(~fits)) is not None:
            rate = np.broadcast_to(totals, fits.shape)[index]
            raise ModelError(
                f"{place(index)}: the rates sum to {rate:.9g}, so the stay or what it earns does "
                f"not fit in {dtype}; measure time or rewards in another unit"
            )
    rewards = xp.where(is_finite, xp.where(xp.isfinite(total), total, np.nan), rate + lump)
    reward_errors = relative * abs(earned) + relative * abs(paid)
    errors = np.broadcast_to(error, durations.shape), reward_errors
    stored = (
        lax.stop_gradient(x) if is_traced(x) else inputs.to_device(None, x, dtype) for x in errors
    )
    return rewards, Times(durations, *stored)


def uniformized(
    rewards: Pairs,
    durations: Pairs,
    exists: Bool[AnyArray, "*pairs"],
    axes: tuple[int, ...],
    minimize: bool,
) -> tuple[Pairs, Pairs]:
    """The chance of moving within the shortest duration, and the rewards per unit of time."""
    xp, largest = namespace(rewards), float(np.finfo(rewards.dtype).max)
    durations = xp.where(
        exists, xp.where(are_positive(durations, rewards.dtype), durations, np.nan), 1
    )
    shortest = xp.where(exists, durations, np.inf).min(axes, keepdims=True)
    is_finite = xp.isfinite(rewards)  # a penalty that overflows must not remove its action
    limits = (-np.inf, largest) if minimize else (-largest, np.inf)
    rates = xp.clip(xp.where(is_finite, rewards, 0) / durations, *limits)
    return xp.where(exists, shortest / durations, 1), xp.where(is_finite, rates, rewards)


def without_underflow(p: Entries, edges: Float[AnyArray, "*#entries"]) -> Entries:
    """`p`, raised where it has underflowed though `edges` is positive."""
    tiny = float(np.finfo(p.dtype).tiny)
    return namespace(p).where((edges > 0) & (p < tiny), p + tiny, p)
