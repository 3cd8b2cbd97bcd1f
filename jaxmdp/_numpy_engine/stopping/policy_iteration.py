"""Policy iteration for a problem in which a policy either stops or loses without end."""

import dataclasses
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool

from jaxmdp._numpy_engine.graphs.routes import towards_improvement
from jaxmdp._numpy_engine.linear.elimination import Elimination, Unsolvable
from jaxmdp._numpy_engine.linear.solver import LinearSolver
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._numpy_engine.stopping.quotient import Choice, Quotient, RowVector, Vector

_EPS = float(np.finfo(float).eps)
_LEAK = 8 * _EPS  # of each step, so that a policy that almost never stops still has a value
_REFINEMENTS = 3
_ELIMINATED_NODES = 10_000
_MOST_SWEEPS = 1024
_FIRST_SWEEPS = 16
_FAR = 64  # sweeps that an improvement may still need to get through all nodes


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
        self._linear, self._prepared = LinearSolver(), (b"", 0.0, False)
        self._elimination: Elimination | None = None
        self.is_careful = False  # then elimination keeps the digits of a run that is very long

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
        leak: float = 0.0,
        limit: Vector | float = np.inf,
    ) -> tuple[Choice, Vector]:
        """Improve a choice, and give its values, which are corrections to `base`.

        Each step costs the fraction `leak` of the value. It ends when no row's advantage exceeds
        `threshold` plus half of that plus rounding, or when a value exceeds its `limit`.
        """
        options, sweeps, seen = self.options, _FIRST_SWEEPS, set()
        evaluate = partial(self.evaluate, rewards=rewards, threshold=threshold, leak=leak)
        x = evaluate(choice)
        # A poor linear solve may make the choices cycle.
        while (key := hash(choice.tobytes())) not in seen and not (x > limit).any():
            seen.add(key)
            least_gain = threshold + self.noise(x) + leak / 2 * options.spread(abs(x))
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
                ahead = q[choice] - leak * q[choice]
            if choice is before:
                break
            x = evaluate(choice)
            has_far_to_go = is_slow and _FAR * np.count_nonzero(better) < len(x)
            if has_far_to_go and sweeps in (_FIRST_SWEEPS, _MOST_SWEEPS) and self.steps.left:
                self.steps.taken += 1
                losses = options.spread(options.max(q)) - q
                nodes, rows = towards_improvement(options, self._rows, losses, advantages, base + x)
                routed = choice.copy()
                routed[nodes] = rows
                # The better of two policies in each node is at least as good as both.
                wins = evaluate(routed) > x + least_gain[routed]
                if (wins & (routed != choice)).any():
                    choice = np.where(wins, routed, choice)
                    x = evaluate(choice)
            sweeps = min(2 * sweeps, _MOST_SWEEPS)  # each sweep propagates values by one edge
        return choice, x

    def evaluate(
        self, choice: Choice, rewards: RowVector, threshold: RowVector, leak: float
    ) -> Vector:
        chain, b = self._rows[choice], rewards[choice]
        if (key := (choice.tobytes(), leak, self.is_careful)) != self._prepared:
            self._elimination = None
            if self.is_careful and len(b) <= _ELIMINATED_NODES:
                with suppress(Unsolvable):
                    self._elimination = Elimination(sp.csr_array(chain), self._exits[choice] + leak)
            self._linear.prepare(chain, self._exits[choice] + leak + _LEAK)
            self._prepared = key
        if self._elimination is not None and not self._elimination.trapped.any():
            return self._elimination.solve(b)
        x, residual = np.zeros(len(b)), b
        for _ in range(1 + _REFINEMENTS):
            allowed = threshold[choice] / 2 + 16 * _EPS * (abs(x) + chain @ abs(x))
            if (abs(residual) <= allowed).all():
                break
            reduction = max(allowed.min() / abs(residual).max() / len(b) ** 0.5, 64 * _EPS)
            if (change := self._linear.solve(residual, reduction)) is None:
                break
            x += change
            residual = b + chain @ x - x - leak * x
        return x
