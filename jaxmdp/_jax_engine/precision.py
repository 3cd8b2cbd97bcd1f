"""What the linear solves ask of each floating type. No bound depends on these numbers."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike


class Precision(NamedTuple):
    first_damping: float  # of a policy step; far above eps, so that the system is regular
    accepted_error: float  # of an occupancy or a bias, beyond which a solve has failed
    direct_error: float  # the same after one factorisation, where a better method can follow
    krylov_reduction: float  # of the residual in one pass of refinement
    fraction_for_gap: float  # of the tolerance, where the margin is not known yet


def precision(dtype: DTypeLike) -> Precision:
    if np.dtype(dtype) == np.float64:
        return Precision(1e-10, 1e-6, 1e-10, 1e-5, 0.99)
    return Precision(1e-4, 1e-3, 1e-4, 1e-2, 0.5)
