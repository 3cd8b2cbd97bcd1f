"""The best expected gain of the end component in which the process finally stays (settles).

Each end component becomes one node, which may stop for its gain or take a pair that can leave
it. No end component is left in that problem, so every policy stops. A lower bound is a vector that
the chosen rows do not lower, and an upper bound is one that no row raises and that is above the
gains. They are the solutions when each step costs a small penalty, or earns it, and they are then
checked with the rounding taken into account.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int

from jaxmdp._numpy_engine.graphs.digraphs import entry_rows, highest_reachable, state_graph
from jaxmdp._numpy_engine.multichain.stopping import (
    STOP,
    Choice,
    RowVector,
    Stopping,
    Vector,
    noise,
)
from jaxmdp._proof import margins
from jaxmdp._proof.overflow import magnitude_limit

_FIRST_PENALTY = 1e-5  # of the tolerance; the gap is about twice the penalty for each expected step
_PENALTIES = 3  # tried in all, each smaller than the last
_ATTEMPTS = 4  # at one bound, with more room for rounding each time


class Settled(NamedTuple):
    lower: Vector
    upper: Vector
    choice: Choice  # a leaving pair for each node, or STOP


class Quotient:
    """`rows` are the pairs that can leave their state's node, by node, and `labels` name nodes."""

    def __init__(
        self, owners: Int[np.ndarray, " L"], rows: sp.csr_array, labels: Int[np.ndarray, " S"]
    ) -> None:
        self._owners, self.size, self._dtype = owners, int(labels.max()) + 1, rows.dtype
        # A pair is repeated until it does leave, which keeps rare exits well conditioned.
        lengths, targets = np.diff(rows.indptr), labels.astype(rows.indices.dtype)[rows.indices]
        data = np.where(targets == np.repeat(owners, lengths), 0, rows.data.astype(float))
        self._rows = sp.csr_array((data, targets, rows.indptr.copy()), (len(owners), self.size))
        self._rows.eliminate_zeros()
        self._lengths, self._outflow = lengths, self._rows @ np.ones(self.size)
        self._rows.data /= np.repeat(self._outflow, np.diff(self._rows.indptr))
        self._backwards = state_graph(owners, self._rows, simple=False).T.tocsr()
        self.steps = 0

    def settle(self, lower: Vector, upper: Vector, tol: float, max_steps: int) -> Settled:
        """Bounds for each node, from those of the end components (NaN for other nodes)."""
        limit = magnitude_limit(self._dtype)
        ends = np.clip([lower, upper], -limit, limit)
        low, high, choice = self._settle(ends[0], ends[1], tol, max_steps)
        # Where the clipping narrowed a bound, nothing is known of the nodes that lead there.
        if (upper > limit).any():
            high[highest_reachable(self._backwards, upper) > limit] = np.inf
        if (lower < -limit).any():
            low[self._worst_gain(choice, lower) < -limit] = -np.inf
        return Settled(low, high, choice)

    def _settle(self, lower: Vector, upper: Vector, tol: float, max_steps: int) -> Settled:
        ceiling = highest_reachable(self._backwards, upper)
        floor = -highest_reachable(self._backwards, -lower)
        # No choice matters where staying is the best, or where all reachable gains are equal.
        stops = lower >= ceiling - tol / 2
        is_open = ~stops & (ceiling - floor > tol / 2)
        counts = np.bincount(self._owners, minlength=self.size)
        choice = np.where(np.isnan(lower), np.cumsum(counts) - counts, STOP)
        low, high = np.fmax(floor, lower), ceiling
        if not is_open.any():
            return Settled(low, high, choice)

        terminal = np.where(is_open, lower, low)
        below = Stopping(self._owners, self._rows, is_open, terminal)
        x = np.where(is_open, ceiling, low)
        choice[is_open] = below.greedy(x)
        penalty, gap = _FIRST_PENALTY * tol, np.inf
        for _ in range(_PENALTIES):
            choice, x, holds = self._bound(below, -1, choice, x, terminal, penalty, max_steps)
            low = np.maximum(x, floor) if holds else np.full(self.size, -np.inf)
            if (undecided := is_open & (low < ceiling - tol / 2)).any():
                gains = np.where(undecided, upper, ceiling)
                above = Stopping(self._owners, self._rows, undecided, gains)
                start = np.where(undecided, x, ceiling)
                _, y, holds = self._bound(above, 1, choice, start, gains, penalty, max_steps)
                high = np.minimum(high, y) if holds else high
            before, gap = gap, (high - low).max()
            if gap <= tol:
                return Settled(low, high, choice)
            if not gap < before / 2 or self.steps >= max_steps or not penalty:
                break
            penalty *= min(1e-2, tol / gap / 8)
        return Settled(np.maximum(low, self._worst_gain(choice, lower)), high, choice)

    def _bound(
        self,
        problem: Stopping,
        side: int,
        choice: Choice,
        x: Vector,
        terminal: Vector,
        penalty: float,
        max_steps: int,
    ) -> tuple[Choice, Vector, bool]:
        """From a guess, an upper (`side` 1) or a lower (-1) bound, and whether it is proved."""
        nodes, numbers, choice, x = problem.nodes, problem.row_numbers, choice.copy(), x.copy()
        rows, owners = self._rows[numbers], self._owners[numbers]
        _, error = self._drift(numbers, rows, x)
        for attempt in range(_ATTEMPTS):
            room = 8 ** max(attempt - 1, 0) * (
                1.25 * error + 4 * noise(abs(x)[owners], rows @ abs(x))
            )
            problem.steps = self.steps
            choice[nodes], x[nodes] = problem.optimise(
                choice[nodes], side * (penalty + room), penalty / 2, max_steps
            )
            self.steps = problem.steps
            checked: Bool[np.ndarray, " m"] | slice
            if side > 0:
                x, checked = np.fmax(x, terminal), slice(None)
            else:
                x, checked = np.where(choice == STOP, terminal, x), choice[owners] == numbers
            drift, error = self._drift(numbers, rows, x)
            if not (abs(x) <= 2 * magnitude_limit(float)).all():
                break
            if (side * drift + error <= 0)[checked].all():
                return choice, x, True
        return choice, np.nan_to_num(x, posinf=0, neginf=0), False

    def _drift(
        self, numbers: Int[np.ndarray, " m"], rows: sp.csr_array, x: Vector
    ) -> tuple[RowVector, RowVector]:
        """sum p (x_j - x_i) for `rows`, which have these numbers, and the most that it is off."""
        entries, lengths = entry_rows(rows), self._lengths[numbers]
        differences = x[rows.indices] - x[self._owners[numbers]][entries]
        terms = rows.data * differences
        drift, size, reach = (
            np.bincount(entries, y, len(numbers)) for y in (terms, abs(terms), abs(differences))
        )
        outflow = self._outflow[numbers]
        return drift, margins.settling_margin(self._dtype, lengths, outflow, size, reach)

    def _worst_gain(self, choice: Choice, lower: Vector) -> Vector:
        """The least gain in which this choice can end."""
        taken = choice[choice != STOP]
        graph = state_graph(self._owners[taken], self._rows[taken], simple=False)
        return -highest_reachable(graph.T.tocsr(), np.where(choice == STOP, -lower, np.nan))
