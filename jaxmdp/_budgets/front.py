"""The corners of the curve of the best reward against one cost.

Between two corners, the best policy for the slope of their chord either lies above it and is a new
corner, or proves that there is none.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._budgets.policies import Found, Policies, typical_size

_MAX_STEPS = 100_000  # of each solve


class Gap(NamedTuple):
    """By how much the curve may be too low, between what two policies spend."""

    size: float
    allowed: float
    left: Found
    right: Found


class Corners(NamedTuple):
    spent: Float[np.ndarray, " N"]
    value: Float[np.ndarray, " N"]
    policies: Int[np.ndarray, "N S"]
    unproved: list[Gap]  # those that exceed the tolerance


def corners(policies: Policies, tol: float | None) -> Corners:
    def tol_near(*ends: Found) -> float:
        return min(policies.tol_at(end.reward) for end in ends) if tol is None else tol

    best, upper, _ = policies.optimise(np.array([1.0, 0.0]), 0.0, _MAX_STEPS)
    gaps = [Gap(upper - best.reward, tol_near(best), best, best)]
    cheapest, upper, _ = policies.optimise(np.array([0.0, 1.0]), 0.0, _MAX_STEPS)
    allowed = _tol_of_spending(policies, cheapest, best)
    gaps.append(Gap(upper + cheapest.spent.item(), allowed, cheapest, cheapest))

    curve = [cheapest]
    ahead = [best]
    while ahead:
        left = curve[-1]
        right = ahead[-1]
        rise = right.reward - left.reward
        run = (right.spent - left.spent).item()
        allowed = tol_near(left, right)
        if rise <= allowed / 4:  # more spending buys nothing that matters
            ahead.pop()
        elif run <= policies.precision * (left.sizes[1] + right.sizes[1]):
            curve[-1:] = [] if len(curve) > 1 else [ahead.pop()]
        else:
            allowed = max(allowed, policies.precision * max(left.sizes[0], right.sizes[0]))
            weights = np.array([1, rise / run])
            count = len(policies.found)
            found, upper, _ = policies.optimise(weights, allowed / 8, _MAX_STEPS)
            chord = weights @ left.earns
            if len(policies.found) > count and weights @ found.earns > chord + allowed / 4:
                ahead.append(found)
            else:
                gaps.append(Gap(upper - chord, allowed if tol is None else tol, left, right))
                _extend(curve, ahead.pop(), allowed / 1024)
    spent = np.concatenate([policy.spent for policy in curve])
    rewards = np.array([policy.reward for policy in curve])
    actions = policies.model.actions[np.array([policy.choice for policy in curve])]
    unproved = [gap for gap in gaps if not gap.size <= gap.allowed]
    return Corners(spent, policies.sign * rewards + 0, actions, unproved)


def _tol_of_spending(policies: Policies, cheapest: Found, best: Found) -> float:
    """For the least that can be spent, which is often zero."""
    typical = typical_size(policies.pairs[1]) / float(policies.criterion.unit)
    size = max(cheapest.sizes[1], min(best.sizes[1] or typical, typical))
    return float(policies.tolerance.fraction) * size


def _extend(curve: list[Found], corner: Found, least: float) -> None:
    """A point within a straight stretch is no corner."""
    if len(curve) > 1:
        rise, run = curve[-1].earns - curve[-2].earns
        whole_rise, whole_run = corner.earns - curve[-2].earns
        if rise - whole_rise * run / whole_run <= least:
            curve.pop()
    curve.append(corner)
