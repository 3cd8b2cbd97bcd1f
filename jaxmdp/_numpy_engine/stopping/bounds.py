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
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._numpy_engine.stopping.policy_iteration import Steps, Stopping
from jaxmdp._numpy_engine.stopping.quotient import Choice, Quotient, Vector
from jaxmdp._proof.overflow import magnitude_limit
from jaxmdp._proof.tolerance import StateTolerance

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

    `known.choice` is where the search begins, and it must stop.
    """
    if not is_open.any():
        return known
    below = Stopping(quotient, is_open, steps)
    nodes, choice = below.nodes, _good_choice(below, known, tolerance.times(_FEES[0]))
    best = Bracket(np.where(is_open, -np.inf, known.lower), known.upper, choice)
    for share in _FEES:
        below.is_careful = share < _FEES[1]
        tol = tolerance.at(base := _earned(below, best.choice, known.lower), base)
        choice, x, holds = _bound(below, -1, best.choice, base, share * tol)
        if holds and (x - best.lower)[nodes].sum() >= 0:
            best = Bracket(x, best.upper, choice)
        is_last, lower = share == _FEES[-1] or not steps.left, np.maximum(best.lower, known.lower)
        if not (
            undecided := is_open & ~(best.upper - lower <= tolerance.at(lower, best.upper) / 2)
        ).any():
            break
        above = below if (undecided == is_open).all() else Stopping(quotient, undecided, steps)
        above.is_careful = below.is_careful
        given = best.choice, np.where(undecided, base, best.upper), share * tol
        for method in _upper_bound, _upper_bound_by_merging:
            y = method(above, *given, np.full_like(tol, np.inf) if is_last else tol)
            best = best._replace(upper=np.minimum(best.upper, y))
            if tolerance.is_met(lower, best.upper):
                return best._replace(lower=lower)
        if is_last:
            break
    return best._replace(lower=lower)


def _earned(problem: Stopping, choice: Choice, ends: Vector) -> Vector:
    """The values of a choice, with `ends` in the nodes that are not open."""
    x, part = np.where(problem.is_open, 0, ends), problem.part
    rewards, own = (
        part.rewards[:, 0] + part.rows @ x,
        np.searchsorted(problem.numbers, choice[problem.nodes]),
    )
    x[problem.nodes] = problem.evaluate(own, rewards, np.zeros(len(rewards)), 0.0)
    return x


def _good_choice(problem: Stopping, known: Bracket, fee: StateTolerance) -> Choice:
    """One that stops, and is the best if each step costs a fee, which may depend on its values."""
    nodes, choice, x = problem.nodes, known.choice.copy(), np.where(problem.is_open, 0, known.lower)
    rewards, owners, leak = (
        problem.part.rewards[:, 0] + problem.part.rows @ x,
        problem.part.owners,
        0.0,
    )
    if (known.lower[nodes] >= 0).all() and fee.by_state:  # then the fee is a discount
        fee, leak = StateTolerance(fee.floor), fee.fraction
    last_fees = np.full_like(x, np.inf)
    for _ in range(_ESTIMATES):
        values = _earned(problem, choice, known.lower) if fee.fraction else x
        if ((fees := fee.at(values, values)) >= last_fees / _FLAT).all():
            break
        own, last_fees = np.searchsorted(problem.numbers, choice[nodes]), fees
        own, _ = problem.optimise(
            own, rewards - fees[owners], fees[owners] / 2, x[nodes], leak=leak
        )
        taken = problem.part.of_rows(own)
        stops = can_reach(taken.owners, taken.rows, ~problem.is_open)[nodes]
        choice[nodes] = np.where(stops, problem.numbers[own], known.choice[nodes])
    return choice


def _bound(
    problem: Stopping,
    side: int,
    choice: Choice,
    base: Vector,
    fee: Vector,
    limit: Vector | None = None,
) -> tuple[Choice, Vector, bool]:
    """From a guess, an upper (`side` 1) or a lower (-1) bound, and whether it is proved.

    The search gives up once it has raised the guess by more than `limit`.
    """
    part, nodes, choice = problem.part, problem.nodes, choice.copy()
    own, fees = np.searchsorted(problem.numbers, choice[nodes]), fee[part.owners]
    most = np.inf if limit is None else limit[nodes]
    x, base = base.copy(), np.nan_to_num(base, posinf=0, neginf=0)
    drift, error = part.drift(base)
    advantage, y = part.rewards[:, max(side, 0)] + drift, np.zeros_like(base)
    room, holds = fees + 1.25 * error, False
    for attempt in range(_ATTEMPTS):
        own, y[nodes] = problem.optimise(
            own, advantage + side * room, fees / 2 + error / 8, base[nodes], limit=most
        )
        if not (abs(base) + abs(y) <= 2 * magnitude_limit(float)).all() or (y[nodes] > most).any():
            break
        change, more = part.drift(y)
        excess = side * (advantage + change) + (error + more)
        if holds := bool((excess[own if side < 0 else ...] <= 0).all()):
            break
        room = fees + 8**attempt * (1.25 * (error + more) + 4 * problem.noise(y[nodes]))
    choice[nodes] = problem.numbers[own]
    x[nodes] = np.nextafter(base + y, side * np.inf)[nodes]
    return choice, x, holds


def _upper_bound(
    problem: Stopping, choice: Choice, base: Vector, fee: Vector, limit: Vector
) -> Vector:
    _, x, holds = _bound(problem, 1, choice, base, fee, limit)
    return np.where(problem.is_open & holds, x, np.inf)


def _upper_bound_by_merging(
    problem: Stopping, choice: Choice, base: Vector, fee: Vector, limit: Vector
) -> Vector:
    """Where good rows can put off the end almost for ever, the fees add up to too much. So merge
    the nodes that rows between equal values join: that can only raise the values."""
    part, is_open, none = problem.part, problem.is_open, np.full_like(base, np.inf)
    steepest = np.maximum.reduceat(abs(part.differences(base)), part.rows.indptr[:-1])
    is_free = ~part.rewards.any(1) & (part.rows @ (1.0 - is_open) == 0)
    is_flat = is_free & (steepest <= _FLAT * (fee + 16 * _EPS * abs(base))[part.owners])
    if not is_flat.any():
        return none
    joined = state_graph(part.owners[is_flat], sp.csr_array(part.rows[is_flat]), simple=False)
    labels = csgraph.connected_components(joined, directed=False)[1]
    free = part.of_rows(np.flatnonzero(is_free)).merged(labels)[0]
    labels = end_components(free.owners, free.rows)[0][labels]
    merged, kept = part.merged(labels)
    if (np.delete(part.rewards[:, 1], kept) > 0).any():
        return none
    some = np.empty(merged.size, int)  # a node in each merged one
    some[labels] = np.arange(len(labels))
    if not np.array_equal(np.unique(merged.owners), np.flatnonzero(is_open[some])):
        return none
    # Each merged node begins with the row of its member that the choice ends soonest from.
    own, ones = np.searchsorted(problem.numbers, choice[problem.nodes]), np.ones(len(part.owners))
    times, start = np.inf * ones, merged.first_rows()
    times[own] = problem.evaluate(own, ones, ones / 16, 0.0)
    start[is_open[some]] = Segments.of(merged.owners).argmax(-times[kept])
    above = Stopping(merged, is_open[some], problem.steps)
    return _upper_bound(above, start, base[some], fee[some], limit[some])[labels]
