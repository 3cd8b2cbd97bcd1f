"""`solve_total` and `solve_reachability` for one model, or for a block joined into one.

`infinite` finds the totals that are infinite, and `finite` bounds the others.
"""

import numpy as np
import scipy.sparse as sp

from jaxmdp._answers import TotalAnswer
from jaxmdp._criteria.total import Total
from jaxmdp._errors import ModelError
from jaxmdp._numpy_engine.bellman import Bellman, Vector
from jaxmdp._numpy_engine.bounds import round_down, round_up
from jaxmdp._numpy_engine.chains.long_run import until_exit
from jaxmdp._numpy_engine.joining import joined
from jaxmdp._numpy_engine.membership import Membership, Numbers
from jaxmdp._numpy_engine.stopping.policy_iteration import Steps
from jaxmdp._numpy_engine.stopping.tolerance import StateTolerance
from jaxmdp._numpy_engine.totals.finite import FiniteTotals
from jaxmdp._numpy_engine.totals.infinite import (
    Chosen,
    Components,
    States,
    Undecided,
    head_for,
    infinite_states,
    is_transient,
    repeat_for_ever,
    states_of,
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
    sign = -1 if minimize else 1
    steps = Steps(settings.max_steps)
    steps.give_up(~valid)
    criterion = type(criterion)(*(x.T.ravel() for x in criterion))
    model = _absorbing(joined(problem.model.most_precise(), valid), criterion, sign)
    members = Membership.of_states(model)
    if must_arrive:
        model = _without_negative_rewards(model, sign, steps)
    tolerance = (
        _default_tolerance(problem, model)
        if tol is None
        else StateTolerance(np.asarray(tol, float))
    )
    aim = tolerance.times(_SEARCH_FRACTION)
    prizes = np.where(criterion.target, float(sign * criterion.prize), 0)
    chosen = np.searchsorted(model.states, np.arange(model.num_states))
    try:
        low, high = _bounds(model, criterion, prizes, must_arrive, minimize, chosen, aim, steps)
    except Undecided:
        low, high = np.where(criterion.ends, prizes, [[-np.inf], [np.inf]])
    lower = round_down(low, dtype)
    upper = round_up(high, dtype)
    tolerance = tolerance.with_median(lower, upper)
    converged = tolerance.is_met(lower, upper, members)

    chain = sparse_rows(model.rows)[chosen]
    transient = is_transient(chain) & ~(np.isinf(low) & (low == high))
    middle = midpoint(low, high)
    values = np.where(np.isnan(middle), 0, middle)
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


def _without_negative_rewards(model: HostModel, sign: int, steps: Steps) -> HostModel:
    """In the user's terms. A joined member that has one is given up, and refused when alone."""
    rewards = sign * model.rewards
    members = Membership.of_states(model)
    if members.are_joined:
        steps.give_up(members.of(model.states).any(rewards < 0))
        return model._replace(rewards=sign * abs(rewards))  # harmless to the others
    if (rewards < 0).any():
        pair = rewards.argmin()
        raise ModelError(
            f"state {model.states[pair]}, action {model.actions[pair]}: must_arrive needs rewards "
            f"of at least 0, not {rewards[pair]:.9g}; leave it out for both signs"
        )
    return model


def _default_tolerance(problem: Problem[HostModel], paid: HostModel) -> StateTolerance:
    """The model `paid` has the rewards that count."""
    members = Membership.of_states(paid).of(paid.states)
    has_one_sign = members.all(paid.rewards >= 0) | members.all(paid.rewards <= 0)
    typical = 0.0 if has_one_sign.all() else _typical_reward(problem)
    return StateTolerance.default(problem.model.dtype, np.where(has_one_sign, 0.0, typical))


def _typical_reward(problem: Problem[HostModel]) -> Numbers:
    """Of a step, however long it takes."""
    untimed = problem._replace(model=problem.model._replace(durations=None))
    return Bellman(untimed).typical_reward.astype(float)


def _invalid(model: HostModel) -> TotalAnswer:
    nan = np.full(model.num_states, np.nan, model.dtype)
    return TotalAnswer(
        values=nan,
        lower=nan,
        upper=nan,
        tol=model.dtype.type(np.nan),
        status=np.int32(Status.INVALID),
        converged=np.False_,
        steps=np.int32(0),
        policy=np.full(model.num_states, -1, np.int32),
        transient=np.zeros(model.num_states, bool),
    )


def ending_at(ends: States, model: HostModel) -> HostModel:
    """With sparse rows. Once ended, a run stays for nothing."""
    has_ended = ends[model.states]
    rows = sparse_rows(model.rows)
    if has_ended.any():
        order = np.where(has_ended, len(has_ended) + model.states, np.arange(len(has_ended)))
        loops = sp.eye_array(model.num_states, dtype=rows.dtype, format="csr")
        rows = sp.vstack([rows, loops], "csr")[order]
    errors = np.zeros_like(model.rewards) if model.reward_errors is None else model.reward_errors
    is_paid = ~has_ended & (abs(model.rewards) > errors)
    return model._replace(
        rows=rows,
        rewards=np.where(is_paid, model.rewards, 0),
        reward_errors=errors * is_paid,
        # Durations change no total, but they mark the probabilities that came from rates.
        durations=None if model.duration_errors is None else np.ones_like(errors),
    )


def _absorbing(model: HostModel, criterion: Total, sign: int) -> HostModel:
    """With rewards to be maximised."""
    rewards = sign * model.rewards if criterion.pays_rewards else np.zeros_like(model.rewards)
    return ending_at(criterion.ends, model._replace(rewards=rewards, minimize=False))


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
    has_ended = criterion.ends[model.states]
    free = Components.among(model, model.rewards == 0)
    final = has_ended if must_arrive else free.is_inner
    plus = minus = np.zeros(model.num_states, bool)
    if must_arrive and not minimize:
        whole = Components.among(model, ~has_ended)
        endless = repeat_for_ever(model, whole, whole.is_inner, chosen)
        plus = head_for(model, endless, ~has_ended, chosen)
    elif must_arrive or model.rewards.any():
        plus, minus = infinite_states(model, free, states_of(model, final), chosen, steps)
    is_finite = ~(plus | minus)
    usable = is_finite[model.states] & (sparse_rows(model.rows) @ (1.0 - is_finite) == 0)
    finite = FiniteTotals(model, free, final, usable, chosen)
    low, high = finite.from_the_graph(
        prizes, pays_rewards=criterion.pays_rewards, must_stop=must_arrive and minimize
    )
    low[plus] = high[plus] = np.inf
    low[minus] = high[minus] = -np.inf
    return finite.tightened(low, high, tolerance, steps, pays_rewards=criterion.pays_rewards)
