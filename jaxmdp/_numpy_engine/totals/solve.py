"""`solve_total` and `solve_reachability` for one model, or for a block joined into one.

The graph shows which totals are infinite, zero or certain. For the others, each end component
without rewards becomes a node that may stop, which leaves a stopping problem.
"""

import numpy as np
import scipy.sparse as sp

from jaxmdp._answers import TotalAnswer
from jaxmdp._criteria.total import Total
from jaxmdp._errors import ModelError
from jaxmdp._numpy_engine.bellman import Bellman, Vector
from jaxmdp._numpy_engine.bounds import round_down, round_up
from jaxmdp._numpy_engine.chains.long_run import until_exit
from jaxmdp._numpy_engine.graphs.digraphs import can_reach, closed_classes, state_graph
from jaxmdp._numpy_engine.graphs.end_components import reach_surely
from jaxmdp._numpy_engine.joining import joined
from jaxmdp._numpy_engine.membership import Membership, Numbers
from jaxmdp._numpy_engine.stopping.bounds import Bracket, tightened
from jaxmdp._numpy_engine.stopping.policy_iteration import Steps
from jaxmdp._numpy_engine.stopping.quotient import STOP, Quotient, follow_exits
from jaxmdp._numpy_engine.stopping.tolerance import StateTolerance
from jaxmdp._numpy_engine.totals.infinite import (
    Chosen,
    Components,
    States,
    Undecided,
    head_for,
    infinite_states,
    repeat_for_ever,
)
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import midpoint
from jaxmdp._views.host import HostModel

_SEARCH_FRACTION = 0.9  # of the tolerance; the rest is for rounding the bounds to the model's type


def solve_total(
    problem: Problem[HostModel], settings: Settings, *, minimize: bool, must_arrive: bool
) -> TotalAnswer:
    criterion, dtype, tol = problem.criterion, problem.model.dtype, settings.tol
    assert isinstance(criterion, Total)
    if not (valid := Bellman(problem).is_valid() & (tol is None or tol >= 0)).any():
        return _invalid(problem.model)
    sign, steps = -1 if minimize else 1, Steps(settings.max_steps)
    steps.give_up(~valid)
    criterion = type(criterion)(*(x.T.ravel() for x in criterion))
    model = _absorbing(joined(problem.model.most_precise(), valid), criterion, sign)
    members = Membership.of_states(model)
    pair_members = members.of(model.states)
    if must_arrive and members.are_joined:
        steps.give_up(pair_members.any(sign * model.rewards < 0))
        model = model._replace(rewards=sign * abs(model.rewards))  # harmless to the others
    elif must_arrive and (sign * model.rewards < 0).any():
        pair = (sign * model.rewards).argmin()
        raise ModelError(
            f"state {model.states[pair]}, action {model.actions[pair]}: must_arrive needs rewards "
            f"of at least 0, not {sign * model.rewards[pair]:.9g}; leave it out for both signs"
        )
    if tol is None:
        has_one_sign = pair_members.all(model.rewards >= 0) | pair_members.all(model.rewards <= 0)
        typical = 0.0 if has_one_sign.all() else _typical_reward(problem)
        tolerance = StateTolerance.default(dtype, np.where(has_one_sign, 0.0, typical))
    else:
        tolerance = StateTolerance(np.asarray(tol, float))
    aim = tolerance.times(_SEARCH_FRACTION)
    prizes = np.where(criterion.target, float(sign * criterion.prize), 0)
    chosen = np.searchsorted(model.states, np.arange(model.num_states))
    try:
        low, high = _bounds(model, criterion, prizes, must_arrive, minimize, chosen, aim, steps)
    except Undecided:
        low, high = np.where(criterion.ends, prizes, [[-np.inf], [np.inf]])
    lower, upper = round_down(low, dtype), round_up(high, dtype)
    tolerance = tolerance.with_median(lower, upper)
    converged = tolerance.is_met(lower, upper, members)

    chain = sparse_rows(model.rows)[chosen]
    transient = ~(np.isinf(low) & (low == high))
    transient[closed_classes(state_graph(np.arange(len(low)), chain))[0]] = False
    values = np.where(np.isnan(middle := midpoint(low, high)), 0, middle)
    if not (members.are_joined or converged):
        # What the policy earns is a better guess, and may have all its digits.
        chain = sp.diags_array(1 / chain.sum(1, dtype=float)) @ chain
        b = np.where(transient, model.rewards[chosen] + chain @ prizes, 0)
        earned = np.clip(until_exit(chain, transient, b, left=False), low, high)
        values = np.where(transient & np.isfinite(earned), earned, values)
    status = np.where(steps.left, Status.PRECISION_LIMIT, Status.STEP_LIMIT)
    return TotalAnswer(
        (0 + sign * values).astype(dtype),
        0 - upper if minimize else lower,
        0 - lower if minimize else upper,
        members.max(round_up(tolerance.at(lower, upper, members), dtype)),
        np.where(converged, Status.CONVERGED, status).astype(np.int32)[()],
        converged,
        np.asarray(steps.taken, np.int32)[()],
        model.actions[chosen].astype(np.int32),
        transient,
    )


def _typical_reward(problem: Problem[HostModel]) -> Numbers:
    """Of a step, however long it takes."""
    untimed = problem._replace(model=problem.model._replace(durations=None))
    return Bellman(untimed).typical_reward.astype(float)


def _invalid(model: HostModel) -> TotalAnswer:
    nan, none = np.full(model.num_states, np.nan, model.dtype), np.full(model.num_states, -1, "i4")
    progress = np.int32(Status.INVALID), np.False_, np.int32(0)
    return TotalAnswer(nan, nan, nan, nan[0], *progress, none, none > 0)


def _absorbing(model: HostModel, criterion: Total, sign: int) -> HostModel:
    """With sparse rows and rewards to be maximised. Once ended, a run stays for nothing."""
    has_ended, rows = criterion.ends[model.states], sparse_rows(model.rows)
    if has_ended.any():
        order = np.where(has_ended, len(has_ended) + model.states, np.arange(len(has_ended)))
        loops = sp.eye_array(model.num_states, dtype=rows.dtype, format="csr")
        rows = sp.vstack([rows, loops], "csr")[order]
    errors = np.zeros_like(model.rewards) if model.reward_errors is None else model.reward_errors
    is_paid = ~has_ended & criterion.pays_rewards & (abs(model.rewards) > errors)
    return model._replace(
        rows=rows,
        rewards=np.where(is_paid, sign * model.rewards, 0),
        reward_errors=errors * is_paid,
        minimize=False,
        # Durations change no total, but they mark the probabilities that came from rates.
        durations=None if model.duration_errors is None else np.ones_like(errors),
    )


def _bounds(
    model: HostModel,
    criterion: Total,
    prizes: Vector,
    must_arrive: bool,
    minimize: bool,
    chosen: Chosen,
    tolerance: StateTolerance,
    steps: Steps,
) -> tuple[Vector, Vector]:
    """For each state. The policy is written into `chosen`."""
    states, rows, ends = model.states, sparse_rows(model.rows), criterion.ends
    is_free = model.rewards == 0
    free = Components.among(model, is_free)
    stops = ends if must_arrive else free.states_with(model)
    plus = minus = np.zeros(model.num_states, bool)
    if must_arrive and not minimize:
        whole = Components.among(model, ~ends[states])
        plus = head_for(
            model, repeat_for_ever(model, whole, whole.is_inner, chosen), ~ends[states], chosen
        )
    elif must_arrive or not is_free.all():
        plus, minus = infinite_states(model, free, stops, chosen, steps)
    is_finite = ~(plus | minus)
    usable = is_finite[states] & (rows @ (1.0 - is_finite) == 0)
    usable_rows = rows if usable.all() else rows[np.flatnonzero(usable)]

    for pairs in usable, usable & free.is_inner:  # the first such pair of each state
        chosen[states[pairs][::-1]] = np.flatnonzero(pairs)[::-1]

    # Bounds that hold for every policy of those pairs, and the states where the best one is known.
    def reach(goals: States, pairs: np.ndarray) -> States:
        goals[states[pairs & usable]] = True
        return can_reach(states[usable], usable_rows, goals)

    def surely(goals: States, pairs: np.ndarray) -> States:
        kept = np.flatnonzero(pairs)
        pairs[kept] = reach_surely(states[kept], rows[kept], goals)[1]
        return head_for(model, goals, pairs, chosen)

    extreme = np.inf if criterion.pays_rewards else 1.0
    may_gain, may_lose = reach(prizes > 0, model.rewards > 0), reach(prizes < 0, model.rewards < 0)
    may_lose |= must_arrive & minimize
    low, high = np.where(may_lose, -extreme, 0), np.where(may_gain, extreme, 0)
    if may_lose.any():
        is_zero = surely(stops & ~may_gain & (prizes == 0), usable & is_free & ~may_gain[states])
        low[is_zero] = 0
        if not criterion.pays_rewards:
            high[~can_reach(states, rows, is_zero)] = -1
    elif not criterion.pays_rewards:
        low[surely(prizes > 0, usable.copy())] = 1
    low[plus], high[plus], low[minus], high[minus] = np.inf, np.inf, -np.inf, -np.inf
    if not (is_open := low < high).any():
        return low, high

    labels, size = free.labels, free.labels.max() + 1
    stopping = np.full((2, size), np.nan)
    stopping[:, labels[stops & is_open]] = 0
    pairs = np.flatnonzero(usable & is_open[states] & ~free.is_inner)
    quotient = Quotient.of(model, pairs, labels, stopping, with_rewards=criterion.pays_rewards)
    known = np.zeros((2, size + 1))
    known[:, labels] = low, high
    start = Bracket(known[0], known[1], _first_choice(quotient, *known))
    lower, upper, choice = tightened(quotient, start, known[0] < known[1], tolerance, steps)
    exits = quotient.pairs[choice[known[0] < known[1]]]
    follow_exits(model, chosen, labels, np.flatnonzero(free.is_inner), exits[exits != STOP])
    return lower[labels], upper[labels]


def _first_choice(quotient: Quotient, low: Vector, high: Vector) -> Chosen:
    """One that stops. If nothing can be lost, any does, and it heads for what can be gained."""
    choice, goals = quotient.first_rows(), low == high
    members, owners = quotient.members, quotient.owners
    may_lose = np.broadcast_to(members.spread(~members.all(goals | (low >= 0))), len(low))
    goals[:-1] &= (may_lose | (low > 0))[:-1]
    paying = np.flatnonzero(~may_lose[owners] & (quotient.rewards[:, 0] > 0))
    goals[owners[paying]], choice[owners[paying]] = True, paying
    # The members share the end, so it stays a goal, and those that cannot lose ignore it.
    nodes, rows = quotient.routes(may_lose[owners] | (quotient.pairs != STOP), goals)
    choice[nodes] = rows
    return choice
