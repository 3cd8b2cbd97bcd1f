"""The warning for a solve that did not converge."""

import math
import warnings

import numpy as np
from jax import lax
from jaxtyping import Bool

from jaxmdp._errors import ConvergenceWarning
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models.base import MDP
from jaxmdp._models.inputs import FLOAT64_ADVICE
from jaxmdp._proof.status import Status
from jaxmdp._results import (
    BiasOptimalSolution,
    DiscountedSolution,
    MultichainSolution,
    Solution,
    TotalSolution,
    gaps,
)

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
    result: Solution | MultichainSolution | DiscountedSolution | TotalSolution,
    mdp: MDP,
    *,
    anchored: bool = False,
) -> None:
    """One warning for the whole batch, with a line for each status in it."""
    if is_traced(result.status) or not (statuses := np.asarray(result.status)).any():
        return
    lower, upper = map(np.asarray, lax.stop_gradient((result.lower, result.upper)))
    widest = gaps(lower, upper).reshape(*statuses.shape, -1).max(-1)
    is_chain = math.prod(mdp._pair_shape) == mdp.num_states
    lines = []
    for status, advice in _ADVICE.items():
        if not (members := statuses == status).any():
            continue
        if status == Status.STEP_LIMIT and anchored:
            advice += ' On slow chains, method="auto" takes far fewer steps.'
        if status == Status.PRECISION_LIMIT and widest.dtype != np.float64:
            advice += f" {FLOAT64_ADVICE}"
        elif status == Status.PRECISION_LIMIT and is_chain and hasattr(result, "gain"):
            advice += " This chain has one action, so evaluate gives its gain, without bounds."
        if status != Status.INVALID:
            advice += f" The bounds still hold, {widest[members].max():.3g} apart at most."
        lines.append(f"{status.name}{_where(members)}: {advice}")
    warnings.warn("\n".join(lines), ConvergenceWarning, stacklevel=3)


def warn_unless_bias_optimal(result: BiasOptimalSolution) -> None:
    if is_traced(result.status):
        return
    statuses, rounding = (
        np.asarray(result.status),
        "rounding hides which action is best. Raise tol.",
    )
    lines = [
        f"{status.name}{_where(statuses == status)}: {advice}"
        for status, advice in (_ADVICE | {Status.PRECISION_LIMIT: rounding}).items()
        if (statuses == status).any()
    ]
    if lines:
        warnings.warn("\n".join(lines), ConvergenceWarning, stacklevel=3)


def _where(members: Bool[np.ndarray, "*batch"]) -> str:
    if not members.ndim:
        return ""
    first = ", ".join(map(str, np.argwhere(members)[0]))
    return f" in {members.sum():,} of {members.size:,} members (the first is [{first}])"
