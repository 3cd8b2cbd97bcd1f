"""The matrix M = I - P + R of a Markov chain, and accurate solves with it from either side.

R sends each settled state to a distribution on its closed class, which makes M regular. A solve is
differentiable to any order, with the classes held fixed, and gives NaN where it fails.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxmdp._jax.arrays import Vector, matvec
from jaxmdp._jax_engine.chains.chain import Chain, transposed
from jaxmdp._jax_engine.chains.closed_classes import ClosedClasses
from jaxmdp._jax_engine.linear import lu
from jaxmdp._jax_engine.linear.bicgstab import iteration_limit
from jaxmdp._jax_engine.linear.poisson import solve_poisson
from jaxmdp._jax_engine.precision import precision

_PASSES = 12  # of iterative refinement, at most

Flag = Bool[Array, ""]
Product = Callable[[Vector], Vector]


class System(ABC):
    _exact_passes: ClassVar[bool]  # each pass of refinement gains about as much as the one before

    @abstractmethod
    def lift(self, x: Vector) -> Vector:
        """R x."""

    @abstractmethod
    def collect(self, x: Vector) -> Vector:
        """x R."""

    @abstractmethod
    def _product(self, left: bool) -> Product:
        """x -> M x, or x -> x M."""

    def _accurate_product(self, left: bool) -> Product:
        return self._product(left)

    @abstractmethod
    def _approximate(self, left: bool, b: Vector, cautious: Flag) -> tuple[Vector, Flag]:
        """A rough solution, and whether it has reached the intended accuracy.

        `cautious` says that the last one did not.
        """

    def _refined(self, left: bool, _: object, b: Vector) -> Vector:
        """Iterative refinement, whose last correction estimates the error."""
        apply = self._accurate_product(left)
        eps, accepted = jnp.finfo(b.dtype).eps, precision(b.dtype).accepted_error

        def one_pass(carry: tuple) -> tuple:
            x, last, error, count, _ = carry
            missed = error == jnp.inf
            correction, sound = self._approximate(left, b - apply(x), missed)
            x += correction
            size = jnp.where(sound, jnp.abs(correction).max() / jnp.abs(x).max(), jnp.inf)
            # The next correction would be about size * (size / last).
            stagnated = (size * size <= 64 * eps * last) | (size > 0.5 * last)
            if self._exact_passes:
                error, finished = jnp.minimum(size, size * size / last), sound & (count > 0)
            else:  # a slow part of the error shows only once the rest has gone
                error, finished = size, (size <= accepted) & (count > 1)
            go_on = ~(finished & stagnated) & (count < _PASSES) & jnp.isfinite(x).all()
            go_on &= (size != 0) & (sound | ~missed)
            return x, jnp.minimum(size, 1), error, count + 1, go_on

        one, needed = jnp.ones((), b.dtype), (b != 0).any()
        first = (jnp.zeros_like(b), one, 0 * one, jnp.int32(0), needed)
        x, _, error, _, _ = lax.while_loop(lambda carry: carry[-1], one_pass, first)
        return jnp.where(error <= accepted, x, jnp.nan)

    def solve(self, b: Vector, *, left: bool = False) -> Vector:
        """The x with M x = b, or with x M = b."""
        solvers = (partial(self._refined, side) for side in (left, not left))
        return lax.custom_linear_solve(self._product(left), b, *solvers)


class Factorised(System):
    """R sends each state to its root."""

    _exact_passes = True

    def __init__(self, chain: Chain, classes: ClosedClasses) -> None:
        self._classes, self._generator = classes, chain.generator()
        to_root = classes.root[:, None] == jnp.arange(chain.num_states, dtype=jnp.int32)[None]
        self._factors = lu.factorise(
            (classes.settled[:, None] & to_root).astype(chain.dtype) - self._generator
        )

    def lift(self, x: Vector) -> Vector:
        return self._classes.from_roots(x)

    def collect(self, x: Vector) -> Vector:
        return self._classes.to_roots(x)

    def _product(self, left: bool) -> Product:
        if left:
            return lambda x: self.collect(x) - matvec(self._generator.T, x)
        return lambda x: self.lift(x) - (self._generator * (x[None] - x[:, None])).sum(1)

    def _accurate_product(self, left: bool) -> Product:
        return self._left_accurately if left else self._product(left)

    def _left_accurately(self, x: Vector) -> Vector:
        """x M from flows that cancel exactly, so that small flows are not lost."""
        flows = lax.optimization_barrier(x[:, None] * self._generator)
        flows = jnp.where(jnp.eye(len(x), dtype=bool), 0, flows)
        # Whole multiples of `unit` add up without rounding, and what is left over is tiny.
        info, ones = jnp.finfo(x.dtype), jnp.ones_like(x)
        room = jnp.maximum(2 * len(x) * info.eps * jnp.abs(flows).max(), info.tiny)
        unit = jnp.ldexp(ones[0], jnp.frexp(room)[1])
        whole = jnp.round(flows / unit) * unit
        inflow = [matvec(part.T, ones) - matvec(part, ones) for part in (whole, flows - whole)]
        return self.collect(x) - (inflow[0] + inflow[1])

    def _approximate(self, left: bool, b: Vector, cautious: Flag) -> tuple[Vector, Flag]:
        return lu.solve(self._factors, b, transposed=left), jnp.array(True)


class Iterative(System):
    """R sends each state evenly to many of its class. With the root alone, M would have a norm
    of sqrt(S), and in float32 the Krylov method would lose all accuracy."""

    _exact_passes = False

    def __init__(self, chain: Chain, classes: ClosedClasses) -> None:
        self._chain, self._classes = chain, classes
        recurrent, complete = classes.recurrent(chain)
        self.closed = jnp.where(complete, recurrent, classes.settled)  # holds all of the classes
        sizes = classes.from_roots(classes.to_roots(recurrent.astype(jnp.int32)))
        self._weights = jnp.where(recurrent, 1 / sizes.astype(chain.dtype), 0)
        self._largest = classes.settled & (classes.root == classes.root[sizes.argmax()])
        self._within: Bool[Array, " S"] | None = None

    def without_transients(self) -> "Iterative":
        """The system of the `closed` states alone, with the identity for the others."""
        system = copy.copy(self)
        system._within = self.closed
        return system

    def _sums(self, x: Vector) -> Vector:
        """Over the states that are settled in one class. A scatter adds less accurately."""
        scattered = self._classes.from_roots(self._classes.to_roots(x))
        return jnp.where(self._largest, jnp.where(self._largest, x, 0).sum(), scattered)

    def lift(self, x: Vector) -> Vector:
        return self._sums(self._weights * x)

    def collect(self, x: Vector) -> Vector:
        return self._weights * self._sums(x)

    def _with_drift(self, left: bool, drift: Product) -> Product:
        def product(x: Vector) -> Vector:
            return (self.collect if left else self.lift)(x) - drift(x)

        if (within := self._within) is None:
            return product
        return lambda x: jnp.where(within, product(jnp.where(within, x, 0)), x)

    def _product(self, left: bool) -> Product:
        chain = self._chain
        if left:
            return self._with_drift(left, transposed(chain.drift, chain.num_states, chain.dtype))
        # As a derivative, because JAX can transpose those whatever loops the table uses.
        return self._with_drift(
            left, lambda x: jax.jvp(chain.drift, (jnp.zeros(x.shape, x.dtype),), (x,))[1]
        )

    def _approximate(self, left: bool, b: Vector, cautious: Flag) -> tuple[Vector, Flag]:
        step = self._chain.left_product() if left else self._chain.apply
        apply = self._with_drift(left, lambda x: step(x) - x)
        reduction, limit = precision(b.dtype).krylov_reduction, iteration_limit(len(b))
        x, reached = solve_poisson(
            lambda x: x - apply(x), jnp.zeros_like, b, reduction, limit, cautious=cautious
        )
        return jnp.where(reached < 1, x, 0), reached <= reduction
