"""Policy iteration on a damped problem, so that every policy has a value.

The problem is T v - v - damping (v - anchor) = constant. Its solution leaves a gap of the damping
times the span of v - anchor. So the anchor moves to a solution that has cut the gap enough, and
otherwise the damping falls. Within one such problem, a poor policy has no effect on later values.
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
_DAMPING_CUT = 1e-3  # the factor by which it falls, as it must where moves are rarer than it
_RECOVERING = 0.9  # a soft step that leaves this fraction of the last one's gap is progress
_SOFT_PLATEAU = 4  # steps without progress, before which sweeps would only delay Newton's method
_PATIENCE_AT_ROUNDING = 3  # steps without progress, while the gap is as small as the rounding of v
_PATIENCE_AFTER_ROUNDING = 12  # once it has been, or once the damping is lost in rounding
_SWEEP_WEIGHT = 0.9  # below 1, so that a sweep damps the periodic part of v
_FIRST_SWEEPS = 2  # after a slow step; doubled each time
_MOST_SWEEPS = 256
_SWEEPS_BEFORE_ROUTING = 8, 64, _MOST_SWEEPS
_SIMULTANEOUS_STEPS = 2  # of the policy and nature without progress, before they take turns
_REPLIES_PER_STEP = 8  # nature's replies need not cut the gap, so only one in so many counts
_REPLIED = 0.02  # of the gap: the residual at which nature has found its best reply
_REDUCTION = 1e-2  # of the residual, by a Krylov method: the policy will change anyway


class PolicyIteration:
    """One attempt, which begins at `start`."""

    def __init__(self, search: Search, start: Iterate, linear: LinearSolver) -> None:
        bellman = search.bellman
        self._search = search
        self._linear = linear
        self._is_soft = bellman.temperature is not None
        self._choice: Choice | None = None
        self._prepared: tuple[Choice, object, float] | None = None

        self._anchor, self._anchor_gap = start.v, start.gap
        # Closed classes whose gains differ by tol end up tol / damping apart, which v must hold.
        self._damping = float(np.finfo(bellman.dtype).eps) ** 0.5
        # A discount makes the system regular by itself, and the damping must not swamp it.
        self._unit = bellman.criterion.unit / bellman.shortest

        self._stagnation = Stagnation()
        self._last_gap = start.gap  # after the last policy step, whatever sweeps have followed
        self._has_met_rounding = False
        self._num_sweeps = _FIRST_SWEEPS

        nature = bellman.model.nature
        self._has_opponent = nature is not None and not nature.rules.optimistic
        self._takes_turns = False
        self._held: Choice | None = None  # the policy, while it waits for nature's best reply

    def run(self, iterate: Iterate, patience: int) -> None:
        """Returns if a linear solve fails, or after `patience` steps without progress."""
        while (v := self._evaluated(iterate, self._held)) is not None:
            gap_before = iterate.gap
            iterate = self._search.step(v)
            self._decide_whose_turn(iterate)
            is_solved = self._is_solved(iterate)
            is_slow = self._record_progress(iterate, gap_before, is_solved)
            if is_slow:
                self._search.stop_if_gain_varies(iterate)
            if self._gives_up(iterate, patience):
                break
            if self._held is not None:
                continue
            if is_solved:
                self._move_anchor_or_cut_damping(iterate)
            elif is_slow:
                iterate = self._after_slow_step(iterate)
        if self._is_near_precision_limit:
            raise Stopped(Status.PRECISION_LIMIT)

    def _is_solved(self, iterate: Iterate) -> bool:
        """Whether the damped problem is."""
        damped_gap = self._search.components.span(self._damped_residual(iterate))
        return damped_gap <= _SOLVED * iterate.gap

    def _record_progress(self, iterate: Iterate, gap_before: float, is_solved: bool) -> bool:
        """Returns whether the step was slow."""
        at_rounding = iterate.gap <= iterate.rounding
        self._has_met_rounding |= at_rounding
        # A soft step that overshoots is followed by many that each cut the gap a little.
        recovers = self._is_soft and not at_rounding and iterate.gap < _RECOVERING * self._last_gap
        self._last_gap = iterate.gap
        is_free_reply = self._held is not None and self._search.steps % _REPLIES_PER_STEP > 0
        self._stagnation.update(iterate.gap, exempt=recovers or is_free_reply)
        if recovers or iterate.gap <= gap_before / 2:
            return False
        idle_steps = self._search.bellman.transitions.idle_policy_steps
        return is_solved or self._stagnation.steps >= idle_steps

    @property
    def _is_near_precision_limit(self) -> bool:
        return self._has_met_rounding or self._damping < _ROUNDED_DAMPING

    def _gives_up(self, iterate: Iterate, patience: int) -> bool:
        if iterate.gap <= iterate.rounding:
            patience = _PATIENCE_AT_ROUNDING
        elif self._is_near_precision_limit:
            patience = _PATIENCE_AFTER_ROUNDING
        return self._stagnation.steps >= patience

    def _move_anchor_or_cut_damping(self, solution: Iterate) -> None:
        if solution.gap <= _OVERDAMPED * self._anchor_gap or self._damping < _LEAST_DAMPING:
            self._anchor, self._anchor_gap = solution.v, solution.gap
        else:
            self._damping *= _DAMPING_CUT
            self._stagnation = Stagnation()

    def _after_slow_step(self, iterate: Iterate) -> Iterate:
        """Sweeps, and now and then routes before them, carry an improvement along a path."""
        is_too_early = self._is_soft and self._stagnation.steps < _SOFT_PLATEAU
        if is_too_early or self._is_near_precision_limit:
            return iterate
        can_route = not (self._is_soft or self._takes_turns)
        if can_route and self._num_sweeps in _SWEEPS_BEFORE_ROUTING:
            iterate = self._routed(iterate)
        iterate = self._sweeps(iterate, self._num_sweeps)
        self._num_sweeps = min(2 * self._num_sweeps, _MOST_SWEEPS)
        return iterate

    def _decide_whose_turn(self, iterate: Iterate) -> None:
        """Changing both sides at once may cycle, whereas waiting for nature's best reply is Hoffman
        and Karp's method."""
        if self._has_opponent and self._stagnation.steps >= _SIMULTANEOUS_STEPS:
            self._takes_turns = True
        waits = self._takes_turns and self._nature_can_gain(iterate)
        self._held = self._choice if waits else None

    def _nature_can_gain(self, iterate: Iterate) -> bool:
        """Against the present policy."""
        if self._choice is None:
            return False
        _, q, top, _ = iterate.backup
        left = self._search.components.span(self._damped_residual(iterate) + q[self._choice] - top)
        return left > max(_REPLIED * iterate.gap, iterate.rounding)

    def _sweeps(self, iterate: Iterate, sweeps: int) -> Iterate:
        """A policy step may propagate an improvement by only one edge, as a cheaper sweep does."""
        for _ in range(sweeps):
            self._improve(iterate)
            change = self._search.bellman.shortest * self._damped_residual(iterate)
            iterate = self._search.step(iterate.v + _SWEEP_WEIGHT * change)
        return iterate

    def _routed(self, iterate: Iterate) -> Iterate:
        """Try a policy that heads for the largest residuals, and keep it where it is better."""
        search = self._search
        bellman, components = search.bellman, search.components
        if not can_list(bellman.rows):
            return iterate
        v, q, top, _ = iterate.backup
        choice = self._improve(iterate)
        residual = self._damped_residual(iterate)
        least = components.min(residual)
        times = np.ones(len(q)) if bellman.durations is None else bellman.durations
        losses = (bellman.actions.spread(top) - q) * times
        advantages = (residual - components.spread(least)) * times[choice]
        rows = sparse_rows(bellman.rows)
        states, pairs = towards_improvement(bellman.actions, rows, losses, advantages, v)
        routed = choice.copy()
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
        if wins.all():
            return trial
        if not wins.any():
            return iterate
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
        bellman, components = self._search.bellman, self._search.components
        _, q, top, _ = iterate.backup
        b = self._damped_residual(iterate)
        sojourns = None
        if self._is_soft:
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
        if sojourns is None:
            b = b - components.mean(b)
        else:
            b = excess_over_sojourns(b, sojourns, components)
        change = self._linear.solve(b, _REDUCTION)
        return None if change is None else iterate.v + components.pinned(change)

    def _prepare(self, chain: Rows, sojourns: Vector | None) -> None:
        leak = self._damping * self._unit * (1.0 if sojourns is None else sojourns)
        criterion = self._search.bellman.criterion
        self._linear.prepare(criterion.scale(chain), leak + criterion.ending, sojourns)
