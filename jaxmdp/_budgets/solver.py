"""Solve one model for many reward vectors, with bounds on the value of an initial distribution."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._criteria.base import Criterion
from jaxmdp._numpy_engine.bellman import Choice, PairVector, Vector
from jaxmdp._numpy_engine.graphs.end_components import end_components
from jaxmdp._numpy_engine.multichain.solve import solve_multichain
from jaxmdp._numpy_engine.solve import solve
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof import margins
from jaxmdp._views.host import HostModel

_SIMILAR_SIZES = 4  # values within this ratio share one margin


class Optimum(NamedTuple):
    """No policy beats an upper `bound`, and the pairs in `choice` earn at least a lower one."""

    bound: float
    choice: Choice
    steps: int


class _Solved(NamedTuple):
    lower: Float[np.ndarray, "*S"]  # one number for a gain that all states share
    upper: Float[np.ndarray, "*S"]
    policy: Int[np.ndarray, " S"]
    steps: int

    @property
    def sizes(self) -> Float[np.ndarray, "*S"]:
        """No value is larger."""
        return np.maximum(abs(self.lower), abs(self.upper))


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

    def __call__(self, rewards: PairVector, tol: float, max_steps: int, side: int) -> Optimum:
        """With the upper bound for a `side` of 1, and the lower one for -1."""
        # A power of two changes no digit, and keeps large multipliers from overflowing.
        most = np.finfo(self._model.dtype).maxexp // 2
        unit = np.ldexp(1.0, max(np.frexp(abs(rewards).max())[1] - most, 0))
        rewards, tol = rewards / unit, tol / unit
        found, margin = self._solve(rewards, tol, max_steps), 0.0
        if self._criterion.restarts and self._dtype != self._model.dtype:
            found, margin = self._for_stored_discount(found, rewards, tol, max_steps, side)
        bound = self._mean_at_most(found.upper if side > 0 else -found.lower, margin)
        choice = np.flatnonzero(self._model.actions == found.policy[self._model.states])
        return Optimum(side * unit * bound, choice, found.steps)

    def forget(self) -> None:
        """The next solve starts from zero, and not from the values of the last."""
        self._values = None

    def _solve(self, rewards: PairVector, tol: float, max_steps: int) -> _Solved:
        kind = self._model.dtype
        model = self._model._replace(rewards=rewards.astype(kind), reward_errors=None)
        problem = Problem(model, self._criterion)
        settings = Settings(kind.type(tol), np.int32(max_steps), self._values)
        if self._is_multichain:
            found = solve_multichain(problem, settings)
            return _Solved(found.lower, found.upper, found.policy, int(found.steps))
        answer = solve(problem, settings, method="auto").as_answer(False)
        self._values = answer.values if answer.converged else None
        return _Solved(answer.lower, answer.upper, answer.policy, int(answer.steps))

    def _for_stored_discount(
        self, found: _Solved, rewards: PairVector, tol: float, max_steps: int, side: int
    ) -> tuple[_Solved, float]:
        """Bounds, and the margin that they need because the discount was stored with fewer digits.

        One margin for all states follows the largest value. Where that is far above the first
        states' values, the error goes into the rewards, and counts only as often as a pair is used.
        """
        largest, own = float(found.sizes.max()), self._chances @ found.sizes[self._starts]
        margin = margins.stored_discount_error(self._dtype, largest)
        if margin <= tol or largest <= _SIMILAR_SIZES * own or not np.isfinite(largest):
            return found, margin
        assumed = 2 * found.sizes + own + tol
        around = assumed[self._model.states] + self._model.rows @ assumed
        errors = margins.stored_discount_as_reward(self._dtype, self._criterion.unit, around)
        again = self._solve(rewards + side * errors, tol, max(max_steps - found.steps, 0))
        steps = found.steps + again.steps
        if (again.sizes <= assumed).all():
            return again._replace(steps=steps), 0.0
        return found._replace(steps=steps), margin

    def _mean_at_most(self, upper: Vector, margin: float) -> float:
        """Over the initial distribution."""
        if not upper.ndim:
            return float(upper)
        own = upper[self._starts].astype(float)
        margin += margins.mixture_error(self._dtype, len(own), self._chances @ abs(own))
        return float(np.nan_to_num(self._chances @ own + margin, nan=np.inf, posinf=np.inf))
