"""The stationary law of a chain with one closed class, by one linear solve, with an error bound.

Let T(i) be the expected time from state i to some target state. Any x that sums to one is wrong on
no set of states by more than the sum of |x P - x| T. A rough upper bound on T is enough. None
is found if there is a second closed class, or if the chain is nearly decomposable.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmdp._jax.arrays import Vector, matvec
from jaxmdp._jax.control_flow import cond_if_any
from jaxmdp._jax_engine.chains.chain import Chain, Products
from jaxmdp._jax_engine.linear import lu
from jaxmdp._jax_engine.linear.bicgstab import iteration_limit
from jaxmdp._jax_engine.linear.poisson import solve_poisson
from jaxmdp._jax_engine.precision import precision

_LOOSEST_AIM = 1e-8  # the sum of |x P - x| that a Krylov solve aims at is never larger
_PASSES = 3
_FAINT = 1e-18  # a probability that only marks that the target can be reached

States = Bool[Array, " S"]


def _likeliest(frequencies: Vector) -> States:
    return jnp.arange(len(frequencies)) == frequencies.argmax()


def _error_bound(frequencies: Vector, imbalance: Vector, times: Vector) -> Float[Array, ""]:
    return (
        (jnp.abs(imbalance) + jnp.finfo(frequencies.dtype).eps * jnp.abs(frequencies)) * times
    ).sum()


def _is_accurate(frequencies: Vector, imbalance: Vector, times: Vector) -> Bool[Array, ""]:
    """The bound is pessimistic about rounding, so that part may be ten times the limit."""
    accepted = precision(frequencies.dtype).accepted_error
    explained = _error_bound(frequencies, 3 * jnp.finfo(frequencies.dtype).eps * frequencies, times)
    return _error_bound(frequencies, imbalance, times) <= jnp.clip(
        explained, accepted, 10 * accepted
    )


def _times_by_drift(target: States, height: Vector, drift: Vector) -> Vector:
    """Foster's bound: if the drift is at least c outside the target, T <= (max - height) / c."""
    noise = 2 * jnp.finfo(height.dtype).eps * jnp.abs(height).max()
    least_drift = jnp.where(target, jnp.inf, drift).min() - noise
    return jnp.where(least_drift > 0, (height.max() - height) / least_drift, jnp.inf)


def _time_by_steps(step: Callable[[Vector], Vector], start: Vector) -> Float[Array, ""]:
    """If n steps reach the target with a probability of q or more from every state, T <= n / q."""

    def one_step(carry: tuple) -> tuple:
        probability, count, reached, last_new = carry
        probability = jnp.maximum(step(probability), start)
        probability = jnp.where(probability > 0, jnp.maximum(probability, _FAINT), 0)
        now = (probability > 0).sum(dtype=jnp.int32)
        return probability, count + 1, now, jnp.where(now > reached, count, last_new)

    first = (start, *[jnp.int32(0)] * 3)
    probability, count, *_ = lax.while_loop(lambda c: c[1] < c[3] + c[3] // 8 + 32, one_step, first)
    return count.astype(probability.dtype) / probability.min()


def _by_factors(chain: Chain) -> tuple[Vector, Bool[Array, ""]]:
    generator, first = chain.generator(), jnp.arange(chain.num_states) == 0
    factors = lu.factorise(jnp.where(first, 1, -generator))  # column 0 stands for the sum
    frequencies = lu.solve(factors, first.astype(chain.dtype), transposed=True)
    target = _likeliest(frequencies)
    height = jnp.where(first, 0, lu.solve(factors, target.astype(chain.dtype)))
    times = _times_by_drift(target, height, matvec(generator, height))
    bound = _error_bound(frequencies, matvec(generator.T, frequencies), times)
    return frequencies, bound <= precision(chain.dtype).direct_error


def _times_by_krylov(products: Products, frequencies: Vector, imbalance: Vector) -> Vector:
    size, step, target = len(frequencies), products.step, _likeliest(frequencies)
    source = target.astype(frequencies.dtype)

    def by_drift() -> Vector:
        b, reduction, limit = source - 1 / size, 0.4 * frequencies.max(), iteration_limit(size)
        height, _ = solve_poisson(step, jnp.mean, b, reduction, limit, in_maximum=True)
        return _times_by_drift(target, height, step(height) - height)

    # Plain steps are enough for a cyclic chain. A random walk would need far too many.
    time = _time_by_steps(step, source)
    times = jnp.full(size, time)
    too_long = (time > size) & (time < jnp.inf) & ~_is_accurate(frequencies, imbalance, times)
    return jnp.minimum(times, cond_if_any(too_long, by_drift, times))


def _by_krylov(chain: Chain) -> tuple[Vector, Bool[Array, ""]]:
    size, accepted = chain.num_states, precision(chain.dtype).accepted_error
    products = chain.normalised(chain.dtype)

    def one_pass(carry: tuple) -> tuple:
        frequencies, imbalance, times, count = carry
        aim = jnp.minimum(0.5 * accepted / times.max(), _LOOSEST_AIM)
        reduction = jnp.minimum(aim / jnp.abs(imbalance).sum(), 1)
        frequencies += solve_poisson(
            products.move, jnp.mean, imbalance, reduction, iteration_limit(size)
        )[0]
        frequencies /= frequencies.sum()
        imbalance = products.move(frequencies) - frequencies
        times = cond_if_any(
            count == 0, lambda: _times_by_krylov(products, frequencies, imbalance), times
        )
        return frequencies, imbalance, times, count + 1

    def go_on(carry: tuple) -> Bool[Array, ""]:
        frequencies, imbalance, times, count = carry
        can_succeed = _is_accurate(frequencies, jnp.zeros_like(frequencies), times) & (
            count < _PASSES
        )
        return (count == 0) | (can_succeed & ~_is_accurate(frequencies, imbalance, times))

    uniform = jnp.full(size, 1 / size, chain.dtype)
    guessed_times = jnp.full(size, size / 2, chain.dtype)
    first = uniform, products.move(uniform) - uniform, guessed_times, jnp.int32(0)
    frequencies, imbalance, times, _ = lax.while_loop(go_on, one_pass, first)
    return frequencies, _is_accurate(frequencies, imbalance, times)


def one_class_limit(chain: Chain) -> tuple[Vector, Bool[Array, ""]]:
    """The law, and whether the bound on its error is small."""
    frequencies, proved = (_by_factors if chain.is_small else _by_krylov)(chain)
    frequencies = jnp.maximum(frequencies, 0)
    return frequencies / frequencies.sum(), proved
