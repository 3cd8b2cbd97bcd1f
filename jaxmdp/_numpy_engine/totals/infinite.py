"""The states whose best total is infinite, for rewards that are maximised.

A policy that stays in an end component earns without end if its gain there is positive, and loses
without end if that is negative. The graph decides, unless a component has rewards of both signs.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int

from jaxmdp._errors import ModelError
from jaxmdp._numpy_engine.graphs.digraphs import can_reach, closed_classes, state_graph
from jaxmdp._numpy_engine.graphs.end_components import end_components, reach_surely
from jaxmdp._numpy_engine.graphs.routes import routes
from jaxmdp._numpy_engine.membership import Membership
from jaxmdp._numpy_engine.multichain.component_gains import ComponentGains
from jaxmdp._numpy_engine.multichain.solve import solve_multichain
from jaxmdp._numpy_engine.stopping.policy_iteration import Steps
from jaxmdp._numpy_engine.stopping.quotient import Labels
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._problem import Problem, Settings
from jaxmdp._views.host import HostModel

States = Bool[np.ndarray, " S"]
PairFlags = Bool[np.ndarray, " L"]
Chosen = Int[np.ndarray, " S"]  # a pair for each state

_GAIN_TOLERANCES = 1e-2, 1e-6, 1e-12, 0.0  # of the smallest reward, until the signs are known
_JOINED_TOLERANCES = _GAIN_TOLERANCES[:2]  # a member that needs more is solved alone
_CLEAR_LOSS = 1e-6  # of the mean size of the gains ahead


class Undecided(Exception):
    """The steps were used up before it was known which totals are finite."""


class Components(NamedTuple):
    labels: Labels
    is_inner: PairFlags

    @classmethod
    def among(cls, model: HostModel, allowed: PairFlags) -> "Components":
        """The maximal end components of the `allowed` pairs."""
        labels = np.arange(model.num_states)
        is_inner = allowed.copy()
        if allowed.any():
            rows = sparse_rows(model.rows)
            part = rows if allowed.all() else rows[np.flatnonzero(allowed)]
            labels, is_inner[allowed] = end_components(model.states[allowed], part)
        return cls(labels, is_inner)

    def states_with(self, model: HostModel, pairs: PairFlags | bool = True) -> States:
        """Those of the components that have one of these as an inner pair."""
        has_one = np.zeros(len(self.labels), bool)
        has_one[self.labels[model.states[self.is_inner & pairs]]] = True
        return has_one[self.labels]


def states_of(model: HostModel, pairs: PairFlags) -> States:
    """Those that have one of these pairs."""
    has_one = np.zeros(model.num_states, bool)
    has_one[model.states[pairs]] = True
    return has_one


def is_transient(chain: sp.csr_array) -> States:
    """The states that are in no closed class."""
    states = np.arange(chain.shape[0])
    recurrent, _ = closed_classes(state_graph(states, chain))
    return ~np.isin(states, recurrent)


def head_for(model: HostModel, goals: States, allowed: PairFlags, chosen: Chosen) -> States:
    """Choose `allowed` pairs that lead to the goals. Returns the goals and the states that can."""
    pairs = np.flatnonzero(allowed)
    reaching = goals.copy()
    states, rows = routes(
        model.states[pairs], sparse_rows(model.rows)[pairs], np.flatnonzero(goals)
    )
    chosen[states] = pairs[rows]
    reaching[states] = True
    return reaching


def repeat_for_ever(
    model: HostModel, among: Components, wanted: PairFlags, chosen: Chosen
) -> States:
    """Choose pairs that come back to a `wanted` one for ever. Returns the states that can."""
    goals = np.zeros(model.num_states, bool)
    pairs = np.flatnonzero(wanted & among.is_inner)
    goals[model.states[pairs]] = True
    chosen[model.states[pairs]] = pairs
    return head_for(model, goals, among.is_inner, chosen)


def infinite_states(
    model: HostModel, free: Components, stops: States, chosen: Chosen, steps: Steps
) -> tuple[States, States]:
    """Where the total is +inf, with pairs in `chosen` that earn it; and where it is -inf.

    `free` are the end components of the pairs without a reward, and `stops` the states where a run
    may stay for ever.
    """
    states = model.states
    rows = sparse_rows(model.rows)
    rewards = model.rewards
    earning = doubtful = np.zeros(model.num_states, bool)
    if (rewards > 0).any():
        earning = repeat_for_ever(model, Components.among(model, rewards >= 0), rewards > 0, chosen)
        if not (rewards < 0).any():
            return head_for(model, earning, rewards >= 0, chosen), doubtful
        earning, doubtful = _by_gain(model, free, earning, chosen, steps)
    safe, is_safe = reach_surely(states, rows, stops | earning)
    if not (earning | doubtful).any():
        return earning, ~safe
    is_safe |= stops[states] & (rows @ (1.0 - safe) == 0)
    plus = head_for(model, earning, is_safe, chosen)
    minus = ~safe
    gambling = can_reach(states, rows, earning) & ~plus
    members = Membership.of_states(model)
    if members.are_joined:
        steps.give_up(is_hard := members.any(gambling | doubtful))
        return plus, minus | members.spread(is_hard)  # which leaves nothing to do for those
    if gambling.any():
        plus, minus = _by_expected_gain(model, plus, minus, gambling, chosen, steps)
    if (doubtful := doubtful & ~plus).any():
        raise _no_limit(doubtful.argmax(), "go round for ever among rewards and losses")
    return plus, minus


def may_earn_for_ever(model: HostModel, steps: Steps) -> States:
    """The end components that are not proved to lose whenever a run keeps to pairs with rewards."""
    rewards = model.rewards
    chosen = np.zeros(model.num_states, int)
    if not (rewards > 0).any():
        return np.zeros(model.num_states, bool)
    earning = Components.among(model, rewards >= 0).states_with(model, rewards > 0)
    try:
        free = Components.among(model, rewards == 0)
        earning, doubtful = _by_gain(model, free, earning, chosen, steps)
    except Undecided:
        whole = Components.among(model, np.ones(len(rewards), bool))
        return whole.states_with(model, rewards > 0)
    return earning | doubtful


def _no_limit(state: np.integer, how: str) -> ModelError:
    return ModelError(
        f"state {state}: the total may have no limit, since a policy can {how} that cancel on "
        "average, to within rounding; give each step a small cost, or use solve_bias_optimal or "
        "solve_discounted"
    )


def _by_gain(
    model: HostModel, free: Components, earning: States, chosen: Chosen, steps: Steps
) -> tuple[States, States]:
    """`earning`, with the other components of positive gain; and those where rewards may cancel."""
    whole = Components.among(model, np.ones(len(model.states), bool))
    undecided = whole.states_with(model, model.rewards > 0)
    undecided &= ~whole.states_with(model, earning[model.states])
    inner = np.flatnonzero(whole.is_inner & undecided[model.states])
    positive, doubtful, choice = _signs(model, inner, whole.labels, steps)
    chosen[positive] = choice[positive]
    # Staying there for nothing is no such case. A joined member finds that out alone.
    if not model.joined and (doubtful & free.states_with(model)).any():
        pairs = inner[doubtful[model.states[inner]]]
        doubtful = _cancel_when_merged(model, pairs[~free.is_inner[pairs]], free.labels, steps)
    return earning | positive, doubtful


def _cancel_when_merged(
    model: HostModel, pairs: Int[np.ndarray, " m"], labels: Labels, steps: Steps
) -> States:
    part = model.of_pairs(pairs[np.argsort(labels[model.states[pairs]], kind="stable")])
    rows = sparse_rows(part.rows)
    rows = sp.csr_array((rows.data, labels[rows.indices], rows.indptr), rows.shape)
    part = part._replace(states=labels[part.states], rows=rows)
    found = Components.among(part, np.ones(len(pairs), bool))
    positive, doubtful, _ = _signs(part, np.flatnonzero(found.is_inner), found.labels, steps)
    return (positive | doubtful)[labels]


def _signs(
    model: HostModel, inner: Int[np.ndarray, " m"], labels: Labels, steps: Steps
) -> tuple[States, States, Chosen]:
    """The states whose component has a positive gain, those where its sign is not known, and the
    pairs that earn that gain."""
    positive, doubtful = np.zeros((2, len(labels)), bool)
    chosen = np.zeros(len(labels), int)
    if not len(inner):
        return positive, doubtful, chosen
    gains = ComponentGains(model, inner, labels)
    sizes = abs(model.rewards[inner])
    members = Membership.of_states(model).of(model.states[inner])
    smallest = members.min(np.where(sizes > 0, sizes, np.inf)).astype(float)
    for fraction in _JOINED_TOLERANCES if model.joined else _GAIN_TOLERANCES:
        if (is_open := (gains.lower <= 0) & (gains.upper >= 0)).any():
            gains.tighten(fraction * smallest, steps.left, is_open)
    is_open = (gains.lower <= 0) & (gains.upper >= 0)
    steps.taken = steps.taken + gains.steps
    if not model.joined and is_open.any() and not steps.left:
        raise Undecided
    positive[gains.labels] = gains.lower > 0
    doubtful[gains.labels] = is_open
    chosen[gains.states] = gains.choice
    return positive[labels], doubtful[labels], chosen


def _by_expected_gain(
    model: HostModel, plus: States, minus: States, gambling: States, chosen: Chosen, steps: Steps
) -> tuple[States, States]:
    """Where a policy can earn without end, but only at the risk of losing without end."""
    settings = Settings(None, steps.left)
    gains = solve_multichain(Problem(model), settings)
    rows = sparse_rows(model.rows)
    steps.taken = steps.taken + gains.steps
    plus = plus | (gains.lower > 0)
    winning = gambling & (gains.lower > 0)
    minus = minus & ~plus
    upper = np.where(plus | minus, gains.upper, 0).astype(float)
    may_pay = ~(rows @ upper < -_CLEAR_LOSS * (rows @ abs(upper)))
    unknown = gambling & minus & ~(upper < 0)
    is_risky = (rows @ (plus | minus).astype(float) > 0) & ~(plus | minus)[model.states]
    unknown[model.states[is_risky & may_pay & gambling[model.states]]] = True
    if winning.any():  # then it matters how fast the other states earn and lose
        unknown |= plus & ~(gains.lower > 0)
        best = np.flatnonzero(model.actions == gains.policy[model.states])
        chosen[plus | minus] = best[plus | minus]
    if unknown.any():
        if not steps.left:
            raise Undecided
        raise _no_limit(unknown.argmax(), "take chances of endless rewards and of endless losses")
    return plus, minus
