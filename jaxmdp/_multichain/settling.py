"""Where to settle: the best expected gain of the end component in which the process stays.

Each end component becomes one node, which may stop for its gain or take a pair that can leave
it. No end component is left in that problem, so every policy stops. Its solution x is only a
guess. An upper bound is a vector that no row raises and that is above the gains; a lower bound is
one that the chosen rows do not lower. Both are found by solving again with a small reward, or
fee, for each step, and are then checked with the rounding taken into account.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jaxmdp._jax_engine.bounds import unit_roundoff
from jaxmdp._multichain.graph import best_rows, entry_rows, highest_reachable, state_graph
from jaxmdp._multichain.stopping import LEAK, STOP, Choice, Stopping, Vector

_EPS = float(np.finfo(float).eps)
_ATTEMPTS = 5  # each with a fee 32 times the last


class Settled(NamedTuple):
    lower: Vector
    upper: Vector
    choice: Choice  # a leaving pair for each node, or STOP
    steps: int


class Quotient:
    """`rows` are the pairs that can leave their state's node, and `labels` name the nodes."""

    def __init__(
        self, states: Int[np.ndarray, " L"], rows: sp.csr_array, labels: Int[np.ndarray, " S"]
    ) -> None:
        self.owners, self.size = labels[states], labels.max() + 1
        # A pair is repeated until it does leave, which keeps rare exits well conditioned.
        pairs, targets = entry_rows(rows), labels[rows.indices]
        away = targets != self.owners[pairs]
        entries = rows.data[away].astype(float), (pairs[away], targets[away])
        self.rows = sp.csr_array(entries, (len(states), self.size))
        outflow, self._entry_rows = self.rows.sum(1), entry_rows(self.rows)
        self.rows.data /= outflow[self._entry_rows]
        lengths = np.diff(rows.indptr)
        self._relative_error = 4 * unit_roundoff(rows.dtype) + (2 * lengths + 8) * _EPS
        self._lost = np.minimum(2 * lengths * float(np.finfo(rows.dtype).tiny) / outflow, 1)

    def _drift(self, x: Vector) -> tuple[Float[np.ndarray, " L"], Float[np.ndarray, " L"]]:
        """sum p (x_j - x_i) for each row, and the most by which that is off."""
        pairs, count = self._entry_rows, len(self.owners)
        differences = x[self.rows.indices] - x[self.owners[pairs]]
        terms = self.rows.data * differences
        drift, size, reach = (
            np.bincount(pairs, y, count) for y in (terms, np.abs(terms), np.abs(differences))
        )
        underflow = self._lost * reach + np.where(reach > 0, np.finfo(float).tiny, 0)
        return drift, self._relative_error * size + underflow

    def _corrected(
        self,
        problem: Stopping,
        x: Vector,
        choice: Choice,
        gains: Vector,
        fixed: Bool[np.ndarray, " n"],
        side: int,
        tol: float,
    ) -> tuple[Choice, Vector]:
        """A checked upper (`side` 1) or lower (-1) bound near `x`; infinite if none is found."""
        drift, error = self._drift(x)
        spacing = _EPS * (np.abs(x)[self.owners] + self.rows @ np.abs(x) + 1e-3 * tol)
        for attempt in range(_ATTEMPTS):
            fee = 32**attempt * (1.25 * error + 4 * spacing)
            threshold = _EPS * np.abs(x) if side > 0 else 1e-6 * tol
            choice, change = problem.optimise(
                choice, gains - x, drift + side * fee, fixed, threshold
            )
            bound = np.where(choice == STOP, gains, x + change)
            if side > 0:
                bound, checked = np.maximum(bound, gains), np.flatnonzero(~fixed[self.owners])
            else:
                checked = choice[choice != STOP]
            new_drift, new_error = self._drift(bound)
            if np.isfinite(bound).all() and (side * new_drift + new_error <= 0)[checked].all():
                return choice, bound
        return choice, np.full(self.size, side * np.inf)

    def _floor(self, rows: Int[np.ndarray, " k"], gains: Vector) -> Vector:
        """The least of `gains` that these rows can lead to."""
        return -highest_reachable(state_graph(self.owners[rows], self.rows[rows]), -gains)

    def settle(self, lower: Vector, upper: Vector, tol: float, max_steps: int) -> Settled:
        """Bounds for each node, from those of the end components (-inf for other nodes)."""
        problem = Stopping(self.owners, self.rows, max_steps)
        ceiling = highest_reachable(state_graph(self.owners, self.rows), upper)
        floor = self._floor(np.arange(len(self.owners)), lower)
        first, _ = best_rows(self.owners, np.zeros(len(self.owners)), self.size)
        # No choice matters where all that can be reached is alike, or where staying is the best.
        stays = lower >= ceiling - tol / 2
        fixed = stays | (ceiling - floor <= tol / 2)

        hopeful, _ = best_rows(self.owners, self.rows @ ceiling, self.size)
        # The leak leads to a low value, so that never stopping does not look attractive.
        sizes = np.abs(upper[np.isfinite(upper)])
        leak = np.full(len(self.owners), -LEAK * min(sizes.max(), 1e3 * np.median(sizes)))
        gains = np.where(fixed, ceiling, upper)
        choice, x = problem.optimise(hopeful, gains, leak, fixed, 1e-6 * tol)
        x = np.clip(np.nan_to_num(x), floor, ceiling)

        capped = fixed | (x >= ceiling - tol / 8)
        gains = np.where(capped, ceiling, upper)
        _, high = self._corrected(
            problem, np.where(capped, ceiling, x), choice, gains, capped, 1, tol
        )
        gains = np.where(fixed & ~stays, floor, lower)
        choice, low = self._corrected(problem, x, choice, gains, fixed, -1, tol)

        choice = np.where(fixed & ~np.isfinite(lower), first, choice)
        assured = self._floor(choice[choice != STOP], np.where(choice == STOP, lower, -np.inf))
        return Settled(np.maximum(low, assured), np.minimum(high, ceiling), choice, problem.steps)
