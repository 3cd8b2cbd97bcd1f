"""The stationary law of a chain that mixes fast, at about the cost of the sweeps that solved it."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxmdp._arrays import most_of_any_member
from jaxmdp._solving.chain import Chain
from jaxmdp._solving.krylov import Vector

_SETTLED = {8: 1e-8, 4: 1e-6}  # the change over a stride at which to stop, by the type's size
_STRIDE = 4
_SLOW = 0.6  # a stride must cut the change to this share
_MOST_STEPS = 200


def quick_limit(chain: Chain) -> tuple[Vector, Bool[Array, ""]]:
    """The law, and whether the chain mixes fast enough for it to be right.

    A distribution can also stand still because moves between parts of the chain are rare. So it
    counts only if every state soon gives the likeliest state a fair part of its share. Under
    `vmap` the loops run while any member goes on, which only brings the others closer.
    """
    size, dtype = chain.num_states, chain.dtype
    forward = chain.streamlined()
    move, settled = chain.transposed(forward), _SETTLED[dtype.itemsize]

    def stride(carry: tuple) -> tuple:
        shares, last, steps, go_on = carry
        new = lax.fori_loop(0, _STRIDE, lambda _, x: move(x), shares)
        change = jnp.abs(new - shares).sum()
        go_on &= (change > settled) & (change < _SLOW * last) & (steps < _MOST_STEPS)
        return new, change, steps + _STRIDE, go_on

    first = jnp.full(size, 1 / size, dtype), jnp.full((), 4, dtype), jnp.int32(0), jnp.array(True)
    shares, change, steps, _ = lax.while_loop(lambda c: most_of_any_member(c[-1]), stride, first)
    shares /= shares.sum()
    fair = 0.1 * shares.max()

    def unreached(carry: tuple[Array, Array]) -> Array:
        visits, count = carry
        return most_of_any_member((change <= settled) & (visits.min() < fair) & (count < steps))

    likeliest = (jnp.arange(size) == shares.argmax()).astype(dtype)
    visits, _ = lax.while_loop(
        unreached, lambda c: (forward(c[0]), c[1] + 1), (likeliest, jnp.int32(0))
    )
    return shares, (change <= settled) & (visits.min() >= fair)
