"""Check the arguments that several entry points share."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmdp._jax.operands import Batched
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings
from jaxmdp._models.base import MDP

_MOST_STEPS = 2**30


def model(mdp: Any) -> None:
    if not isinstance(mdp, MDP):
        raise TypeError(
            f"expected a DenseMDP, SparseMDP or FunctionMDP, not {type(mdp).__name__}; "
            "build one first, as in DenseMDP(transitions, rewards)"
        )


def checked(
    name: str, value: Any, dtype: Any, fine: Callable[[np.ndarray], np.ndarray], need: str
) -> Array:
    """`value` as a JAX array. If it is concrete, each of its entries must be `fine`."""
    return inputs.to_device(value, _checked(name, value, fine, need), dtype)


def _checked(name: str, value: Any, fine: Callable[[np.ndarray], np.ndarray], need: str) -> Any:
    array = inputs.numbers(name, value, ValueError)
    if not is_traced(array) and (index := inputs.first_fault(~fine(array))) is not None:
        place = f"{name}[{', '.join(map(str, index))}]" if index else name
        raise ValueError(f"{place} is {array[index]}; it must be {need}")
    return array


def state_vector(name: str, value: Any, mdp: MDP) -> Float[Array, "*batch S"]:
    """A number for each state. One that is not finite makes its member invalid."""
    misreadings.check_labels(by_pair=False, **{name: value})
    array = inputs.numbers(name, value, ValueError)
    if array.shape[-1:] != (mdp.num_states,):
        raise ValueError(
            f"{name} must have shape [..., {mdp.num_states}], a number for each state, "
            f"not {array.shape}"
        )
    if array.ndim == 1:  # in a batch, the row of an invalid member is rightly NaN
        _checked(name, array, np.isfinite, "finite")
    return inputs.to_device(value, array, mdp.dtype)


def temperature(value: Any, mdp: MDP) -> Batched:
    if value is None:
        return Batched(None, 0)
    info = jnp.finfo(mdp.dtype)
    need = "positive and finite (None gives the plain maximum)"
    return Batched(
        checked(
            "temperature", value, mdp.dtype, lambda t: (t >= info.tiny) & (t <= info.max), need
        ),
        0,
    )


def tol(value: Any, mdp: MDP) -> Batched:
    if value is None:
        return Batched(None, 0)
    largest = np.finfo(mdp.dtype).max
    need = "finite and at least 0"
    return Batched(checked("tol", value, mdp.dtype, lambda x: (x >= 0) & (x <= largest), need), 0)


def max_steps(value: Any) -> Batched:
    steps = inputs.numbers("max_steps", value, ValueError)
    steps = (jnp if is_traced(steps) else np).minimum(steps, _MOST_STEPS)
    need = "a whole number from 0"
    steps = _checked("max_steps", steps, lambda n: (n >= 0) & (n % 1 == 0), need)
    return Batched(steps.astype(np.int32), 0)
