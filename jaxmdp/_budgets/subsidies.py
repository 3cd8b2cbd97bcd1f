"""Follow the best policy of each arm as the subsidy for resting rises from -inf to +inf.

After Gast, Gaujal and Khun, "Testing indexability and computing Whittle and Gittins index in
subcubic time" (2023). Under one policy and a subsidy w, the *advantage* of acting once in a state
is `gain - w * work`. The *effect* is the matrix of how a unit of reward in each state changes each
advantage, and a switch of one state's action is a rank-one update of it.

An arm is indexable unless a state that has strictly preferred to rest strictly prefers to act at a
higher subsidy. Until it has, it may switch back, so the order within a tie decides nothing. A
state's index is the subsidy at its last switch.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmdp._budgets.arms import Arms

EPS = float(np.finfo(float).eps)
# The growth is the largest number in the elimination. Beyond the first, the indices need a check.
# Beyond the second they are given up.
SAFE_GROWTH = 1e3
MOST_GROWTH = 1e12
SAFE_SPREAD = 1e6  # a reward of more typical ones is huge, and the indices need a check too
AGREEMENT = 1e-6  # that the check asks for
_ORDINARY = 8  # a reward of up to so many typical ones
_SWITCHES_PER_STATE = 8  # more would be a cycle that rounding has made

Numbers = Float[np.ndarray, "B S"]
Flags = Bool[np.ndarray, "B S"]


class Found(NamedTuple):
    indices: Numbers
    rests: Bool[np.ndarray, "B S S"]  # for each finite index, the policy just below it
    indexable: Bool[np.ndarray, " B"]
    growth: Float[np.ndarray, " B"]


class _Advantages(NamedTuple):
    gain: Numbers
    work: Numbers
    sizes: Numbers  # of the rewards behind the gain

    def signs_at(self, subsidy: Float[np.ndarray, "B 1"], noise: np.ndarray) -> Numbers:
        """0 where the advantage is within this relative noise."""
        gain, work, sizes = self
        is_flat = abs(work) <= noise
        far = np.where(is_flat, gain / sizes, -np.sign(subsidy) * work)
        near = (gain - subsidy * work) / (abs(gain) + abs(subsidy) * (1 + abs(work)) + sizes)
        relative = np.where(np.isinf(subsidy), far, near)
        return np.where(abs(relative) > noise, np.sign(relative), 0)


def centred(rewards: Float[np.ndarray, "B 2 S"]) -> Float[np.ndarray, "B 2 S"]:
    """A constant changes no index, but would cost digits. No penalty moves this one."""
    least = np.take_along_axis(rewards[:, 0], abs(rewards[:, 0]).argmin(1)[:, None], 1)
    return rewards - least[..., None]


def typical_size(rewards: Float[np.ndarray, "B 2 S"]) -> Float[np.ndarray, "B 1"]:
    """The median of the centred rewards' sizes, zeros left out."""
    sizes = np.sort(abs(centred(rewards)).reshape(len(rewards), -1))
    return np.take_along_axis(sizes, -1 - (sizes > 0).sum(1, keepdims=True) // 2, 1)


def _first_effect(
    moves: Float[np.ndarray, "B 2 S S"],
) -> tuple[Float[np.ndarray, "B S S"], Float[np.ndarray, " B"]]:
    """While all states act; and the growth so far, which is infinite for a singular system."""
    matrix = -moves[:, 1]
    difference = moves[:, 1] - moves[:, 0]
    # The relative value of state 0 is 0, so its column stands for the gain.
    matrix[..., 0] = 1
    difference[..., 0] = 0
    is_regular = np.ones(len(matrix), bool)
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        is_regular = np.linalg.slogdet(matrix).sign != 0
        inverse = np.linalg.inv(np.where(is_regular[:, None, None], matrix, np.eye(len(matrix[0]))))
    effect = difference @ inverse
    # Slow moves alone are no difficulty, so each column counts in units of its state's outflow.
    growth = (abs(inverse[:, 1:]).max(1, initial=0) * -moves[:, 1].diagonal(0, 1, 2)).max(1)
    return effect, np.where(is_regular, np.maximum(growth, abs(effect).max((1, 2))), np.inf)


class Path:
    """Numbers within a relative `tie` are equal."""

    def __init__(self, arms: Arms, tie: float) -> None:
        count, _, size = arms.rewards.shape
        self._arms = arms
        self._tie = tie
        self._members = np.arange(count)
        self._rewards = centred(arms.rewards)
        self._own_sizes = abs(arms.rewards).sum(1)
        self._typical = typical_size(arms.rewards)
        self._effect, self._growth = _first_effect(arms.moves)
        self._chooses = arms.exists[:, 0] & arms.exists[:, 1]
        self._rests = ~arms.exists[:, 1]
        self._has_rested = np.zeros((count, size), bool)  # by a strict preference
        self._subsidy = np.full((count, 1), -np.inf)
        self._indices = np.where(self._rests, -np.inf, np.inf)
        self._rests_below = np.zeros((count, size, size), bool)
        self._indexable = np.ones(count, bool)
        self._is_open = self._chooses.any(1) & (self._growth <= MOST_GROWTH)

    def follow(self, noise: Float[np.ndarray, "S S"] | None = None) -> Found:
        """The effect is multiplied by any `noise` before each step."""
        for _ in range(_SWITCHES_PER_STATE * self._rests.shape[1]):
            if not self._is_open.any():
                break
            if noise is not None:
                self._effect *= noise
            self._step()
        self._growth[self._is_open] = np.inf
        return Found(self._indices, self._rests_below, self._indexable, self._growth)

    def _step(self) -> None:
        advantages = self._advantages()
        pivots = 1 + np.where(self._rests, -1, 1) * self._effect.diagonal(0, 1, 2)
        due = self._due(advantages, pivots)
        least = due.min(1, keepdims=True)
        # Of equal indices, one with a tiny pivot waits: it would split the chain.
        reach = least + np.where(np.isinf(least), 0, self._slack * (abs(least) + advantages.sizes))
        tied = np.where(due <= reach, abs(pivots), -1)
        state = np.where(tied >= 1e-3 * tied.max(1, keepdims=True), due, np.inf).argmin(1)
        self._subsidy = np.maximum(self._subsidy, due[self._members, state, None])
        self._judge(advantages)
        self._switch(state, pivots[self._members, state])

    @property
    def _slack(self) -> Float[np.ndarray, "B 1"]:
        """Less work is none. With a discount, some powers of its distance from 1 are real work."""
        return self._tie * np.where(self._arms.ending > 0, self._arms.ending, 1)

    @property
    def _rounding(self) -> Float[np.ndarray, "B 1"]:
        return 16 * EPS * np.maximum(self._growth[:, None], 1)

    def _advantages(self) -> _Advantages:
        earned = np.where(self._rests, *self._rewards.swapaxes(0, 1))
        advantages = self._advantages_from(earned)
        if not (is_huge := abs(earned) > SAFE_SPREAD * self._typical).any():
            return advantages
        # A state that cannot reach a huge reward is spared the rounding of its effect.
        without = self._advantages_from(np.where(is_huge, 0, earned))
        reaches = self._arms.may_reach(is_huge, self._rests)
        return _Advantages._make(np.where(reaches, advantages, without))

    def _advantages_from(self, earned: Numbers) -> _Advantages:
        resting, acting = self._rewards.swapaxes(0, 1)
        changes = self._effect @ np.stack([earned, self._rests], -1)
        sizes = self._own_sizes + self._sizes_ahead(abs(earned))
        return _Advantages(acting - resting + changes[..., 0], 1 - changes[..., 1], sizes)

    def _sizes_ahead(self, earned: Numbers) -> Numbers:
        """A reward far above the typical one counts only as far as it moves each advantage."""
        largest = earned.max(1, keepdims=True)
        ordinary = _ORDINARY * self._typical
        if (largest <= ordinary).all():
            return largest
        near = ordinary + (abs(self._effect) @ earned[..., None])[..., 0]
        rounding = np.minimum(self._rounding * largest, AGREEMENT * near)
        return np.minimum(largest, near + rounding / self._tie)

    def _due(self, advantages: _Advantages, pivots: Numbers) -> Numbers:
        """The subsidy at which each state would be the next to switch."""
        gain, work, sizes = advantages
        noise = self._slack + self._rounding
        side = np.where(self._rests, -1, 1)
        due = np.where(side * work > noise, gain / work, np.inf)
        is_flat = self._chooses & (abs(work) <= noise)
        if is_flat.any():
            # A state in which no subsidy matters acts, unless rounding may hide its index, or
            # resting would make it a closed class of its own.
            is_moot = is_flat & (abs(gain) <= noise * sizes)
            is_frail = (self._growth[:, None] > SAFE_GROWTH) | (abs(pivots) < 1 / SAFE_GROWTH)
            self._growth[self._is_open & (is_moot & is_frail & ~self._has_rested).any(1)] = np.inf
            due = np.where(is_moot & self._rests, self._subsidy, due)
        if (is_starting := self._subsidy == -np.inf).any():
            # A state may rest at any price, to keep away from others that can only rest.
            signs = advantages.signs_at(self._subsidy, noise)
            due[is_starting & self._chooses & (side * signs < 0)] = -np.inf
            is_best = is_starting & (
                np.where(self._chooses, due, 0).min(1, keepdims=True) > -np.inf
            )
            self._has_rested |= is_best & self._chooses & (signs < 0)
        return np.where(self._chooses & ~self._has_rested, due, np.inf)

    def _judge(self, advantages: _Advantages) -> None:
        """At the end of the policy's range of subsidies."""
        signs = advantages.signs_at(self._subsidy, self._tie + self._rounding)
        self._indexable &= ~(self._is_open & (self._has_rested & (signs > 0)).any(1))
        self._has_rested |= (self._subsidy > -np.inf) & self._chooses & self._rests & (signs < 0)
        self._is_open &= self._indexable & (self._subsidy[:, 0] < np.inf)

    def _switch(self, state: Int[np.ndarray, " B"], pivot: Float[np.ndarray, " B"]) -> None:
        members, is_open = self._members, self._is_open
        chosen = (members[is_open], state[is_open])
        rested = self._rests[members, state]
        self._indices[chosen] = np.where(rested, np.inf, self._subsidy[:, 0])[is_open]
        self._rests_below[chosen] = self._rests[is_open]
        self._rests[chosen] ^= True
        is_open &= ~self._rests.all(1)  # then more subsidy only makes resting better
        pivot = np.where(is_open, np.where(rested, -pivot, pivot), np.inf)
        column = self._effect[members, :, state]
        row = self._effect[members, state]
        largest = np.maximum(abs(column).max(1), 1) * np.maximum(abs(row).max(1), 1)
        self._growth = np.where(
            is_open, np.maximum(self._growth, largest / abs(pivot)), self._growth
        )
        is_open &= self._growth <= MOST_GROWTH
        self._effect -= (column / pivot[:, None])[..., None] * row[:, None]
