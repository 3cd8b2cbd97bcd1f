"""Directed graphs as CSR matrices: strong components, closed classes and reachability."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph

from jaxmdp._numpy_engine.segments import Segments


def entry_rows(rows: sp.csr_array) -> Int[np.ndarray, " nnz"]:
    return np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))


def entries_of(indptr: np.ndarray, rows: Int[np.ndarray, " n"]) -> Int[np.ndarray, " m"]:
    """The places of these rows' entries in a compressed matrix."""
    starts = indptr[rows]
    lengths = indptr[rows + 1] - starts
    offsets = np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
    return offsets + np.arange(len(offsets))


def graph_of(
    counts: Int[np.ndarray, " n"], targets: Int[np.ndarray, " edges"], *, simple: bool = True
) -> sp.csr_array:
    """From each node's number of edges, and their targets node by node.

    SciPy's search for strong components needs a `simple` graph, in which no edge is repeated.
    """
    kind = np.int32 if len(targets) < 2**31 else np.int64
    size = len(counts)
    starts = np.zeros(size + 1, kind)
    np.cumsum(counts, out=starts[1:])
    graph = sp.csr_array((np.ones(len(targets)), targets.astype(kind), starts), (size, size))
    if simple:
        graph.sum_duplicates()
    return graph


def state_graph(
    owners: Int[np.ndarray, " L"], rows: sp.csr_array, *, simple: bool = True
) -> sp.csr_array:
    """An edge from each row's owner to each state that the row can lead to. Owners are sorted."""
    counts = np.bincount(owners, np.diff(rows.indptr), rows.shape[1]).astype(int)
    return graph_of(counts, rows.indices, simple=simple)


def strong_components(graph: sp.csr_array) -> Int[np.ndarray, " n"]:
    """A label for each node of a simple graph. No edge leads to a higher label."""
    return csgraph.connected_components(graph, connection="strong")[1]


def closed_classes(graph: sp.csr_array) -> tuple[Int[np.ndarray, " m"], Segments]:
    """The nodes of the strong components that no edge leaves, class by class."""
    labels = strong_components(graph)
    is_closed = np.ones(labels.max() + 1, bool)
    if len(is_closed) > 1:
        sources = np.repeat(labels, np.diff(graph.indptr))
        is_closed[sources[sources != labels[graph.indices]]] = False
    nodes = np.flatnonzero(is_closed[labels])
    nodes = nodes[np.argsort(labels[nodes], kind="stable")]
    return nodes, Segments.of(labels[nodes])


def highest_reachable(
    backwards: sp.csr_array, x: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """The largest `x` that each node can reach, where NaN is no value; -inf if it reaches none.

    `backwards` has the edges reversed. An added source has an edge to each node with a value, whose
    length grows with that value's rank by more than any path's, so one Dijkstra search finds all.
    """
    size = len(x)
    sources = np.flatnonzero(~np.isnan(x))
    levels, ranks = np.unique(-x[sources], return_inverse=True)
    graph = graph_of(
        np.append(np.diff(backwards.indptr), [len(sources)]),
        np.append(backwards.indices, sources),
        simple=False,
    )
    graph.data[backwards.nnz :] += ranks * (size + 1.0)
    distances = csgraph.dijkstra(graph, indices=size)[:size]
    ranks = np.minimum(distances / (size + 1), len(levels)).astype(int)
    return np.append(-levels, [-np.inf])[ranks]


def can_reach(
    states: Int[np.ndarray, " L"], rows: sp.csr_array, goals: Bool[np.ndarray, " S"]
) -> Bool[np.ndarray, " S"]:
    """The states from which these rows lead to a goal with some probability. `states` is sorted."""
    if goals.all() or not goals.any():
        return goals.copy()
    found = np.zeros(len(goals), bool)
    found[reachable(state_graph(states, rows, simple=False).T.tocsr(), goals)] = True
    return found


def reachable(graph: sp.csr_array, starts: Bool[np.ndarray, " n"]) -> Int[np.ndarray, " m"]:
    """The nodes to which a path leads from one of the `starts`, in order."""
    counts = np.append(np.diff(graph.indptr), [np.count_nonzero(starts)])
    rooted = graph_of(counts, np.append(graph.indices, np.flatnonzero(starts)), simple=False)
    return np.sort(csgraph.breadth_first_order(rooted, len(starts), return_predecessors=False)[1:])
