"""The Bellman operator T v = max_a [r + P v] of one model, in float64."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from jaxmdp._models.host import HostModel, Rows
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._problem import Problem
from jaxmdp._proof.tolerance import Tolerance, typical_reward
from jaxmdp._proof.validity import are_valid, sums_to_one

Vector = Float[np.ndarray, " S"]
PairVector = Float[np.ndarray, " L"]
Choice = Int[np.ndarray, " S"]  # a pair for each state

_SMALL_ENTRIES = 2**14  # up to here, SciPy's overhead costs more than the zeros do
_DENSE_FRACTION = 0.25  # of nonzeros, from which a dense product is faster


class Backup(NamedTuple):
    """One application of the operator to v. `q` and `top` may have a shift in each state."""

    v: Vector
    q: PairVector  # r + P v; with durations, (r + P v - v) / duration
    top: Vector  # the largest q of each state
    residual: Vector  # T v - v, per unit of time: its extremes bound the gain


class Bellman:
    """Always maximises: the costs of a minimising model are negated here, and `sign` undoes that.

    With a temperature t the maximum is t log sum exp(. / t). The criterion may scale P. Neither
    goes with durations.
    """

    def __init__(self, problem: Problem[HostModel]) -> None:
        self.model = model = problem.model
        self.criterion = problem.criterion.in_float64()
        self.temperature = None if problem.temperature is None else float(problem.temperature)
        self.durations = None if model.durations is None else model.durations.astype(float)
        self.shortest = 1.0 if self.durations is None else self.durations.min(initial=np.inf)
        self.dtype, self.num_states = model.dtype, model.num_states
        self.sign = -1 if model.minimize else 1
        self.rewards = self.sign * model.rewards.astype(float, copy=False)
        self.rows = _fastest_form(model.rows)  # as given, so not normalised
        self.is_small = self.rows.size <= _SMALL_ENTRIES
        self._sums = self.rows @ np.ones(self.num_states)
        # For sums this near 1, omitting the division errs no more than the margins allow for it.
        self._is_normalised = bool((abs(self._sums - 1) <= 2 * np.finfo(float).eps).all())
        self.actions = Segments.of(model.states)

    def is_valid(self) -> bool:
        """Whether the model is one that the constructors would have accepted."""
        entries = self.rows if isinstance(self.rows, np.ndarray) else self.rows.data
        return bool(
            self.actions.count == self.num_states
            and np.isfinite(self.rewards).all()
            and sums_to_one(self._sums.astype(self.dtype), self.model.width).all()
            and entries.min() >= 0
            and (self.durations is None or are_valid(self.durations, self.dtype).all())
            and (self.temperature is None or 0 < self.temperature < np.inf)
            and self.criterion.is_valid()
        )

    def tolerance(self, tol: Float[np.ndarray, ""] | None) -> Tolerance:
        given = Tolerance.default(self.typical_reward) if tol is None else Tolerance.absolute(tol)
        return self.criterion.residual_tolerance(given)

    @cached_property
    def typical_reward(self) -> Float[np.ndarray, ""]:
        rewards = rates = self.rewards
        if self.durations is not None:
            rewards, rates = rewards / self.durations.max(), rewards / self.durations
        best = self.actions.max(rates)
        sizes = abs(best[abs(best) >= np.finfo(self.dtype).tiny])
        middle = (len(sizes) - 1) // 2
        median = (
            2.0 ** (math.frexp(np.partition(sizes, middle)[middle])[1] - 1) if len(sizes) else 0
        )
        smallest_loss = -rewards[rewards < 0].max(initial=-np.inf)
        return typical_reward(*np.array([median, rewards.max(), smallest_loss], self.dtype))

    def __call__(self, v: Vector) -> Backup:
        q = self.rows @ v
        if not self._is_normalised:
            q /= self._sums
        q = self.criterion.scale(q)
        if self.durations is not None:
            q = (q - self.actions.spread(v) + self.rewards) / self.durations
            return Backup(v, q, top := self.actions.max(q), top)
        q += self.rewards
        top = self.actions.max(q)
        return Backup(v, q, top, self.maximum(self.actions, q, top) - v)

    def maximum(self, actions: Segments, q: PairVector, top: Vector) -> Vector:
        """The plain or soft maximum of `q`, whose plain one is `top`."""
        if self.temperature is None:
            return top
        return top + self.temperature * np.log(actions.sum(self._odds(actions, q, top)))

    def softmax(self, actions: Segments, q: PairVector, top: Vector) -> PairVector:
        odds = self._odds(actions, q, top)
        return odds / actions.spread(actions.sum(odds))

    def _odds(self, actions: Segments, q: PairVector, top: Vector) -> PairVector:
        """exp((q - top) / t), and exactly 0 where that would underflow in the model's type."""
        exponent = (q - actions.spread(top)) / self.temperature
        cutoff = 0.9 * math.log(np.finfo(self.dtype).tiny)
        return np.exp(exponent, out=np.zeros_like(exponent), where=exponent >= cutoff)

    def chain(self, choice: Choice) -> Rows:
        """The transition matrix of a policy that takes these pairs."""
        rows = self.rows[choice]
        if self._is_normalised:
            return rows
        if isinstance(rows, np.ndarray):
            return rows / self._sums[choice, None]
        rows.data /= np.repeat(self._sums[choice], np.diff(rows.indptr))
        return rows

    def mixed_chain(self, weights: PairVector) -> Rows:
        """The transition matrix of a policy that takes each pair with this probability."""
        weights = weights / self._sums
        if isinstance(self.rows, np.ndarray):
            return np.add.reduceat(self.rows * weights[:, None], self.actions.first)
        used = np.flatnonzero(weights)
        starts = np.searchsorted(used, np.append(self.actions.first, len(weights)))
        kind = self.rows.indptr.dtype
        parts = weights[used], used.astype(kind), starts.astype(kind)
        return sp.csr_array(parts, (self.num_states, len(weights))) @ self.rows


def _fastest_form(rows: Rows) -> Rows:
    entries = rows.shape[0] * rows.shape[1]
    if isinstance(rows, np.ndarray):
        if (
            entries > _SMALL_ENTRIES
            and np.count_nonzero(nonzero := rows != 0) < _DENSE_FRACTION * entries
        ):
            return sparse_rows(rows, nonzero).astype(float, copy=False)
        return rows.astype(float, copy=False)
    if rows.dtype != np.float64:
        rows = sp.csr_array((rows.data.astype(float), rows.indices, rows.indptr), rows.shape)
    return rows.toarray() if entries <= _SMALL_ENTRIES else rows


def sparse_rows(rows: Rows, nonzero: np.ndarray | None = None) -> sp.csr_array:
    """`sp.csr_array(rows)`, several times faster."""
    if not isinstance(rows, np.ndarray):
        return rows
    places = np.flatnonzero(rows != 0 if nonzero is None else nonzero)
    count, size = rows.shape
    kind = np.int32 if len(places) < 2**31 else np.int64
    starts = np.searchsorted(places, np.arange(count + 1) * size).astype(kind)
    return sp.csr_array((rows.ravel()[places], (places % size).astype(kind), starts), rows.shape)
