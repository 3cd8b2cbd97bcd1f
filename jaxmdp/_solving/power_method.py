"""The stationary law of a chain that mixes fast, for less than the sweeps that solved it.

Under `vmap` the loops run while any member goes on, which only brings the others closer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._arrays import Vector, most_of_any_member
from jaxmdp._solving.chain import Chain, Products
from jaxmdp._solving.krylov import scattered
from jaxmdp._solving.systems import ACCEPTED_ERROR

_SETTLED = {8: 1e-8, 4: 1e-6}  # the change over a stride at which to stop, by the type's size
_STRIDE = 4
_SLOW = 0.6  # a stride must cut the change to this share
_MOST_STEPS = 200
_FORGOTTEN = 0.01


class _Powers(NamedTuple):
    shares: Vector
    change: Float[Array, ""]  # over the last stride
    steps: Int[Array, ""]
    go_on: Bool[Array, ""]


def _settle(products: Products, shares: Vector, wanted: Bool[Array, ""]) -> _Powers:
    settled = _SETTLED[products.dtype.itemsize]

    def stride(s: _Powers) -> _Powers:
        new = lax.fori_loop(0, _STRIDE, lambda _, x: products.move(x), s.shares)
        change = jnp.abs(new - s.shares).sum()
        go_on = s.go_on & (change > settled) & (change < _SLOW * s.change) & (s.steps < _MOST_STEPS)
        return _Powers(new, change, s.steps + _STRIDE, go_on)

    largest = jnp.full((), 4, products.dtype)
    first = _Powers(shares.astype(products.dtype), largest, jnp.int32(0), wanted)
    return lax.while_loop(lambda s: most_of_any_member(s.go_on), stride, first)


def _step_until(
    products: Products,
    x: Vector,
    enough: Callable[[Vector, Array], Array],
    most_steps: Int[Array, ""],
    wanted: Bool[Array, ""],
) -> Bool[Array, ""]:
    """Whether `enough(P^n x, n)` comes true in time."""

    def go_on(carry: tuple[Vector, Array, Array]) -> Array:
        _, count, reached = carry
        return most_of_any_member(wanted & ~reached & (count < most_steps))

    def one_step(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        x, count = products.step(carry[0]), carry[1] + 1
        return x, count, carry[2] | enough(x, count)

    first = x.astype(products.dtype), jnp.int32(0), jnp.array(False)
    return wanted & lax.while_loop(go_on, one_step, first)[2]


def _is_joined(products: Products, end: _Powers, wanted: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the shares stand still because they are right, and not because moves are rare."""
    shares, dtype = end.shares, end.shares.dtype
    likeliest = (jnp.arange(len(shares)) == shares.argmax()).astype(dtype)
    least_chance = (end.change + jnp.finfo(dtype).eps) / ACCEPTED_ERROR[dtype.itemsize]

    def proves(chances: Vector, count: Array) -> Array:
        # The bound of `one_class`, for the chain that takes a whole stride at once.
        return chances.min() >= least_chance * ((count + _STRIDE - 1) // _STRIDE)

    hopeful = wanted & (shares.max() > 4 * least_chance)
    proved = _step_until(products, likeliest, proves, jnp.int32(3 * _STRIDE), hopeful)

    # With many states none is likely enough for that. Then all must forget where they began, as
    # told by a probe whose averages over separate parts would differ by about `apart`.
    apart = jnp.linalg.norm(shares)
    probe = scattered(len(shares), dtype) + likeliest * apart / shares.max()

    def forgotten(x: Vector, _: Array) -> Array:
        return x.max() - x.min() <= _FORGOTTEN * apart

    return proved | _step_until(
        products, probe, forgotten, end.steps + 2 * _STRIDE, wanted & ~proved
    )


def quick_limit(chain: Chain, wanted: Bool[Array, ""]) -> tuple[Vector, Bool[Array, ""]]:
    """The law, and whether the chain mixes fast enough for it to be right."""
    rough = chain.streamlined(jnp.float32)  # for the first digits
    end = _settle(rough, jnp.full(chain.num_states, 1 / chain.num_states), wanted)
    if rough.dtype != chain.dtype:
        close = wanted & (end.change < 100 * _SETTLED[4])
        end = _settle(chain.streamlined(chain.dtype), end.shares, close)._replace(steps=end.steps)
    still = wanted & (end.change <= _SETTLED[chain.dtype.itemsize])
    return end.shares / end.shares.sum(), _is_joined(rough, end, still)
