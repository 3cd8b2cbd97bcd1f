"""The stationary law of a chain with one closed class, by one linear solve, with an error bound.

Let T(i) be the expected time from state i to some target state. Any x that sums to one is wrong on
no set of states by more than the sum of |x P - x| T. A rough upper bound on T will do, and where
there is a second class, or a part that is all but cut off, none can be found.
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
_FAINT = 1e-18  # a chance that says only that the target can be reached

States = Bool[Array, " S"]


def _likeliest(shares: Vector) -> States:
    return jnp.arange(len(shares)) == shares.argmax()


def _error_bound(shares: Vector, imbalance: Vector, times: Vector) -> Float[Array, ""]:
    return ((jnp.abs(imbalance) + jnp.finfo(shares.dtype).eps * jnp.abs(shares)) * times).sum()


def _will_do(shares: Vector, imbalance: Vector, times: Vector) -> Bool[Array, ""]:
    """The bound takes all roundings to pull one way, so what they explain may be ten times over."""
    accepted = precision(shares.dtype).accepted_error
    explained = _error_bound(shares, 3 * jnp.finfo(shares.dtype).eps * shares, times)
    return _error_bound(shares, imbalance, times) <= jnp.clip(explained, accepted, 10 * accepted)


def _times_by_height(target: States, height: Vector, rise: Vector) -> Vector:
    """If a step adds c or more to the height, but in the target, T <= (top - height) / c."""
    noise = 2 * jnp.finfo(height.dtype).eps * jnp.abs(height).max()
    pace = jnp.where(target, jnp.inf, rise).min() - noise
    return jnp.where(pace > 0, (height.max() - height) / pace, jnp.inf)


def _time_by_steps(step: Callable[[Vector], Vector], start: Vector) -> Float[Array, ""]:
    """If n steps reach the target with a chance of q or more from every state, T <= n / q."""

    def one_step(carry: tuple) -> tuple:
        chance, count, reached, last_new = carry
        chance = jnp.maximum(step(chance), start)
        chance = jnp.where(chance > 0, jnp.maximum(chance, _FAINT), 0)
        now = (chance > 0).sum(dtype=jnp.int32)
        return chance, count + 1, now, jnp.where(now > reached, count, last_new)

    first = (start, *[jnp.int32(0)] * 3)
    chance, count, *_ = lax.while_loop(lambda c: c[1] < c[3] + c[3] // 8 + 32, one_step, first)
    return count.astype(chance.dtype) / chance.min()


def _by_factors(chain: Chain) -> tuple[Vector, Bool[Array, ""]]:
    generator, first = chain.generator(), jnp.arange(chain.num_states) == 0
    factors = lu.factorise(jnp.where(first, 1, -generator))  # column 0 stands for the sum
    shares = lu.solve(factors, first.astype(chain.dtype), transposed=True)
    target = _likeliest(shares)
    height = jnp.where(first, 0, lu.solve(factors, target.astype(chain.dtype)))
    times = _times_by_height(target, height, matvec(generator, height))
    bound = _error_bound(shares, matvec(generator.T, shares), times)
    return shares, bound <= precision(chain.dtype).direct_error


def _times_by_krylov(products: Products, shares: Vector, imbalance: Vector) -> Vector:
    size, step, target = len(shares), products.step, _likeliest(shares)
    source = target.astype(shares.dtype)

    def by_height() -> Vector:
        b, reduction, limit = source - 1 / size, 0.4 * shares.max(), iteration_limit(size)
        height, _ = solve_poisson(step, jnp.mean, b, reduction, limit, in_maximum=True)
        return _times_by_height(target, height, step(height) - height)

    # Plain steps do for a chain that goes round. One that diffuses would need far too many.
    time = _time_by_steps(step, source)
    times = jnp.full(size, time)
    too_long = (time > size) & (time < jnp.inf) & ~_will_do(shares, imbalance, times)
    return jnp.minimum(times, cond_if_any(too_long, by_height, times))


def _by_krylov(chain: Chain) -> tuple[Vector, Bool[Array, ""]]:
    size, accepted = chain.num_states, precision(chain.dtype).accepted_error
    products = chain.normalised(chain.dtype)

    def one_pass(carry: tuple) -> tuple:
        shares, imbalance, times, count = carry
        aim = jnp.minimum(0.5 * accepted / times.max(), _LOOSEST_AIM)
        reduction = jnp.minimum(aim / jnp.abs(imbalance).sum(), 1)
        shares += solve_poisson(
            products.move, jnp.mean, imbalance, reduction, iteration_limit(size)
        )[0]
        shares /= shares.sum()
        imbalance = products.move(shares) - shares
        times = cond_if_any(
            count == 0, lambda: _times_by_krylov(products, shares, imbalance), times
        )
        return shares, imbalance, times, count + 1

    def go_on(carry: tuple) -> Bool[Array, ""]:
        shares, imbalance, times, count = carry
        hopeful = _will_do(shares, jnp.zeros_like(shares), times) & (count < _PASSES)
        return (count == 0) | (hopeful & ~_will_do(shares, imbalance, times))

    uniform = jnp.full(size, 1 / size, chain.dtype)
    guessed_times = jnp.full(size, size / 2, chain.dtype)
    first = uniform, products.move(uniform) - uniform, guessed_times, jnp.int32(0)
    shares, imbalance, times, _ = lax.while_loop(go_on, one_pass, first)
    return shares, _will_do(shares, imbalance, times)


def one_class_limit(chain: Chain) -> tuple[Vector, Bool[Array, ""]]:
    """The law, and whether the bound on its error is small."""
    shares, proved = (_by_factors if chain.is_small else _by_krylov)(chain)
    shares = jnp.maximum(shares, 0)
    return shares / shares.sum(), proved
