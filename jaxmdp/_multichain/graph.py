"""Graph algorithms on the pairs of a model."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph

_LOCAL_SEARCH = 1024  # the most states in a closed set that a local search looks for


def entry_rows(rows: sp.csr_array) -> Int[np.ndarray, " nnz"]:
    return np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))


def state_graph(owners: Int[np.ndarray, " L"], rows: sp.csr_array) -> sp.csr_array:
    """An edge from each row's owner to each state that the row can lead to."""
    edges = owners[entry_rows(rows)], rows.indices
    graph = sp.csr_array((np.ones(rows.nnz, np.float32), edges), (rows.shape[1],) * 2)
    graph.data[:] = 1
    return graph


def best_rows(
    owners: Int[np.ndarray, " L"], scores: Float[np.ndarray, " L"], size: int
) -> tuple[Int[np.ndarray, " size"], Float[np.ndarray, " size"]]:
    """Each owner's first row with the highest score, and that score; -1 and -inf without rows."""
    top = np.full(size, -np.inf)
    np.fmax.at(top, owners, scores)
    winners = np.flatnonzero(scores == top[owners])
    first = np.full(size, len(owners))
    np.minimum.at(first, owners[winners], winners)
    return np.where(first < len(owners), first, -1), top


def highest_reachable(graph: sp.csr_array, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The largest finite `x` that can be reached from each node; every node must reach one.

    One shortest-path search backwards, in which starting from the k-th largest costs more than
    any path from the one before.
    """
    size, sources = len(x), np.flatnonzero(np.isfinite(x))
    levels, ranks = np.unique(-x[sources], return_inverse=True)
    entrances = sp.csr_array((ranks * (size + 1.0) + 1, (0 * sources, sources)), (1, size + 1))
    backwards = sp.vstack([sp.hstack([graph.T, sp.csr_array((size, 1))]), entrances], "csr")
    distances = csgraph.dijkstra(backwards, indices=size)[:size]
    return -levels[(distances // (size + 1)).astype(int)]


def end_components(
    states: Int[np.ndarray, " L"], rows: sp.csr_array
) -> tuple[Int[np.ndarray, " S"], Bool[np.ndarray, " L"]]:
    """The maximal end components: a label for each state, and the pairs that stay within one.

    A state that is in none has a label of its own and no such pair. `states` must be sorted.
    """
    inner = np.ones(len(states), bool)
    pairs = entry_rows(rows)
    peeler = None
    for turn in range(len(states) + 1):
        graph = state_graph(states[inner], rows[inner])
        labels = csgraph.connected_components(graph, connection="strong")[1]
        leaving = pairs[inner[pairs] & (labels[rows.indices] != labels[states[pairs]])]
        if not len(leaving):
            break
        inner[leaving] = False
        if turn:
            peeler = peeler or _Peeler(states, rows, inner)
            peeler.peel(np.unique(states[leaving]).tolist())
    return labels, inner


class _Peeler:
    """Removes pairs that lead into small closed sets, from which there is no way back.

    Without it, a long chain would lose one state, or one small component, for each pass over
    the whole model. Memory views make the scalar steps several times faster than NumPy's.
    """

    def __init__(
        self, states: Int[np.ndarray, " L"], rows: sp.csr_array, inner: Bool[np.ndarray, " L"]
    ) -> None:
        columns = rows.tocsc()
        self.states, self.inner = states.data, inner.data
        self.first_pair = np.searchsorted(states, np.arange(rows.shape[1] + 1)).data
        self.starts, self.targets = rows.indptr.data, rows.indices.data
        self.entering_starts, self.entering = columns.indptr.data, columns.indices.data

    def closed_set(self, state: int, limit: int) -> set[int] | None:
        found, unexplored = {state}, [state]
        while unexplored:
            state = unexplored.pop()
            for pair in range(self.first_pair[state], self.first_pair[state + 1]):
                if self.inner[pair]:
                    new = set(self.targets[self.starts[pair] : self.starts[pair + 1]]) - found
                    found |= new
                    unexplored += new
                    if len(found) > limit:
                        return None
        return found

    def peel(self, suspects: list[int]) -> None:
        peeled: set[int] = set()
        credit = 8 * _LOCAL_SEARCH + len(self.first_pair) // 8  # for searches that find nothing
        while suspects:
            state = suspects.pop()
            if state in peeled:
                continue
            limit = _LOCAL_SEARCH if credit > 0 else 1
            closed = self.closed_set(state, limit)
            if closed is None:
                credit -= limit - 1
                continue
            credit += 4 * len(closed)
            peeled |= closed
            for target in closed:
                span = slice(self.entering_starts[target], self.entering_starts[target + 1])
                for pair in self.entering[span]:
                    if self.inner[pair] and self.states[pair] not in closed:
                        self.inner[pair] = False
                        suspects.append(self.states[pair])


def routes(
    states: Int[np.ndarray, " L"], rows: sp.csr_array, goals: Int[np.ndarray, " k"]
) -> Int[np.ndarray, " S"]:
    """For each state a row by which a goal is reached for sure, where all rows keep that possible.

    Of the rows that can get closer, it is the one that ends closest on average. -1 where there
    is none, as in the goals themselves.
    """
    distances = csgraph.dijkstra(state_graph(states, rows).T, indices=goals, min_only=True)
    distances[np.isinf(distances)] = 0
    closest = np.minimum.reduceat(distances[rows.indices], rows.indptr[:-1])
    useful = np.flatnonzero(closest < distances[states])
    chosen, _ = best_rows(states[useful], -(rows[useful] @ distances), rows.shape[1])
    return np.append(useful, -1)[chosen]
