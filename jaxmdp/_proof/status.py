"""Why a solver stopped, and the bounds that go with that."""

import enum

from jaxtyping import Float

from jaxmdp._proof.arrays import AnyArray, namespace
from jaxmdp._proof.tolerance import Tolerance

Batch = Float[AnyArray, "*batch"]


class Status(enum.IntEnum):
    """Why a solver stopped. The bounds hold at every status but `INVALID`."""

    CONVERGED = 0
    """`upper - lower <= tol`."""
    STEP_LIMIT = 1
    """`max_steps` were taken first."""
    PRECISION_LIMIT = 2
    """Rounding keeps the bounds further apart than `tol`."""
    GAIN_VARIES = 3
    """The optimal gain is proved to differ by state: use `solve_multichain`."""
    INVALID = 4
    """The member is not a valid model; its numbers are NaN and its policy is -1."""


def reported_upper(tolerance: Tolerance, lower: Batch, own_upper: Batch, upper: Batch) -> Batch:
    """The upper bound to report, so that the bounds meet the tolerance only if `CONVERGED`.

    A solve has converged when one vector's own bounds meet the tolerance, since that vector is
    the proof. `lower` and `own_upper` come from one vector, and the least `upper` may come from
    another. If the two meet the tolerance only together, they are reported a little wider.
    """
    xp = namespace(lower)
    wider = xp.minimum(own_upper, lower + 2 * tolerance.at(lower, upper))
    return xp.where(tolerance.is_met(lower, upper), xp.maximum(upper, wider), upper)
