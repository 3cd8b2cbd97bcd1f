"""The best lottery over a few policies: a small linear program."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_LARGEST = 1e9  # of the program's scaled numbers
_NEGLIGIBLE = 1e-4  # of a weight
_MAGNIFICATION = 2.0**24  # of a correction
_SOLVED, _INFEASIBLE = 0, 2  # statuses of `linprog`
_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Lottery(NamedTuple):
    """If none keeps the budgets, it is the one that comes closest, and `duals[0]` is 0.

    Of all the policies, those `chosen` earn the most of the quantities weighted by the `duals`.
    """

    chosen: Int[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    duals: Float[np.ndarray, " K+1"]

    @property
    def is_feasible(self) -> bool:
        return bool(self.duals[0])

    @property
    def is_on_a_corner(self) -> bool:
        """Then it may be as good as any, while its duals are far from the best."""
        return bool((self.weights > _NEGLIGIBLE).sum() < np.count_nonzero(self.duals))

    def binds(self, room: Float[np.ndarray, "K n"]) -> Bool[np.ndarray, " K"]:
        """The budgets that decide the weights. With tied rewards, some of them have no price."""
        sizes = abs(room) @ self.weights
        rows = room / np.where(sizes > 0, sizes, 1)[:, None]
        binds = self.duals[1:] > 0

        def rank(budgets: Bool[np.ndarray, " K"]) -> int:
            matrix = np.vstack([np.ones(len(self.weights)), rows[budgets]])
            return int(np.linalg.matrix_rank(matrix / abs(matrix).max(0), 1e-9))

        for k in np.argsort(rows @ self.weights):  # the tightest first
            if rank(binds | (np.arange(len(binds)) == k)) > rank(binds):
                binds[k] = True
        return binds


def best_lottery(
    rewards: Float[np.ndarray, " N"], room: Float[np.ndarray, "K N"], value: float, unit: float
) -> Lottery:
    """With a mean `room` of at least 0 in each budget.

    Its reward should be near `value`, and differences of about `unit` matter.
    """
    best = rewards.argmax()
    if (room[:, best] >= 0).all():
        return Lottery(np.array([best]), np.ones(1), np.eye(len(room) + 1)[0])
    if len(room) == 1:
        return _with_one_budget(rewards, room[0])
    return _by_highs(np.clip((rewards - value) / unit, -_LARGEST, _LARGEST), room, unit)


def _with_one_budget(rewards: Float[np.ndarray, " N"], room: Float[np.ndarray, " N"]) -> Lottery:
    """The highest chord from a policy within the budget to a better one beyond it."""
    within = np.flatnonzero(room >= 0)
    if not len(within):
        return Lottery(np.array([room.argmax()]), np.ones(1), np.array([0.0, 1.0]))
    beyond = np.flatnonzero(room < 0)
    cheap = within[rewards[within].argmax()]
    for _ in range(len(room)):  # each end in turn moves to where the chord is a tangent
        dear = beyond[((rewards[beyond] - rewards[cheap]) / (room[cheap] - room[beyond])).argmax()]
        slopes = (rewards[dear] - rewards[within]) / (room[within] - room[dear])
        last = cheap
        cheap = within[slopes.argmin()]
        if cheap == last:
            break
    weights = np.array([-room[dear], room[cheap]]) / (room[cheap] - room[dear])
    return Lottery(np.array([cheap, dear]), weights, np.array([1.0, slopes.min()]))


def _by_highs(
    rewards: Float[np.ndarray, " N"], room: Float[np.ndarray, "K N"], unit: float
) -> Lottery:
    scales = np.maximum(np.median(abs(room), 1), abs(room).max(1) / _LARGEST)
    scales = np.where(scales > 0, scales, 1)
    rows = -room / scales[:, None]
    count = len(rewards)
    zeros = np.zeros(len(room))
    found = _linprog(-rewards, rows, zeros, np.ones((1, count)), [1])
    if found.status not in (_SOLVED, _INFEASIBLE) and (largest := abs(rewards).max()) > 1:
        return _by_highs(rewards / largest, room, unit * largest)  # the unit was far too small
    if is_feasible := found.success:
        found = _refined(found, rewards, rows)
    else:  # make the largest excess least
        is_excess = np.arange(count + 1) == count
        bounds = [(0, None)] * count + [(None, None)]
        found = _linprog(is_excess, np.c_[rows, zeros - 1], zeros, [~is_excess], [1], bounds)
    if not found.success:  # then aim at the budget that the nearest policy misses most
        nearest = rows.max(0).argmin()
        duals = np.eye(len(room) + 1)[1 + rows[:, nearest].argmax()]
        return Lottery(np.array([nearest]), np.ones(1), duals)
    chosen = np.argsort(-found.x[:count])[: len(room) + 1]
    chosen = chosen[found.x[chosen] > 0]
    duals = np.maximum(-found.ineqlin.marginals, 0) / scales * (unit if is_feasible else 1)
    return Lottery(chosen, found.x[chosen] / found.x[chosen].sum(), np.r_[1.0 * is_feasible, duals])


def _refined(found: Any, rewards: Float[np.ndarray, " N"], rows: Float[np.ndarray, "K N"]) -> Any:
    """HiGHS overlooks a tiny excess over a budget. So solve for a correction, in larger units."""
    weights = np.maximum(found.x, 0)
    excess = rows @ weights
    if (excess <= 4 * np.finfo(float).eps * (abs(rows) @ weights)).all():
        return found
    bounds = [(-_MAGNIFICATION * weight, None) for weight in weights]
    ones = np.ones((1, len(weights)))
    change = _linprog(-rewards, rows, -_MAGNIFICATION * excess, ones, [0], bounds)
    if not change.success:
        return found
    change.x = (_MAGNIFICATION * weights + change.x) / _MAGNIFICATION
    return change


def _linprog(*program: Any) -> Any:
    from scipy.optimize import linprog  # slow to import

    return linprog(*program, method="highs-ds", options=_OPTIONS)


def in_whole_units(weights: Float[np.ndarray, " n"], dtype: np.dtype) -> Float[np.ndarray, " n"]:
    """Weights that `dtype` holds exactly, and whose sum is exactly 1."""
    whole = 2 ** (np.finfo(dtype).nmant + 1)
    units = np.round(weights * whole).astype(np.int64)
    units[units.argmax()] += whole - units.sum()
    return units / whole
