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
from jaxmdp._numpy_engine.membership import STRAGGLERS, Counts, Flags
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._numpy_engine.stopping.quotient import Choice, Quotient, RowVector, Vector

_EPS = float(np.finfo(float).eps)
_LEAK = 8 * _EPS  # of each step, so that a policy that almost never stops still has a value
_REFINEMENTS = 3
_ELIMINATED_NODES = 10_000  # up to here, the smallest fees are solved without subtraction
_MOST_SWEEPS = 1024
_FIRST_SWEEPS = 16
_FAR = 64  # sweeps that an improvement may still need to get through all nodes
_MIXER = np.int64(0x2545F4914F6CDD1D)  # any odd number with irregular bits


@dataclasses.dataclass
class Steps:
    """The count that the parts of a solve share. Joined members each have their own."""

    most: Counts | int
    taken: Counts | int = 0

    @property
    def left(self) -> Counts:
        return np.maximum(0, self.most - self.taken)

    def give_up(self, members: Flags) -> None:
        """These have no steps left. If they are joined to others, they will start again alone."""
        self.taken = np.where(members, self.most, self.taken)


class Stopping:
    """The `is_open` nodes take one of their rows. The run ends on entering any other node.

    `part` has those rows. Vectors and choices here are for the open `nodes`, and number those rows.
    """

    def __init__(self, quotient: Quotient, is_open: Bool[np.ndarray, " n"], steps: Steps) -> None:
        self.quotient = quotient
        self.is_open = is_open
        self.steps = steps
        is_kept = is_open[quotient.owners]
        self.nodes = np.flatnonzero(is_open)
        self.numbers = np.flatnonzero(is_kept)
        self._places = is_kept.cumsum() - 1
        self.part = quotient if is_kept.all() else quotient.of_rows(self.numbers)
        self.options = Segments.of(self.part.owners)
        self.members = quotient.members.of(self.nodes)
        self.row_members = quotient.members.of(self.part.owners)
        self._rows = self.part.rows[:, self.nodes]
        self._exits = self.part.rows @ (1.0 - is_open)
        self._linear = LinearSolver()
        self._prepared: tuple[bytes, bytes, bool] | None = None
        self._elimination: Elimination | None = None
        self.is_careful = False  # then elimination keeps the digits of a run that is very long

    def own(self, choice: Choice) -> Choice:
        """A choice of the whole quotient as one for the open nodes."""
        return self._places[choice[self.nodes]]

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
        leak: Vector | float = 0.0,
        limit: Vector | float = np.inf,
        wanted: Flags | bool = True,
    ) -> tuple[Choice, Vector]:
        """Improve the `wanted` members' choice, and give its values, as corrections to `base`.

        Each step costs the fraction `leak` of the value. It ends when no row's advantage exceeds
        `threshold` plus half of that plus rounding, or when a value exceeds its `limit`.
        """
        options = self.options
        members = self.members
        steps = self.steps
        sweeps = _FIRST_SWEEPS
        evaluate = partial(self.evaluate, rewards=rewards, threshold=threshold, leak=leak)
        x = evaluate(choice)
        is_live = wanted & members.any(np.ones(len(x), bool))  # a member may have no open node
        seen = []
        while (is_live := is_live & ~members.any(x > limit)).any():
            if members.are_joined and sweeps > 4 * _FIRST_SWEEPS and is_live.mean() < STRAGGLERS:
                steps.give_up(is_live)
            least_gain = threshold + self.noise(x) + options.spread(leak / 2 * abs(x))
            before = choice
            ahead = x
            is_slow = is_live & (steps.left > 0)
            for _ in range(sweeps if is_slow.any() else 0):
                steps.taken = steps.taken + is_slow
                q = rewards + self._rows @ ahead
                net = q - least_gain
                top = options.max(net)
                if not (better := (top > q[choice]) & members.spread(is_slow)).any():
                    is_slow = np.False_
                    break
                advantages = top - q[choice]
                choice = np.where(better, options.argmax(net, top), choice)
                if not (is_slow := members.any(better) & (steps.taken < steps.most)).any():
                    break
                ahead = q[choice] - leak * q[choice]
            if choice is before:
                break
            x = evaluate(choice)
            has_far_to_go = is_slow & (members.sum(_FAR * better - 1) < 0)
            if sweeps in (_FIRST_SWEEPS, _MOST_SWEEPS) and has_far_to_go.any():
                steps.taken = steps.taken + has_far_to_go
                losses = options.spread(options.max(q)) - q
                advantages = np.where(members.spread(has_far_to_go), advantages, 0)
                nodes, rows = towards_improvement(
                    options, self._rows, losses, advantages, base + x, members
                )
                routed = choice.copy()
                routed[nodes] = rows
                # The better of two policies in each node is at least as good as both.
                wins = evaluate(routed) > x + least_gain[routed]
                if (wins & (routed != choice)).any():
                    choice = np.where(wins, routed, choice)
                    x = evaluate(choice)
            # A poor linear solve may make the choices cycle.
            seen.append(self._fingerprint(before))
            is_live = is_live & np.not_equal(seen, self._fingerprint(choice)).all(0)
            sweeps = min(2 * sweeps, _MOST_SWEEPS)  # each sweep propagates values by one edge
        return choice, x

    def _fingerprint(self, choice: Choice) -> Counts:
        """Of each member's choice. The integers wrap round."""
        mixed = choice * _MIXER
        return self.members.sum(mixed * (mixed >> 32))

    def _prepare(self, choice: Choice, leak: Vector | float) -> None:
        key = choice.tobytes(), np.full(len(choice), leak).tobytes(), self.is_careful
        if key == self._prepared:
            return
        self._chain = self._rows[choice]
        exits = self._exits[choice] + leak
        self._prepared = key
        self._elimination = None
        if self.is_careful and len(choice) <= _ELIMINATED_NODES:
            with suppress(Unsolvable):
                self._elimination = Elimination(sp.csr_array(self._chain), exits)
        self._linear.prepare(self._chain, exits + _LEAK)

    def evaluate(
        self, choice: Choice, rewards: RowVector, threshold: RowVector, leak: Vector | float
    ) -> Vector:
        self._prepare(choice, leak)
        chain = self._chain
        b = rewards[choice]
        members = self.members
        if self._elimination is not None and not self._elimination.trapped.any():
            return self._elimination.solve(b)
        x = np.zeros(len(b))
        residual = b
        allowed = threshold[choice] / 2
        for _ in range(1 + _REFINEMENTS):
            if (is_solved := members.all(abs(residual) <= allowed)).all():
                break
            residual = np.where(members.spread(is_solved), 0, residual)
            reduction = members.min(allowed) / members.max(abs(residual)) / len(b) ** 0.5
            change = self._linear.solve_each(residual, np.maximum(reduction, 64 * _EPS), members)
            if change is None:
                break
            x += change
            residual = b + chain @ x - x - leak * x
            allowed = threshold[choice] / 2 + 16 * _EPS * (abs(x) + chain @ abs(x))
        return x
