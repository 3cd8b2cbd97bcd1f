"""`solve_constrained` for one model and several vectors of budgets, which share their policies."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmdp._answers import ConstrainedAnswer
from jaxmdp._budgets.policies import Budgets, Policies, is_valid
from jaxmdp._budgets.search import Outcome, Search
from jaxmdp._budgets.stationary import occupancy_and_probabilities
from jaxmdp._budgets.totals import policies_of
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
    if not (is_valid(problem, costs, initial) and (tol is None or tol >= 0)):
        return answers
    policies = policies_of(problem, costs, initial)
    least = _LeastSpending(policies, int(settings.max_steps))
    for row in np.flatnonzero((budgets > -np.inf).all(1)):
        own = policies.finite_budgets(budgets[row])
        outcome = Search(policies, own, tol, int(settings.max_steps)).run()
        for field, x in zip(answers, _answer(policies, outcome, least), strict=True):
            field[row] = x
    return answers


class _LeastSpending:
    """Of each cost by itself. It is found only if it is asked for."""

    def __init__(self, policies: Policies, max_steps: int) -> None:
        self._policies, self._max_steps = policies, max_steps
        self._least: Budgets | None = None

    def __call__(self) -> Budgets:
        if self._least is None:
            policies = self._policies
            sizes = np.min([policy.sizes for policy in policies.found], 0)
            given = zip(np.eye(len(sizes))[1:], policies.precision * sizes[1:], strict=True)
            best = [policies.optimise(*own, self._max_steps).policy for own in given]
            self._least = np.array([0 - policy.earns[k] for k, policy in enumerate(best, 1)])
        return self._least


def _invalid(model: HostModel, count: int) -> ConstrainedAnswer:
    def nan(*shape: int) -> np.ndarray:
        return np.full(shape, np.nan, model.dtype)

    return ConstrainedAnswer(
        *(nan(), nan(), nan(), nan()),
        *(np.int32(Status.INVALID), np.False_, np.int32(0)),
        *(nan(count), nan(count), nan(count)),
        np.zeros(count, bool),
        np.full((count + 1, model.num_states), -1, np.int32),
        nan(count + 1),
        nan(*model.pair_shape),
        nan(*model.pair_shape),
    )


def _answer(policies: Policies, outcome: Outcome, least: _LeastSpending) -> ConstrainedAnswer:
    model, chosen, earns = policies.model, outcome.policies, outcome.earns
    lower, upper = earns[0] if outcome.is_feasible else -np.inf, outcome.upper
    occupancy, probabilities = occupancy_and_probabilities(policies, chosen, outcome.weights)
    value = (
        np.fmin(np.fmax(occupancy @ policies.pairs[0], lower), upper)
        if outcome.is_feasible
        else lower
    )
    spare = len(earns) - len(chosen)
    if policies.sign < 0:
        value, lower, upper = 0 - value, 0 - upper, 0 - lower
    found: tuple[Any, ...] = (
        *(value, lower, upper, outcome.tol),
        *(outcome.status, outcome.status == Status.CONVERGED, outcome.steps),
        outcome.multipliers,
        0 - earns[1:],
        least() if outcome.status == Status.INFEASIBLE else np.nan,
        outcome.binds,
        model.actions[np.array([policy.choice for policy in chosen + chosen[:1] * spare])],
        np.pad(outcome.weights, (0, spare)),
        model.to_user(occupancy),
        model.to_user(probabilities) + 0 * probabilities.sum(),  # NaN for missing pairs too
    )
    return ConstrainedAnswer(*found)
