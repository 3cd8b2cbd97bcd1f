"""The long-run behaviour of a Markov chain with any number of closed classes and any periods.

Give each closed class a root, and call a state settled if only one class can be reached from
it. With R the matrix that sends each settled state to its root, M = I - P + R is regular, and
the gain, the bias and the limiting distribution all follow from solves with M.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxmdp._arrays import matvec, take
from jaxmdp._solving import lu
from jaxmdp._solving.chain import Chain
from jaxmdp._solving.krylov import Vector, bicgstab, scattered

# By the size of the floating type:
_KRYLOV_REDUCTION = {8: 1e-5, 4: 1e-2}  # in one pass of refinement
_ACCEPTED_ERROR = {8: 1e-6, 4: 1e-3}  # beyond which a solve has failed

_PASSES = 12
_KRYLOV_ITERATIONS = 200_000


def _fixed_point(spread: Callable[[Array], Array], x: Int[Array, " S"]) -> Int[Array, " S"]:
    """Spread labels until they stay. They only grow, so this takes at most S rounds."""

    def one_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        new = spread(carry[0])
        return new, (new != carry[0]).any()

    return lax.while_loop(lambda carry: carry[1], one_round, (x, x.min() < x.max()))[0]


def _refined(
    apply: Callable[[Vector], Vector], roughly: Callable[[Vector], tuple[Vector, Array]], b: Vector
) -> Vector:
    """Iterative refinement, whose last correction estimates the error. NaN if that is large."""
    eps = jnp.finfo(b.dtype).eps

    def one_pass(carry: tuple) -> tuple:
        x, last, _, count, _ = carry
        correction, sound = roughly(b - apply(x))
        x += correction
        size = jnp.where(sound, jnp.abs(correction).max() / jnp.abs(x).max(), jnp.inf)
        # The next correction would be about size * (size / last).
        finished = sound & (count > 0) & ((size * size <= 64 * eps * last) | (size > 0.5 * last))
        error = jnp.minimum(size, size * size / jnp.minimum(last, 1))
        return (
            x,
            jnp.minimum(size, 1),
            error,
            count + 1,
            ~finished & (count < _PASSES) & jnp.isfinite(x).all(),
        )

    one, needed = jnp.ones((), b.dtype), (b != 0).any()
    first = (jnp.zeros_like(b), one, 0 * one, jnp.int32(0), needed)
    x, _, error, _, _ = lax.while_loop(lambda carry: carry[-1], one_pass, first)
    return jnp.where(error <= _ACCEPTED_ERROR[b.dtype.itemsize], x, jnp.nan)


class LongRun:
    """Every result is differentiable to any order, with the classes held fixed."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain

        def spread_and_jump(highest: Array) -> Array:
            highest = chain.highest_next(highest)
            return take(highest, highest)

        states = jnp.arange(chain.num_states, dtype=jnp.int32)
        self._root = _fixed_point(spread_and_jump, states)  # the highest state within reach
        self._settled = self._root == -_fixed_point(chain.highest_next, -self._root)
        self._is_root = self._settled & (self._root == states)
        self._direct = chain.is_small or chain.is_stored_whole
        if self._direct:
            self._generator = chain.generator()
            to_root = self._settled[:, None] & (self._root[:, None] == states)
            self._factors = lu.factorise(to_root - self._generator)

    def _lift(self, x: Vector) -> Vector:
        """R x."""
        return jnp.where(self._settled, take(x, self._root), 0)

    def _collect(self, x: Vector) -> Vector:
        """x R."""
        return jnp.zeros_like(x).at[self._root].add(jnp.where(self._settled, x, 0))

    def _right(self, x: Vector) -> Vector:
        """M x."""
        if self._direct:
            return self._lift(x) - (self._generator * (x[None] - x[:, None])).sum(1)
        # As a derivative, because JAX can transpose those whatever loops the table uses.
        return self._lift(x) - jax.jvp(self._chain.drift, (jnp.zeros(x.shape, x.dtype),), (x,))[1]

    def _left(self) -> Callable[[Vector], Vector]:
        """x -> x M."""
        if self._direct:
            return lambda x: self._collect(x) - matvec(self._generator.T, x)
        flow = self._chain.transposed(self._chain.drift)
        return lambda x: self._collect(x) - flow(x)

    def _left_accurately(self, x: Vector) -> Vector:
        """x M from flows that cancel exactly, so that a rare one is not lost beside the others."""
        flows = lax.optimization_barrier(x[:, None] * self._generator)
        flows = jnp.where(jnp.eye(len(x), dtype=bool), 0, flows)
        # Whole multiples of `unit` add up without rounding, and what is left over is tiny.
        info, ones = jnp.finfo(x.dtype), jnp.ones_like(x)
        room = jnp.maximum(2 * len(x) * info.eps * jnp.abs(flows).max(), info.tiny)
        unit = jnp.ldexp(ones[0], jnp.frexp(room)[1])
        whole = jnp.round(flows / unit) * unit
        inflow = [matvec(part.T, ones) - matvec(part, ones) for part in (whole, flows - whole)]
        return self._collect(x) - (inflow[0] + inflow[1])

    def _solver(self, left: bool) -> Callable[[object, Vector], Vector]:
        def solve(_: object, b: Vector) -> Vector:
            apply: Callable[[Vector], Vector] = self._right
            if left:
                apply = self._left_accurately if self._direct else self._left()

            def roughly(residual: Vector) -> tuple[Vector, Array]:
                if self._direct:
                    return lu.solve(self._factors, residual, transposed=left), jnp.array(True)
                limit = min(4 * len(b) + 100, _KRYLOV_ITERATIONS)
                reduction = _KRYLOV_REDUCTION[b.dtype.itemsize]
                x, reached = bicgstab(apply, residual, reduction, limit)
                return jnp.where(reached < 1, x, jnp.nan), reached <= reduction

            return _refined(apply, roughly, b)

        return solve

    def solve(self, b: Vector) -> Vector:
        """The x with M x = b."""
        return lax.custom_linear_solve(self._right, b, self._solver(False), self._solver(True))

    def _solve_left(self, b: Vector) -> Vector:
        return lax.custom_linear_solve(self._left(), b, self._solver(True), self._solver(False))

    def average(self, x: Vector) -> Vector:
        """P* x: the long-run average of `x` from each state."""
        in_class = self._lift(self.solve(x))
        several = self._is_root.sum() > 1
        elsewhere = self.solve(jnp.where(several, in_class, 0))
        only = jnp.where(self._is_root, in_class, 0).sum()
        return jnp.where(self._settled, in_class, jnp.where(several, elsewhere, only))

    def bias(self, x: Vector, average: Vector) -> Vector:
        """The solution of h = x - average + P h whose own long-run average is zero."""
        h = self.solve(x - average)
        return h - self.average(h)

    def limit(self, initial: Vector, wanted: Bool[Array, ""]) -> Vector:
        """initial P*: the long-run share of each state. Zeros, at no cost, unless `wanted`."""
        several = wanted & (self._is_root.sum() > 1)  # with one class there is nothing to share out
        masses = self._collect(self._solve_left(jnp.where(several, initial, 0)))
        shares = self._solve_left(jnp.where(several, masses, wanted & self._is_root))
        if self._direct:
            # Where parts of the chain all but separate, a wrong split between them leaves no
            # residual. A solve from the right does notice, so the two must agree on a probe.
            probe = jnp.where(wanted, scattered(len(initial), initial.dtype), 0)
            error = (shares * probe).sum() - (initial * self.average(probe)).sum()
            shares += jnp.where(jnp.abs(error) <= _ACCEPTED_ERROR[probe.dtype.itemsize], 0, jnp.nan)
        return lax.stop_gradient(jnp.maximum(shares, 0)) + (shares - lax.stop_gradient(shares))
