"""Policy iteration for an optimal stopping problem in which every policy stops."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph
from scipy.sparse.linalg import bicgstab, splu

from jaxmdp._multichain.graph import best_rows

STOP = -1  # in a choice of rows
LEAK = 1e-13  # of each step, so that a policy that all but never stops still has a value

Vector = Float[np.ndarray, " n"]
Choice = Int[np.ndarray, " n"]


def _solver(moves: sp.csr_array) -> Callable[[Vector], Vector]:
    """Solves x = b + moves x, by the method that the graph suits."""
    size = moves.shape[0]
    matrix = sp.csr_array((1 + LEAK) * sp.eye_array(size) - moves)
    labels = csgraph.connected_components(moves, connection="strong")[1]
    factors: list[Callable[[Vector], Vector]] = []
    if (np.bincount(labels).astype(float) ** 2).sum() <= 64 * size:
        # SciPy numbers the components in topological order, in which nothing fills in between them.
        order = np.argsort(labels, kind="stable")
        lu = splu(
            matrix[order][:, order].T,
            permc_spec="NATURAL",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
        )
        inverse = np.argsort(order)
        factors.append(lambda b: lu.solve(b[order], "T")[inverse])

    def solve(b: Vector) -> Vector:
        scale = np.abs(b).max()
        if not factors and 0 < scale < np.inf:
            # A graph that mixes fast fills in a factorisation; one that does not has small cuts.
            start = np.random.default_rng(0).random(size) / size  # against a breakdown
            x, failed = bicgstab(matrix, b / scale, start, rtol=1e-11, maxiter=300)
            if not failed:
                return x * scale
            factors.append(splu(matrix.tocsc(), diag_pivot_thresh=0).solve)
        return factors[0](b) if factors else b

    return solve


class Stopping:
    """Nodes with rows of probabilities to choose from. `steps` counts sweeps, up to `max_steps`."""

    def __init__(self, owners: Int[np.ndarray, " L"], rows: sp.csr_array, max_steps: int) -> None:
        self.owners, self.rows = owners, rows
        self.steps, self.max_steps = 0, max_steps
        self._last: tuple[Choice, Callable[[Vector], Vector]] | None = None

    def _evaluate(
        self, choice: Choice, terminal: Vector, rewards: Float[np.ndarray, " L"]
    ) -> Vector:
        moving = np.flatnonzero(choice != STOP)
        x = np.where(choice == STOP, terminal, 0)
        if len(moving):
            rows = self.rows[choice[moving]]
            if self._last is None or not np.array_equal(self._last[0], choice):
                self._last = choice, _solver(rows[:, moving])
            x[moving] = self._last[1](rewards[choice[moving]] + rows @ x)
        return x

    def optimise(
        self,
        choice: Choice,
        terminal: Vector,
        rewards: Float[np.ndarray, " L"],
        fixed: Bool[np.ndarray, " n"],
        threshold: Vector | float,
    ) -> tuple[Choice, Vector]:
        """Improve `choice` while that gains more than `threshold`; it and its values.

        A row earns its reward, and stopping earns `terminal`. The `fixed` nodes must stop.
        """
        choice = np.where(fixed, STOP, choice)
        seen: set[int] = set()
        while True:
            x = self._evaluate(choice, terminal, rewards)
            if (key := hash(choice.tobytes())) in seen:  # rounding has made it go round
                return choice, x
            seen.add(key)
            before, ahead = choice, x
            # News travels one node a sweep, so look further ahead if it is taking long.
            for _ in range(1 if len(seen) < 8 else min(2 ** (len(seen) - 7), 1024)):
                if self.steps >= self.max_steps:
                    break
                self.steps += 1
                q = rewards + self.rows @ ahead
                best, top = best_rows(self.owners, q, len(x))
                best, top = np.where(terminal >= top, STOP, best), np.maximum(terminal, top)
                held = np.where(choice == STOP, terminal, np.append(q, 0)[choice])
                better = ~fixed & (top > held + threshold + 16 * np.finfo(float).eps * np.abs(held))
                if not better.any():
                    break
                choice, ahead = np.where(better, best, choice), np.where(better, top, held)
            if choice is before:
                return choice, x
