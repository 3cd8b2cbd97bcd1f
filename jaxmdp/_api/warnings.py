"""The warning for a solve that did not converge."""

import math
import warnings

import numpy as np

from jaxmdp._errors import ConvergenceWarning
from jaxmdp._models.base import MDP
from jaxmdp._models.inputs import FLOAT64_ADVICE
from jaxmdp._proof.status import Status
from jaxmdp._results import MultichainSolution, Solution

_ADVICE = {
    Status.STEP_LIMIT: "max_steps were taken first. Raise max_steps or tol.",
    Status.PRECISION_LIMIT: "rounding keeps the bounds further apart than tol. Raise tol.",
    Status.GAIN_VARIES: "the optimal gain differs by state. Use solve_multichain.",
    Status.INVALID: (
        "the model or an argument is not valid, so the results are NaN. Build the model from "
        "concrete arrays to see where."
    ),
}


def warn_unless_converged(
    result: Solution | MultichainSolution, mdp: MDP, *, anchored: bool = False
) -> None:
    """One warning for the whole batch, with a line for each status in it."""
    statuses = np.asarray(result.status)
    if not statuses.any():
        return
    with np.errstate(over="ignore"):
        gaps = np.asarray(result.upper) - np.asarray(result.lower)
    gaps = gaps.reshape(*statuses.shape, -1).max(-1)
    lines = []
    for status, advice in _ADVICE.items():
        members = statuses == status
        if not members.any():
            continue
        where = ""
        if statuses.ndim:
            first = ", ".join(map(str, np.argwhere(members)[0]))
            where = f" in {members.sum():,} of {members.size:,} members (the first is [{first}])"
        if status == Status.STEP_LIMIT and anchored:
            advice += ' On slow chains, method="auto" takes far fewer steps.'
        if status == Status.PRECISION_LIMIT and gaps.dtype != np.float64:
            advice += f" {FLOAT64_ADVICE}"
        elif status == Status.PRECISION_LIMIT and math.prod(mdp._pair_shape) == mdp.num_states:
            advice += " This chain has one action, so evaluate gives its gain, without bounds."
        if status != Status.INVALID:
            advice += f" The bounds still hold, {gaps[members].max():.3g} apart at most."
        lines.append(f"{status.name}{where}: {advice}")
    warnings.warn("\n".join(lines), ConvergenceWarning, stacklevel=3)
