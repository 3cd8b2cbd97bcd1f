"""The arrays that the formulas take: those of either engine."""

from typing import Any

import numpy as np

AnyArray = Any
FloatType = Any  # whatever `numpy.finfo` takes


def namespace(*arrays: AnyArray) -> Any:
    """`jax.numpy` if one of the arrays is JAX's, and otherwise `numpy`."""
    others = (x for x in arrays if not isinstance(x, np.ndarray | np.generic | float | int))
    return np if (other := next(others, None)) is None else other.__array_namespace__()
