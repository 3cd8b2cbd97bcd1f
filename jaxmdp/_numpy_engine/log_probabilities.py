"""The logarithms of a soft policy, also of the probabilities that have underflowed to zero."""

import numpy as np
from jaxtyping import Bool, Float

from jaxmdp._numpy_engine.bellman import Bellman, Vector
from jaxmdp._problem import Problem
from jaxmdp._views.host import HostModel


def log_probabilities(
    problem: Problem[HostModel], values: Vector, probabilities: Float[np.ndarray, "..."]
) -> tuple[Float[np.ndarray, "..."], Bool[np.ndarray, "*B"]]:
    """For one model or a block, and whether it is valid. Where a probability is zero, they come
    from a backup of `values`."""
    bellman = Bellman(problem)
    logarithms = np.log(probabilities)
    valid = bellman.is_valid() & np.isfinite(values).all(0)
    if not valid.any():
        return logarithms, valid
    v = bellman.sign * values.astype(float)
    from_backup = bellman.log_probabilities(bellman.at(v).action_values(v))
    return np.where(probabilities == 0, from_backup, logarithms), valid
