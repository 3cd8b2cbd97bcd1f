"""Why a solver stopped, and the bounds that go with that."""

import enum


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
    INFEASIBLE = 5
    """It is proved that no policy keeps the budgets."""
