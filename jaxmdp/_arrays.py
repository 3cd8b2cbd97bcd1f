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
Combine = Any  # jnp.add, jnp.maximum or jnp.minimum

_UNROLL = 32  # XLA fuses a written-out reduction with its producer; `reduce` often it does not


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


def fold(combine: Combine, x: Shaped[Array, "..."], axis: int = 0) -> Shaped[Array, "..."]:
    """Reduce one axis."""
    if axis != 0 or x.shape[0] > _UNROLL:
        return combine.reduce(x, axis=axis)
    terms = list(x)
    total = terms[0]
    for term in terms[1:]:
        total = combine(total, term)
    return total


def pairwise_sum(x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """A sum in which no term is rounded more than `pairwise_depth` times."""
    while (size := x.shape[axis]) > 1:
        ways = min(8, size)
        length = ceil_div(size, ways)
        terms = jnp.split(pad_axis(x, axis, ways * length), ways, axis)
        while len(terms) > 1:
            terms = [sum(terms[k + 1 : k + 2], terms[k]) for k in range(0, len(terms), 2)]
        # Without the barrier XLA would write the whole tree out as one kernel, slow to compile.
        x = terms[0] if length == 1 else lax.optimization_barrier(terms[0])
    return x.squeeze(axis)


def pairwise_depth(terms: int) -> int:
    return (terms - 1).bit_length()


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
def _in_any_member(condition: Bool[Array, "..."]) -> Bool[Array, ""]:
    return condition.any()


@_in_any_member.def_vmap
def _(size: int, batched: list[bool], condition: Bool[Array, "..."]) -> tuple[Array, bool]:
    return _in_any_member(condition), False


def when(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition`. Unlike `lax.cond` under `vmap`, free if no member needs it."""
    return lax.cond(
        _in_any_member(condition),
        lambda: choose(condition, compute(), otherwise),
        lambda: otherwise,
    )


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
