"""Policies that lead to given states, by shortest paths. `states` holds each row's, sorted."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph

from jaxmdp._numpy_engine.graphs.digraphs import state_graph
from jaxmdp._numpy_engine.membership import ALONE, Membership
from jaxmdp._numpy_engine.segments import Segments

_LEAST_LENGTH = 1e-3  # of a move, so that no route has a cycle

Routes = tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]  # states, and a row for each


def routes(
    states: Int[np.ndarray, " L"],
    rows: sp.csr_array,
    goals: Int[np.ndarray, " k"],
    far: Float[np.ndarray, "#S"] | None = None,
) -> Routes:
    """The other states that can reach a goal, and a row for each that can get closer.

    Of those rows, it is the one that ends closest on average. If all rows keep a goal within reach,
    the policy arrives for sure. A state that can reach no goal counts as `far` steps away: by
    default, as many as there are states.
    """
    if not (len(states) and len(goals)):
        return states[:0], states[:0]
    backwards = state_graph(states, rows, simple=False).T
    distances = csgraph.dijkstra(backwards, indices=goals, min_only=True, unweighted=True)
    distances = np.where(np.isinf(distances), len(distances) if far is None else far, distances)
    closest = np.minimum.reduceat(distances[rows.indices], rows.indptr[:-1])
    useful = np.flatnonzero(closest < distances[states])
    chosen = useful[Segments.of(states[useful]).argmax(-(rows @ distances)[useful])]
    return states[chosen], chosen


def towards_improvement(
    actions: Segments,
    rows: sp.csr_array,
    losses: Float[np.ndarray, " L"],
    advantages: Float[np.ndarray, " S"],
    values: Float[np.ndarray, " S"],
    members: Membership = ALONE,
) -> Routes:
    """Routes to the states that have the most to gain from a better action.

    A policy step passes such a gain on to the predecessors alone, so a long path would need a step
    for each state. On a route, a row costs its loss against the state's best row, over the largest
    advantage, and a move costs -log p. States with higher values than the goals' are left alone.
    """
    largest = np.broadcast_to(members.spread(members.max(advantages)), len(values))
    is_goal = advantages >= largest / 2
    highest = members.spread(members.max(np.where(is_goal, values, -np.inf)))
    travels: Bool[np.ndarray, " S"] = ~is_goal & (values <= highest + largest) & (largest > 0)
    usable = np.flatnonzero(travels[actions.owners] & (losses < np.inf))
    states, rows = actions.owners[usable], rows[usable]
    graph = state_graph(states, rows, simple=False)
    lengths = np.repeat(losses[usable] / largest[states] + _LEAST_LENGTH, np.diff(rows.indptr))
    graph.data = lengths = lengths - np.log(np.minimum(rows.data, 1))
    distances = csgraph.dijkstra(graph.T, indices=np.flatnonzero(is_goal), min_only=True)
    through = np.full(len(usable), np.inf)
    if len(filled := np.flatnonzero(np.diff(rows.indptr))):
        through[filled] = np.minimum.reduceat(
            lengths + distances[rows.indices], rows.indptr[filled]
        )
    useful = np.flatnonzero(through < np.inf)
    chosen = useful[Segments.of(states[useful]).argmax(-through[useful])]
    return states[chosen], usable[chosen]
