"""Checks and conversions of the examples' parameters."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, Shaped

from jaxmdp import _memory
from jaxmdp._errors import ModelError
from jaxmdp._jax.internals import is_tracer
from jaxmdp._models.inputs import shown

Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
"""A number, an array, or nested lists of numbers. Leading axes are batch axes."""

ROUNDING = 1e-6  # probabilities that are meant to add up to one may miss it by this much
_COPIES = 3  # arrays of a model's size that are alive while it is built and checked


def ensure(holds: Shaped[ArrayLike, "..."], values: Shaped[ArrayLike, "..."], rule: str) -> None:
    """Raise `rule`, with the first of `values` that breaks it. Traced values pass."""
    if is_tracer(holds) or np.all(holds):
        return
    index = tuple(int(i) for i in np.argwhere(~np.asarray(holds))[0])
    place = f" (at index {list(index)})" if np.size(holds) > 1 else ""
    if is_tracer(values):  # under grad alone, a value is known but wrapped
        values = jax.lax.stop_gradient(values)
    raise ModelError(f"{rule}, not {np.asarray(values)[index]:.10g}{place}")


class Parameters:
    """Converts the array parameters of one model, and keeps track of their batch axes.

    Concrete values stay NumPy arrays, so that they can be checked inside `jax.jit` too.
    """

    def __init__(self) -> None:
        self.batch_shapes: dict[str, tuple[int, ...]] = {}

    def real(self, name: str, value: Numbers, axes: int = 0) -> Float[Array, "..."]:
        """Finite numbers. The last `axes` axes belong to one model and the rest to the batch."""
        array = self.extended(name, value, axes)
        ensure(abs(array) < math.inf, array, f"{name} must be finite")
        return array

    def extended(self, name: str, value: Numbers, axes: int = 0) -> Float[Array, "..."]:
        """As `real`, but +inf is allowed: it is the cost of an action that does not exist."""
        with np.errstate(over="ignore"):
            array = self._array(name, value, axes).astype(jnp.result_type(float))
        ensure(array > -math.inf, array, f"{name} must be a number")
        return array

    def positive(self, name: str, value: Numbers) -> Float[Array, "..."]:
        array = self.real(name, value)
        ensure(array > 0, array, f"{name} must be positive")
        return array

    def probability(self, name: str, value: Numbers, axes: int = 0) -> Float[Array, "..."]:
        array = self.real(name, value, axes)
        ensure((array >= 0) & (array <= 1), array, f"{name} must be from 0 to 1")
        return array

    def seed(self, name: str, value: Numbers) -> Int[Array, "..."]:
        array = self._array(name, value, 0)
        if jnp.issubdtype(array.dtype, jnp.floating):
            ensure(array == array.round(), array, f"{name} must be a whole number")
        ensure((array >= 0) & (array <= 2**31 - 1), array, f"{name} must be from 0 to 2**31 - 1")
        return array.astype(np.int32)

    def require_dense(
        self, num_states: int, num_actions: int, sizes: str, dynamics: Sequence[str]
    ) -> None:
        """Refuse a model that cannot fit. Its transitions vary with the parameters `dynamics`."""
        members = _num_members(list(self.batch_shapes.values()))
        chains = _num_members([self.batch_shapes[name] for name in dynamics])
        entries = num_states * num_actions * (chains * num_states + members)
        self._require(entries, f"{num_states:,} states and {num_actions:,} actions", sizes)

    def require_sparse(self, num_states: int, numbers_per_state: int, sizes: str) -> None:
        """The same for a sparse model, whose structure takes the room of two more members."""
        members = _num_members(list(self.batch_shapes.values()))
        entries = num_states * numbers_per_state * (members + 2)
        self._require(entries, f"{num_states:,} states", sizes)

    def _require(self, entries: int, extent: str, sizes: str) -> None:
        members = _num_members(list(self.batch_shapes.values()))
        batch = f"a batch of {members:,} models" if members > 1 else "a model"
        _memory.require(
            _COPIES * entries * jnp.result_type(float).itemsize,
            f"{batch} with {extent}",
            f"lower {sizes}" + (", or use a smaller batch" if members > 1 else ""),
        )

    def _array(self, name: str, value: Numbers, axes: int) -> Shaped[Array, "..."]:
        array = _as_array(name, value)
        array = array.reshape((1,) * (axes - array.ndim) + array.shape)
        shape = array.shape[: array.ndim - axes]
        for other, other_shape in self.batch_shapes.items():
            pairs = zip(reversed(shape), reversed(other_shape), strict=False)
            if any(a != b and 1 not in (a, b) for a, b in pairs):
                raise ModelError(
                    f"the batch axes of {name}, {shape}, do not broadcast with those of {other}, "
                    f"{other_shape}; for all combinations, give one of them as x[:, None]"
                )
        self.batch_shapes[name] = shape
        return array


def ensure_last_axis(name: str, array: Shaped[Array, "... n"], length: int, each: str) -> None:
    """Check that `array` has one entry for `each` of something, or one for all."""
    if array.shape[-1] not in (1, length):
        raise ModelError(
            f"{name} needs {length} numbers, one for each {each}, or one for all, "
            f"not {array.shape[-1]}; a batch goes on the leading axes, as in x[:, None]"
        )


def _as_array(name: str, value: Numbers) -> Shaped[Array, "..."]:
    traced = any(is_tracer(leaf) for leaf in jax.tree.leaves(value))
    try:
        array = (jnp if traced else np).asarray(value)
        if array.size and jnp.isdtype(array.dtype, ("integral", "real floating")):
            return array
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{name} must be a number or an array of numbers, not {shown(value)}")


def _num_members(shapes: Sequence[tuple[int, ...]]) -> int:
    """The size of the broadcast batch, in Python integers, which cannot overflow."""
    rank = max(map(len, shapes), default=0)
    padded = [(1,) * (rank - len(shape)) + shape for shape in shapes]
    return math.prod(map(max, zip(*padded, strict=True)))
