"""The one limit on magnitudes, within which no overflow can change a bound.

With values within the limit, a pair overflows only through its reward. Upwards, that puts its
state's bound beyond the limit. Downwards, the pair is far below any bound within the limit, so it
decides nothing. Magnitudes are compared one by one, because XLA's `max` can drop a NaN.
"""

from functools import reduce
from operator import and_

import numpy as np
from jaxtyping import Bool, Float

from jaxmdp._proof.arrays import AnyArray, FloatType, namespace


def magnitude_limit(dtype: FloatType) -> float:
    return float(np.finfo(dtype).max) / 16


def are_within_limit(dtype: FloatType, *vectors: Float[AnyArray, " S"]) -> Bool[AnyArray, " S"]:
    """In each state."""
    limit = magnitude_limit(dtype)
    return reduce(and_, (abs(x) <= limit for x in vectors))


def is_within_limit(
    dtype: FloatType, temperature: Float[AnyArray, ""] | None, *vectors: Float[AnyArray, " S"]
) -> Bool[AnyArray, ""]:
    """Whether a sweep's bounds hold. `vectors` are its values and each state's bounds."""
    fine = are_within_limit(dtype, *vectors).all(0)
    # At this temperature, a loss that overflows has odds that no rounding could show.
    return fine if temperature is None else fine & (temperature <= magnitude_limit(dtype) / 4)


def gain_bounds(
    low: Float[AnyArray, " S"], high: Float[AnyArray, " S"], within_limit: Bool[AnyArray, ""]
) -> tuple[Float[AnyArray, ""], Float[AnyArray, ""]]:
    """The extremes of the states' bounds. Beyond the limit they are infinite, which is true."""
    xp = namespace(low)
    return xp.where(within_limit, low.min(), -np.inf), xp.where(within_limit, high.max(), np.inf)
