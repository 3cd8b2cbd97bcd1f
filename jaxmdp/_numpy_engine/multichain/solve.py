"""`solve_multichain` for one model: end components, their gains, and which of them to end in."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._answers import MultichainAnswer
from jaxmdp._models.host import HostModel
from jaxmdp._numpy_engine.bellman import Bellman, Scalar, Vector
from jaxmdp._numpy_engine.bounds import round_down, round_up
from jaxmdp._numpy_engine.graphs.end_components import end_components
from jaxmdp._numpy_engine.multichain.component_gains import ComponentGains
from jaxmdp._numpy_engine.multichain.settling import settle
from jaxmdp._numpy_engine.stopping.policy_iteration import Steps
from jaxmdp._numpy_engine.stopping.quotient import follow_exits
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._numpy_engine.zero_durations import with_positive_durations
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance, midpoint

_ROUNDS = 3  # the default tolerance depends on the answer, so a later round may have to be tighter


class _Round(NamedTuple):
    lower: Vector
    upper: Vector
    tol: Scalar
    staying: Int[np.ndarray, " m"]  # a pair for each state of an end component
    exits: Int[np.ndarray, " k"]  # one for each component that is left, and each other state
    vectors: Float[np.ndarray, "2 S"]  # behind the lower and the upper bounds of the components

    @property
    def rank(self) -> tuple[bool, float]:
        """Whether it misses its tolerance, and its gap."""
        gap = (self.upper - self.lower).max()
        return not (gap <= self.tol and gap < np.inf), gap


def solve_multichain(problem: Problem[HostModel], settings: Settings) -> MultichainAnswer:
    stored, _ = with_positive_durations(problem.model)
    bellman, dtype = Bellman(Problem(stored)), stored.dtype
    tol, max_steps = settings.tol, int(settings.max_steps)
    if not (bellman.is_valid() and (tol is None or tol >= 0)):
        return _invalid(stored)
    model = stored if stored.as_given is None else with_positive_durations(stored.as_given())[0]
    tolerance, minimize = bellman.tolerance(tol), model.minimize
    aim = float(tolerance.floor)
    if tol is None:
        aim = max(aim, float(tolerance.fraction * bellman.typical_reward) / 16)
    rewards, rows = bellman.sign * model.rewards, sparse_rows(model.rows)
    model = model._replace(rows=rows, rewards=rewards, minimize=False, as_given=None)

    labels, is_inner = end_components(model.states, rows)
    inner, leaving = np.flatnonzero(is_inner), np.flatnonzero(~is_inner)
    gains = ComponentGains(model, inner, labels)
    settling = Steps(max_steps)

    rounds: list[_Round] = []
    for _ in range(_ROUNDS):
        gains.tighten(aim / 2, max_steps - settling.taken)
        ends = np.full((2, labels.max() + 1), np.nan)
        ends[:, gains.labels] = gains.lower, gains.upper
        settling.most = max_steps - gains.steps
        low, high, exits = settle(model, leaving, labels, ends, aim, settling)
        lower, upper = round_down(low, dtype)[labels], round_up(high, dtype)[labels]
        applied = _applied(tolerance, lower, upper)
        rounds.append(_Round(lower, upper, applied, gains.choice.copy(), exits, gains.vectors()))
        steps = gains.steps + settling.taken
        if not rounds[-1].rank[0] or steps >= max_steps or aim <= applied:
            break
        aim = float(applied) / 2

    best = min(rounds, key=lambda outcome: outcome.rank)
    stopped = Status.STEP_LIMIT if steps >= max_steps else Status.PRECISION_LIMIT
    status = stopped if best.rank[0] else Status.CONVERGED
    lower, upper = (0 - best.upper, 0 - best.lower) if minimize else (best.lower, best.upper)
    lower_values, upper_values = 0 - best.vectors[::-1] if minimize else best.vectors
    components = np.full(model.num_states, -1, np.int32)
    components[gains.states] = labels[gains.states]
    return MultichainAnswer(
        midpoint(lower, upper),
        lower,
        upper,
        best.tol,
        np.int32(status),
        np.bool_(status == Status.CONVERGED),
        np.int32(steps),
        _policy(model, inner, labels, best).astype(np.int32),
        components,
        lower_values,
        upper_values,
    )


def _invalid(model: HostModel) -> MultichainAnswer:
    nan, none = np.full(model.num_states, np.nan, model.dtype), np.full(model.num_states, -1, "i4")
    progress, v = (np.int32(Status.INVALID), np.False_, np.int32(0)), nan.astype(float)
    return MultichainAnswer(nan, nan, nan, nan[0], *progress, none, none, v, v)


def _applied(tolerance: Tolerance, lower: Vector, upper: Vector) -> Scalar:
    """The tolerance for the median size of the gains that are not zero."""
    sizes = np.maximum(lower, -upper)
    sizes = sizes[sizes > 0]
    middle = (len(sizes) - 1) // 2
    size = np.partition(sizes, middle)[middle] if len(sizes) else lower.dtype.type(0)
    return tolerance.at(size, size)


def _policy(
    model: HostModel, inner: Int[np.ndarray, " m"], labels: Int[np.ndarray, " S"], found: _Round
) -> Int[np.ndarray, " S"]:
    states, chosen = model.states, np.empty(model.num_states, int)
    chosen[states[found.staying]] = found.staying
    follow_exits(model, chosen, labels, inner, found.exits)
    return model.actions[chosen]
