"""Bounds on the totals that are finite, for rewards that are maximised.

The graph shows which are zero or certain. For the others, each end component without rewards
becomes a node, which leaves a stopping problem.
"""

from typing import NamedTuple

import numpy as np

from jaxmdp._numpy_engine.bellman import Vector
from jaxmdp._numpy_engine.graphs.digraphs import can_reach
from jaxmdp._numpy_engine.graphs.end_components import reach_surely
from jaxmdp._numpy_engine.stopping.bounds import Bracket, tightened
from jaxmdp._numpy_engine.stopping.policy_iteration import Steps
from jaxmdp._numpy_engine.stopping.quotient import STOP, Quotient, follow_exits
from jaxmdp._numpy_engine.stopping.tolerance import StateTolerance
from jaxmdp._numpy_engine.totals.infinite import (
    Chosen,
    Components,
    PairFlags,
    States,
    head_for,
    states_of,
)
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._views.host import HostModel


class FiniteTotals(NamedTuple):
    """The methods write the policy into `chosen`."""

    model: HostModel
    free: Components  # of the pairs without a reward
    final: PairFlags  # the inner pairs of some of those, or of end components within them
    usable: PairFlags  # those that keep the total finite
    chosen: Chosen

    @property
    def stops(self) -> States:
        """Where a run may stop, by keeping to the `final` pairs for ever."""
        return states_of(self.model, self.final)

    def from_the_graph(
        self, prizes: Vector, *, pays_rewards: bool, must_stop: bool
    ) -> tuple[Vector, Vector]:
        """Bounds that hold for every policy, and the best total where the graph shows it."""
        model, states = self.model, self.model.states
        self._stop_where_free()
        may_gain = self._can_reach(prizes > 0, model.rewards > 0)
        may_lose = self._can_reach(prizes < 0, model.rewards < 0) | must_stop
        extreme = np.inf if pays_rewards else 1.0
        low = np.where(may_lose, -extreme, 0)
        high = np.where(may_gain, extreme, 0)
        if may_lose.any():
            goals = self.stops & ~may_gain & (prizes == 0)
            is_zero = self._head_surely_for(goals, (model.rewards == 0) & ~may_gain[states])
            low[is_zero] = 0
            if not pays_rewards:
                high[~can_reach(states, sparse_rows(model.rows), is_zero)] = -1
        elif not pays_rewards:
            low[self._head_surely_for(prizes > 0, self.usable)] = 1
        return low, high

    def tightened(
        self,
        low: Vector,
        high: Vector,
        tolerance: StateTolerance,
        steps: Steps,
        *,
        pays_rewards: bool,
    ) -> tuple[Vector, Vector]:
        """Those bounds, where they differ."""
        if not (is_open := low < high).any():
            return low, high
        model = self.model
        labels, is_inner = self.free
        size = labels.max() + 1
        stopping = np.full((2, size), np.nan)
        stopping[:, labels[self.stops & is_open]] = 0
        pairs = np.flatnonzero(self.usable & is_open[model.states] & ~is_inner)
        quotient = Quotient.of(model, pairs, labels, stopping, with_rewards=pays_rewards)
        below, above = np.zeros((2, size + 1))
        below[labels] = low
        above[labels] = high
        start = Bracket(below, above, _first_choice(quotient, below, above))
        best = tightened(quotient, start, below < above, tolerance, steps)
        exits = quotient.pairs[best.choice[below < above]]
        follow_exits(model, self.chosen, labels, np.flatnonzero(is_inner), exits[exits != STOP])
        return best.lower[labels], best.upper[labels]

    def _stop_where_free(self) -> None:
        """Choose usable pairs, which stop in each free component that has a stop."""
        states = self.model.states
        is_inner = self.usable & self.free.is_inner
        for pairs in self.usable, is_inner, is_inner & self.final:  # the first of each state
            self.chosen[states[pairs][::-1]] = np.flatnonzero(pairs)[::-1]
        head_for(self.model, self.stops, is_inner & ~self.stops[states], self.chosen)

    def _can_reach(self, goals: States, pairs: PairFlags) -> States:
        """One of the goals, or of the pairs."""
        model, usable = self.model, self.usable
        rows = sparse_rows(model.rows)
        usable_rows = rows if usable.all() else rows[np.flatnonzero(usable)]
        goals = goals | states_of(model, pairs & usable)
        return can_reach(model.states[usable], usable_rows, goals)

    def _head_surely_for(self, goals: States, allowed: PairFlags) -> States:
        """Returns the goals, and the states that are sure to reach one."""
        model = self.model
        is_safe = allowed & self.usable
        kept = np.flatnonzero(is_safe)
        _, is_safe[kept] = reach_surely(model.states[kept], sparse_rows(model.rows)[kept], goals)
        return head_for(model, goals, is_safe, self.chosen)


def _first_choice(quotient: Quotient, low: Vector, high: Vector) -> Chosen:
    """One that stops. If nothing can be lost, any does, and it heads for what can be gained."""
    choice = quotient.first_rows()
    goals = low == high
    members, owners = quotient.members, quotient.owners
    may_lose = np.broadcast_to(members.spread(~members.all(goals | (low >= 0))), len(low))
    goals[:-1] &= (may_lose | (low > 0))[:-1]
    paying = np.flatnonzero(~may_lose[owners] & (quotient.least_rewards > 0))
    goals[owners[paying]] = True
    choice[owners[paying]] = paying
    # The members share the end, so it stays a goal, and those that cannot lose ignore it.
    nodes, rows = quotient.routes(may_lose[owners] | (quotient.pairs != STOP), goals)
    choice[nodes] = rows
    return choice
