"""The long-run behaviour of a Markov chain with any number of closed classes and any periods.

The gain, the bias and the limiting distribution all follow from solves with the M of `refinement`.
"""

from collections.abc import Callable
from functools import cached_property

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmdp._batched import Batched
from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.chains.closed_classes import ClosedClasses
from jaxmdp._jax_engine.linear.bicgstab import pseudo_random
from jaxmdp._jax_engine.linear.refinement import Factorised, Iterative
from jaxmdp._jax_engine.members import map_members
from jaxmdp._jax_engine.precision import precision
from jaxmdp._models.base import MDP
from jaxmdp._problem import Policy, Problem


class LongRun:
    """Every result is differentiable to any order, with the classes held fixed."""

    def __init__(self, chain: Chain) -> None:
        self._classes = ClosedClasses.of(chain)
        direct = Chain.can_factorise(chain.bellman) or chain.is_stored_whole
        self._system = (Factorised if direct else Iterative)(chain, self._classes)
        self._stays = chain.sojourns

    @cached_property
    def _mean_sojourns(self) -> Vector:
        assert self._stays is not None
        return self._step_average(self._stays)

    def _per_unit_time(self, x: Vector) -> Vector:
        return x if self._stays is None else x / self._mean_sojourns

    def _times_sojourns(self, x: Vector) -> Vector:
        """A rate `x` times the time to the next decision."""
        return x if self._stays is None else x * self._stays

    def solve(self, b: Vector) -> Vector:
        """The x with M x = b."""
        return self._system.solve(b)

    def in_class(self, solution: Vector) -> Vector:
        """From the x with M x = b: the long-run average of b, for each settled state."""
        return self._system.lift(solution)

    def _solve_twice(
        self, b: Vector, between: Callable[[Vector], Vector], *, left: bool = False
    ) -> Float[Array, "2 S"]:
        """The solutions for `b` and for `between(the first)`, in a loop that is compiled once."""

        def once(b: Vector, _: None) -> tuple[Vector, Vector]:
            x = self._system.solve(b, left=left)
            return between(x), x

        return lax.scan(once, b, length=2)[1]

    def _class_averages(self, first: Vector) -> Vector:
        """The right-hand side of a second solve, which averages the classes for unsettled
        states."""
        return jnp.where(self._classes.are_several, self._system.lift(first), 0)

    def _average_from(self, first: Vector, second: Vector) -> Vector:
        classes, in_class = self._classes, self._system.lift(first)
        only = jnp.where(classes.is_root, in_class, 0).sum()
        return jnp.where(classes.settled, in_class, jnp.where(classes.are_several, second, only))

    def _step_average(self, x: Vector) -> Vector:
        """P* x."""
        return self._average_from(*self._solve_twice(x, self._class_averages))

    def gain_and_bias(self, rewards: Vector) -> tuple[Vector, Vector]:
        """The long-run average g of the rewards per unit of time, and the solution of
        h = rewards - g + P h whose own average is zero.

        Two solves give g, one an h, and two its average. They share a loop, to be compiled once.
        """

        def once(carry: tuple[Vector, Vector], phase: Array) -> tuple[tuple, tuple]:
            b, last = carry
            x = self.solve(b)
            average = self._average_from(last, x)
            following = lax.select_n(
                phase,
                self._class_averages(x),
                rewards - self._times_sojourns(average),
                self._per_unit_time(self._times_sojourns(x)),
            )
            return (following, x), (x, average)

        first = self._per_unit_time(rewards), jnp.zeros_like(rewards)
        solutions, averages = lax.scan(once, first, jnp.arange(5, dtype=jnp.int32) % 3)[1]
        return averages[1], solutions[2] - averages[4]

    def limit(self, initial: Vector, wanted: Bool[Array, ""]) -> Vector:
        """initial P*: the visits to each state per unit of time. Zeros unless `wanted`."""
        several = wanted & self._classes.are_several  # one class gets all the mass

        def masses(x: Vector) -> Vector:
            roots = (wanted & self._classes.is_root).astype(x.dtype)
            return self._system.collect(jnp.where(several, x, roots))

        _, frequencies = self._solve_twice(jnp.where(several, initial, 0), masses, left=True)
        frequencies += jnp.where(wanted & ~self._agrees(initial, frequencies, wanted), jnp.nan, 0)
        frequencies = lax.stop_gradient(jnp.maximum(frequencies, 0)) + (
            frequencies - lax.stop_gradient(frequencies)
        )
        return self._per_unit_time(frequencies)

    def _agrees(
        self, initial: Vector, frequencies: Vector, wanted: Bool[Array, ""]
    ) -> Bool[Array, ""]:
        """In a nearly decomposable chain, a wrong split between the parts leaves no residual. A
        solve from the right does detect it, so the two must agree on the average of a random
        probe."""
        probe = jnp.where(wanted, pseudo_random(len(frequencies), frequencies.dtype), 0)
        system, accepted = self._system, precision(frequencies.dtype).accepted_error
        if isinstance(system, Factorised):
            error = (frequencies * probe).sum() - (initial * self._step_average(probe)).sum()
            return jnp.abs(error) <= accepted
        probe = jnp.where(system.closed, probe, 0)
        error = (
            frequencies * (probe - system.lift(system.without_transients().solve(probe)))
        ).sum()
        # The probe's averages over large parts differ by little: by about the norm of the
        # frequencies.
        allowed = accepted * jnp.linalg.norm(frequencies) + 8 * jnp.finfo(frequencies.dtype).eps

        return (jnp.abs(error) <= allowed) & (jnp.abs(frequencies.sum() - 1) <= accepted)


def _solve_poisson(problem: Problem[MDP], policy: Policy, b: Vector) -> tuple[Array, Vector]:
    long_run = LongRun(Chain.listed(problem, policy))
    x = long_run.solve(b)
    return long_run.in_class(x)[0], x - x[0]


def solve_poisson(
    problem: Problem[MDP], policy: Policy, b: Float[Array, "*batch S"]
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch S"]]:
    """The g and h with g + h = b + P h and h(0) = 0, for each member."""
    given = policy.marked(problem.model._pair_shape), Batched(b, 1)
    return map_members(Task(_solve_poisson, linear=True), problem, *given)
