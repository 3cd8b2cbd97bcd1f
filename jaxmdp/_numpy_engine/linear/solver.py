"""Solve with damping I + I - P for one policy after another, by the method that suits the chain.

A chain that mixes fast fills in a factorisation, and a Krylov method solves it in a few
iterations. One that mixes slowly mostly has small cuts, and factorises cheaply. So BiCGStab gets as
much time as the factorisation would take, and once it has failed, factorisations go first.
A costly one serves as a preconditioner for the next policies, while that converges quickly.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxmdp import _memory
from jaxmdp._numpy_engine.bellman import Vector
from jaxmdp._numpy_engine.graphs.digraphs import entry_rows
from jaxmdp._numpy_engine.linear.bicgstab import bicgstab
from jaxmdp._numpy_engine.linear.sparse_lu import SparseLU
from jaxmdp._numpy_engine.membership import Membership, Numbers
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._views.factored import FactoredRows
from jaxmdp._views.host import Rows

_FEW_ITERATIONS = 40  # fewer are not worth trying
_REUSES = 8  # iterations with the factors of an earlier policy, which differs in few states
_MOST_ITERATIONS = 2000
_ITERATIONS_ON_FACTORS = 200  # of a post-decision model, before its chain is written out
_USEFUL = 0.9  # an x that leaves more of the residual is no better than none
_LONGEST_FACTORISATION = 16 * _MOST_ITERATIONS  # Ctrl-C has to wait for it
_MEMORY_SHARE = 0.5  # factors that might need more are left to BiCGStab
_ENTRY_BYTES = 24  # a number and its index, and room for SuperLU's arrays to grow


def without_diagonal(chain: Rows) -> tuple[Rows, Vector]:
    """The moves to other states, and their sum, which unlike 1 - p_ii keeps rare ones.

    An operator has to keep its diagonal.
    """
    if isinstance(chain, LinearOperator):
        moves = chain
    elif isinstance(chain, np.ndarray):
        moves = chain.copy()
        np.fill_diagonal(moves, 0)
    else:
        data = np.where(chain.indices == entry_rows(chain), 0, chain.data)
        moves = sp.csr_array((data, chain.indices, chain.indptr), chain.shape)
    return moves, moves @ np.ones(chain.shape[0])


class LinearSolver:
    """If the chain is made of closed `components`, a solution is only up to a constant in each."""

    def __init__(self, components: Segments | None = None, *, krylov_first: bool = False) -> None:
        self._components = components
        self._krylov_was_quick, self._krylov_has_failed = krylov_first, False
        self._earlier: Callable[[Vector], Vector] | None = None  # a costly factorisation

    def prepare(self, chain: Rows, leak: Vector | float, sojourns: Vector | None = None) -> None:
        """For leak x + sum_j p_j (x - x_j) = b. In components, the leak scales with `sojourns`."""
        self._lengths = np.ones(1)
        if sojourns is not None and self._components is not None:
            self._lengths = sojourns / self._components.mean(sojourns)
        self._matrix: Any = None  # make room
        self._plan: SparseLU | None = None
        self._direct: Callable[[Vector], Vector] | None = None
        self._factored: tuple[FactoredRows, Vector | float] | None = None
        if isinstance(chain, FactoredRows):
            self._factored = (chain, leak) if chain.can_be_factorised else None
            if chain.can_be_factorised and self._krylov_has_failed:
                chain = chain.written_out()
            elif chain.is_quicker_written_out:
                chain = aslinearoperator(chain.written_out())
        moves, outflow = without_diagonal(chain)
        diagonal = outflow + leak
        if isinstance(moves, LinearOperator):
            self._matrix = LinearOperator(
                moves.shape, lambda x: diagonal * x - moves @ x, dtype=float
            )
        elif isinstance(moves, np.ndarray):
            self._matrix = np.diag(diagonal) - moves
        else:
            places = np.arange(len(diagonal) + 1, dtype=moves.indptr.dtype)
            self._matrix = sp.csr_array((diagonal, places[:-1], places), moves.shape) - moves

    def solve(self, b: Vector, reduction: float) -> Vector | None:
        """An x whose residual is at most `reduction` of b; failing that the best one, or None."""
        if isinstance(self._matrix, LinearOperator):
            return self._by_products(b, reduction)
        if self._direct is not None:
            return self._by_factors(b)
        if (x := self._by_shortcut(b, reduction)) is not None:
            return x
        cost = self._factorisation_cost()
        affordable = cost <= _LONGEST_FACTORISATION
        if not affordable or (cost > _FEW_ITERATIONS and not self._krylov_has_failed):
            x, left = self._krylov(b, reduction, int(min(cost, _MOST_ITERATIONS)))
            if left <= reduction or not affordable:
                return x if left < _USEFUL else None
            self._krylov_has_failed = True
        self._earlier = None  # make room
        with suppress(RuntimeError, MemoryError):
            self._direct = self._factorised()
            self._earlier = self._direct if self._plan and cost > 4 * _REUSES else None
        return self._by_factors(b)

    def solve_each(
        self, b: Vector, reduction: Numbers | float, members: Membership
    ) -> Vector | None:
        """For members of any scales. One whose b is not finite gets zeros."""
        if not members.are_joined:
            return self.solve(b, float(reduction))
        sizes = members.max(abs(b))
        is_sound = (sizes > 0) & (sizes < np.inf)
        scale = members.spread(np.ldexp(0.5, np.frexp(sizes)[1]))
        b = np.where(members.spread(is_sound), b / scale, 0)
        x = self.solve(b, np.where(is_sound, reduction, 1).min())
        return None if x is None else scale * x

    def _by_products(self, b: Vector, reduction: float) -> Vector | None:
        """Once that has been slow, chains that fit are written out, so as to be factorised."""
        most = _MOST_ITERATIONS if self._factored is None else _ITERATIONS_ON_FACTORS
        x, left = self._krylov(b, reduction, most)
        if left <= reduction or self._factored is None:
            return x if left < _USEFUL else None
        self._krylov_has_failed = True
        self.prepare(*self._factored)
        return self.solve(b, reduction)

    def _by_factors(self, b: Vector) -> Vector | None:
        if self._direct is None:
            return None
        x = self._direct(b)
        return x if np.isfinite(x).all() else None

    def _by_shortcut(self, b: Vector, reduction: float) -> Vector | None:
        """A few iterations of what has served an earlier policy: its factors, or BiCGStab alone."""
        if (earlier := self._earlier) is not None:
            y, left = bicgstab(lambda y: self._matrix @ earlier(y), b, reduction, _REUSES)
            if left <= reduction:
                return earlier(y)
        if self._krylov_was_quick:
            x, left = self._krylov(b, reduction, _FEW_ITERATIONS)
            if left <= reduction:
                return x
        return None

    def _factorisation_cost(self) -> float:
        """In iterations of BiCGStab."""
        size = self._matrix.shape[0]
        if isinstance(self._matrix, np.ndarray):
            return size / 16
        plan = self._plan = self._plan or SparseLU(self._matrix)
        if _ENTRY_BYTES * plan.entries > _memory.available_bytes() * _MEMORY_SHARE:
            return np.inf
        return plan.work / (2 * self._matrix.nnz + 16 * size)

    def _factorised(self) -> Callable[[Vector], Vector]:
        if self._plan is not None:
            return self._plan.factorise()
        if (components := self._components) is None:
            factors, pivots, _ = lapack.dgetrf(self._matrix.T)
            return lambda b: lapack.dgetrs(factors, pivots, b, trans=1)[0]
        # x is 0 in each component's first state, whose column stands for the constant. Then a
        # leak far below the rounding of the other entries does no harm.
        matrix = self._matrix.copy()
        kept = np.ones(len(self._matrix))
        is_member = components.owners[:, None] == np.arange(components.count)
        matrix[:, components.first] = self._lengths[:, None] * is_member
        kept[components.first] = 0
        factors, pivots, _ = lapack.dgetrf(matrix)
        return lambda b: kept * lapack.dgetrs(factors, pivots, b)[0]

    def _krylov(self, b: Vector, reduction: float, max_iterations: int) -> tuple[Vector, float]:
        matrix, components, products = self._matrix, self._components, 0

        def apply(x: Vector) -> Vector:
            nonlocal products
            products += 1
            # The mean takes the place of the eigenvalue that only the leak keeps from zero.
            if components is None:
                return matrix @ x
            return matrix @ x + self._lengths * components.mean(x)

        x, left = bicgstab(apply, b, reduction, max_iterations)
        self._krylov_was_quick = left <= reduction and products <= 2 * _FEW_ITERATIONS
        return x, left
