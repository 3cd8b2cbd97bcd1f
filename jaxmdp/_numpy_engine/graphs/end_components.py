"""The maximal end components: the largest sets that some policy keeps closed and irreducible.

A round finds the strong components of the pairs that are still undecided, and drops the pairs
that can leave theirs. A component that lost none is final.
"""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int

from jaxmdp._numpy_engine.graphs.digraphs import (
    can_reach,
    entries_of,
    entry_rows,
    state_graph,
    strong_components,
)

_LOCAL_SEARCH = 1024  # the most states in a closed set that a local search looks for
_PYTHON_COST = 32  # of a pair in a loop of Python, in pairs of an array operation
_LAYER_COST = 16  # of the array operations on one layer of states, in pairs of such a loop


def end_components(
    states: Int[np.ndarray, " L"], rows: sp.csr_array
) -> tuple[Int[np.ndarray, " S"], Bool[np.ndarray, " L"]]:
    """A label for each state, and the pairs that stay within an end component.

    A state that is in none has a label of its own and no such pair. `states` must be sorted.
    """
    size = rows.shape[1]
    inner = (np.diff(rows.indptr) == 1) & (rows.indices[rows.indptr[:-1]] == states)
    leaders = np.arange(size)
    alive = ~inner
    columns = None
    idle_rounds = 0
    while len(pairs := np.flatnonzero(alive)):
        owners = states[pairs]
        part = rows if alive.all() else rows[pairs]
        found = strong_components(state_graph(owners, part))
        own = found[owners]
        leaves = np.zeros(len(pairs), bool)
        if found.any():
            entries = entry_rows(part)
            leaves[entries[found[part.indices] != own[entries]]] = True
        is_final = np.ones(size, bool)
        is_final[own[leaves]] = False
        final = is_final[own]
        leader = np.empty(size, int)
        leader[found] = np.arange(size)
        leaders[owners[final]] = leader[own[final]]
        inner[pairs[final]] = True
        alive[pairs[final | leaves]] = False
        if alive.any():
            columns = rows.tocsc() if columns is None else columns
            _trim(states, columns, alive, owners[leaves])
            dropped = ~alive[pairs] & ~final
            idle_rounds += _PYTHON_COST * np.count_nonzero(~alive[pairs]) < len(pairs) + size
            if idle_rounds > _PYTHON_COST:  # by now they have cost as much as peeling will
                _Peeler(states, rows, columns, alive).peel(np.unique(owners[dropped]).tolist())
    return (np.cumsum(leaders == np.arange(size)) - 1)[leaders], inner


def reach_surely(
    states: Int[np.ndarray, " L"], rows: sp.csr_array, goals: Bool[np.ndarray, " S"]
) -> tuple[Bool[np.ndarray, " S"], Bool[np.ndarray, " L"]]:
    """The states from which a policy reaches a goal with probability 1, and the pairs of the
    others among them that keep this possible.

    Once the end components are nodes, a policy must keep away from the nodes that cannot be left.
    """
    possible = can_reach(states, rows, goals)
    is_safe = possible[states] & ~goals[states]
    if not (is_risky := is_safe & (rows @ (1.0 - possible) > 0)).any():
        return possible, is_safe
    kept = np.flatnonzero(is_safe & ~is_risky)
    labels, is_inner = end_components(states[kept], rows[kept])
    leaving = rows[kept[~is_inner]]
    nodes = labels[states[kept[~is_inner]]]
    alive = np.ones(leaving.shape[0], bool)
    columns = sp.csr_array(
        (leaving.data, labels[leaving.indices], leaving.indptr), leaving.shape
    ).tocsc()
    _trim(nodes, columns, alive, labels[~goals])
    counts = np.bincount(nodes[alive], minlength=len(goals))
    counts[labels[goals]] = 1
    # Where the layers are narrow, a loop of Python does the rest.
    entered = columns.T @ (1.0 * alive) > 0
    lost = np.flatnonzero((counts == 0) & entered).tolist()
    left, owners, is_alive = counts.data, nodes.data, alive.data
    starts, entering = columns.indptr.data, columns.indices.data
    for node in lost:
        for pair in entering[starts[node] : starts[node + 1]]:
            if is_alive[pair]:
                is_alive[pair] = False
                left[owners[pair]] -= 1
                if not left[owners[pair]]:
                    lost.append(owners[pair])
    sure = counts[labels] > 0
    return sure, is_safe & sure[states] & (rows @ (1.0 - sure) == 0)


def _trim(
    states: Int[np.ndarray, " L"],
    columns: sp.csc_array,
    alive: Bool[np.ndarray, " L"],
    suspects: Int[np.ndarray, " n"],
) -> None:
    """Drop the pairs that lead to a state with none left, layer by layer while layers are wide."""
    counts = np.bincount(states[alive], minlength=columns.shape[1])
    credit = len(states) // _PYTHON_COST
    while credit >= 0 and len(layer := _distinct(suspects[counts[suspects] == 0])):
        entering = columns.indices[entries_of(columns.indptr, layer)]
        entering = _distinct(entering[alive[entering]])
        alive[entering] = False
        suspects = states[entering]
        np.subtract.at(counts, suspects, 1)
        credit += len(entering) - _LAYER_COST


def _distinct(x: Int[np.ndarray, " n"]) -> Int[np.ndarray, " m"]:
    """`np.unique`, which is far slower."""
    x = np.sort(x)
    return np.concatenate([x[:1], x[1:][x[1:] != x[:-1]]])


class _Peeler:
    """Removes pairs that lead into small closed sets, from which their own state cannot be reached.

    Without it, a long chain would lose one state, or one small component, for each pass over
    the whole model. Memory views make the scalar steps several times faster than NumPy's.
    """

    def __init__(
        self,
        states: Int[np.ndarray, " L"],
        rows: sp.csr_array,
        columns: sp.csc_array,
        alive: Bool[np.ndarray, " L"],
    ) -> None:
        self.states, self.alive = states.data, alive.data
        self.first_pair = np.searchsorted(states, np.arange(rows.shape[1] + 1)).data
        self.starts, self.targets = rows.indptr.data, rows.indices.data
        self.entering_starts, self.entering = columns.indptr.data, columns.indices.data

    def closed_set(self, state: int, limit: int) -> set[int] | None:
        found, unexplored = {state}, [state]
        while unexplored:
            state = unexplored.pop()
            for pair in range(self.first_pair[state], self.first_pair[state + 1]):
                if self.alive[pair]:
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
                    if self.alive[pair] and self.states[pair] not in closed:
                        self.alive[pair] = False
                        suspects.append(self.states[pair])
