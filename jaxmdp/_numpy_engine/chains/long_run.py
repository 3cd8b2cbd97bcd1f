"""The gain, the bias and the long-run frequencies of one Markov chain.

One state of each closed class is its root. From every other state the chain reaches a root for
sure, so all three follow from solves with the chain that ends at the roots.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxmdp._numpy_engine.bellman import Vector
from jaxmdp._numpy_engine.graphs import by_products
from jaxmdp._numpy_engine.graphs.digraphs import closed_classes
from jaxmdp._numpy_engine.linear.elimination import Elimination, Unsolvable
from jaxmdp._numpy_engine.linear.refinement import Refinement
from jaxmdp._numpy_engine.linear.solver import without_diagonal
from jaxmdp._numpy_engine.linear.sparse_lu import SparseLU
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._views.host import Rows

T = TypeVar("T")
Method = type[Elimination] | type[Refinement]

_CHEAP_WORK = 2**27  # multiplications, up to which elimination goes first
_CHEAP_DENSE_STATES = 2048
_EPS = float(np.finfo(float).eps)
_BIAS_ERROR = 1e-4  # the most that is accepted, of the size of the bias and the rewards
_ROOT_CHOICES = 4
_RAREST_ROOT = (
    1e-3  # of the largest frequency: the bias's error grows with the time to reach a root
)
_FIRST_STEPS = 16  # of the chain, to guess its most frequent states


class LongRun(NamedTuple):
    gain: Vector
    bias: Vector  # NaN where rounding decides it
    frequencies: Vector


def long_run(
    chain: Rows,
    rewards: Vector,
    initial: Vector,
    sojourns: Vector | None = None,
    *,
    quick: bool = False,
) -> LongRun | None:
    """Per unit of time, if a step lasts `sojourns`. None if no method is accurate.

    If `quick`, a large chain's rarest frequencies may have few digits.
    """
    sojourns = np.ones(len(rewards)) if sojourns is None else sojourns
    return on_rooted_chain(chain, lambda rooted: rooted.long_run(rewards, initial, sojourns), quick)


def on_rooted_chain(
    chain: Rows, compute: Callable[["RootedChain"], T], quick: bool = False
) -> T | None:
    """`compute`, with roots that are visited often, by the first method that is accurate."""
    moves = without_diagonal(chain)[0]
    guess = np.ones(chain.shape[0])
    for _ in range(_FIRST_STEPS):
        guess += chain.T @ guess
    if isinstance(chain, LinearOperator):
        recurrent, classes = by_products.closed_classes(chain)
    else:
        recurrent, classes = closed_classes(sparse_rows(chain))
    roots = recurrent[classes.argmax(guess[recurrent])]
    for method in _methods(moves, quick):
        with suppress(Unsolvable):
            for _ in range(_ROOT_CHOICES):
                rooted = RootedChain(moves, roots, recurrent, classes, method)
                if (better := rooted.better_roots(guess)) is None:
                    if rooted.is_trapped:
                        raise Unsolvable
                    return compute(rooted)
                roots = better
    return None


class UntilExit:
    """The matrix N that counts the visits before a chain leaves the states `inside`.

    It may also end with the probability `ending` at each step. Its products share their factors.
    """

    def __init__(self, chain: Rows, inside: Bool[np.ndarray, " S"], ending: float = 0.0) -> None:
        moves = without_diagonal(chain)[0]
        self._inside = inside
        self._states = states = np.flatnonzero(inside)
        within = moves if inside.all() else _among(moves, states)
        exits = (moves @ (1.0 - inside))[states] + ending
        methods = _methods(within) if len(states) else ()
        self._solvers: list[Callable[[], Any]] = [
            cache(partial(method, within, exits)) for method in methods
        ]

    def times(self, b: Vector, *, left: bool) -> Vector:
        """N b or b N, and b itself outside. It is NaN if no method is accurate."""
        x = b.astype(float)
        for prepared in self._solvers:
            with suppress(Unsolvable):
                if not (solver := prepared()).trapped.any():
                    solve = solver.solve_left if left else solver.solve
                    x[self._states] = solve(x[self._states])
                    return x
        return np.where(self._inside, np.nan, x)


def until_exit(chain: Rows, inside: Bool[np.ndarray, " S"], b: Vector, *, left: bool) -> Vector:
    return UntilExit(chain, inside).times(b, left=left)


def _methods(moves: Rows, quick: bool = False) -> tuple[Method, ...]:
    """Elimination where it is cheap, and also where nothing else is accurate."""
    size = moves.shape[0]
    if isinstance(moves, LinearOperator):
        return (Refinement,)
    if isinstance(moves, np.ndarray):
        is_cheap = size <= _CHEAP_DENSE_STATES
    else:
        pattern = sp.eye_array(size, format="csr") + moves
        is_cheap = SparseLU(pattern).work <= _CHEAP_WORK / (64 if quick else 1) + 64 * pattern.nnz
    return (Elimination, Refinement) if is_cheap else (Refinement, Elimination)


def _among(moves: Rows, states: Int[np.ndarray, " k"]) -> Rows:
    """The moves from these states to these states."""
    if not isinstance(moves, LinearOperator):
        return moves[states][:, states]
    selection = aslinearoperator(sp.eye_array(moves.shape[0], format="csr")[states])
    return selection @ moves @ selection.T


class RootedChain:
    def __init__(
        self,
        moves: Rows,
        roots: Int[np.ndarray, " k"],
        recurrent: Int[np.ndarray, " m"],
        classes: Segments,
        method: Method,
    ) -> None:
        self._moves, self._roots, self._recurrent, self._classes = moves, roots, recurrent, classes
        is_root = np.zeros(moves.shape[0])
        is_root[roots] = 1
        self._others = others = np.flatnonzero(is_root == 0)
        self._solver = method(_among(moves, others), (moves @ is_root)[others])
        # The visits to each state between two visits to its root.
        self._visits = (self._expected_visits(moves.T @ is_root) + is_root)[recurrent]
        self.is_trapped = self._solver.trapped.any()

    def _expected_visits(self, start: Vector) -> Vector:
        return np.maximum(self._off_roots(self._solver.solve_left, start), 0)

    def _off_roots(self, solve: Callable[[Vector], Vector], b: Vector) -> Vector:
        x = np.zeros(len(b))
        x[self._others] = solve(b[self._others])
        return x

    def better_roots(self, guess: Vector) -> Int[np.ndarray, " k"] | None:
        scores = np.zeros(self._moves.shape[0])
        scores[self._recurrent] = np.fmin(self._visits, np.finfo(float).max)
        if len(trapped := self._others[self._solver.trapped]):  # then the visits mean nothing
            scores[:], scores[self._roots] = 0, 1
            scores[trapped] = 2 * guess[trapped] / _RAREST_ROOT
        if scores[self._recurrent].max() * _RAREST_ROOT > 1:
            return self._recurrent[self._classes.argmax(scores[self._recurrent])]
        return None

    def _limit(self, x: Vector, law: Vector) -> Vector:
        """The long-run average of `x` from each state."""
        means = self._classes.sum(law * x[self._recurrent])
        if len(means) == 1:
            return np.full(len(x), means[0])
        limit = np.zeros(len(x))
        limit[self._roots] = means
        limit = self._off_roots(self._solver.solve, self._moves @ limit)
        limit[self._recurrent] = self._classes.spread(means)
        return limit

    def _law(self, sojourns: Vector) -> Float[np.ndarray, " m"]:
        """The decisions in each recurrent state per unit of time, given its class."""
        cycles = self._classes.sum(self._visits * sojourns[self._recurrent])
        return self._visits / self._classes.spread(cycles)

    def _left_limit(self, x: Vector, law: Vector) -> Vector:
        """x P*."""
        masses = np.array([x.sum()])
        if self._classes.count > 1:
            masses = (x + self._moves.T @ self._off_roots(self._solver.solve_left, x))[self._roots]
        limit = np.zeros(len(x))
        limit[self._recurrent] = law * self._classes.spread(masses)
        return limit

    def occupancy(self, initial: Vector, sojourns: Vector) -> Vector:
        return np.maximum(self._left_limit(initial, self._law(sojourns)), 0)

    def fundamental(self, b: Vector, left: bool) -> Vector:
        """Z = P* + (I - P*) N (I - P*), where N counts the visits before a root is reached."""
        limit = partial(self._left_limit if left else self._limit, law=self._law(np.ones(len(b))))
        mean = limit(b)
        x = self._off_roots(self._solver.solve_left if left else self._solver.solve, b - mean)
        return mean + x - limit(x)

    def long_run(self, rewards: Vector, initial: Vector, sojourns: Vector) -> LongRun:
        classes, law = self._classes, self._law(sojourns)
        gain = self._limit(rewards, law)
        # The gain's rounding error adds up over the steps to a root, so shift the gain towards 0.
        main = self._recurrent[(law * sojourns[self._recurrent])[: classes.sizes[0]].argmax()]
        excess = rewards - rewards[main] * (sojourns / sojourns[main])
        mean = self._limit(excess, law)
        relative = self._off_roots(self._solver.solve, excess - mean * sojourns)
        bias = relative - self._limit(relative * sojourns, law)
        error = (
            _EPS
            * self._off_roots(self._solver.solve, self._limit(abs(excess), law) * sojourns).max()
        )
        if not error <= _BIAS_ERROR * (abs(bias).max() + abs(rewards).max()):
            bias[:] = np.nan
        return LongRun(gain, bias, self.occupancy(initial, sojourns))
