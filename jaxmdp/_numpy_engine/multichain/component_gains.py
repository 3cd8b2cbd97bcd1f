"""Bound the gains of all end components in one search, each with a gain of its own."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int

from jaxmdp._numpy_engine.bellman import Backup, Bellman
from jaxmdp._numpy_engine.bounds import Bounds, bounds
from jaxmdp._numpy_engine.graphs.digraphs import entries_of
from jaxmdp._numpy_engine.membership import Counts, Membership, Numbers
from jaxmdp._numpy_engine.multichain.joined_search import MOST_STEPS, search_joined
from jaxmdp._numpy_engine.search import controller
from jaxmdp._numpy_engine.search.each_bound import proofs_for_each_bound
from jaxmdp._numpy_engine.search.steps import Search
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._problem import Problem
from jaxmdp._proof import margins
from jaxmdp._proof.overflow import magnitude_limit
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance
from jaxmdp._views.host import HostModel

_FAR_BELOW = 1e-3  # of the widest gap; a component below it did not cause PRECISION_LIMIT


class ComponentGains:
    """`lower` and `upper` bound each component's gain, and the pairs in `choice` earn `lower`.

    `inner` are the pairs that stay within a component. The components are those of `labels`, in
    order, and `states` lists their states, one component after another.
    """

    def __init__(
        self, model: HostModel, inner: Int[np.ndarray, " m"], labels: Int[np.ndarray, " S"]
    ) -> None:
        self._model = model  # with sparse rows, and rewards to be maximised
        self._pairs = pairs = inner[np.argsort(labels[model.states[inner]], kind="stable")]
        starts = np.flatnonzero(np.diff(model.states[pairs], prepend=-1, append=-1))
        self._actions = actions = Segments(np.diff(starts))
        self.states = model.states[pairs[actions.first]]
        self._members = Membership.of_states(model).of(self.states)
        self._components = components = Segments.of(labels[self.states])
        self.labels = labels[self.states[components.first]]
        self._values = np.zeros(len(self.states))  # behind `lower`; a later search starts there
        self.steps: Counts | int = 0

        # The bounds from zero values, which are all that a state by itself needs.
        rewards = model.rewards[pairs].astype(float)
        margin = margins.sharp_margin(model.dtype, 0, 0.0, rewards) + np.finfo(model.dtype).tiny
        if model.reward_errors is not None:
            margin += model.reward_errors[pairs]
        low, high = rewards - margin, rewards + margin
        if model.durations is not None:
            errors = 0.0 if model.duration_errors is None else model.duration_errors[pairs]
            times = model.durations[pairs].astype(float), np.asarray(errors, float)
            low = margins.per_unit_time(model.dtype, low, *times, -1)
            high = margins.per_unit_time(model.dtype, high, *times, 1)
        best = actions.argmax(low)
        self.choice = pairs[best]
        self.lower, self.upper = components.min(low[best]), components.max(actions.max(high))
        is_moderate = np.maximum(-self.lower, self.upper) <= magnitude_limit(model.dtype)
        self._can_tighten = is_moderate & (components.sizes > 1)

    def tighten(
        self, tol: Numbers, max_steps: Counts, wanted: Bool[np.ndarray, " n"] | bool = True
    ) -> None:
        """Carry on until the bounds are within `tol`, or `max_steps` have been taken in all."""
        pending = self._can_tighten & wanted
        if self._model.joined:
            return self._search_joined(pending, tol, max_steps)
        while self.steps < max_steps:
            pending = pending & (self.upper - self.lower > tol)
            if not pending.any():
                break
            status = self._search(pending, float(tol), int(max_steps - self.steps))
            if status == Status.PRECISION_LIMIT:
                gaps = self.upper - self.lower
                pending &= gaps < _FAR_BELOW * gaps[pending].max()

    def _search(self, pending: Bool[np.ndarray, " n"], tol: float, max_steps: int) -> Status:
        components = Segments(self._components.sizes[pending])
        part = np.flatnonzero(pending[self._components.owners])
        bellman = Bellman(Problem(self._part(part)))
        record = partial(self._record, bellman, components, pending, part, tol)
        search = Search(bellman, components, Tolerance.absolute(tol), max_steps, record)
        status = controller.run(search, self._values[part], method="auto")
        if status != Status.CONVERGED:
            for v in search.best_vectors():
                excess = record(bellman(v))[1]
        if status == Status.PRECISION_LIMIT and excess > 0:
            for _, v in proofs_for_each_bound(search, bellman, search.best_vectors()[0]):
                if record(bellman(v))[1] <= 0:
                    break
        self.steps += search.steps
        return status

    def _search_joined(
        self, pending: Bool[np.ndarray, " n"], tol: Numbers, max_steps: Counts
    ) -> None:
        """It need not get within `tol`. A member that may have too few steps uses them all up."""
        aims = self._members.spread(tol)[self._components.first]
        if not (pending := pending & (self.upper - self.lower > aims)).any():
            return
        components = Segments(self._components.sizes[pending])
        part = np.flatnonzero(pending[self._components.owners])
        bellman = Bellman(Problem(self._part(part)))
        members = self._members.of(part)
        backup, steps = search_joined(bellman, components, members, aims[pending] / 2)
        self._record(bellman, components, pending, part, 0.0, backup)
        taken = members.max(steps[components.owners], empty=0)
        is_short = (taken > 0) & (max_steps - self.steps <= MOST_STEPS)
        self.steps = np.where(is_short, max_steps, self.steps + taken)

    def _record(
        self,
        bellman: Bellman,
        components: Segments,
        pending: Bool[np.ndarray, " n"],
        part: Int[np.ndarray, " k"],
        tol: float,
        backup: Backup,
    ) -> tuple[Bounds, float]:
        """Keep each of this backup's bounds that is the best so far."""
        found = bounds(bellman, backup, components, self._members.of(part))
        lower, upper = components.min(found.low), components.max(found.high)
        higher = (lower >= self.lower[pending])[components.owners]
        self.choice[part[higher]] = bellman.model.places[found.choice[higher]]
        self._values[part[higher]] = backup.v[higher]
        self.lower[pending] = lower = np.maximum(lower, self.lower[pending])
        self.upper[pending] = upper = np.minimum(upper, self.upper[pending])
        return found, float((upper - lower).max() - tol)

    def _part(self, chosen: Int[np.ndarray, " k"]) -> HostModel:
        """The model of these of `states`. Its `places` number its pairs in the whole model."""
        model, actions = self._model, self._actions
        pairs = self._pairs[entries_of(np.append(actions.first, [len(self._pairs)]), chosen)]
        is_whole = len(pairs) == len(model.states) and len(chosen) == model.num_states
        if is_whole and self._components.count == 1:
            return model._replace(places=pairs)
        part = model.of_pairs(pairs)
        rows = sparse_rows(part.rows)
        renumbered = np.empty(model.num_states, rows.indices.dtype)
        renumbered[self.states[chosen]] = np.arange(len(chosen))
        parts = rows.data, renumbered[rows.indices], rows.indptr
        rows = sp.csr_array(parts, (len(pairs), len(chosen)))
        return part._replace(states=renumbered[part.states], rows=rows, places=pairs)
