"""The most by which rounding moves a sweep's results. docs/proof.md derives each formula.

For a pair, q = r + drift, where the drift is sum p (v_j - v_i) and its `size` is
sum p |v_j - v_i|. `depth` is the most additions that any term of a row goes through, and `width`
is the most terms in a row.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmdp._proof.arrays import AnyArray, FloatType, Pairs, namespace
from jaxmdp._proof.overflow import magnitude_limit

States = Float[AnyArray, " S"]
Scalar = Float[AnyArray, ""]

TREE_RADIX = 8


def unit_roundoff(dtype: FloatType) -> float:
    """Half of eps, and a sixteenth more to cover the products of rounding errors."""
    return float(np.finfo(dtype).eps) * 17 / 32


def tree_depth(terms: int) -> int:
    """The depth of `tree_sum`, which halves the terms and then adds `TREE_RADIX` at a time."""
    if terms == 1:
        return 0
    half = -(-terms // 2)
    if half > TREE_RADIX:
        return TREE_RADIX + tree_depth(-(-half // TREE_RADIX))
    return 1 + tree_depth(half)


def conversion_error(dtype: FloatType, size: Pairs, rewards: Pairs) -> Pairs:
    """Of q, from storing the user's numbers in `dtype`."""
    u = unit_roundoff(dtype)
    return 2 * u * size + u * abs(rewards)


def sharp_margin(dtype: FloatType, depth: Pairs | int, size: Pairs, rewards: Pairs) -> Pairs:
    """Of q and of adding a margin to it, from storing and computing in `dtype`."""
    u = unit_roundoff(dtype)
    return u * (2 * depth + 12) * size + 4 * u * abs(rewards)


def underflow(dtype: FloatType, width: Pairs | int, largest_value: Scalar) -> Scalar:
    """What is lost where numbers below the smallest normal one become zero, or are raised to it."""
    return (1 + largest_value) * (16 * (width + 2) * float(np.finfo(dtype).tiny))


def mean_reward_error(
    dtype: FloatType, depth: int | np.ndarray, events: int, size: Pairs, largest: Pairs
) -> Pairs:
    """Of a reward computed as sum p r / sum p, where `size` is sum p |r| and `largest` max |r|."""
    relative = 0.6 * float(np.finfo(dtype).eps) * (2 * depth + 10)
    return relative * size + 2 * events * float(np.finfo(dtype).tiny) * (1 + largest)


def softening_error(dtype: FloatType, num_actions: States, temperature: Scalar) -> States:
    """The rounding of t log sum exp(. / t), apart from that of its last addition."""
    xp = namespace(num_actions)
    roundings = xp.where(num_actions > 1, 2 * num_actions + 32 + 24 * xp.log(num_actions), 0)
    return unit_roundoff(dtype) * roundings * temperature


def soft_bounds(
    dtype: FloatType, residual: States, raised: States, mean_margin: States, error: States
) -> tuple[States, States]:
    """What the softmax of q earns at least, and the most that the soft maximum can be.

    `residual` is the soft maximum of q and `raised` that of q + margin. `mean_margin` is the
    margins' mean under the softmax, and `error` is the softening error.
    """
    u = unit_roundoff(dtype)
    low = residual - (2 * mean_margin + error + 3 * u * abs(residual))
    return low, raised + (error + 3 * u * abs(raised))


def has_coarse_margin(dtype: FloatType, width: int) -> bool:
    """In longer rows, errors of second order are no longer small."""
    return width * unit_roundoff(dtype) <= 0.01


def coarse_margin(
    dtype: FloatType,
    width: int,
    largest_value: Scalar,
    largest_residual: Scalar,
    other_errors: Scalar | float = 0.0,
) -> Scalar:
    """A margin for the plain backup r + P v - v, with its sums in any order.

    It is so wide that the sharp bounds lie within it. `other_errors` is the largest softening
    error plus the largest error of a computed reward.
    """
    u = unit_roundoff(dtype)
    if not has_coarse_margin(dtype, width):
        return namespace(largest_value).full_like(largest_value, np.inf)
    margin = u * (3 * width + 16 * tree_depth(width) + 160) * largest_value
    margin = margin + 32 * u * largest_residual
    return margin + 5 * (underflow(dtype, width, largest_value) + other_errors)


def discounted_sizes(
    size: Pairs, rewards: Pairs, discount: Scalar, lost: Pairs
) -> tuple[Pairs, Pairs]:
    """The `size` and `rewards` whose margins cover q = r + discount * drift - lost."""
    xp = namespace(size)
    return 1.5 * discount * size, xp.minimum(abs(rewards) + 2 * abs(lost), np.finfo(size.dtype).max)


def value_margin(dtype: FloatType, shift: States, value: States) -> States:
    """Of value = v + shift, where the shift is a bound over 1 - discount, and of adding this.

    v may be one rounding away from the vector that was proved.
    """
    return unit_roundoff(dtype) * (8 * abs(shift) + 3 * abs(value)) + underflow(dtype, 0, 0)


def tail_error(dtype: FloatType, width: int, here: Pairs, size: Pairs) -> Pairs:
    """Of the drift of a tail that is within one rounding of v, by a plain backup."""
    return coarse_margin(dtype, width, unit_roundoff(dtype) * (2 * abs(here) + size), 0.0)


def discount_error(dtype: FloatType, ending: Scalar | float, ahead: Pairs) -> Pairs:
    """Of q in a wider type, from storing the discount in `dtype`. `ahead` is P v."""
    return 2 * unit_roundoff(dtype) * ending * abs(ahead)


def rate_error(dtype: FloatType, size: Pairs) -> Pairs:
    """Of q, where each probability may have been computed as a rate over the sum of its row."""
    return 10 * unit_roundoff(dtype) * size


def borrowed_time_error(dtype: FloatType, width: int, size: Pairs, largest: Scalar) -> Pairs:
    """Of a drift that is computed in float64 from rows in `dtype`, and of adding it to a time."""
    computing = sharp_margin(float, width, size, 0.0)
    storing = conversion_error(dtype, size, 0.0) + rate_error(dtype, size)
    return computing + storing + underflow(dtype, width, largest)


def per_unit_time(
    dtype: FloatType, bound: Pairs, durations: Pairs, duration_errors: Pairs | float, side: int
) -> Pairs:
    """From an upper (`side` 1) or a lower (-1) bound on q, one on q over the true duration."""
    xp, info = namespace(bound), np.finfo(dtype)
    # A q that has overflowed may be moderate per unit of time.
    ratio = side * xp.maximum(side * bound, -float(info.max) / 2) / durations
    relative = 8 * unit_roundoff(dtype) + 1.25 * duration_errors
    lost = side * 2 * float(info.tiny)
    return ratio * (1 + xp.where(side * ratio > 0, relative, -relative)) + lost


def coarse_margin_per_unit_time(
    dtype: FloatType,
    margin: Scalar,
    shortest: Scalar,
    duration_error: Scalar,
    largest_residual: Scalar,
    largest_reward: Scalar,
) -> Scalar:
    """From the coarse margin at a residual of zero. There is none if r + P v may overflow."""
    relative = 64 * unit_roundoff(dtype) + 4 * duration_error
    margin = 2 * (1 + duration_error) * margin / shortest + relative * largest_residual
    fine = largest_reward <= magnitude_limit(dtype)
    return namespace(margin).where(fine, margin + underflow(dtype, 0, 0), np.inf)


def entry_error(dtype: FloatType, from_rates: bool) -> float:
    """Of a stored probability, relative to it, but for a factor that its whole row shares."""
    return (6 if from_rates else 1) * unit_roundoff(dtype)


def factored_width(widths: Sequence[int]) -> int:
    """The width of one row whose coarse margin covers a product with factors of these widths."""
    return max(1, sum(width + 3 for width in widths))


def stage_size(width: int, jumps: Pairs, offsets: Pairs) -> Pairs:
    """What the terms of one stage add to `size`, for the sharp margin at depth 0."""
    roundings = 2 * tree_depth(width) + 9
    return (roundings + 6) / 12 * abs(jumps) + roundings / 12 * abs(offsets)


def written_out_error(
    dtype: FloatType, num_stages: int, widths: Pairs, size: Pairs, largest_value: Scalar
) -> Pairs:
    """What `conversion_error` leaves of the error of a drift, whose row is a product in float64."""
    storing = conversion_error(dtype, max(num_stages - 1, 0) * size, 0.0)
    multiplying = conversion_error(float, 2 * num_stages * size, 0.0)
    adding = sharp_margin(size.dtype, widths, size, 0.0)
    return storing + multiplying + adding + underflow(float, widths, largest_value)


def mixed_row_error(width: int, size: Pairs) -> Pairs:
    """What a mixture of such rows adds to `written_out_error`. `width` is the `factored_width`.

    One row's sum cancels when it is normalised, but the sums of a mixture's rows do not.
    """
    return conversion_error(float, 2 * width * size, 0.0)


def factored_drift_terms(
    dtype: FloatType, width: int, num_stages: int, mean: Pairs, mean_square: Pairs, here: Pairs
) -> tuple[Pairs, Pairs]:
    """A bound on a row's `size`, and what `conversion_error` leaves of the error of its drift.

    The moments of v at the next state are from products in float64, and v is below 2 in size.
    """
    relative = (3 * width + 8) * unit_roundoff(float)
    root = np.sqrt(mean_square) + 1e-140  # at least the mean of |v|, whatever has underflowed
    squared_size = np.maximum(mean_square - 2 * here * mean + here**2, 0)
    size = np.sqrt(squared_size) + np.sqrt(2 * relative) * (root + abs(here))
    return size, relative * root + conversion_error(dtype, max(num_stages - 1, 0) * size, 0.0)


def stopping_reward_error(
    dtype: FloatType, entry_error: float, width: Pairs, reward: Pairs
) -> Pairs:
    """Of a reward that is not zero, once it is multiplied by the sum of its row and rescaled."""
    relative = unit_roundoff(dtype) + entry_error + (2 * width + 16) * unit_roundoff(float)
    return relative * abs(reward) + float(np.finfo(dtype).tiny)


def stopping_margin(
    dtype: FloatType, entry_error: Pairs, width: Pairs, outflow: Pairs, size: Pairs, reach: Pairs
) -> Pairs:
    """Of the drift, in float64, of a row that is cut down to its exits and divided by their sum.

    That sum is the `outflow`, and `reach` is the sum of |v_j - v_i| over the exits.
    """
    xp, tiny = namespace(size), float(np.finfo(dtype).tiny)
    relative = entry_error + (2 * width + 16) * unit_roundoff(float)
    lost = xp.minimum(2 * width * tiny / outflow, 1) * reach
    return relative * size + lost + xp.where(reach > 0, float(np.finfo(float).tiny), 0)


def weighted_reward_errors(
    dtype: FloatType, terms: Float[np.ndarray, "n L"]
) -> Float[np.ndarray, "n L"]:
    """Each term's part in the error of a weighted sum in float64, from terms stored in `dtype`."""
    relative = unit_roundoff(dtype) + (len(terms) + 2) * unit_roundoff(float)
    return relative * abs(terms) + float(np.finfo(dtype).tiny)


def mixture_error(dtype: FloatType, count: int, size: Any) -> Any:
    """Of a weighted sum in float64, whose weights were stored in `dtype` and may be normalised.

    `size` is the sum of the terms' absolute values.
    """
    return (2 * unit_roundoff(dtype) + (2 * count + 4) * unit_roundoff(float)) * size


def stored_discount_error(dtype: FloatType, largest_value: float) -> float:
    """Of a discounted value that is found in a wider type than the discount was stored in."""
    return 16 * unit_roundoff(dtype) * largest_value


def stored_discount_as_reward(
    dtype: FloatType, rest: Any, sizes: Float[np.ndarray, " L"]
) -> Float[np.ndarray, " L"]:
    """The same error as one of each pair's reward. `rest` is 1 - discount, and `sizes` bounds the
    size of the state's value plus the mean size of the next one's."""
    return 4 * unit_roundoff(dtype) * rest * sizes


def stored_budget_error(dtype: FloatType, budgets: Float[np.ndarray, " K"]) -> np.ndarray:
    """Of storing them in `dtype`, and of adding this margin."""
    return (unit_roundoff(dtype) + 2 * unit_roundoff(float)) * abs(budgets)


def cut_error(stored: FloatType, dtype: FloatType, terms: Pairs, budget: Pairs | None) -> Pairs:
    """Of what nature has left to move at an entry's turn, in a row of so many nonzero `terms`.

    The `budget` is what it moves in a ball; None for intervals.
    """
    storing, computing = unit_roundoff(stored), unit_roundoff(dtype)
    if budget is None:
        error = storing + (terms + 4) * computing
    else:
        error = (4 * storing + (2 * terms + 4) * computing) * budget
    return namespace(terms).where(terms * computing > 0.01, 4, error)


def true_room(stored: FloatType, room: Pairs, upper: Pairs) -> Pairs:
    """The most that an interval's width may be, if its ends were `stored` in that type."""
    return room + 2 * unit_roundoff(stored) * upper


def entry_of_set_error(dtype: FloatType) -> float:
    """Of computing an entry of nature's row, relative to it. An ordinary row's margin covers
    storing it."""
    return 3 * unit_roundoff(dtype)


def choice_error(size: Pairs, doubtful_size: Pairs, doubtful: Pairs, relative: float) -> Pairs:
    """Of the drift of nature's row, whose entries are off by a `doubtful` amount in all."""
    return 1.1 * (doubtful_size + (doubtful + 2 * relative) * size)
