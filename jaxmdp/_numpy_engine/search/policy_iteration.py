"""Policy iteration on a damped problem, so that every policy has a value.

The problem is T v - v - damping (v - anchor) = constant. Its solution leaves a gap of the damping
times the span of v - anchor. So the anchor moves to each solution, and the damping falls where
that gains too little. Within one such problem, a poor policy has no effect on later values.
"""

import numpy as np

from jaxmdp._numpy_engine.bellman import Choice, Vector, excess_over_sojourns
from jaxmdp._numpy_engine.graphs.routes import towards_improvement
from jaxmdp._numpy_engine.linear.solver import LinearSolver
from jaxmdp._numpy_engine.search.steps import Iterate, Search, Stagnation, Stopped
from jaxmdp._numpy_engine.transitions import can_list, sparse_rows
from jaxmdp._proof.status import Status
from jaxmdp._views.host import Rows

_ROUNDED_DAMPING = 16 * float(np.finfo(float).eps)  # below it, a linear solve may lose all accuracy
_LEAST_DAMPING = 1e-30
_SOLVED = 0.25  # the damped problem is solved when it has this fraction of the gap
_OVERDAMPED = 0.03  # the damping falls if a solution leaves this fraction of its anchor's gap
_RECOVERING = (
    0.9  # with a temperature, a step that leaves this fraction of the last gap is progress
)
_SOFT_PLATEAU = 4  # steps without progress, before which sweeps would only delay Newton's method
_PATIENCE_AT_ROUNDING = 3  # steps without progress, while the gap is as small as the rounding of v
_PATIENCE_AFTER_ROUNDING = 12  # once it has been, or once the damping is lost in rounding
_SWEEP_WEIGHT = 0.9  # below 1, so that a sweep damps the periodic part of v
_FIRST_SWEEPS, _MOST_SWEEPS = 2, 256  # after a slow step; doubled each time
_SWEEPS_BEFORE_ROUTING = 8, 64, _MOST_SWEEPS
_SIMULTANEOUS_STEPS = 2  # of the policy and nature without progress, before they take turns
_REPLIED = 0.02  # of the gap: the residual at which nature has found its best reply
_REDUCTION = 1e-2  # of the residual, by a Krylov method: the policy will change anyway


class PolicyIteration:
    def __init__(self, search: Search, iterate: Iterate, linear: LinearSolver) -> None:
        self._search, self._linear = search, linear
        self._anchor, self._anchor_gap = iterate.v, iterate.gap
        # Closed classes whose gains differ by tol end up tol / damping apart, which v must hold.
        self._damping = float(np.finfo(search.bellman.dtype).eps) ** 0.5
        # A discount makes the system regular by itself, and the damping must not swamp it.
        self._unit = search.bellman.criterion.unit / search.bellman.shortest
        self._choice: Choice | None = None
        self._prepared: tuple[Choice, object, float] | None = None
        nature = search.bellman.model.nature
        self._has_opponent = nature is not None and not nature.rules.optimistic

    def run(self, iterate: Iterate, patience: int) -> None:
        """Returns if a linear solve fails, or after `patience` steps without progress."""
        search, stagnation, sweeps = self._search, Stagnation(), _FIRST_SWEEPS
        soft, last_gap, near_limit = search.bellman.temperature is not None, iterate.gap, False
        takes_turns = is_holding = False
        while (v := self._evaluated(iterate, self._choice if is_holding else None)) is not None:
            gap_before, iterate = iterate.gap, search.step(v)
            at_rounding = iterate.gap <= 8 * iterate.noise
            # A soft step that overshoots is followed by many that each cut the gap a little.
            recovering = soft and not at_rounding and iterate.gap < _RECOVERING * last_gap
            slow, last_gap = iterate.gap > gap_before / 2 and not recovering, iterate.gap
            takes_turns |= self._has_opponent and stagnation.steps >= _SIMULTANEOUS_STEPS
            is_holding = takes_turns and self._nature_can_gain(iterate)
            stagnation.update(
                iterate.gap, exempt=recovering or (is_holding and search.steps % 8 > 0)
            )
            damped_gap = search.components.span(self._damped_residual(iterate))
            is_solved = damped_gap <= _SOLVED * iterate.gap
            slow &= is_solved or stagnation.steps >= search.bellman.transitions.idle_policy_steps
            if slow:
                search.stop_if_gain_varies(iterate)
            near_limit |= at_rounding or self._damping < _ROUNDED_DAMPING
            if near_limit:
                patience = _PATIENCE_AT_ROUNDING if at_rounding else _PATIENCE_AFTER_ROUNDING
            if stagnation.steps >= patience:
                break
            if is_holding:
                continue
            if is_solved:
                if iterate.gap <= _OVERDAMPED * self._anchor_gap or self._damping < _LEAST_DAMPING:
                    self._anchor, self._anchor_gap = iterate.v, iterate.gap
                else:
                    self._damping, stagnation = 1e-3 * self._damping, Stagnation()
            elif slow and not near_limit and (not soft or stagnation.steps >= _SOFT_PLATEAU):
                if sweeps in _SWEEPS_BEFORE_ROUTING and not soft and not takes_turns:
                    iterate = self._routed(iterate)
                iterate, sweeps = self._sweeps(iterate, sweeps), min(2 * sweeps, _MOST_SWEEPS)
        if near_limit or self._damping < _ROUNDED_DAMPING:
            raise Stopped(Status.PRECISION_LIMIT)

    def _nature_can_gain(self, iterate: Iterate) -> bool:
        """Against the present policy. Changing both sides at once may cycle, whereas waiting for
        nature's best reply is Hoffman and Karp's method."""
        if self._choice is None:
            return False
        _, q, top, _ = iterate.backup
        left = self._search.components.span(self._damped_residual(iterate) + q[self._choice] - top)
        return left > max(_REPLIED * iterate.gap, 8 * iterate.noise)

    def _sweeps(self, iterate: Iterate, sweeps: int) -> Iterate:
        """A policy step may propagate an improvement by only one edge, as a cheaper sweep does."""
        for _ in range(sweeps):
            self._improve(iterate)
            change = self._search.bellman.shortest * self._damped_residual(iterate)
            iterate = self._search.step(iterate.v + _SWEEP_WEIGHT * change)
        return iterate

    def _routed(self, iterate: Iterate) -> Iterate:
        """Try a policy that heads for the largest residuals, and keep it where it is better."""
        search, (v, q, top, _) = self._search, iterate.backup
        if not can_list(search.bellman.rows):
            return iterate
        bellman, components, choice = search.bellman, search.components, self._improve(iterate)
        residual = self._damped_residual(iterate)
        least = components.min(residual)
        times = np.ones(len(q)) if bellman.durations is None else bellman.durations
        losses = (bellman.actions.spread(top) - q) * times
        advantages = (residual - components.spread(least)) * times[choice]
        rows, routed = sparse_rows(bellman.rows), choice.copy()
        states, pairs = towards_improvement(bellman.actions, rows, losses, advantages, v)
        routed[states] = pairs
        if (routed == choice).all() or (x := self._evaluated(iterate, routed)) is None:
            return iterate
        trial = search.step(x)
        # Each vector bounds the damped problem's values from below, once it has this constant.
        gained = components.min(
            self._damped_residual(trial) + trial.backup.q[routed] - trial.backup.top
        )
        leak = self._damping * self._unit + bellman.criterion.ending
        wins = trial.v + components.spread(gained - least) / leak > v
        self._choice = np.where(wins, routed, choice)
        if wins.all() or not wins.any():
            return trial if wins.all() else iterate
        x = self._evaluated(iterate, self._choice)
        return iterate if x is None else search.step(x)

    def _damped_residual(self, iterate: Iterate) -> Vector:
        return iterate.residual - self._damping * self._unit * (iterate.v - self._anchor)

    def _improve(self, iterate: Iterate) -> Choice:
        """The greedy policy, but for the states where the last one is as good within rounding."""
        _, q, top, _ = iterate.backup
        actions = self._search.bellman.actions
        if self._choice is None:
            self._choice = actions.argmax(q, top)
        elif (worse := top - q[self._choice] > min(4 * iterate.noise, iterate.gap / 16)).any():
            self._choice = np.where(worse, actions.argmax(q, top), self._choice)
        return self._choice

    def _evaluated(self, iterate: Iterate, choice: Choice | None = None) -> Vector | None:
        """The values of this policy, or else of the next one."""
        bellman, (_, q, top, _) = self._search.bellman, iterate.backup
        b, sojourns = self._damped_residual(iterate), None
        if bellman.temperature is not None:
            chain = bellman.mixed_chain(bellman.maximum.softmax(q, top))
            self._prepare(chain, None)
        else:
            choice = self._improve(iterate) if choice is None else choice
            b += q[choice] - top
            sojourns = None if bellman.durations is None else bellman.durations[choice]
            last = self._prepared
            if last is None or last[0] is not choice or last[1:] != (bellman, self._damping):
                self._prepare(bellman.transitions.chain(choice), sojourns)
                self._prepared = choice, bellman, self._damping
        search = self._search
        if sojourns is None:
            b = b - search.components.mean(b)
        else:
            b = excess_over_sojourns(b, sojourns, search.components)
        change = self._linear.solve(b, _REDUCTION)
        return None if change is None else iterate.v + search.components.pinned(change)

    def _prepare(self, chain: Rows, sojourns: Vector | None) -> None:
        leak = self._damping * self._unit * (1.0 if sojourns is None else sojourns)
        criterion = self._search.bellman.criterion
        self._linear.prepare(criterion.scale(chain), leak + criterion.ending, sojourns)
