"""Which rows and durations the proof accepts. The constructors and both engines test these."""

import numpy as np
from jaxtyping import Bool, Float

from jaxmdp._proof.arrays import AnyArray, FloatType, Pairs
from jaxmdp._proof.overflow import magnitude_limit

Flags = Bool[AnyArray, "*pairs"]

ROW_SUM_TOLERANCE = 1e-5
STORAGE_SLACK = float(np.finfo(np.float32).eps)  # more than storing a row can move its sum


def sums_to_one(sums: Pairs, width: int) -> Flags:
    """The constructors' test, with room for the rounding of a sum of `width` terms."""
    rounding = (4 + width**0.5) * float(np.finfo(sums.dtype).eps)
    return abs(sums - 1) <= ROW_SUM_TOLERANCE + 2 * STORAGE_SLACK + rounding


def are_positive(durations: Pairs, dtype: FloatType) -> Flags:
    """Whether each duration is a safe divisor in `dtype`."""
    return (durations >= float(np.finfo(dtype).tiny)) & (durations <= magnitude_limit(dtype))


def are_valid(durations: Pairs, dtype: FloatType) -> Flags:
    return (durations == 0) | are_positive(durations, dtype)


def is_distribution(x: Float[np.ndarray, "S *B"], dtype: FloatType) -> Bool[np.ndarray, "*B"]:
    """On the host, for numbers that were stored in `dtype`."""
    total = x.sum(0, dtype=float).astype(dtype)
    return sums_to_one(total, len(x)) & (x.min(0) >= 0)
