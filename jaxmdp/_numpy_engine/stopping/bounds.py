"""Proved bounds on the best total, in every node.

A lower bound is a vector that the chosen rows do not lower, and an upper bound is one that no row
raises. They are the solutions when each step costs a small fee, or earns it, and they are then
checked with the rounding taken into account. Each is kept as a base plus a small correction, so
that the rounding of large values does not add up over a long run.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool
from scipy.sparse import csgraph

from jaxmdp._numpy_engine.graphs.digraphs import can_reach, state_graph
from jaxmdp._numpy_engine.graphs.end_components import end_components
from jaxmdp._numpy_engine.membership import Flags
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._numpy_engine.stopping.policy_iteration import Steps, Stopping
from jaxmdp._numpy_engine.stopping.quotient import Choice, Quotient, Vector
from jaxmdp._numpy_engine.stopping.tolerance import StateTolerance
from jaxmdp._proof.overflow import magnitude_limit

# Of the tolerance. The gap is about twice the fee for each expected step.
_FEES = 1e-5, 1e-8, 1e-13, 0.0
_ESTIMATES = 40  # each can lower a value by about the first fee
_ATTEMPTS = 4  # at one bound, with more room for rounding each time
_FLAT = 100  # fees, or roundings: values that differ by less count as equal
_EPS = float(np.finfo(float).eps)


class Bracket(NamedTuple):
    """`choice` earns `lower`."""

    lower: Vector
    upper: Vector
    choice: Choice


def tightened(
    quotient: Quotient,
    known: Bracket,
    is_open: Bool[np.ndarray, " n"],
    tolerance: StateTolerance,
    steps: Steps,
) -> Bracket:
    """Better bounds in the open nodes, where `known.lower` must hold for any choice.

    `known.choice` is where the search begins, and it must stop. Joined members get only the first
    fee, and those that need another are given up.
    """
    if not is_open.any():
        return known
    below = Stopping(quotient, is_open, steps)
    members = quotient.members
    nodes = below.nodes
    choice = _good_choice(below, known, tolerance.times(_FEES[0]))
    best = Bracket(np.where(is_open, -np.inf, known.lower), known.upper, choice)
    for share in _FEES:
        below.is_careful = share < _FEES[1]
        base = _earned(below, best.choice, known.lower)
        tol = tolerance.at(base, base, members)
        choice, x, holds = _bound(below, -1, best.choice, base, share * tol)
        wins = members.spread(holds & (below.members.sum((x - best.lower)[nodes]) >= 0))
        choice = np.where(wins, choice, best.choice)
        best = Bracket(np.where(wins, x, best.lower), best.upper, choice)
        is_last = share == _FEES[-1] or not steps.left.any()
        lower = np.maximum(best.lower, known.lower)
        undecided = is_open & ~(best.upper - lower <= tolerance.at(lower, best.upper, members) / 2)
        if not undecided.any():
            break
        above = below
        guess = np.where(undecided, base, best.upper)
        limit = np.full_like(tol, np.inf) if is_last else tol
        for method in _upper_bound, _upper_bound_by_merging:
            if (undecided != above.is_open).any():
                above = Stopping(quotient, undecided, steps)
                above.is_careful = below.is_careful
            y = method(above, best.choice, guess, share * tol, limit)
            best = best._replace(upper=np.minimum(best.upper, y))
            is_met = tolerance.is_met(lower, best.upper, members)
            if not (undecided := undecided & members.spread(~is_met)).any():
                return best._replace(lower=lower)
        if members.are_joined:
            steps.give_up(~is_met)
            break
        if is_last:
            break
    return best._replace(lower=lower)


def _earned(problem: Stopping, choice: Choice, ends: Vector) -> Vector:
    """The values of a choice, with `ends` in the nodes that are not open."""
    x = np.where(problem.is_open, 0, ends)
    part = problem.part
    rewards = part.least_rewards + part.rows @ x
    x[problem.nodes] = problem.evaluate(problem.own(choice), rewards, np.zeros(len(rewards)), 0.0)
    return x


def _good_choice(problem: Stopping, known: Bracket, fee: StateTolerance) -> Choice:
    """One that stops, and is the best if each step costs a fee, which may depend on its values."""
    nodes = problem.nodes
    choice = known.choice.copy()
    x = np.where(problem.is_open, 0, known.lower)
    rewards = problem.part.least_rewards + problem.part.rows @ x
    owners = problem.part.owners
    # Where nothing can be lost, a fee that follows each node's value is a discount.
    is_discount = problem.members.all(known.lower[nodes] >= 0) & fee.follows_own_value
    leak = problem.members.spread(fee.fraction * is_discount)
    fee = fee._replace(fraction=fee.fraction * ~is_discount)
    members = problem.quotient.members
    last_fees = np.full_like(x, np.inf)
    wanted = np.True_
    for _ in range(_ESTIMATES):
        values = _earned(problem, choice, known.lower) if np.any(fee.fraction) else x
        fees = fee.at(values, values, members)
        if not (wanted := wanted & ~members.all(fees >= last_fees / _FLAT)).any():
            break
        before = problem.own(choice)
        last_fees = fees
        own, _ = problem.optimise(
            before, rewards - fees[owners], fees[owners] / 2, x[nodes], leak=leak, wanted=wanted
        )
        if own is before:
            break
        stops = can_reach(nodes, problem.part.rows[own], ~problem.is_open)[nodes]
        choice[nodes] = np.where(stops, problem.numbers[own], known.choice[nodes])
    return choice


def _bound(
    problem: Stopping,
    side: int,
    choice: Choice,
    base: Vector,
    fee: Vector,
    limit: Vector | None = None,
) -> tuple[Choice, Vector, Flags]:
    """From a guess, an upper (`side` 1) or a lower (-1) bound, and the members it is proved for.

    The search gives up once it has raised the guess by more than `limit`.
    """
    part = problem.part
    nodes = problem.nodes
    choice = choice.copy()
    own = problem.own(choice)
    fees = fee[part.owners]
    most = np.inf if limit is None else limit[nodes]
    x = base.copy()
    base = np.nan_to_num(base, posinf=0, neginf=0)
    drift, error = part.drift(base)
    advantage = (part.most_rewards if side > 0 else part.least_rewards) + drift
    y = np.zeros_like(base)
    members = problem.members
    room = fees + 1.25 * error
    wanted = np.array(True)
    holds = np.array(False)
    for attempt in range(_ATTEMPTS):
        rewards = advantage + side * room
        threshold = fees / 2 + error / 8
        own, found = problem.optimise(
            own, rewards, threshold, base[nodes], limit=most, wanted=wanted
        )
        y[nodes] = np.where(members.spread(wanted), found, y[nodes])
        is_moderate = part.members.all(abs(base) + abs(y) <= 2 * magnitude_limit(float))
        if not (wanted := wanted & is_moderate & ~members.any(y[nodes] > most)).any():
            break
        change, more = part.drift(y)
        fits = side * (advantage + change) + (error + more) <= 0
        all_fit = members.all(fits[own]) if side < 0 else problem.row_members.all(fits)
        holds = holds | (wanted & all_fit)
        if not (wanted := wanted & ~holds).any():
            break
        room = fees + 8**attempt * (1.25 * (error + more) + 4 * problem.noise(y[nodes]))
    choice[nodes] = problem.numbers[own]
    x[nodes] = np.nextafter(base + y, side * np.inf)[nodes]
    return choice, x, holds


def _upper_bound(
    problem: Stopping, choice: Choice, base: Vector, fee: Vector, limit: Vector
) -> Vector:
    _, x, holds = _bound(problem, 1, choice, base, fee, limit)
    return np.where(problem.is_open & problem.part.members.spread(holds), x, np.inf)


def _upper_bound_by_merging(
    problem: Stopping, choice: Choice, base: Vector, fee: Vector, limit: Vector
) -> Vector:
    """Where good rows can put off the end almost for ever, the fees add up to too much. So merge
    the nodes that rows between equal values join: that can only raise the values."""
    part = problem.part
    is_open = problem.is_open
    none = np.full_like(base, np.inf)
    steepest = np.maximum.reduceat(abs(part.differences(base)), part.rows.indptr[:-1])
    is_free = ~part.rewards.any(1) & (part.rows @ (1.0 - is_open) == 0)
    is_flat = is_free & (steepest <= _FLAT * (fee + 16 * _EPS * abs(base))[part.owners])
    if not is_flat.any():
        return none
    joined = state_graph(part.owners[is_flat], sp.csr_array(part.rows[is_flat]), simple=False)
    _, labels = csgraph.connected_components(joined, directed=False)
    free, _ = part.of_rows(np.flatnonzero(is_free)).merged(labels)
    components, _ = end_components(free.owners, free.rows)
    labels = components[labels]
    merged, kept = part.merged(labels)
    some = np.empty(merged.size, int)  # a node in each merged one
    some[labels] = np.arange(len(labels))
    pays_within = part.most_rewards > 0
    pays_within[kept] = False
    can_leave = np.bincount(merged.owners, minlength=merged.size) > 0
    applies = problem.row_members.any(is_flat) & ~problem.row_members.any(pays_within)
    if not (applies := applies & merged.members.all(can_leave == is_open[some])).any():
        return none
    # Each merged node begins with the row of its node that the choice ends soonest from.
    own = problem.own(choice)
    ones = np.ones(len(part.owners))
    times = np.inf * ones
    start = merged.first_rows()
    times[own] = problem.evaluate(own, ones, ones / 16, 0.0)
    start[can_leave] = Segments.of(merged.owners).argmax(-times[kept])
    above = Stopping(merged, can_leave & merged.members.spread(applies), problem.steps)
    return _upper_bound(above, start, base[some], fee[some], limit[some])[labels]
