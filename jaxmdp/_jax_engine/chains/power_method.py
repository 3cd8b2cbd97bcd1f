"""The stationary law of a chain that mixes fast, by the power method.

Under `vmap` the loops run while any member goes on, which only brings the others closer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import batch_max, repeat
from jaxmdp._jax_engine.chains.chain import Chain, Products

_CONVERGED = 1e-6  # the sum of the changes over a stride at which to stop
_ONE_STATE = 1e-8  # in float64, also the most by which any one fraction may change
_STRIDE = 4
_SLOW = 0.6  # a stride must cut the change to this fraction
_MOST_STEPS = 200


class _Powers(NamedTuple):
    frequencies: Vector
    change: Float[Array, ""]  # over the last stride
    steps: Int[Array, ""]
    go_on: Bool[Array, ""]


def _converge(products: Products, frequencies: Vector, wanted: Bool[Array, ""]) -> _Powers:
    def stride(s: _Powers) -> _Powers:
        new = repeat(_STRIDE, lambda _, x: products.move(x), s.frequencies)
        changes = jnp.abs(new - s.frequencies)
        change = changes.sum()
        if products.dtype == jnp.float64:
            change = jnp.maximum(change, _CONVERGED / _ONE_STATE * changes.max())
        worth_it = (change > _CONVERGED) & (change < _SLOW * s.change) & (s.steps < _MOST_STEPS)
        return _Powers(new, change, s.steps + _STRIDE, s.go_on & worth_it)

    largest = jnp.full((), jnp.inf, products.dtype)
    first = _Powers(frequencies.astype(products.dtype), largest, jnp.int32(0), wanted)
    return lax.while_loop(lambda s: batch_max(s.go_on), stride, first)


def _has_mixed(products: Products, end: _Powers, wanted: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the law has converged, and is not merely changing very slowly.

    From every state, the n-step probability of the likeliest state must come near its frequency
    and stop growing. In a nearly closed part, it would grow by 1 / n of itself.
    """
    most_steps, threshold = end.steps + 2 * _STRIDE, 0.5 * end.frequencies.max()

    def go_on(carry: tuple[Vector, Array, Array]) -> Array:
        _, count, mixed = carry
        return batch_max(wanted & ~mixed & (count < most_steps))

    def stride(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        last = repeat(_STRIDE - 1, lambda _, x: products.step(x), carry[0])
        probabilities, count = products.step(last), carry[1] + _STRIDE
        level = (probabilities >= threshold.astype(probabilities.dtype)) & (
            count.astype(last.dtype) * (probabilities - last) <= 0.5 * probabilities
        )
        return probabilities, count, carry[2] | level.all()

    likeliest = jnp.arange(len(end.frequencies)) == end.frequencies.argmax()
    first = likeliest.astype(products.dtype), jnp.int32(0), jnp.array(False)
    return wanted & lax.while_loop(go_on, stride, first)[2]


def quick_limit(chain: Chain, wanted: Bool[Array, ""]) -> tuple[Vector, Bool[Array, ""]]:
    """The law, and whether the chain mixes fast enough for it to be right."""
    rough = chain.normalised(jnp.float32)  # for the first digits
    end = _converge(rough, jnp.full(chain.num_states, 1 / chain.num_states), wanted)
    if rough.dtype != chain.dtype:
        close = wanted & (end.change < 100 * _CONVERGED)
        end = _converge(chain.normalised(chain.dtype), end.frequencies, close)._replace(
            steps=end.steps
        )
    still = wanted & (end.change <= _CONVERGED)
    return end.frequencies / end.frequencies.sum(), _has_mixed(rough, end, still)
