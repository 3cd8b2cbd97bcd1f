"""The chain of a randomised policy: in each state, the mean of its pairs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jaxmdp._models import inputs, timing
from jaxmdp._proof.arrays import AnyArray, Pairs


def in_float64(*arrays: Any) -> tuple[Any, list[Any]]:
    """NumPy and arrays in float64, unless one is traced. Masks and None stay as they are."""
    xp = inputs.namespace_for(arrays)
    wide = (xp.asarray(x) for x in arrays if x is not None)
    wide = (x.astype(float) if xp is np and x.dtype != bool else x for x in wide)
    return xp, [None if x is None else next(wide) for x in arrays]


def added_up(x: Float[AnyArray, "*batch n"], places: Int[np.ndarray, " n"], count: int) -> Any:
    """The sum for each of `count` places."""
    xp = inputs.namespace_for(x)
    batch, size = x.shape[:-1], len(places)
    if xp is not np:
        return xp.zeros((*batch, count), x.dtype).at[..., places].add(x)
    adding = sp.csr_array((np.ones(size, x.dtype), places, np.arange(size + 1)), (size, count))
    return (np.asarray(x).reshape(math.prod(batch), size) @ adding).reshape(*batch, count)


def normalised(
    probabilities: Pairs,
    exists: Bool[AnyArray, "*#batch L"],
    by_state: Callable[[Pairs], Float[AnyArray, "*batch S"]],
    to_pairs: Callable[[Float[AnyArray, "*batch S"]], Pairs],
) -> Pairs:
    """Over their sum in each state. Where they do not fit, NaN if they are traced."""
    xp = inputs.namespace_for(probabilities, exists)
    wrong = ~(probabilities >= 0) | (~exists & (probabilities != 0))
    sums = by_state(probabilities := xp.where(exists, probabilities, 0))
    invalid = (by_state(wrong.astype(sums.dtype)) > 0) | ~inputs.are_near_one(sums)
    inputs.check_probabilities(invalid)
    return probabilities / to_pairs(xp.where(invalid, np.nan, sums))


def weighted(p: Float[AnyArray, "..."], weights: Float[AnyArray, "..."]) -> Any:
    """No move may vanish as a product of two small probabilities."""
    return timing.without_underflow(p * weights, (p > 0) & (weights > 0))
