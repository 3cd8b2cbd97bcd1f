"""Convert and check what users pass to a model's constructor."""

import reprlib
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import convert
from jaxmdp._jax.host import aligned_empty
from jaxmdp._jax.internals import is_tracer, known_value, outside_traces
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import misreadings
from jaxmdp._proof.validity import ROW_SUM_TOLERANCE, STORAGE_SLACK
from jaxmdp._threads import in_chunks

FLOAT64_ADVICE = (
    'For float64, run jax.config.update("jax_enable_x64", True) first, and build the model from '
    "float64 arrays."
)

Place = Callable[[tuple[int, ...]], str]  # an index into an array, in the user's words


def numbers(name: str, value: Any, error: type[ValueError] = ModelError) -> Any:
    """`value` as an array of real numbers, on the host unless it is traced."""
    misreadings.check_mask(name, value)
    if hasattr(value, "todense"):
        raise error(
            f"{name} cannot be a sparse {type(value).__name__} here; pass {name}.todense(). Only "
            "a SparseMDP's transitions and rates may be sparse, as a scipy.sparse.csr_array"
        )
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if array.dtype == object and value is not None:  # fractions, for example
            array = np.vectorize(float, otypes=[float])(array)
    except (TypeError, ValueError) as cause:
        raise error(f"{name} must be a rectangular array of numbers: {cause}") from None
    if array.dtype.kind not in "fiub" and not any(
        jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)
    ):
        raise error(f"{name} must hold real numbers, not {array.dtype}")
    return array


def float_dtype(*values: Any) -> np.dtype:
    """The widest floating type among the arrays, within JAX's setting. Lists don't count."""
    sizes = [
        value.dtype.itemsize
        for value in values
        if hasattr(value, "dtype")
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(sizes, default=8) > 4 else np.float32)


def to_device(original: Any, array: Any, dtype: Any) -> Array:
    """A JAX array that later changes to the user's own array cannot reach."""
    if is_traced(array):
        return convert(array, dtype)
    if isinstance(original, jax.Array) and original.dtype == dtype and not original.weak_type:
        return original
    return constant(aligned_copy(array, dtype))


def optional_to_device(original: Any, array: Any, dtype: Any) -> Array | None:
    return None if original is None else to_device(original, array, dtype)


def aligned_copy(array: np.ndarray, dtype: Any) -> np.ndarray:
    """A copy at an address where JAX on a CPU can use it without copying it again."""
    copy = aligned_empty(array.shape, dtype)
    source, target = np.atleast_1d(array, copy)
    in_chunks(lambda part: np.copyto(target[part], source[part], "unsafe"), source)
    return copy


def constant(array: Any) -> Array:
    """An array that no user holds, on the device. It is concrete even inside `jit`."""
    with outside_traces():
        return jax.device_put(array)


def keep_nonzero(probabilities: Any, dtype: np.dtype) -> Any:
    """Raise probabilities that would round to zero in `dtype`: they decide what is reachable."""
    if is_traced(probabilities) or probabilities.dtype.itemsize <= dtype.itemsize:
        return probabilities
    with np.errstate(over="ignore"):
        rounded = np.array(probabilities, dtype)
    tiny = np.finfo(dtype).tiny
    rounded[(probabilities > 0) & (rounded < tiny)] = tiny
    return rounded


def keeping_support(x: Any, dtype: np.dtype) -> Array:
    """On the device, where nothing positive has become zero."""
    return to_device(None, keep_nonzero(x, dtype), dtype)


def broadcast_batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ModelError(f"the batch axes do not broadcast: {found}") from None


def first_fault(faulty: Bool[np.ndarray, "..."]) -> tuple[int, ...] | None:
    if not faulty.any():
        return None
    return tuple(int(k) for k in np.unravel_index(faulty.argmax(), faulty.shape))


def member_prefix(index: tuple[int, ...]) -> str:
    return f"member {index[0] if len(index) == 1 else index}, " if index else ""


def missing_reward(minimize: bool) -> float:
    """The reward, or cost, that says that an action does not exist."""
    return np.inf if minimize else -np.inf


def offered(rewards: Any, minimize: bool) -> Bool[np.ndarray, "..."] | None:
    """Where the rewards say that an action exists; None if that is not known while tracing."""
    known = known_value(rewards)
    return None if known is None else np.asarray(known) != missing_reward(minimize)


def offered_by_all(parts: list[Any], minimize: bool) -> Bool[np.ndarray, "..."] | None:
    """`offered`, for rewards that are a sum of these parts."""
    known = [x for part in parts if (x := offered(part, minimize)) is not None]
    return reduce(np.logical_and, known) if len(known) == len(parts) else None


def check_rewards(
    rewards: Float[np.ndarray, "..."],
    exists: Bool[np.ndarray, "..."],
    dtype: np.dtype,
    minimize: bool,
    place: Place,
) -> None:
    faulty = exists & ~(np.abs(rewards) <= np.finfo(dtype).max)
    if (index := first_fault(faulty)) is None:
        return
    value = np.broadcast_to(rewards, faulty.shape)[index]
    need = f"fit in {dtype}" if np.isfinite(value) else "be finite"
    raise ModelError(
        f"{place(index)}: the {'cost' if minimize else 'reward'} is {value}; it must {need}, "
        f"or be {missing_reward(minimize)} where the action does not exist"
    )


def row_sums(
    p: Float[np.ndarray, "..."], add: Callable[[np.ndarray], np.ndarray]
) -> Float[np.ndarray, "..."]:
    """`add(p)`, but a row on the edge of the tolerance counts as it would be stored in float32.

    So a row that was accepted is accepted again, in whichever type it comes back.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        sums = add(p)
        on_edge = np.abs(np.abs(sums - 1) - ROW_SUM_TOLERANCE) <= 2 * STORAGE_SLACK
        return np.where(on_edge, add(p.astype(np.float32)), sums) if on_edge.any() else sums


def are_near_one(sums: Float[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    return abs(sums - 1) <= ROW_SUM_TOLERANCE + STORAGE_SLACK


def check_rows(
    sums: Float[np.ndarray, "..."],
    smallest: Float[np.ndarray, "..."],
    exists: Bool[np.ndarray, "..."] | None,
    place: Place,
    hint: Callable[[], str] = str,
) -> None:
    """Check rows by their sums and smallest entries. `hint` may give more specific advice.

    Where it is not known which actions exist, rows of zeros and rows with NaN are taken to belong
    to missing actions. If they do not, the member's status is `INVALID`.
    """
    if exists is None:
        exists = ~np.isnan(sums) & ((sums != 0) | (smallest != 0))
    faulty = exists & ~(are_near_one(sums) & (smallest >= 0))
    if (index := first_fault(faulty)) is None:
        return
    total, least = (np.broadcast_to(x, faulty.shape)[index] for x in (sums, smallest))
    if not least >= 0:
        raise ModelError(f"{place(index)}: a probability is {least:.9g}; each must be from 0 to 1")
    remedy = "mark the action as missing" if total == 0 else "divide the row by its sum"
    raise ModelError(
        f"{place(index)}: the probabilities sum to {total:.9g}, which is not within "
        f"{ROW_SUM_TOLERANCE:g} of 1; {hint() or f'correct them, or {remedy}'}"
    )


def check_every_state_has_action(has_action: Bool[Any, "*batch S"]) -> None:
    if (index := first_fault(~has_action)) is not None:
        raise ModelError(
            f"{member_prefix(index[:-1])}state {index[-1]} has no action; give it one, "
            "such as staying where it is with probability 1"
        )


def positive_int(
    name: str, value: Any, error: type[ValueError] = ModelError, *, or_zero: bool = False
) -> int:
    """A size, which must be known when the code is compiled."""
    whole = isinstance(value, int | np.integer | np.ndarray | jax.Array) and not is_traced(value)
    if (
        not whole
        or np.ndim(value)
        or np.asarray(value).dtype.kind not in "iu"
        or value < 1 - or_zero
    ):
        kind = "an integer from 0" if or_zero else "a positive integer"
        raise error(f"{name} must be {kind} that is not traced, not {value!r}")
    return int(value)


def policy_actions(policy: Any, num_states: int) -> Int[Any, "*batch S"]:
    """An action for each state, as int32. One that is too large for that does not wrap round."""
    misreadings.check_labels(policy=policy)
    array = numbers("policy", policy, ValueError)
    if array.shape[-1:] != (num_states,) or jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(
            f"the policy has shape {array.shape} and type {array.dtype}; it must be integers "
            f"[..., {num_states}], an action for each state, or floating numbers shaped like the "
            "rewards, a probability for each pair"
        )
    if not is_traced(array):
        array = np.clip(array.astype(np.int64), -(2**31), 2**31 - 1)
    return array.astype(np.int32)


def check_policy(actions: Int[Any, "*#batch S"], exists: Bool[Any, "*batch S"]) -> None:
    """`exists` says whether each state has the action that the policy takes there."""
    if not is_traced((actions, exists)) and (index := first_fault(~np.asarray(exists))) is not None:
        raise ValueError(
            f"{member_prefix(index[:-1])}state {index[-1]}: the policy takes action "
            f"{np.broadcast_to(actions, exists.shape)[index]}, which does not exist there"
        )


def check_probabilities(invalid: Bool[Any, "*batch S"]) -> None:
    """`invalid` marks the states in which a randomised policy does not fit the model."""
    if not is_traced(invalid) and (index := first_fault(np.asarray(invalid))) is not None:
        raise ValueError(
            f"{member_prefix(index[:-1])}state {index[-1]}: the policy's probabilities must be at "
            "least 0, sum to 1, and be 0 where the action does not exist"
        )


def namespace_for(*arrays: Any) -> Any:
    """NumPy, which compiles nothing, unless one of the arrays is traced."""
    return jnp if is_traced(arrays) else np


def count(name: str, value: int, low: int = 1, high: int = 2**31 - 1) -> int:
    """Check a whole number that fixes the shape of a model."""
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or not low <= value <= high:
        raise ModelError(
            f"{name} must be one whole number from {low} to {high:,}, not {shown(value)}"
        )
    return int(value)


def shown(value: object) -> str:
    """A short form of `value` for a message."""
    if is_tracer(value):
        return "a traced value"
    return reprlib.repr(value).replace("\n", "")
