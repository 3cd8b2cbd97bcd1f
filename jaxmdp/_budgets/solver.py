"""Solve one model for many reward vectors, with bounds on the value of an initial distribution."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._criteria.base import Criterion
from jaxmdp._criteria.total import Total
from jaxmdp._numpy_engine.bellman import Choice, PairVector, Vector
from jaxmdp._numpy_engine.bounds import round_up
from jaxmdp._numpy_engine.graphs.end_components import end_components
from jaxmdp._numpy_engine.multichain.solve import solve_multichain
from jaxmdp._numpy_engine.solve import solve
from jaxmdp._numpy_engine.stopping.policy_iteration import Steps
from jaxmdp._numpy_engine.stopping.tolerance import StateTolerance
from jaxmdp._numpy_engine.totals.finite import FiniteTotals
from jaxmdp._numpy_engine.totals.infinite import Components, PairFlags
from jaxmdp._numpy_engine.totals.solve import solve_total
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof import margins
from jaxmdp._views.host import HostModel

_SIMILAR_SIZES = 4  # values within this ratio share one margin
_FINEST = 1e-3  # of the default tolerance of a total, for a `tol` of zero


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
    margin: float = 0.0  # by which the bounds must still be widened

    @property
    def sizes(self) -> Float[np.ndarray, "*S"]:
        """No value is larger."""
        return np.maximum(abs(self.lower), abs(self.upper))


class Solver:
    """The `model` maximises, and `initial` was stored in `dtype`."""

    def __init__(self, model: HostModel, initial: Vector, dtype: np.dtype) -> None:
        self._model = model
        self._dtype = dtype
        self._starts = np.flatnonzero(initial)
        self._chances = initial[self._starts] / initial.sum()

    def __call__(self, rewards: PairVector, tol: float, max_steps: int, side: int) -> Optimum:
        """With the upper bound for a `side` of 1, and the lower one for -1."""
        # A power of two changes no digit, and keeps large multipliers from overflowing.
        most = np.finfo(self._model.dtype).maxexp // 2
        unit = np.ldexp(1.0, max(np.frexp(abs(rewards).max())[1] - most, 0))
        found = self._bounds(rewards / unit, tol / unit, max_steps, side)
        bound = self._mean_at_most(found.upper if side > 0 else -found.lower, found.margin)
        choice = np.flatnonzero(self._model.actions == found.policy[self._model.states])
        return Optimum(side * unit * bound, choice, found.steps)

    def forget(self) -> None:
        """The next solve starts from zero, and not from the values of the last."""

    def _bounds(self, rewards: PairVector, tol: float, max_steps: int, side: int) -> _Solved:
        """For each state. Only those on the `side` need hold."""
        raise NotImplementedError

    def _mean_at_most(self, upper: Vector, margin: float) -> float:
        """Over the initial distribution."""
        if not upper.ndim:
            return float(upper)
        own = upper[self._starts].astype(float)
        margin += margins.mixture_error(self._dtype, len(own), self._chances @ abs(own))
        return float(np.nan_to_num(self._chances @ own + margin, nan=np.inf, posinf=np.inf))


class GainOrDiscountSolver(Solver):
    """The criterion was stored in `dtype` too. Each solve starts from the values of the last."""

    def __init__(
        self, model: HostModel, criterion: Criterion, initial: Vector, dtype: np.dtype
    ) -> None:
        super().__init__(model, initial, dtype)
        self._criterion = criterion.astype(model.dtype)
        self._values: Vector | None = None
        self._is_multichain = False
        if not criterion.restarts:
            labels, is_inner = end_components(model.states, sparse_rows(model.rows))
            self._is_multichain = bool(np.ptp(labels[model.states[is_inner]]))

    def forget(self) -> None:
        self._values = None

    def _bounds(self, rewards: PairVector, tol: float, max_steps: int, side: int) -> _Solved:
        found = self._solve(rewards, tol, max_steps)
        if self._criterion.restarts and self._dtype != self._model.dtype:
            return self._for_stored_discount(found, rewards, tol, max_steps, side)
        return found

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
    ) -> _Solved:
        """Bounds, and the margin that they need because the discount was stored with fewer digits.

        One margin for all states follows the largest value. Where that is far above the first
        states' values, the error goes into the rewards, and counts only as often as a pair is used.
        """
        largest = float(found.sizes.max())
        own = self._chances @ found.sizes[self._starts]
        margin = margins.stored_discount_error(self._dtype, largest)
        if margin <= tol or largest <= _SIMILAR_SIZES * own or not np.isfinite(largest):
            return found._replace(margin=margin)
        assumed = 2 * found.sizes + own + tol
        around = assumed[self._model.states] + self._model.rows @ assumed
        errors = margins.stored_discount_as_reward(self._dtype, self._criterion.unit, around)
        again = self._solve(rewards + side * errors, tol, max(max_steps - found.steps, 0))
        steps = found.steps + again.steps
        if (again.sizes <= assumed).all():
            return again._replace(steps=steps)
        return found._replace(steps=steps, margin=margin)


class TotalSolver(Solver):
    """For the sum of the rewards for ever, as in `solve_total`."""

    def _bounds(self, rewards: PairVector, tol: float, max_steps: int, side: int) -> _Solved:
        model = _with_rewards(self._model, rewards, side)
        nowhere = np.zeros(model.num_states, bool)
        problem = Problem(model, Total(nowhere, nowhere))
        settings = Settings(model.dtype.type(tol), np.int32(max_steps))
        found = solve_total(problem, settings, minimize=False, must_arrive=False)
        return _Solved(found.lower, found.upper, found.policy, int(found.steps))


class StoppingSolver(Solver):
    """For the best total of the policies that are sure to keep to the `final` pairs in the end.

    Those have no reward, and every pair must leave it possible. It gives only an upper bound.
    """

    def __init__(
        self, model: HostModel, final: PairFlags, initial: Vector, dtype: np.dtype
    ) -> None:
        super().__init__(model, initial, dtype)
        self._final = final

    def _bounds(self, rewards: PairVector, tol: float, max_steps: int, side: int) -> _Solved:
        model = _with_rewards(self._model, rewards, side)
        free = Components.among(model, model.rewards == 0)
        chosen = np.zeros(model.num_states, int)
        totals = FiniteTotals(model, free, self._final, np.ones_like(self._final), chosen)
        known = totals.from_the_graph(np.zeros(len(chosen)), pays_rewards=True, must_stop=True)
        # With a tolerance of zero the steps have no fee, and ties may keep a bound from holding.
        finest = StateTolerance.default(np.dtype(float), np.zeros(())).times(_FINEST)
        steps = Steps(max_steps)
        tolerance = StateTolerance(tol) if tol else finest
        lower, upper = totals.tightened(*known, tolerance, steps, pays_rewards=True)
        return _Solved(lower, upper, model.actions[chosen], int(steps.taken))


def _with_rewards(model: HostModel, rewards: PairVector, side: int) -> HostModel:
    """They are rounded to that `side`, since a total takes a reward of zero to be exact."""
    rounded = side * round_up(side * rewards, model.dtype)
    return model._replace(rewards=rounded, reward_errors=None)
