"""`solve_multichain`: end components, their gains, and which of them to end in.

It takes one model, or a block that it joins into one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmdp._answers import MultichainAnswer
from jaxmdp._numpy_engine.bellman import Bellman, Scalar, Vector
from jaxmdp._numpy_engine.bounds import round_down, round_up
from jaxmdp._numpy_engine.graphs.end_components import end_components
from jaxmdp._numpy_engine.joining import joined
from jaxmdp._numpy_engine.membership import Flags, Membership
from jaxmdp._numpy_engine.multichain.component_gains import ComponentGains
from jaxmdp._numpy_engine.multichain.settling import settle
from jaxmdp._numpy_engine.stopping.policy_iteration import Steps
from jaxmdp._numpy_engine.stopping.quotient import follow_exits
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._numpy_engine.zero_durations import with_positive_durations
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance, midpoint
from jaxmdp._views.host import HostModel

_ROUNDS = 3  # the default tolerance depends on the answer, so a later round may have to be tighter


class _Round(NamedTuple):
    lower: Vector
    upper: Vector
    tol: Scalar
    gap: Scalar
    staying: Int[np.ndarray, " m"]  # a pair for each state of an end component
    exits: Int[np.ndarray, " k"]  # one for each component that is left, and each other state

    @property
    def is_met(self) -> Flags:
        return (self.gap <= self.tol) & (self.gap < np.inf)


def solve_multichain(problem: Problem[HostModel], settings: Settings) -> MultichainAnswer:
    stored = _timed(problem.model)
    bellman = Bellman(Problem(stored))
    dtype = stored.dtype
    tol, max_steps = settings.tol, settings.max_steps
    if not (valid := bellman.is_valid() & (tol is None or tol >= 0)).any():
        return _invalid(stored)
    model = joined(stored if stored.as_given is None else _timed(stored.as_given()), valid)
    tolerance = bellman.tolerance(tol)
    minimize = model.minimize
    aim = np.asarray(tolerance.floor, float)
    members = Membership.of_states(model)
    if tol is None:
        aim = np.maximum(aim, np.asarray(tolerance.fraction * bellman.typical_reward, float) / 16)
    rewards = bellman.sign * model.rewards
    rows = sparse_rows(model.rows)
    model = model._replace(rows=rows, rewards=rewards, minimize=False, as_given=None)

    labels, is_inner = end_components(model.states, rows)
    inner, leaving = np.flatnonzero(is_inner), np.flatnonzero(~is_inner)
    gains = ComponentGains(model, inner, labels)
    settling = Steps(max_steps)
    settling.give_up(~valid)

    rounds: list[_Round] = []
    for _ in range(_ROUNDS):
        gains.tighten(aim / 2, max_steps - settling.taken)
        ends = np.full((2, labels.max() + 1), np.nan)
        ends[:, gains.labels] = gains.lower, gains.upper
        settling.most = max_steps - gains.steps
        low, high, exits = settle(model, leaving, labels, ends, aim, settling)
        lower, upper = round_down(low, dtype)[labels], round_up(high, dtype)[labels]
        applied = _applied(tolerance, lower, upper)
        gap = members.max(upper - lower)
        best = _Round(lower, upper, applied, gap, gains.choice.copy(), exits)
        rounds.append(best)
        steps = gains.steps + settling.taken
        if members.are_joined or best.is_met or steps >= max_steps or aim <= applied:
            break
        aim = np.asarray(applied, float) / 2

    if not (members.are_joined or best.is_met):
        best = min(rounds, key=lambda outcome: outcome.gap)
    stopped = np.where(steps >= max_steps, Status.STEP_LIMIT, Status.PRECISION_LIMIT)
    lower, upper = (0 - best.upper, 0 - best.lower) if minimize else (best.lower, best.upper)
    return MultichainAnswer(
        midpoint(lower, upper),
        lower,
        upper,
        best.tol,
        np.where(best.is_met, Status.CONVERGED, stopped).astype(np.int32)[()],
        best.is_met,
        np.asarray(steps, np.int32)[()],
        _policy(model, inner, labels, best).astype(np.int32),
    )


def _timed(model: HostModel) -> HostModel:
    """With positive durations. In a block, a member with a zero one counts as invalid."""
    return model if model.rewards.ndim > 1 else with_positive_durations(model)[0]


def _invalid(model: HostModel) -> MultichainAnswer:
    nan = np.full(model.num_states, np.nan, model.dtype)
    none = np.full(model.num_states, -1, np.int32)
    progress = np.int32(Status.INVALID), np.False_, np.int32(0)
    return MultichainAnswer(nan, nan, nan, nan[0], *progress, none)


def _applied(tolerance: Tolerance, lower: Vector, upper: Vector) -> Scalar:
    """The tolerance for the median size of the gains that are not zero."""
    sizes = np.fmax(np.maximum(lower, -upper), 0).reshape(*np.shape(tolerance.floor), -1)
    middle = -1 - (sizes > 0).sum(-1, keepdims=True) // 2  # the zeros are sorted first
    size = np.take_along_axis(np.sort(sizes), middle, -1)[..., 0]
    return tolerance.at(size, size)


def _policy(
    model: HostModel, inner: Int[np.ndarray, " m"], labels: Int[np.ndarray, " S"], found: _Round
) -> Int[np.ndarray, " S"]:
    states = model.states
    chosen = np.empty(model.num_states, int)
    chosen[states[found.staying]] = found.staying
    follow_exits(model, chosen, labels, inner, found.exits)
    return model.actions[chosen]
