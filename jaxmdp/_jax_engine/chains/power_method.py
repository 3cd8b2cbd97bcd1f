"""The stationary law of a chain that mixes fast, for less than the sweeps that solved it.

Under `vmap` the loops run while any member goes on, which only brings the others closer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import batch_max
from jaxmdp._jax_engine.chains.chain import Chain, Products

_SETTLED = 1e-6  # the sum of the changes over a stride at which to stop
_ONE_SHARE = 1e-8  # in float64, also the most by which any one share may change
_STRIDE = 4
_SLOW = 0.6  # a stride must cut the change to this share
_MOST_STEPS = 200


class _Powers(NamedTuple):
    shares: Vector
    change: Float[Array, ""]  # over the last stride
    steps: Int[Array, ""]
    go_on: Bool[Array, ""]


def _settle(products: Products, shares: Vector, wanted: Bool[Array, ""]) -> _Powers:
    def stride(s: _Powers) -> _Powers:
        new = lax.fori_loop(0, _STRIDE, lambda _, x: products.move(x), s.shares)
        changes = jnp.abs(new - s.shares)
        change = changes.sum()
        if products.dtype == jnp.float64:
            change = jnp.maximum(change, _SETTLED / _ONE_SHARE * changes.max())
        worth_it = (change > _SETTLED) & (change < _SLOW * s.change) & (s.steps < _MOST_STEPS)
        return _Powers(new, change, s.steps + _STRIDE, s.go_on & worth_it)

    largest = jnp.full((), jnp.inf, products.dtype)
    first = _Powers(shares.astype(products.dtype), largest, jnp.int32(0), wanted)
    return lax.while_loop(lambda s: batch_max(s.go_on), stride, first)


def _is_joined(products: Products, end: _Powers, wanted: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the shares stand still because they are right, and not because moves are rare.

    From every state, the chance of being in the likeliest one after n steps must come near its
    share and stop growing. In a part that is all but cut off, it would grow by 1 / n of itself.
    """
    most_steps, fair = end.steps + 2 * _STRIDE, 0.5 * end.shares.max()

    def go_on(carry: tuple[Vector, Array, Array]) -> Array:
        _, count, joined = carry
        return batch_max(wanted & ~joined & (count < most_steps))

    def stride(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        last = lax.fori_loop(0, _STRIDE - 1, lambda _, x: products.step(x), carry[0])
        chances, count = products.step(last), carry[1] + _STRIDE
        level = (chances >= fair.astype(chances.dtype)) & (
            count.astype(last.dtype) * (chances - last) <= 0.5 * chances
        )
        return chances, count, carry[2] | level.all()

    likeliest = jnp.arange(len(end.shares)) == end.shares.argmax()
    first = likeliest.astype(products.dtype), jnp.int32(0), jnp.array(False)
    return wanted & lax.while_loop(go_on, stride, first)[2]


def quick_limit(chain: Chain, wanted: Bool[Array, ""]) -> tuple[Vector, Bool[Array, ""]]:
    """The law, and whether the chain mixes fast enough for it to be right."""
    rough = chain.normalised(jnp.float32)  # for the first digits
    end = _settle(rough, jnp.full(chain.num_states, 1 / chain.num_states), wanted)
    if rough.dtype != chain.dtype:
        close = wanted & (end.change < 100 * _SETTLED)
        end = _settle(chain.normalised(chain.dtype), end.shares, close)._replace(steps=end.steps)
    still = wanted & (end.change <= _SETTLED)
    return end.shares / end.shares.sum(), _is_joined(rough, end, still)
