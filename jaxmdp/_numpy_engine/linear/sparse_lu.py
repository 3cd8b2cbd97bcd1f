"""Factorise a sparse matrix whose diagonal dominates, and estimate the cost beforehand.

Such a matrix needs no pivoting, so the order of elimination is free. The strong components of its
graph are taken one after another. Small ones fill in little in any order. Each large one has an
order of its own, and the envelope of a banded order bounds its fill before any work is done.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from jaxmdp._numpy_engine.bellman import Vector
from jaxmdp._numpy_engine.graphs.digraphs import entry_rows, strong_components

_LARGE = 128  # states in a component, from which its order matters
_NARROW = 8  # the mean width of an envelope that no other order improves on by much
_SAVING = 8  # about the factor by which minimum degree needs less work than the envelope's bound


class _Block(NamedTuple):
    states: slice
    matrix: sp.csr_array
    order: Int[np.ndarray, " n"] | None  # to be applied first
    ordering: str  # SuperLU's name for its own
    entries: float  # of the factors, at most
    work: float  # in multiplications


class SparseLU:
    """Construction only plans: `entries` and `work` say what `factorise` would need."""

    def __init__(self, matrix: sp.csr_array) -> None:
        size = matrix.shape[0]
        width = abs(matrix.indices - entry_rows(matrix)).max(initial=0) + 1
        if width <= _NARROW:  # as in a queue, or a block of them
            self._order: Int[np.ndarray, " n"] | None = None
            self._matrix = matrix
            self.entries, self.work = 2.0 * size * width, float(size * width**2)
            self._blocks = [
                _Block(slice(0, size), matrix, None, "NATURAL", self.entries, self.work)
            ]
            return
        labels = strong_components(matrix)
        sizes = np.bincount(labels)
        self._order = None if len(sizes) == 1 else np.argsort(labels, kind="stable")
        self._matrix = matrix if self._order is None else _permuted(matrix, self._order)
        ends = np.cumsum(sizes)
        is_large = sizes > _LARGE
        large_starts = (ends - sizes)[is_large]
        cuts = np.unique(np.concatenate([[0, len(labels)], large_starts, ends[is_large]]))
        self._blocks = []
        for (start, stop), large in zip(pairwise(cuts), np.isin(cuts, large_starts), strict=False):
            states = slice(start, stop)
            block = self._matrix if len(cuts) == 2 else self._matrix[states, states]
            plan = _plan(block) if large else (None, "NATURAL", block.nnz, block.nnz)
            self._blocks.append(_Block(states, block, *plan))
        self.entries = sum(block.entries for block in self._blocks)
        self.work = sum(block.work for block in self._blocks)

    def factorise(self) -> Callable[[Vector], Vector]:
        """The solver. Raises RuntimeError where rounding has made the matrix singular."""
        stages = [
            (b.states, _factorised(b), self._matrix[b.states] if b.states.start else None)
            for b in self._blocks
        ]

        def solve(b: Vector) -> Vector:
            x = np.zeros_like(b)
            for states, solve_block, rows in stages:
                x[states] = solve_block(b[states] if rows is None else b[states] - rows @ x)
            return x

        return _in_order(solve, self._order)


def _permuted(matrix: sp.csr_array, order: Int[np.ndarray, " n"]) -> sp.csr_array:
    rows = matrix[order]
    place = np.empty(len(order), matrix.indices.dtype)
    place[order] = np.arange(len(order))
    return sp.csr_array((rows.data, place[rows.indices], rows.indptr), matrix.shape)


def _in_order(
    solve: Callable[[Vector], Vector], order: Int[np.ndarray, " n"] | None
) -> Callable[[Vector], Vector]:
    def solve_in_order(b: Vector) -> Vector:
        x = np.empty_like(b)
        x[order] = solve(b[order])
        return x

    return solve if order is None else solve_in_order


def _plan(matrix: sp.csr_array) -> tuple[Int[np.ndarray, " n"] | None, str, float, float]:
    size = matrix.shape[0]
    graph = matrix + matrix.T  # nothing cancels, as the signs off the diagonal agree
    cycles = (graph.nnz - size) // 2 - size + 1
    # A state that a great many others touch would widen every band, so it goes last.
    is_hub = np.diff(graph.indptr) > max(_LARGE, 16 * graph.nnz / size)
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    if len(hubs):
        graph = graph[others][:, others]
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    place = np.empty(len(order), int)
    place[order] = np.arange(len(order))
    first = place.copy()
    np.minimum.at(first, entry_rows(graph), place[graph.indices])
    widths = (place - first + len(hubs) + 1).astype(float)
    entries, work = 2 * widths.sum() + len(hubs) ** 2, np.square(widths).sum() + len(hubs) ** 3
    if widths.mean() <= _NARROW + len(hubs):
        return np.append(others[order], hubs), "NATURAL", entries, work
    # Once trees and paths are eliminated, at most two states are left for each independent cycle.
    entries = min(entries, 4.0 * matrix.nnz + (2.0 * cycles) ** 2)
    work = min(work / _SAVING, 4.0 * matrix.nnz + float(cycles) ** 3)
    # With hubs, finding the order by minimum degree would take quadratic time.
    return None, "COLAMD" if len(hubs) else "MMD_AT_PLUS_A", entries, work


def _factorised(block: _Block) -> Callable[[Vector], Vector]:
    matrix = block.matrix if block.order is None else _permuted(block.matrix, block.order)
    factors = splu(
        matrix.T,
        permc_spec=block.ordering,
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return _in_order(lambda b: factors.solve(b, "T"), block.order)
