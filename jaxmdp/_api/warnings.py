"""The warning for a solve that did not converge."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from jax import lax
from jaxtyping import Bool

from jaxmdp._answers import ConstrainedAnswer, Counts, Numbers
from jaxmdp._errors import ConvergenceWarning
from jaxmdp._jax.internals import known_value
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models.base import MDP
from jaxmdp._models.inputs import FLOAT64_ADVICE
from jaxmdp._models.uncertain import UncertainMDP
from jaxmdp._proof.status import Status
from jaxmdp._results import (
    BiasOptimalSolution,
    ConstrainedSolution,
    DiscountedSolution,
    Indices,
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
    result: Solution
    | MultichainSolution
    | DiscountedSolution
    | TotalSolution
    | ConstrainedSolution,
    mdp: MDP,
    *,
    anchored: bool = False,
) -> None:
    """One warning for the whole batch, with a line for each status in it."""
    if is_traced(result.status) or not (statuses := np.asarray(result.status)).any():
        return
    lower, upper = map(np.asarray, lax.stop_gradient((result.lower, result.upper)))
    widest = gaps(lower, upper).reshape(*statuses.shape, -1).max(-1)
    is_chain = math.prod(mdp._pair_shape) == mdp.num_states and not isinstance(mdp, UncertainMDP)
    lines = []
    for status, advice in _ADVICE.items():
        if not (members := statuses == status).any():
            continue
        if status == Status.GAIN_VARIES and isinstance(mdp, UncertainMDP):
            advice = "the optimal gain differs by state. solve_discounted gives each state's value."
        if status == Status.STEP_LIMIT and anchored:
            advice += ' On slow chains, method="auto" takes far fewer steps.'
        if status == Status.PRECISION_LIMIT and widest.dtype != np.float64:
            advice += f" {FLOAT64_ADVICE}"
        elif status == Status.PRECISION_LIMIT and is_chain and hasattr(result, "gain"):
            advice += " This chain has one action, so evaluate gives its gain, without bounds."
        if status != Status.INVALID:
            advice += f" The bounds still hold, {widest[members].max():.3g} apart at most."
        lines.append(f"{status.name}{_where(members)}: {advice}")
    if lines:
        warnings.warn("\n".join(lines), ConvergenceWarning, stacklevel=3)


def warn_if_infeasible(
    answer: ConstrainedAnswer, budgets: list[Numbers], *, of_totals: bool
) -> None:
    if is_traced(answer.status):
        return
    if not (members := np.asarray(answer.status) == Status.INFEASIBLE).any():
        return
    first = tuple(np.argwhere(members)[0])
    weights, least, *own = map(known_value, (answer.multipliers, answer.least, *budgets))
    names = [f"constraint {k}" for k in range(len(own))]
    limits = [np.broadcast_to(x, members.shape)[first] for x in own]
    cause = infeasibility(
        names, limits, np.asarray(least)[first], np.asarray(weights)[first], of_totals=of_totals
    )
    warnings.warn(f"INFEASIBLE{_where(members)}: {cause}", ConvergenceWarning, stacklevel=3)


def infeasibility(
    names: Sequence[str],
    budgets: Sequence[float],
    least: np.ndarray,
    weights: np.ndarray,
    *,
    of_totals: bool,
) -> str:
    """Names the budgets that are too small by themselves, and those that the proof has weighed."""
    is_too_small = least > np.asarray(budgets)
    parts = [
        f"{names[k]} has the budget {budgets[k]:.7g}, and the least that it could be is "
        f"{least[k]:.7g}"
        for k in np.flatnonzero(is_too_small if is_too_small.any() else weights > 0).tolist()
    ]
    causes = "; ".join(parts)
    how = " with finite totals" if of_totals else ""
    if is_too_small.any() or len(parts) == 1:
        return f"no policy{how} keeps the budgets: {causes}. Raise it."
    return f"each budget can be kept{how}, but not together: {causes}. Raise one of them."


def warn_unless_decided(result: Indices, *, is_discounted: bool) -> None:
    cause = (
        "a policy on the way has several closed classes, or parts that are joined so rarely that "
        "rounding decides the indices, which are NaN."
    )
    remedy = "Lower the discount." if is_discounted else "Pass a discount, such as 0.9999."
    penalties = "If a penalty is millions of times the other rewards, make it smaller."
    _warn_without_bounds(result.status, f"{cause} {remedy} {penalties}")


def warn_unless_bias_optimal(result: BiasOptimalSolution) -> None:
    _warn_without_bounds(result.status, "rounding hides which action is best. Raise tol.")


def _warn_without_bounds(status: Counts, at_precision_limit: str) -> None:
    if is_traced(status):
        return
    lines = [
        f"{kind.name}{_where(members)}: {advice}"
        for kind, advice in (_ADVICE | {Status.PRECISION_LIMIT: at_precision_limit}).items()
        if (members := np.asarray(status) == kind).any()
    ]
    if lines:
        warnings.warn("\n".join(lines), ConvergenceWarning, stacklevel=4)


def _where(members: Bool[np.ndarray, "*batch"]) -> str:
    if not members.ndim:
        return ""
    first = ", ".join(map(str, np.argwhere(members)[0]))
    return f" in {members.sum():,} of {members.size:,} members (the first is [{first}])"
