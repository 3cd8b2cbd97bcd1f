"""`solve_constrained` for one model and several vectors of budgets, which share their policies."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmdp._answers import ConstrainedAnswer
from jaxmdp._budgets.policies import Budgets, Policies, is_valid
from jaxmdp._budgets.search import Outcome, Search
from jaxmdp._budgets.stationary import occupancy_and_probabilities
from jaxmdp._budgets.totals import policies_of
from jaxmdp._errors import ConvergenceWarning, ModelError
from jaxmdp._numpy_engine.bellman import PairVector, Vector
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.status import Status
from jaxmdp._views.host import HostModel


def solve_constrained(
    problem: Problem[HostModel],
    costs: list[PairVector],
    budgets: Float[np.ndarray, "N K"],
    initial: Vector,
    settings: Settings,
) -> ConstrainedAnswer:
    """Each field has a first axis for the N vectors."""
    blank = _invalid(problem.model, len(costs))
    answers = ConstrainedAnswer._make(np.repeat(x[None], len(budgets), 0) for x in blank)
    tol = None if settings.tol is None else float(settings.tol)
    max_steps = int(settings.max_steps)
    if not (is_valid(problem, costs, initial) and (tol is None or tol >= 0)):
        return answers
    policies = policies_of(problem, costs, initial)
    least_spending = cache(partial(_least_spending, policies, max_steps))
    for row in np.flatnonzero((budgets > -np.inf).all(1)):
        outcome = Search(policies, policies.finite_budgets(budgets[row]), tol, max_steps).run()
        for field, x in zip(answers, _answer(policies, outcome, least_spending), strict=True):
            field[row] = x
    return answers


def solve_or_warn(*arguments: Any) -> ConstrainedAnswer:
    """For a callback, which turns a refusal into the status `INVALID` and so loses its reason."""
    try:
        return solve_constrained(*arguments)
    except ModelError as error:
        warnings.warn(f"INVALID: {error}", ConvergenceWarning, stacklevel=1)
        raise


def _least_spending(policies: Policies, max_steps: int) -> Budgets:
    """Of each cost by itself."""
    sizes = np.min([policy.sizes for policy in policies.found], 0)
    least = []
    for k in range(1, len(sizes)):
        best = policies.optimise(np.eye(len(sizes))[k], policies.precision * sizes[k], max_steps)
        least.append(best.policy.spent[k - 1])
    return np.array(least)


def _invalid(model: HostModel, count: int) -> ConstrainedAnswer:
    def nan(*shape: int) -> np.ndarray:
        return np.full(shape, np.nan, model.dtype)

    return ConstrainedAnswer(
        value=nan(),
        lower=nan(),
        upper=nan(),
        tol=nan(),
        status=np.int32(Status.INVALID),
        converged=np.False_,
        steps=np.int32(0),
        multipliers=nan(count),
        spent=nan(count),
        least=nan(count),
        binds=np.zeros(count, bool),
        policies=np.full((count + 1, model.num_states), -1, np.int32),
        weights=nan(count + 1),
        occupancy=nan(*model.pair_shape),
        probabilities=nan(*model.pair_shape),
    )


def _answer(
    policies: Policies, outcome: Outcome, least_spending: Callable[[], Budgets]
) -> ConstrainedAnswer:
    model = policies.model
    chosen = outcome.policies
    occupancy, probabilities = occupancy_and_probabilities(policies, chosen, outcome.weights)
    value = lower = -np.inf
    upper = outcome.upper
    if outcome.is_feasible:
        lower = outcome.earns[0]
        value = np.fmin(np.fmax(occupancy @ policies.pairs[0], lower), upper)
    if policies.sign < 0:
        value, lower, upper = 0 - value, 0 - upper, 0 - lower
    spare = len(outcome.earns) - len(chosen)
    choices = np.array([policy.choice for policy in chosen + chosen[:1] * spare])
    return ConstrainedAnswer(
        value=value,
        lower=lower,
        upper=upper,
        tol=outcome.tol,
        status=np.int32(outcome.status),
        converged=outcome.status == Status.CONVERGED,
        steps=np.int32(outcome.steps),
        multipliers=outcome.multipliers,
        spent=0 - outcome.earns[1:],
        least=least_spending() if outcome.status == Status.INFEASIBLE else np.nan,
        binds=outcome.binds,
        policies=model.actions[choices],
        weights=np.pad(outcome.weights, (0, spare)),
        occupancy=model.to_user(occupancy),
        # Where there is no such policy, the missing pairs are NaN too.
        probabilities=model.to_user(probabilities) + 0 * probabilities.sum(),
    )
