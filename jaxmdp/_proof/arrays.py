"""The arrays that the formulas take: those of either engine."""

from typing import Any

import numpy as np
from jaxtyping import Float

AnyArray = Any
FloatType = Any  # whatever `numpy.finfo` takes
Pairs = Float[AnyArray, "*pairs"]  # a number for each state-action pair

_HOST_TYPES = np.ndarray, np.generic, float, int


def namespace(*arrays: AnyArray) -> Any:
    """`jax.numpy` if one of the arrays is JAX's, and otherwise `numpy`."""
    for x in arrays:
        if not isinstance(x, _HOST_TYPES):
            return x.__array_namespace__()
    return np
