"""Column generation for one vector of budgets.

The best lottery over the policies found so far gives a lower bound, and its duals price the costs.
The best policy at those prices gives an upper bound, and joins the others. While no lottery keeps
the budgets, the duals weigh the costs alone, and the same bound may prove that none ever will.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmdp._budgets.lottery import Lottery, best_lottery, in_whole_units
from jaxmdp._budgets.policies import Budgets, Found, Policies, Quantities, typical_size
from jaxmdp._numpy_engine.bounds import round_down, round_up
from jaxmdp._proof import margins
from jaxmdp._proof.status import Status

_MOST_CORRECTIONS = 64  # if its rounded weights miss a budget, the lottery aims a little lower
_LEAST_TERM = 1e6  # of the smallest normal number: a typical cost times its price


class Outcome(NamedTuple):
    """For maximised rewards. The lottery earns at least `earns`, of each quantity."""

    status: Status
    policies: list[Found]
    weights: Float[np.ndarray, " n"]
    earns: Quantities
    is_feasible: bool
    upper: float
    multipliers: Budgets
    binds: Bool[np.ndarray, " K"]
    tol: float
    steps: int


class _Dual(NamedTuple):
    bound: float
    multipliers: Budgets


class Search:
    def __init__(
        self, policies: Policies, budgets: Budgets, tol: float | None, max_steps: int
    ) -> None:
        self._policies = policies
        self._budgets = budgets
        self._tol = tol
        self._max_steps = max_steps
        self._steps = 0
        self._storing = margins.stored_budget_error(policies.dtype, budgets)
        # The lottery aims below each budget, to allow for rounding; or above one that has no room.
        self._aims = budgets - 2 * self._storing
        self._has_room = np.ones(len(budgets), bool)
        self._value = 0.0

    @property
    def tol(self) -> float:
        return self._policies.tol_at(self._value) if self._tol is None else self._tol

    def run(self) -> Outcome:
        policies = self._policies
        corrections = 0
        if not policies.found:
            self._value = self._optimise(np.eye(len(policies.pairs))[0], 0.0).reward
        while True:
            lottery, chosen = self._best_lottery()
            if self._improves(lottery, chosen):
                continue
            if unproved := [policy for policy in chosen if not policy.is_proved]:
                for policy in unproved:
                    policies.prove(policy, self.tol / 64)
                continue
            outcome = self._outcome(lottery, chosen)
            corrections = corrections + 1
            if outcome.is_feasible or outcome.status == Status.INFEASIBLE:
                return outcome
            if corrections > _MOST_CORRECTIONS or not self._correct_aims(lottery, outcome):
                return outcome

    def _earnings(self, policies: list[Found]) -> Float[np.ndarray, "K+1 n"]:
        largest = np.finfo(float).max / 16  # a bound may be infinite
        return np.clip(np.transpose([policy.earns for policy in policies]), -largest, largest)

    def _best_lottery(self) -> tuple[Lottery, list[Found]]:
        found = self._policies.found
        earns = self._earnings(found)
        for _ in range(3):  # the program is scaled to the value, which it may change by far
            unit = max(abs(self._value), 1e6 * self._policies.tol_at(0.0))
            lottery = best_lottery(earns[0], earns[1:] + self._aims[:, None], self._value, unit)
            chosen = [found[k] for k in lottery.chosen]
            if lottery.is_feasible and all(np.isfinite(policy.reward) for policy in chosen):
                self._value = float(earns[0, lottery.chosen] @ lottery.weights)
            if (
                len(earns) <= 2
                or 1e-3 * unit <= max(abs(self._value), 1e3 * self.tol) <= 1e3 * unit
            ):
                break
        return lottery, chosen

    def _optimise(self, weights: Quantities, tol: float) -> Found:
        left = self._max_steps - self._steps
        best = self._policies.optimise(weights, tol, left)
        self._steps += max(best.steps, min(left, 1))
        return best.policy

    def _improves(self, lottery: Lottery, chosen: list[Found]) -> bool:
        """Whether it is worth looking for a better policy, and one is found."""
        duals, policies = lottery.duals, self._policies
        if self._steps >= self._max_steps or (
            not lottery.is_feasible and self._refutation() is not None
        ):
            return False
        is_close = self._upper(self._aims).bound - self._value <= self.tol / 2
        if lottery.is_feasible and is_close and not lottery.is_on_a_corner:
            return False
        noise = policies.precision * (
            duals @ np.transpose([p.sizes for p in chosen]) @ lottery.weights
        )
        enough = self.tol / 8 if lottery.is_feasible else noise
        count = len(policies.found)
        best = (duals @ self._earnings(policies.found)).max()
        policy = self._optimise(self._above_underflow(duals), max(enough, noise))
        return len(policies.found) > count and bool(duals @ policy.earns > best + enough / 8)

    def _above_underflow(self, duals: Quantities) -> Quantities:
        """Beside a policy that spends astronomically, a price may underflow in the model's type.

        The best policy at the least price that counts spends less, and any prices give a bound.
        """
        policies = self._policies
        least = _LEAST_TERM * float(np.finfo(policies.model.dtype).tiny)
        lowest = np.array([least / typical_size(quantity) for quantity in policies.pairs])
        return np.where((duals > 0) & (duals < lowest) & (lowest < duals.max()), lowest, duals)

    def _least_bound(self, budgets: Budgets, *, on_reward: bool) -> _Dual:
        """For policies within these budgets, and its multipliers. If not on the reward, it is one
        on zero, so a negative one shows that there are no such policies."""
        uppers, weights = map(np.array, zip(*self._policies.bounds, strict=True))
        terms = np.c_[uppers, weights[:, 1:] * (budgets + self._storing)]
        totals = terms.sum(1) + margins.mixture_error(float, terms.shape[1], abs(terms).sum(1))
        totals[np.isnan(totals) | ((weights[:, 0] > 0) != on_reward)] = np.inf
        return _Dual(float(totals.min()), weights[totals.argmin(), 1:])

    def _upper(self, spent: Budgets) -> _Dual:
        """It also holds if so much may be spent."""
        return self._least_bound(np.maximum(self._budgets, spent), on_reward=True)

    def _refutation(self) -> Budgets | None:
        """Weights under which every policy's costs exceed the budgets."""
        total, weights = self._least_bound(self._budgets, on_reward=False)
        return weights / weights.sum() if total < 0 else None

    def _allowances(self) -> Budgets:
        """By how much a budget that leaves no room may be exceeded."""
        policies = self._policies
        rounding = max(policies.precision, margins.unit_roundoff(policies.dtype))
        at_zero = np.minimum(self.tol, 16 * rounding * abs(policies.pairs[1:]).max(1))
        share = float(policies.tolerance.fraction) * abs(self._budgets)
        return np.where(self._budgets == 0, at_zero, share)

    def _limits(self) -> Budgets:
        """The most that the lottery may spend."""
        return self._budgets + np.where(self._has_room, -self._storing, self._allowances())

    def _correct_aims(self, lottery: Lottery, outcome: Outcome) -> bool:
        """After a lottery has missed its limits, although no policy improves it."""
        excess = -outcome.earns[1:] - self._aims
        limits = self._limits()
        if lottery.is_feasible:  # it has missed by rounding
            missed = -outcome.earns[1:] > limits
            self._aims = np.where(
                missed, self._aims - 2 * excess - (limits - self._aims), self._aims
            )
            return True
        if self._least_bound(self._budgets - self._allowances(), on_reward=False).bound > 0:
            return False  # it is not proved that the budgets leave no room
        tight = lottery.duals[1:] > 0
        sizes = np.max([p.sizes[1:] for p in outcome.policies], 0)
        self._has_room &= ~tight
        more = 4 * abs(self._aims - self._budgets) + 2 * np.maximum(excess, 0)
        more += self._policies.precision * sizes
        most = (self._limits() - self._budgets) / 2
        aims = self._aims
        self._aims = np.where(tight, self._budgets + np.minimum(more, most), aims)
        return bool((self._aims > aims).any())

    def _outcome(self, lottery: Lottery, chosen: list[Found]) -> Outcome:
        dtype = self._policies.dtype
        binds = lottery.binds(self._earnings(chosen)[1:] + self._aims[:, None])
        weights = in_whole_units(lottery.weights, dtype)
        order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        chosen = [chosen[k] for k in order]
        weights = weights[order]
        each = np.transpose([policy.earns for policy in chosen])
        earns = each @ weights - margins.mixture_error(float, len(weights), abs(each) @ weights)
        earns = round_down(earns, dtype).astype(float)
        if (refutation := self._refutation()) is not None:
            status = Status.INFEASIBLE
            upper = -np.inf
            multipliers = refutation
            is_feasible = False
        else:
            is_feasible = bool((-earns[1:] <= self._limits()).all())
            upper, multipliers = self._upper(-earns[1:] if is_feasible else self._budgets)
            if lottery.is_feasible:  # the least bound may come from another lottery's duals
                multipliers = lottery.duals[1:]
            binds |= multipliers > 0
            upper = round_up(np.array([upper]), dtype).item()
            status = Status.STEP_LIMIT if self._steps >= self._max_steps else Status.PRECISION_LIMIT
            gap = upper - earns[0]
            if is_feasible and gap < np.inf and gap <= dtype.type(self.tol):
                status = Status.CONVERGED
        return Outcome(
            status=status,
            policies=chosen,
            weights=weights,
            earns=earns,
            is_feasible=is_feasible,
            upper=upper,
            multipliers=multipliers,
            binds=binds,
            tol=self.tol,
            steps=self._steps,
        )
