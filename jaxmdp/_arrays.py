"""Small array tools that know nothing of decision processes."""

from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from jaxmdp import _memory

T = TypeVar("T")
Vector = Float[Array, " S"]
Combine = Any  # jnp.add, jnp.maximum or jnp.minimum

_RADIX = 8


@dataclass_transform(frozen_default=True, kw_only_default=True)
def pytree_dataclass(cls: type[T]) -> type[T]:
    """A frozen chex dataclass, as type checkers can see it."""
    return chex.dataclass(frozen=True, mappable_dataclass=False)(cls)


def matvec(matrix: Float[Array, "*m n"], vector: Float[Array, " n"]) -> Float[Array, "*m"]:
    """A product in full precision: GPUs otherwise round float32 to TF32, which voids any bound."""
    return jnp.dot(matrix, vector, precision=lax.Precision.HIGHEST)


def take(x: Shaped[Array, "... n"], indices: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """`x[..., indices]` for indices known to be in range."""
    return x.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _write_out(x: Shaped[Array, "k ..."]) -> bool:
    """A reduction runs faster term by term, fused with its producer, but is slower to compile."""
    return len(x) <= (32 if x.size >= 2**14 else 8)


def fold(combine: Combine, x: Shaped[Array, "..."], axis: int = 0) -> Shaped[Array, "..."]:
    """Reduce one axis."""
    if axis != 0 or not _write_out(x):
        return combine.reduce(x, axis=axis)
    terms = list(x)
    total = terms[0]
    for term in terms[1:]:
        total = combine(total, term)
    return total


def label_of_largest(x: Float[Array, "k n"], labels: Int[Array, "k n"]) -> Int[Array, " n"]:
    """The label of each column's first maximum.

    It never compares with a maximum found before: XLA may compute `x` twice, rounded differently.
    """
    if not _write_out(x):
        return jnp.take_along_axis(labels, x.argmax(0)[None], 0)[0]
    largest, label = x[0], labels[0]
    for row, names in zip(x[1:], labels[1:], strict=True):
        largest, label = jnp.maximum(largest, row), jnp.where(row > largest, names, label)
    return label


def tree_sum(x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """A sum in which no term is rounded more than `tree_depth` times, whatever XLA does."""
    x = jnp.moveaxis(x, axis, 0)
    while len(x) > 1:
        half = ceil_div(len(x), 2)
        x = x[:half] + pad_axis(x[half:], 0, half)  # this also keeps XLA from merging the sums
        if half > _RADIX:
            x = pad_axis(x, 0, ceil_div(half, _RADIX) * _RADIX)
            x = x.reshape(_RADIX, -1, *x.shape[1:]).sum(0)
    return x[0]


def tree_depth(terms: int) -> int:
    if terms == 1:
        return 0
    half = ceil_div(terms, 2)
    return _RADIX + tree_depth(ceil_div(half, _RADIX)) if half > _RADIX else 1 + tree_depth(half)


def is_positive(x: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """`x > 0`, also for subnormal numbers, which XLA's arithmetic reads as zero."""
    return lax.bitcast_convert_type(lax.stop_gradient(x), f"int{8 * x.dtype.itemsize}") > 0


def pad_axis(x: Shaped[Array, "..."], axis: int, size: int, **options: Any) -> Shaped[Array, "..."]:
    """Lengthen `axis` to `size` at its end; `options` are those of `jnp.pad`."""
    padding = [(0, 0)] * x.ndim
    padding[axis] = (0, size - x.shape[axis])
    return x if size == x.shape[axis] else jnp.pad(x, padding, **options)


def ceil_div(count: int, size: int) -> int:
    return -(-count // size)


def choose(condition: Bool[Array, ""], yes: T, no: T) -> T:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


@jax.custom_batching.custom_vmap
def most_of_any_member(x: Shaped[Array, "..."]) -> Shaped[Array, ""]:
    """`x`, or under `vmap` its largest value in any member, which all then share."""
    return x.max()


@most_of_any_member.def_vmap
def _(size: int, batched: list[bool], x: Shaped[Array, "..."]) -> tuple[Array, bool]:
    return most_of_any_member(x) if x.size else jnp.zeros((), x.dtype), False


def when(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition`. Unlike `lax.cond` under `vmap`, free if no member needs it."""
    return lax.cond(
        most_of_any_member(condition),
        lambda: choose(condition, compute(), otherwise),
        lambda: otherwise,
    )


def hashable(function: Callable[..., T]) -> Callable[..., T]:
    """`function` as `jit` takes it for a static argument. A wrapped one compiles anew."""
    try:
        hash(function)
    except TypeError:
        return lambda *arguments: function(*arguments)
    return function


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@jax.jit
def _probe() -> Array:
    return jnp.zeros(())


def is_eager(tree: PyTree) -> bool:
    """Whether work on `tree` runs now: it is concrete, and no enclosing `jit` would record it."""
    return not is_traced(tree) and not is_traced(_probe())


def by_platform(on_cpu: Callable[[], T], on_accelerator: Callable[[], T]) -> T:
    """Leave the choice between two equivalent computations to the compiler's target."""
    return lax.platform_dependent(cpu=on_cpu, default=on_accelerator)


def moving_leaves(tangents: PyTree) -> dict[int, Array]:
    """The tangents that are not known to be zero, by their place among the leaves."""
    return {
        k: t
        for k, t in enumerate(jax.tree.leaves(tangents))
        if not isinstance(t, jax.custom_derivatives.SymbolicZero) and t.dtype != jax.dtypes.float0
    }


def jvp_of_leaves(
    function: Callable[[Any], PyTree], primals: PyTree, tangents: dict[int, Array]
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` in just some leaves, so that no zeros are made and multiplied for the others."""
    leaves, structure = jax.tree.flatten(primals)

    def of_moving(values: dict[int, Array]) -> PyTree:
        changed = [values.get(k, x) for k, x in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, changed))

    return jax.jvp(of_moving, ({k: leaves[k] for k in tangents},), (tangents,))


def is_concrete(x: object) -> bool:
    """Whether `x` is an array whose numbers can be read here."""
    return isinstance(x, jax.Array | np.ndarray) and not is_traced(x)


def require_room(num_bytes: int, what: str, remedy: str) -> None:
    """Refuse work that cannot fit in the memory of all devices together."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        limit = statistics["bytes_limit"] * jax.device_count()
    else:
        limit = _memory.available_bytes() * jax.process_count()
    _memory.require(num_bytes, what, remedy, limit=limit)
