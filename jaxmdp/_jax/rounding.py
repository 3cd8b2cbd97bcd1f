"""Stop XLA from computing one value twice, with different rounding.

XLA may recompute an array inside each kernel that reads it, and may fuse a product with the
sum that follows into one operation with one rounding. Then two readers see two different numbers.
`optimization_barrier` prevents neither on a CPU.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree, Shaped

from jaxmdp._jax.arrays import bits_of, convert
from jaxmdp._jax.control_flow import batch_max
from jaxmdp._jax.interpreter import Interpreter

# Primitives that compute no new number. They are skipped only to save time.
_EXACT = {"broadcast_in_dim", "concatenate", "dynamic_slice", "gather", "reshape", "slice"}
_EXACT |= {"max", "min", "neg", "select_n", "squeeze", "stop_gradient", "transpose"}


def on_stored_inputs(function: Callable[[list[Array]], PyTree], inputs: Sequence[Array]) -> PyTree:
    """`function(inputs)`, on inputs that have been written to memory. It copies none of them.

    The call is one branch of a conditional, whose operands are buffers. The condition always
    holds, but it depends on the data, so the choice is left to run time.
    """
    call = jax.jit(function)  # traced once, for its shapes and for the branch
    shapes = call.eval_shape(list(inputs))
    firsts = [x[(0,) * x.ndim] for x in map(jnp.asarray, inputs) if x.size and _is_float(x.dtype)]
    if not firsts:
        return call(list(inputs))
    n = batch_max(sum(bits_of(x).astype(jnp.int32) for x in firsts))
    return lax.cond(
        (n * n) & 3 != 2,  # no square leaves 2 when divided by 4
        call,
        lambda _: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes),
        list(inputs),
    )


def operation_by_operation(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, with the result of each operation rounded, as outside `jit`."""

    def on_result(primitive: str, x: Array) -> Array:
        is_computed = primitive not in _EXACT and isinstance(x, jax.Array) and _is_float(x.dtype)
        return rounded(x) if is_computed else x

    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = Interpreter(on_result=on_result).evaluate(program, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def as_stored(x: Shaped[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    """A caller's array in `dtype`, which XLA cannot fuse with the operations that produced it."""
    return convert(rounded(x) if _is_float(x.dtype) else x, dtype)


def _is_float(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize > 1


@jax.custom_jvp
def rounded(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`x`, rounded to its type by a bitcast. One NaN is changed, so no compiler can omit that."""
    bits = bits_of(x)
    return lax.bitcast_convert_type(jnp.minimum(bits, jnp.iinfo(bits.dtype).max - 1), x.dtype)


rounded.defjvps(lambda change, *_: change)
