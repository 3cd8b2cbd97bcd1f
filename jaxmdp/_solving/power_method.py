"""The stationary law of a chain that mixes fast, for less than the sweeps that solved it.

Under `vmap` the loops run while any member goes on, which only brings the others closer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._arrays import Vector, most_of_any_member
from jaxmdp._solving.chain import Chain, Products

_SETTLED = {8: 1e-8, 4: 1e-6}  # the change over a stride at which to stop, by the type's size
_STRIDE = 4
_SLOW = 0.6  # a stride must cut the change to this share
_MOST_STEPS = 200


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


def _is_joined(
    products: Products, shares: Vector, steps: Int[Array, ""], wanted: Bool[Array, ""]
) -> Bool[Array, ""]:
    """Whether, within `steps`, every state gives the likeliest one a fair part of its share."""
    fair = 0.1 * shares.max()

    def unreached(carry: tuple[Vector, Array]) -> Array:
        visits, count = carry
        return most_of_any_member(wanted & (visits.min() < fair) & (count < steps))

    likeliest = (jnp.arange(len(shares)) == shares.argmax()).astype(products.dtype)
    visits, _ = lax.while_loop(
        unreached, lambda c: (products.step(c[0]), c[1] + 1), (likeliest, jnp.int32(0))
    )
    return wanted & (visits.min() >= fair)


def quick_limit(chain: Chain, wanted: Bool[Array, ""]) -> tuple[Vector, Bool[Array, ""]]:
    """The law, and whether the chain mixes fast enough for it to be right.

    A distribution can also stand still because moves between parts of the chain are rare, so it
    counts only if the chain is well joined. The first digits are found in float32.
    """
    rough = chain.streamlined(jnp.float32)
    end = _settle(rough, jnp.full(chain.num_states, 1 / chain.num_states), wanted)
    steps = end.steps
    if rough.dtype != chain.dtype:
        close = wanted & (end.change < 100 * _SETTLED[4])
        end = _settle(chain.streamlined(chain.dtype), end.shares, close)
    shares, still = end.shares / end.shares.sum(), end.change <= _SETTLED[chain.dtype.itemsize]
    return shares, _is_joined(rough, shares, steps, wanted & still)
