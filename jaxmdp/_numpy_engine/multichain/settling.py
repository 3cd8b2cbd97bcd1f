"""The best expected gain of the end component in which the process finally stays (settles).

Each end component becomes one node, which may stop for its gain or take a pair that can leave
it. No end component is left in that problem, so every policy stops.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._numpy_engine.graphs.digraphs import highest_reachable, state_graph
from jaxmdp._numpy_engine.membership import Numbers
from jaxmdp._numpy_engine.stopping.bounds import Bracket, tightened
from jaxmdp._numpy_engine.stopping.policy_iteration import Steps
from jaxmdp._numpy_engine.stopping.quotient import STOP, Choice, Labels, Quotient, Vector
from jaxmdp._numpy_engine.stopping.tolerance import StateTolerance
from jaxmdp._proof.overflow import magnitude_limit
from jaxmdp._views.host import HostModel


def settle(
    model: HostModel,
    leaving: Int[np.ndarray, " m"],
    labels: Labels,
    gains: Float[np.ndarray, "2 n"],
    tol: Numbers,
    steps: Steps,
) -> tuple[Vector, Vector, Int[np.ndarray, " k"]]:
    """Bounds for each node, from those of the end components' `gains` (NaN for other nodes); and
    the pairs of the nodes that do not stop."""
    limit = magnitude_limit(model.dtype)
    if not len(leaving) and (abs(gains) <= limit).all():
        return gains[0], gains[1], leaving
    quotient = Quotient.of(
        model, leaving, labels, np.clip(gains, -limit, limit), with_rewards=False
    )
    true_lower, true_upper = gains = np.column_stack([gains, [np.nan, np.nan]])
    lower, upper = np.clip(gains, -limit, limit)
    backwards = state_graph(quotient.owners, quotient.rows, simple=False).T.tocsr()
    ceiling, floor = highest_reachable(backwards, upper), -highest_reachable(backwards, -lower)
    ceiling[-1] = floor[-1] = 0
    members = quotient.members
    gap = members.spread(tol)
    # No choice matters where staying is the best, or where all reachable gains are equal.
    is_open = ~(lower >= ceiling - gap / 2) & (ceiling - floor > gap / 2)
    least = members.min(np.where(is_open, ceiling, np.inf))
    is_best = ~is_open & (ceiling >= members.spread(least))
    is_best[-1] = False
    choice = quotient.first_rows()
    if is_open.any():
        # Head for the best gain within reach, by rows that keep it so.
        best = np.maximum.reduceat(ceiling[quotient.rows.indices], quotient.rows.indptr[:-1])
        is_useful = is_open[quotient.owners] & (best >= ceiling[quotient.owners])
        nodes, rows = quotient.routes(is_useful, is_best)
        choice[nodes] = rows
    known = Bracket(np.where(is_open, floor, np.fmax(floor, lower)), ceiling, choice)
    low, high, choice = tightened(quotient, known, is_open, StateTolerance(tol), steps)
    if (high - low > gap).any():
        low = np.maximum(low, _worst_gain(quotient, choice, lower))
    # Where the clipping narrowed a bound, nothing is known of the nodes that lead there.
    if (true_upper > limit).any():
        high = np.where(highest_reachable(backwards, true_upper) > limit, np.inf, high)
    if (true_lower < -limit).any():
        low = np.where(_worst_gain(quotient, choice, true_lower) < -limit, -np.inf, low)
    pairs = quotient.pairs[choice[:-1]]
    return low[:-1], high[:-1], pairs[pairs != STOP]


def _worst_gain(quotient: Quotient, choice: Choice, lower: Vector) -> Vector:
    """The least gain in which this choice can end."""
    taken = quotient.of_rows(choice[:-1])
    graph = state_graph(taken.owners, taken.rows, simple=False)
    stops = np.append(taken.pairs == STOP, [False])
    return -highest_reachable(graph.T.tocsr(), np.where(stops, -lower, np.nan))
