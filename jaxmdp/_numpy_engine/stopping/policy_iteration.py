"""Policy iteration for a problem in which a policy either stops or loses without end."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from jaxmdp._numpy_engine.graphs.routes import towards_improvement
from jaxmdp._numpy_engine.linear.solver import LinearSolver
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._numpy_engine.stopping.quotient import Choice, Quotient, RowVector, Vector

_EPS = float(np.finfo(float).eps)
_LEAK = 8 * _EPS  # of each step, so that a policy that almost never stops still has a value
_REFINEMENTS = 3
_MOST_SWEEPS = 1024
_FIRST_SWEEPS = 16


@dataclasses.dataclass
class Steps:
    """The count that the parts of a solve share."""

    most: int
    taken: int = 0

    @property
    def left(self) -> int:
        return max(0, self.most - self.taken)


class Stopping:
    """The `is_open` nodes take one of their rows. The run ends on entering any other node.

    `part` has those rows. Vectors and choices here are for the open `nodes`, and number those rows.
    """

    def __init__(self, quotient: Quotient, is_open: Bool[np.ndarray, " n"], steps: Steps) -> None:
        self.quotient, self.is_open, self.steps = quotient, is_open, steps
        self.nodes, self.numbers = np.flatnonzero(is_open), np.flatnonzero(is_open[quotient.owners])
        self.part = quotient.of_rows(self.numbers)
        self.options = Segments.of(self.part.owners)
        self._rows, self._exits = self.part.rows[:, self.nodes], self.part.rows @ (1.0 - is_open)
        self._linear, self._prepared = LinearSolver(), np.zeros(0, int)

    def noise(self, x: Vector) -> RowVector:
        """A bound on the rounding of each row's advantage, apart from its reward."""
        return 16 * _EPS * (self.options.spread(abs(x)) + self._rows @ abs(x))

    def optimise(
        self,
        choice: Choice,
        rewards: RowVector,
        threshold: RowVector,
        base: Vector,
        *,
        fraction: float = 0.0,
        limit: Vector | float = np.inf,
    ) -> tuple[Choice, Vector]:
        """Improve a choice, and give its values, which are corrections to `base`.

        It ends when no row's advantage exceeds `threshold` plus a `fraction` of the value plus
        rounding, or when a value exceeds its `limit`.
        """
        options, sweeps, seen = self.options, _FIRST_SWEEPS, set()
        x = self._evaluate(choice, rewards, threshold)
        # A poor linear solve may make the choices cycle.
        while (key := hash(choice.tobytes())) not in seen and not (x > limit).any():
            seen.add(key)
            least_gain = threshold + self.noise(x) + fraction * options.spread(abs(x))
            before, ahead, is_slow = choice, x, False
            for _ in range(min(sweeps, self.steps.left)):
                self.steps.taken += 1
                q = rewards + self._rows @ ahead
                net = q - least_gain
                top = options.max(net)
                if not (is_slow := (better := top > q[choice]).any()):
                    break
                advantages = top - q[choice]
                choice = np.where(better, options.argmax(net, top), choice)
                ahead = q[choice]
            if choice is before:
                break
            x = self._evaluate(choice, rewards, threshold)
            if is_slow and self.steps.left:
                self.steps.taken += 1
                losses = options.spread(options.max(q)) - q
                nodes, rows = towards_improvement(options, self._rows, losses, advantages, base + x)
                routed = choice.copy()
                routed[nodes] = rows
                # The better of two policies in each node is at least as good as both.
                wins = self._evaluate(routed, rewards, threshold) > x + least_gain[routed]
                if (wins & (routed != choice)).any():
                    choice = np.where(wins, routed, choice)
                    x = self._evaluate(choice, rewards, threshold)
            sweeps = min(2 * sweeps, _MOST_SWEEPS)  # each sweep propagates values by one edge
        return choice, x

    def _evaluate(self, choice: Choice, rewards: RowVector, threshold: RowVector) -> Vector:
        chain, b = self._rows[choice], rewards[choice]
        if not np.array_equal(choice, self._prepared):
            self._linear.prepare(chain, self._exits[choice] + _LEAK)
            self._prepared = choice
        x, residual = np.zeros(len(b)), b
        for _ in range(1 + _REFINEMENTS):
            allowed = threshold[choice] / 2 + 16 * _EPS * (abs(x) + chain @ abs(x))
            if (abs(residual) <= allowed).all():
                break
            reduction = max(allowed.min() / abs(residual).max() / len(b) ** 0.5, 64 * _EPS)
            if (change := self._linear.solve(residual, reduction)) is None:
                break
            x += change
            residual = b + chain @ x - x
        return x
