"""The stationary law of a chain with one closed class by one linear solve, and a test of its error.

In a nearly decomposable chain, a wrong split between the parts leaves no residual. So the test
solves for pseudo-random probes too, which do show such parts, and any second class.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.packing import while_packed
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.costs import Costs
from jaxmdp._jax_engine.linear import lu
from jaxmdp._jax_engine.linear.bicgstab import iteration_limit, pseudo_random
from jaxmdp._jax_engine.linear.poisson import solve_poisson
from jaxmdp._jax_engine.precision import precision

Flag = Bool[Array, ""]
Scalar = Float[Array, ""]

_PROBES = 3  # after LU, where they cost little
_PASSES = 8  # of iterative refinement, after a Krylov method
_ROOM, _ROOM_BEFORE_ELIMINATION = 16, 256  # the accepted error over that allowed for the probe
_SAFETY = 0.01  # a later pass aims at this fraction of the error that is allowed


def frequencies_by_solve(chain: Chain, wanted: Flag) -> tuple[Vector, Flag]:
    """Also whether they have passed the test."""
    return _by_lu(chain) if Costs.of(chain.bellman).only_lu else _by_krylov(chain, wanted)


def _by_lu(chain: Chain) -> tuple[Vector, Flag]:
    """The probes stand for the rounding errors."""
    size, dtype = chain.num_states, chain.dtype
    first = jnp.arange(size)[:, None] == 0
    matrix = jnp.where(first, 1, -chain.generator().T)  # row 0 stands for the sum
    probes = pseudo_random(size * _PROBES, dtype).reshape(size, _PROBES)
    solved = lu.solve_once(matrix, jnp.hstack([first.astype(dtype), probes]))
    frequencies, responses = solved[:, 0], solved[:, 1:]
    error = jnp.finfo(dtype).eps * jnp.abs(frequencies).max() * jnp.abs(responses).sum()
    return _distribution(frequencies), error <= precision(dtype).direct_error


class _Refinement(NamedTuple):
    frequencies: Vector
    imbalance: Vector  # their change by one step
    averages: Vector  # of the probe in the long run, from each state
    is_level: Flag  # whether those are all but the same, as with one closed class
    error: Scalar  # over what is allowed
    passes: Int[Array, ""]
    go_on: Flag


def _by_krylov(chain: Chain, wanted: Flag) -> tuple[Vector, Flag]:
    """The long-run average of the probe must be the same from all states, and its mean."""
    size, dtype, move = chain.num_states, chain.dtype, chain.left_product()
    uniform, probe = jnp.full(size, 1 / size, dtype), pseudo_random(size, dtype)
    # The probe may happen to be much the same on two parts. That is rarer with more room.
    room = _ROOM_BEFORE_ELIMINATION if Chain.can_factorise(chain.bellman) else _ROOM
    deepest, limit = jnp.finfo(dtype).eps ** 0.5, iteration_limit(size)

    def one_pass(s: _Refinement) -> _Refinement:
        reduction = jnp.clip(_SAFETY / s.error, deepest, _SAFETY)
        frequencies = _balanced(move, s, reduction)
        imbalance = move(frequencies) - frequencies
        # The probe's averages over large parts differ by about the norm of the frequencies.
        allowed = precision(dtype).accepted_error * jnp.linalg.norm(frequencies) / room
        mean = (frequencies * probe).sum()

        # Rounding shifts the averages of a slow chain by a constant, which would fail the test. So
        # once they are level, the same solve gives the probe's bias, for a test without them.
        b = jnp.where(s.is_level, probe - mean, chain.drift(s.averages))
        aim = jnp.where(s.is_level, deepest, reduction)
        y, reached = solve_poisson(chain.apply, partial(_mean_if, s.is_level), b, aim, limit)
        by_bias = jnp.where(reached <= aim, _error_by_bias(frequencies, imbalance, y), jnp.inf)
        averages = jnp.where(s.is_level, s.averages, s.averages + y)
        is_level = (jnp.ptp(averages) <= allowed / 2) & (jnp.abs(averages[0]) < 1)
        by_averages = jnp.abs(mean - averages[0]) + jnp.ptp(averages)
        error = jnp.where(s.is_level, by_bias, by_averages) / allowed

        has_gained = (error < s.error / 2) | (is_level & ~s.is_level)
        go_on = ~(error <= 1) & has_gained & (s.passes + 1 < _PASSES)
        return _Refinement(frequencies, imbalance, averages, is_level, error, s.passes + 1, go_on)

    first = _Refinement(
        frequencies=uniform,
        imbalance=move(uniform) - uniform,
        averages=probe,
        is_level=jnp.array(False),
        error=jnp.full((), jnp.inf, dtype),
        passes=jnp.int32(0),
        go_on=wanted,
    )
    end = while_packed(lambda s: s.go_on, one_pass, first)
    return end.frequencies, end.error <= 1


def _balanced(move: Callable[[Vector], Vector], s: _Refinement, reduction: Scalar) -> Vector:
    """The frequencies, with their imbalance cut by that `reduction`."""
    x, limit = s.frequencies, iteration_limit(len(s.frequencies))
    # With several classes, rounding leaves a part of the imbalance that no solve removes.
    noise = jnp.finfo(x.dtype).eps * jnp.linalg.norm(x) / jnp.linalg.norm(s.imbalance)
    reduction = jnp.where(s.is_level, reduction, jnp.maximum(reduction, noise / 4))
    change, _ = solve_poisson(move, lambda y: y.sum() * x, s.imbalance, reduction, limit)
    return _distribution(x + change)


def _mean_if(condition: Flag, x: Vector) -> Scalar:
    return jnp.where(condition, x.mean(), 0)


def _distribution(x: Vector) -> Vector:
    x = jnp.maximum(x, 0)
    return x / x.sum()


def _error_by_bias(frequencies: Vector, imbalance: Vector, bias: Vector) -> Scalar:
    """The probe's mean under x is off by (x P - x) h, and by the rounding of x P in that."""
    bias -= (frequencies * bias).sum()
    rounding = jnp.finfo(bias.dtype).eps * jnp.linalg.norm(frequencies * bias)
    return jnp.abs((imbalance * bias).sum()) + rounding
