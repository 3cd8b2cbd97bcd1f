"""Solve one model for many reward vectors, with bounds on the value of an initial distribution."""

from typing import NamedTuple

import numpy as np

from jaxmdp._criteria.base import Criterion
from jaxmdp._models.host import HostModel
from jaxmdp._numpy_engine.bellman import Choice, PairVector, Vector
from jaxmdp._numpy_engine.graphs.end_components import end_components
from jaxmdp._numpy_engine.multichain.solve import solve_multichain
from jaxmdp._numpy_engine.solve import solve
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof import margins


class Optimum(NamedTuple):
    """No policy beats `upper`, and the pairs in `choice` earn at least `lower`."""

    lower: float
    upper: float
    choice: Choice
    steps: int


class Solver:
    """The `model` maximises. `initial` and the criterion were stored in `dtype`."""

    def __init__(
        self, model: HostModel, criterion: Criterion, initial: Vector, dtype: np.dtype
    ) -> None:
        self._model, self._criterion, self._dtype = model, criterion.astype(model.dtype), dtype
        self._starts = np.flatnonzero(initial)
        self._chances = initial[self._starts] / initial.sum()
        self._values: Vector | None = None
        self._is_multichain = False
        if not criterion.restarts:
            labels, is_inner = end_components(model.states, sparse_rows(model.rows))
            self._is_multichain = bool(np.ptp(labels[model.states[is_inner]]))

    def __call__(self, rewards: PairVector, tol: float, max_steps: int) -> Optimum:
        kind = self._model.dtype
        # A power of two changes no digit, and keeps large multipliers from overflowing.
        unit = np.ldexp(1.0, max(np.frexp(abs(rewards).max())[1] - np.finfo(kind).maxexp // 2, 0))
        model = self._model._replace(rewards=(rewards / unit).astype(kind), reward_errors=None)
        problem = Problem(model, self._criterion)
        settings = Settings(kind.type(tol / unit), np.int32(max_steps), self._values)
        if self._is_multichain:
            found = solve_multichain(problem, settings)
            lower, upper, policy, steps = found.lower, found.upper, found.policy, found.steps
        else:
            answer = solve(problem, settings, method="auto").as_answer(False)
            lower, upper, policy, steps = answer.lower, answer.upper, answer.policy, answer.steps
            self._values = answer.values if answer.converged else None
        choice = np.flatnonzero(model.actions == policy[model.states])
        bounds = -self._mean_at_most(-lower), self._mean_at_most(upper)
        return Optimum(unit * bounds[0], unit * bounds[1], choice, int(steps))

    def forget(self) -> None:
        """The next solve starts from zero, and not from the values of the last."""
        self._values = None

    def _mean_at_most(self, upper: Vector) -> float:
        """Over the initial distribution."""
        if not upper.ndim:
            return float(upper)
        own = upper[self._starts].astype(float)
        margin = margins.mixture_error(self._dtype, len(own), self._chances @ abs(own))
        if self._criterion.restarts and self._dtype != self._model.dtype:
            margin += margins.stored_discount_error(self._dtype, float(abs(upper).max()))
        return float(np.nan_to_num(self._chances @ own + margin, nan=np.inf, posinf=np.inf))
