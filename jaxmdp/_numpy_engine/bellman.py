"""The Bellman operator T v = max_a [r + P v] of one model or of a block, in float64.

In a block, every array has a last axis for the members, and a scalar becomes a vector.
"""

import copy
import math
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jaxmdp._numpy_engine.factored_transitions import FactoredTransitions
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._numpy_engine.transitions import Members, Transitions
from jaxmdp._problem import Problem
from jaxmdp._proof.tolerance import Tolerance, typical_reward
from jaxmdp._proof.validity import are_positive, are_valid
from jaxmdp._threads import in_parallel
from jaxmdp._views.factored import FactoredRows
from jaxmdp._views.host import HostModel, Rows

Scalar = Float[np.ndarray, "*B"]
Vector = Float[np.ndarray, "S *B"]
PairVector = Float[np.ndarray, "L *B"]
Choice = Int[np.ndarray, "S *B"]  # a pair for each state

_PART_ENTRIES = 2**19  # nonzeros in each range of states that a core sweeps; they stay in its cache


class Backup(NamedTuple):
    """One application of the operator to v. `q` and `top` may have a shift in each state."""

    v: Vector
    q: PairVector  # r + P v; with durations, (r + P v - v) / duration
    top: Vector  # the largest q of each state
    residual: Vector  # T v - v, per unit of time: its extremes bound the gain


class Maximum(NamedTuple):
    """Over each state's actions. With a temperature t it is t log sum exp(. / t)."""

    actions: Segments
    temperature: Scalar | Vector | None
    dtype: np.dtype  # the model's

    def __call__(self, q: PairVector, top: Vector) -> Vector:
        """`top` is the plain maximum."""
        if self.temperature is None:
            return top
        return top + self.temperature * np.log(self.actions.sum(self._odds(q, top)))

    def softmax(self, q: PairVector, top: Vector) -> PairVector:
        odds = self._odds(q, top)
        return np.divide(odds, self.actions.spread(self.actions.sum(odds)), out=odds)

    def _odds(self, q: PairVector, top: Vector) -> PairVector:
        """exp((q - top) / t), and exactly 0 where that would underflow in the model's type."""
        t = self.temperature
        assert t is not None
        exponent = q - self.actions.spread(top)
        exponent /= t if t.ndim < q.ndim else self.actions.spread(t)
        cutoff = 0.9 * math.log(np.finfo(self.dtype).tiny)
        return np.exp(np.fmax(exponent, cutoff)) * (exponent >= cutoff)


class Bellman:
    """Always maximises: the costs of a minimising model are negated here, and `sign` undoes that.

    The criterion may scale P. Neither that nor a temperature goes with durations.
    """

    def __init__(self, problem: Problem[HostModel]) -> None:
        model = self.model = problem.model
        self.problem = problem
        self.criterion = problem.criterion.in_float64()
        t = problem.temperature
        self.temperature: Scalar | None = None if t is None else np.asarray(t, float)[()]
        self.dtype, self.num_states = model.dtype, model.num_states
        self.sign = -1 if model.minimize else 1
        rewards = model.rewards.astype(float, copy=False)
        self.rewards = -rewards if model.minimize else rewards
        self.exists = self.rewards != -np.inf
        self.durations = None if model.durations is None else model.durations.astype(float)
        self.shortest: Scalar | float = 1.0
        if self.durations is not None:
            self.shortest = self.durations.min(0, initial=np.inf, where=self.exists)
        is_factored = isinstance(model.rows, FactoredRows)
        self.transitions: Any = (FactoredTransitions if is_factored else Transitions)(model)
        self.rows: Any = self.transitions.rows
        self.actions = Segments.of(model.states)
        self.maximum = Maximum(self.actions, self.temperature, self.dtype)
        self._parts = self._split()

    def at(self, v: Vector, *, with_errors: bool = False) -> "Bellman":
        """The operator with the rows that nature picks against `v`, if the model is uncertain.

        Only `with_errors` can its backup of `v` prove anything.
        """
        if (nature := self.model.nature) is None or not (with_errors or v.any()):
            return self
        rows, errors = nature.choose_with_errors(v) if with_errors else (nature.choose(v), None)
        other = copy.copy(self)
        other.model = self.model._replace(rows=rows)
        if errors is not None:
            if self.model.reward_errors is not None:
                errors = errors + self.model.reward_errors
            other.model = other.model._replace(
                reward_errors=np.where(self.exists, errors, 0), nature=None
            )
        other.transitions = Transitions(other.model)
        other.rows = other.transitions.rows
        other._parts = []  # so that the new parts do not hold the old ones
        other._parts = other._split()
        return other

    @cached_property
    def whole(self) -> Segments:
        """All states as one segment."""
        return Segments(np.array([self.num_states]))

    def is_valid(self) -> Bool[np.ndarray, "*B"]:
        """Whether the constructors would accept the model. In a block, no duration may be zero."""
        sound = np.isfinite(self.rewards) & self.transitions.row_ok
        if self.model.nature is not None:
            sound &= self.model.nature.is_valid(sound.ndim > 1)
        if self.durations is not None:
            sound &= (are_positive if sound.ndim > 1 else are_valid)(self.durations, self.dtype)
        valid = (sound == self.exists).all(0) & (self.actions.count == self.num_states)
        if not self.exists.all():
            valid &= self.actions.max(self.exists).all(0)
        if self.temperature is not None:
            valid &= (self.temperature > 0) & (self.temperature < np.inf)
        return valid & self.criterion.is_valid()

    def tolerance(self, tol: Scalar | None) -> Tolerance:
        return Tolerance.default(self.typical_reward) if tol is None else Tolerance.absolute(tol)

    @cached_property
    def typical_reward(self) -> Scalar:
        rewards = rates = self.rewards
        if self.durations is not None:
            longest = self.durations.max(0, initial=0, where=self.exists)
            rewards, rates = rewards / longest, rewards / self.durations
        sizes = np.minimum(abs(self.actions.max(rates)), np.finfo(float).max)
        counted = sizes >= np.finfo(self.dtype).tiny
        exponents = np.sort(np.where(counted, np.frexp(sizes)[1], 2**14), 0)
        count = counted.sum(0, keepdims=True)
        median = np.ldexp(0.5 * (count > 0), np.take_along_axis(exponents, (count - 1) // 2, 0))[0]
        largest = rewards.max(0)
        smallest_loss = -largest  # it matters only if no reward is positive
        if (largest == 0).any():
            smallest_loss = -rewards.max(0, initial=-np.inf, where=rewards < 0)
        median, largest, smallest_loss = np.array([median, largest, smallest_loss], self.dtype)
        error: Scalar | float = 0.0
        if (errors := self.model.reward_errors) is not None:
            error = errors.max(0, initial=0, where=rewards == 0) / self.shortest
        return typical_reward(median, largest, smallest_loss, self.temperature, error)

    def action_values(self, v: Vector) -> PairVector:
        """r + P v."""
        q = self.criterion.scale(self.transitions.expect(v))
        return np.add(q, self.rewards, out=q)

    def log_probabilities(self, q: PairVector) -> Float[np.ndarray, "..."]:
        """Of the soft policy, in the user's arrangement. Finite for every action that exists."""
        assert self.temperature is not None
        loss = q - self.actions.spread(self.actions.max(q))
        exponent = np.fmax(loss / self.temperature, np.finfo(self.dtype).min / 2)
        logarithms = exponent - self.actions.spread(np.log(self.actions.sum(np.exp(exponent))))
        return self.model.to_user(np.where(self.exists, logarithms, -np.inf), missing=-np.inf)

    def __call__(self, v: Vector) -> Backup:
        if self._parts:
            return self._in_parts(v)
        return self._backup(v, v)

    def _backup(self, v: Vector, own: Vector) -> Backup:
        """`own` is v in the states that have their rows here."""
        if self.durations is not None:
            ahead = self.criterion.scale(self.transitions.expect(v))
            q = (ahead - self.actions.spread(own) + self.rewards) / self.durations
            return Backup(v, q, top := self.actions.max(q), top)
        q = self.action_values(v) if v.any() else self.rewards
        return Backup(v, q, top := self.actions.max(q), self.maximum(q, top) - own)

    def _in_parts(self, v: Vector) -> Backup:
        whole = Backup(v, np.empty_like(self.rewards), np.empty_like(v), np.empty_like(v))

        def fill(part: tuple[slice, slice, Bellman]) -> None:
            states, pairs, bellman = part
            with np.errstate(all="ignore"):
                own = bellman._backup(v, v[states])
            whole.q[pairs] = own.q
            whole.top[states] = own.top
            whole.residual[states] = own.residual

        list(in_parallel(fill, self._parts))
        return whole

    def _split(self) -> list[tuple[slice, slice, "Bellman"]]:
        """One large sparse model as ranges of states."""
        rows = self.rows
        is_one_sparse_model = isinstance(rows, sp.csr_array) and self.rewards.ndim == 1
        if not is_one_sparse_model or rows.nnz < 2 * _PART_ENTRIES:
            return []
        parts = []
        count = rows.nnz // _PART_ENTRIES // 2 * 2
        firsts = np.append(self.actions.first, [rows.shape[0]])
        shares = np.arange(count) / count
        cuts = np.searchsorted(rows.indptr[self.actions.first], shares * rows.nnz)
        for start, stop in pairwise(np.unique([*cuts, self.actions.count])):
            part = copy.copy(self)
            pairs = slice(firsts[start], firsts[stop])
            part.transitions = self.transitions.of_pairs(pairs)
            part.rewards = self.rewards[pairs]
            part.durations = None if self.durations is None else self.durations[pairs]
            part.actions = Segments(self.actions.sizes[start:stop])
            part.maximum = self.maximum._replace(actions=part.actions)
            parts.append((slice(start, stop), pairs, part))
        return parts

    def greedy(self, q: PairVector, top: Vector) -> Choice:
        """The first pair that attains each maximum. It exists, even where q has overflowed."""
        choice = self.actions.argmax(q, top)
        if q.ndim == 1 or np.isfinite(top).all():
            return choice
        return np.where(np.isfinite(top), choice, self.actions.argmax(self.exists))

    def change(self, backup: Backup, components: Segments) -> Vector:
        """What a sweep adds to v. With durations, it is a sweep of the embedded chain."""
        if self.durations is None:
            return backup.residual
        choice = self.greedy(backup.q, backup.top)
        sojourns = np.take_along_axis(self.durations, choice, 0)
        return excess_over_sojourns(backup.residual, sojourns, components)

    def sweep(self, v: Vector, components: Segments) -> Vector:
        if self.durations is not None or self._parts:
            return v + self.change(self(v), components)
        q = self.action_values(v)
        return self.maximum(q, self.actions.max(q))

    def of_members(self, members: Members) -> "Bellman":
        """From a block, for backups alone."""
        other = copy.copy(self)
        t = self.temperature
        other.transitions = self.transitions.of_members(members)
        other.criterion = self.criterion.of_members(members)
        other.maximum = self.maximum._replace(temperature=None if t is None else t[members])
        for name in "rewards", "exists", "durations":
            if (x := getattr(self, name)) is not None:
                setattr(other, name, x.take(members, 1))
        return other

    def mixed_chain(self, weights: PairVector, members: Members | None = None) -> Rows:
        return self.transitions.mixed_chain(weights, self.actions.first, members)


def excess_over_sojourns(residual: Vector, sojourns: Vector, components: Segments) -> Vector:
    """What each sojourn earns beyond the mean residual of its component."""
    return sojourns * (residual - components.mean(sojourns * residual) / components.mean(sojourns))
