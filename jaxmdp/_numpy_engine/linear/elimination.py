"""Gaussian elimination that never subtracts, after Grassmann, Taksar and Heyman.

Each pivot is the sum of its state's moves and exits, and not 1 - p_ii. So every factor keeps its
relative accuracy, however rare the moves between parts of the chain are. In a sparse chain each
round eliminates an independent set of states, until what is left is better stored as dense.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int
from scipy.linalg import lu_solve, solve_triangular

from jaxmdp._numpy_engine.bellman import Vector
from jaxmdp._numpy_engine.graphs.digraphs import entry_rows
from jaxmdp._numpy_engine.linear.solver import without_diagonal
from jaxmdp._views.host import Rows

_LEAST_PIVOT = 1e-300
_LONGEST_TIME = 1e280  # to an exit; beyond it, underflow in the factors could affect the result
# The entries that a matrix on the way may have, beyond twice the given ones. That is a dense
# remainder of about 5,800 states.
_ROOM = 2**25
_UNBLOCKED = 32
_SPARSE_COST = 1024  # of an entry in one sparse round, in multiplications of a dense product


class Unsolvable(Exception):
    """This method cannot solve this chain, within its memory or to the accuracy needed."""


class _Round(NamedTuple):
    gone: Int[np.ndarray, " m"]
    kept: Int[np.ndarray, " n"]
    pivots: Float[np.ndarray, " m"]
    into: sp.csr_array  # [n, m]
    out: sp.csr_array  # [m, n], divided by the pivots


class Elimination:
    """Solves with A = diag(exits + row sums of moves) - moves, from either side.

    `trapped` marks the states that take too long to exit for float64. Then solutions are wrong.
    """

    def __init__(self, moves: Rows, exits: Vector) -> None:
        self._rounds: list[_Round] = []
        ones = np.ones(len(exits))
        states = np.arange(len(exits))
        room = _ROOM + 2 * moves.size
        work = 0
        while not isinstance(moves, np.ndarray) and len(states) > _UNBLOCKED:
            is_gone = _independent_states(moves)
            gone, kept = np.flatnonzero(is_gone), np.flatnonzero(~is_gone)
            if len(gone) * len(states) ** 2 < _SPARSE_COST * moves.nnz and len(states) ** 2 <= room:
                break
            leaving, staying = moves[gone], moves[kept]
            pivots = exits[gone] + leaving @ np.ones(len(states))
            pivots = np.maximum(pivots, _LEAST_PIVOT)
            into, out = staying[:, gone], leaving[:, kept]
            out.data /= np.repeat(pivots, np.diff(out.indptr))
            entries = moves.nnz + np.diff(out.indptr)[into.indices].sum()
            if entries > room or (work := work + entries) > 32 * room:
                break
            moves = sp.csr_array(without_diagonal(staying[:, kept] + into @ out)[0])
            moves.eliminate_zeros()
            exits = exits[kept] + into @ (exits[gone] / pivots)
            states = states[kept]
            self._rounds.append(_Round(gone, kept, pivots, into, out))
        if len(states) ** 2 > room:
            raise Unsolvable
        self._factors = -(moves if isinstance(moves, np.ndarray) else moves.toarray())
        _factorise(self._factors, exits.copy())
        self.trapped = ~(self.solve(ones) < _LONGEST_TIME)

    def solve(self, b: Vector) -> Vector:
        """x with A x = b."""
        return self._substitute(b, left=False)

    def solve_left(self, b: Vector) -> Vector:
        """x with x A = b."""
        return self._substitute(b, left=True)

    def _substitute(self, b: Vector, left: bool) -> Vector:
        parts = []
        for gone, kept, pivots, into, out in self._rounds:
            parts.append(b[gone] / pivots)
            b = b[kept] + (out.T @ b[gone] if left else into @ parts[-1])
        order = np.arange(len(b), dtype=np.int32)
        x = lu_solve((self._factors, order), b, int(left), check_finite=False) if len(b) else b
        for gone, kept, pivots, into, out in reversed(self._rounds):
            whole = np.empty(len(gone) + len(kept))
            whole[kept], whole[gone] = x, parts.pop() + (into.T @ x / pivots if left else out @ x)
            x = whole
        return x


def _independent_states(moves: sp.csr_array) -> Bool[np.ndarray, " n"]:
    """Those whose elimination would add fewer entries than that of any neighbour."""
    size, sources, targets = moves.shape[0], entry_rows(moves), moves.indices
    costs = np.diff(moves.indptr) * np.bincount(targets, minlength=size)
    costs = costs + np.random.default_rng(size).random(size)
    chosen = np.ones(size, bool)
    chosen[np.where(costs[sources] > costs[targets], sources, targets)[sources != targets]] = False
    return chosen


def _factorise(a: Float[np.ndarray, "n n"], exits: Vector) -> None:
    """LU in place. Off its diagonal, which is not read, `a` holds the moves negated."""
    if len(a) <= _UNBLOCKED:
        for k in range(len(a)):
            row, column = a[k, k + 1 :], a[k + 1 :, k]
            a[k, k] = max(exits[k] - row.sum(), _LEAST_PIVOT)
            a[k + 1 :, k + 1 :] -= column[:, None] * (row / a[k, k])
            exits[k + 1 :] -= column * (exits[k] / a[k, k])
            column /= a[k, k]
        return
    half = len(a) // 2
    first, upper, lower = a[:half, :half], a[:half, half:], a[half:, :half]
    _factorise(first, exits[:half] - upper.sum(1))
    sides = np.column_stack([upper, exits[:half]])
    sides = solve_triangular(first, sides, lower=True, unit_diagonal=True, check_finite=False)
    upper[:] = sides[:, :-1]
    lower[:] = solve_triangular(first, lower.T, "T", check_finite=False).T
    a[half:, half:] -= lower @ upper
    _factorise(a[half:, half:], exits[half:] - lower @ sides[:, -1])
