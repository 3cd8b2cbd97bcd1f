"""Policy iteration for an optimal stopping problem in which every policy stops."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jaxmdp._numpy_engine.linear.solver import LinearSolver
from jaxmdp._numpy_engine.segments import Segments

STOP = -1  # in a choice of rows

Vector = Float[np.ndarray, " n"]
RowVector = Float[np.ndarray, " L"]
Choice = Int[np.ndarray, " n"]

_EPS = float(np.finfo(float).eps)
_LEAK = 8 * _EPS  # of each step, so that a policy that almost never stops still has a value
_REFINEMENTS = 3
_MOST_SWEEPS = 1024
_FIRST_SWEEPS = 16


def noise(here: RowVector, there: RowVector) -> RowVector:
    """A bound on the rounding of a row's advantage, from |x| at its node and the mean |x| next."""
    return 16 * _EPS * (here + there)


class Stopping:
    """The `is_open` nodes take one of their `rows`, or stop for their `terminal` value if that is
    not NaN. The other nodes have stopped. `owners` must be sorted."""

    def __init__(
        self,
        owners: Int[np.ndarray, " L"],
        rows: sp.csr_array,
        is_open: Bool[np.ndarray, " n"],
        terminal: Vector,
    ) -> None:
        self.nodes, self.row_numbers = np.flatnonzero(is_open), np.flatnonzero(is_open[owners])
        stoppers = self.nodes[~np.isnan(terminal[self.nodes])]
        # Stopping is one more row, with no entries, and the first of its node.
        places = np.searchsorted(owners[self.row_numbers], stoppers)
        self._numbers = np.insert(self.row_numbers, places, STOP)
        self._options = Segments.of(np.insert(owners[self.row_numbers], places, stoppers))
        own, ends = rows[self.row_numbers], np.where(is_open, 0, terminal)
        inside = own[:, self.nodes]
        indptr = np.insert(inside.indptr, places, inside.indptr[places])
        shape = len(self._numbers), len(self.nodes)
        self._rows = sp.csr_array((inside.data, inside.indices, indptr), shape)
        self._exits = np.insert(own @ (1.0 - is_open), places, 1)
        self._payments = np.insert(own @ ends, places, terminal[stoppers])
        self._payment_sizes = np.insert(own @ abs(ends), places, 0)
        self._linear = LinearSolver()
        self.steps = 0

    def greedy(self, x: Vector) -> Choice:
        """The best row, or STOP, of each open node, if `x` are the values of all."""
        return self._numbers[self._options.argmax(self._payments + self._rows @ x[self.nodes])]

    def optimise(
        self, start: Choice, row_rewards: RowVector, threshold: float, max_steps: int
    ) -> tuple[Choice, Vector]:
        """Improve a choice until no row's advantage exceeds `threshold` plus rounding.

        Returns the choice and its values. All arrays are for the open nodes and their rows.
        """
        options, rewards = self._options, self._payments.copy()
        rewards[self._numbers != STOP] += row_rewards
        choice = options.argmax(1.0 * (self._numbers == options.spread(start)))
        seen: set[int] = set()
        sweeps = _FIRST_SWEEPS
        while True:
            x = ahead = self._evaluate(choice, rewards, threshold)
            if (key := hash(choice.tobytes())) in seen:  # a poor linear solve has made it cycle
                return self._numbers[choice], x
            seen.add(key)
            # A row is taken only for an advantage that rounding cannot explain.
            least_gain = threshold + noise(
                options.spread(abs(x)), self._rows @ abs(x) + self._payment_sizes
            )
            before = choice
            for _ in range(min(sweeps, max_steps - self.steps)):
                self.steps += 1
                q = rewards + self._rows @ ahead
                net = q - least_gain
                top = options.max(net)
                if not (better := top > q[choice]).any():
                    break
                choice = np.where(better, options.argmax(net, top), choice)
                ahead = q[choice]
            if choice is before:
                return self._numbers[choice], x
            sweeps = min(2 * sweeps, _MOST_SWEEPS)  # each sweep propagates values by one edge

    def _evaluate(self, choice: Choice, rewards: RowVector, threshold: float) -> Vector:
        chain, b = self._rows[choice], rewards[choice]
        self._linear.prepare(chain, self._exits[choice] + _LEAK)
        x, residual = np.zeros(len(b)), b
        for _ in range(1 + _REFINEMENTS):
            allowed = threshold / 2 + noise(abs(x), chain @ abs(x) + self._payment_sizes[choice])
            if (abs(residual) <= allowed).all():
                break
            reduction = max(allowed.min() / abs(residual).max() / len(b) ** 0.5, 64 * _EPS)
            if (change := self._linear.solve(residual, reduction)) is None:
                break
            x += change
            residual = b + chain @ x - x
        return x
