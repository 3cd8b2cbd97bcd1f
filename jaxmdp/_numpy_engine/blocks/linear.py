"""The linear system of each member's policy: g d + (I - P) x = b, with x(0) = 0.

Here d are the durations. The gain g takes the place of x(0), so column 0 of the matrix holds d.
"""

import numpy as np
from jaxtyping import Float

from jaxmdp._criteria.base import Criterion
from jaxmdp._numpy_engine.bellman import Scalar, Vector
from jaxmdp._views.host import Rows

DENSE_STATES = 200  # up to here, a sparse chain too is factorised as a dense one

Matrices = Float[np.ndarray, "n S S"]


def bordered_matrices(
    chains: Rows, criterion: Criterion, leak: Vector | Scalar | float, durations: Vector
) -> Matrices:
    """`ending_matrices`, with the durations in column 0."""
    matrices = ending_matrices(chains, criterion, leak, len(durations))
    matrices[:, :, 0] = durations.T
    return matrices


def ending_matrices(
    chains: Rows, criterion: Criterion, leak: Vector | Scalar | float, size: int
) -> Matrices:
    """I - P, with the criterion's discount, and with `leak` added to the diagonal.

    The chains are stacked as `[n * S, S]`, and are overwritten.
    """
    rows = chains if isinstance(chains, np.ndarray) else chains.toarray()
    matrices = rows.reshape(-1, size, size)
    diagonal = matrices.reshape(len(matrices), -1)[:, :: size + 1]
    diagonal[:] = 0
    outflow = matrices.reshape(-1, size) @ np.ones(size)  # unlike 1 - p_ii, it keeps rare moves
    matrices *= -criterion.scale(np.ones(len(matrices)))[:, None, None]
    diagonal[:] = (criterion.scale(outflow.reshape(-1, size).T) + criterion.ending + leak).T
    return matrices


def solve_each(matrices: Matrices, b: Float[np.ndarray, "n S k"]) -> Float[np.ndarray, "n S k"]:
    """NaN for a matrix that is singular."""
    try:
        return np.linalg.solve(matrices, b)
    except np.linalg.LinAlgError:
        singular = np.linalg.slogdet(matrices)[0] == 0
        regular = np.where(singular[:, None, None], np.eye(b.shape[1]), matrices)
        return np.where(singular[:, None, None], np.nan, np.linalg.solve(regular, b))
