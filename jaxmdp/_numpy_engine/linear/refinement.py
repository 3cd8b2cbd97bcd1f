"""Solve a chain that is too large to eliminate, and bound the error of the solution."""

import numpy as np
import scipy.sparse as sp

from jaxmdp._numpy_engine.bellman import Vector
from jaxmdp._numpy_engine.linear.elimination import Unsolvable
from jaxmdp._numpy_engine.linear.solver import LinearSolver
from jaxmdp._views.host import Rows

_EPS = float(np.finfo(float).eps)
_ACCEPTED_ERROR = 1e-6
_REDUCTION = 1e-7  # of the residual in one round
_ROUNDS = 8


class Refinement:
    """The same systems as `Elimination`.

    A residual adds to the error at every step until the exit, so the expected times to the exit
    turn it into a bound. In a nearly decomposable chain, those times cannot be verified.
    """

    def __init__(self, moves: Rows, exits: Vector) -> None:
        ones = np.ones(len(exits))
        self._moves = moves
        self._diagonal = exits + moves @ ones
        self._transposed = moves.T.tocsr() if isinstance(moves, sp.csr_array) else moves.T
        self._right, self._left = LinearSolver(), LinearSolver()
        self._right.prepare(moves, exits)
        self._left.prepare(self._transposed, self._diagonal - self._transposed @ ones)
        self.trapped = np.zeros(len(exits), bool)
        times, residual = self._refined(self._right, moves, ones, 0.25)
        if not residual.max() <= 0.5:
            raise Unsolvable
        self._times = 2 * times  # at least the true ones

    def solve(self, b: Vector) -> Vector:
        x, residual = self._refined(self._right, self._moves, b, 0)
        if not residual.max() * self._times.max() <= _ACCEPTED_ERROR * abs(x).max():
            raise Unsolvable
        return x

    def solve_left(self, b: Vector) -> Vector:
        x, residual = self._refined(self._left, self._transposed, b, 0)
        if not (residual * self._times).sum() <= _ACCEPTED_ERROR * abs(x).sum():
            raise Unsolvable
        return x

    def _refined(
        self, linear: LinearSolver, moves: Rows, b: Vector, enough: float
    ) -> tuple[Vector, Vector]:
        """x, and the size of its residual plus that residual's own rounding."""
        x, residual = np.zeros(len(b)), b
        for _ in range(_ROUNDS):
            size = abs(residual).max()
            if size <= max(enough, 8 * _EPS * abs(x).max()):
                break
            if (change := linear.solve(residual, _REDUCTION)) is None:
                break
            x += change
            residual = b + moves @ x - self._diagonal * x
            if abs(residual).max() > size:
                break
        return x, abs(residual) + 4 * _EPS * self._diagonal * abs(x)
