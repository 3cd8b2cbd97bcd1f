"""Models laid out over several devices, with JAX's own sharding."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree, Shaped

from jaxmdp._jax.arrays import ceil_div, pad_axis
from jaxmdp._jax.batching import run_task
from jaxmdp._jax.operands import Leaves, Operands, select_members
from jaxmdp._jax.tasks import Task
from jaxmdp._jax.tracing import is_eager, is_traced
from jaxmdp._models.base import MDP
from jaxmdp._models.function import FunctionMDP
from jaxmdp._models.post_decision import PostDecisionMDP
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._models.timing import Times
from jaxmdp._models.uncertain import refuse_uncertain
from jaxmdp._views.host_batch import HostArrays
from jaxmdp._views.tables.base import Lookup, Table
from jaxmdp._views.tables.split import AXIS, SplitTable


def shard(
    mdp: MDP,
    devices: Sequence[jax.Device] | None = None,
    *,
    axis: Literal["auto", "batch", "state"] = "auto",
) -> MDP:
    """Split a model over devices. Use the result like any other model; its sizes are the same.

    Call it outside `jit`. On several hosts, every process calls it with the same model.

    Args:
        devices: by default all of `jax.devices()`.
        axis: "batch" gives each device some members, with no communication until they are solved.
            "state" gives each the rows of some states, and exchanges one vector a sweep. "auto"
            is "batch" if there is more than one member.
    """
    refuse_uncertain(mdp, "shard")
    if not isinstance(mdp, MDP):
        raise TypeError(f"shard takes a model, not {type(mdp).__name__}")
    if axis not in ("auto", "batch", "state"):
        raise ValueError(f'axis must be "auto", "batch" or "state", not {axis!r}')
    if not is_eager(mdp):
        raise ValueError("call shard outside jit, vmap and grad; replace() works inside them")
    devices = jax.devices() if devices is None else list(devices)
    if not devices or len(set(devices)) != len(devices):
        raise ValueError(f"devices must list at least one device, each once, not {devices}")
    mdp = mdp._whole()
    members = math.prod(mdp.batch_shape)
    if axis == "batch" and (not mdp.batch_shape or not members):
        raise ValueError('this model has no batch to split; use axis="state"')
    by_batch = axis == "batch" or (axis == "auto" and members > 1)
    if isinstance(mdp, PostDecisionMDP) and not by_batch:
        raise ValueError(
            "a PostDecisionMDP cannot be split by state, since every factor mixes all parts of a "
            "vector; shard a batch of them, or solve this one on one device"
        )
    mesh = Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))
    return mdp._with_same_states((SplitByBatch if by_batch else SplitByState)(mdp, mesh))


def _place(x: Array, mesh: Mesh, axis: int | None = None) -> Array:
    """Split `axis` of `x` over the mesh; with None, copy `x` to every device."""
    names = [AXIS if axis is not None and k == axis % x.ndim else None for k in range(x.ndim)]
    sharding = NamedSharding(mesh, PartitionSpec(*names))
    if is_traced(x):
        return lax.with_sharding_constraint(x, sharding)
    if sharding.is_fully_addressable or not x.is_fully_addressable:
        return jax.device_put(x, sharding)
    return jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__)


class _Sharded(MDP):
    """Wraps a model that is padded and on its devices, and shows the original sizes and fields."""

    _inner: MDP
    _mesh: Mesh

    _is_sharded = True
    _LEAVES: ClassVar = {"_inner": None}
    _STATIC: ClassVar[tuple[str, ...]] = ("minimize", "_mesh")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._inner._FIELDS:
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return getattr(self._whole(), name)

    @property
    def num_states(self) -> int:
        return self._inner.num_states

    @property
    def num_actions(self) -> int:
        return self._inner.num_actions

    @property
    def dtype(self) -> np.dtype:
        return self._inner.dtype

    @property
    def _pair_shape(self) -> tuple[int, ...]:
        return self._inner._pair_shape

    @property
    def durations(self) -> Array | None:  # type: ignore[override]
        return self._whole().durations if self._has_durations else None

    @property
    def _has_durations(self) -> bool:
        return self._inner._has_durations

    def _has_zero_durations(self) -> bool:
        return self._has_durations and self._whole()._has_zero_durations()

    def _sweep_cost(self) -> int:
        return self._inner._sweep_cost()

    def _times(self) -> Times:
        return self._inner._times()

    def _lookup(self) -> Lookup:
        return self._whole()._lookup()

    def _with_actions(self, actions: Any) -> MDP:
        return self._like_this(self._whole()._with_actions(actions))

    def _with_probabilities(self, probabilities: Any) -> MDP:
        return self._like_this(self._whole()._with_probabilities(probabilities))

    def _uniformized(self) -> MDP:
        return self._like_this(self._whole()._uniformized())

    def _like_this(self, mdp: MDP) -> Self:
        return self._with_same_states(type(self)(mdp, self._mesh))  # type: ignore[call-arg]

    def replace(self, **fields: Any) -> Self:
        return self._like_this(self._whole().replace(**fields))

    def _table(self) -> Table:
        return self._inner._table()

    def _to_user(self, pairs: Shaped[Array, "*pairs"]) -> Array:
        return self._inner._to_user(pairs)

    def _from_user(self, pairs: Array) -> Shaped[Array, "*pairs"]:
        return self._inner._from_user(pairs)

    def _pair_rewards(self) -> Array:
        return self._whole()._pair_rewards()

    def _with_pair_rewards(self, rewards: Array) -> Self:
        return self._like_this(self._whole()._with_pair_rewards(rewards))

    def _arrays(self) -> HostArrays:
        return self._whole()._arrays()


def _padded(mdp: MDP, parts: int) -> tuple[MDP, dict[str, int]]:
    """The model with states that divide evenly into `parts`, and the axis of each split field."""
    if isinstance(mdp, FunctionMDP):
        return mdp._with(_parts=parts), {}
    if isinstance(mdp, SparseMDP):
        return mdp._arranged_in(parts), {"_blocks": -1, "_layout": -1}
    size = ceil_div(mdp.num_states, parts) * parts
    axes = _state_axes(mdp)
    return mdp._with(**{n: pad_axis(getattr(mdp, n), k, size) for n, k in axes.items()}), axes


def _unpadded(mdp: MDP) -> MDP:
    """A padded model with its public fields at their true sizes."""
    if isinstance(mdp, FunctionMDP):
        return mdp._with(_parts=1)
    if isinstance(mdp, SparseMDP):
        return mdp
    size = mdp.num_states
    axes = _state_axes(mdp).items()
    return mdp._with(**{n: lax.slice_in_dim(getattr(mdp, n), 0, size, axis=k) for n, k in axes})


def _state_axes(dense: MDP) -> dict[str, int]:
    return {n: -k for n, k in dense._LEAVES.items() if k and getattr(dense, n) is not None}


class SplitByState(_Sharded):
    def __init__(self, mdp: MDP, mesh: Mesh) -> None:
        padded, axes = _padded(mdp, mesh.size)
        placed = {
            name: jax.tree.map(
                partial(_place, mesh=mesh, axis=axes.get(name)), getattr(padded, name)
            )
            for name in padded._LEAVES
        }
        self._set(_inner=padded._with(**placed), _mesh=mesh, minimize=mdp.minimize)

    def _whole(self) -> MDP:
        return _unpadded(self._inner)

    def _marked(self) -> Self:
        return self._with(_inner=self._inner._marked())

    def _table(self) -> Table:
        return SplitTable(self._inner._table(), self._mesh, self.num_states, len(self._pair_shape))


class SplitByBatch(_Sharded):
    """The batch is flattened and padded with its last member. Shared leaves go to each device."""

    _batch: tuple[int, ...]

    _STATIC = (*_Sharded._STATIC, "_batch")

    def __init__(self, mdp: MDP, mesh: Mesh) -> None:
        operands, leaves = Operands.of(mdp._marked())
        batch = mdp.batch_shape
        flat, split = _flattened(operands, leaves, batch, mesh.size)
        placed = [_place(x, mesh, 0 if s else None) for x, s in zip(flat, split, strict=True)]
        (inner,) = operands.structure.unflatten(placed)
        self._set(_inner=inner, _mesh=mesh, _batch=batch, minimize=mdp.minimize)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._batch

    def _whole(self) -> MDP:
        return self._inner._members(np.arange(math.prod(self._batch)).reshape(self._batch))

    def _members(self, indices: Any) -> Any:
        return self._inner._members(indices)

    def _map(self, task: Task, *arguments: PyTree) -> PyTree:
        return _map_on_devices(task, self, *Operands.of(*arguments))


def _flattened(
    operands: Operands, leaves: Leaves, batch: tuple[int, ...], parts: int
) -> tuple[list[Array], list[bool]]:
    """The leaves with one batch axis that divides by `parts`, or with none; and which have one."""
    size = math.prod(batch)
    members = np.minimum(np.arange(ceil_div(size, parts) * parts), size - 1)
    flat, split = [], []
    for leaf, shape in zip(leaves, operands.shapes(leaves), strict=True):
        core = leaf.shape[len(shape) :]
        split.append(math.prod(shape) > 1 or (size == 1 and shape != ()))
        if math.prod(shape) == len(members) and split[-1]:
            flat.append(leaf.reshape(-1, *core))
        else:
            selected = select_members(leaf, shape, batch, members)
            flat.append(
                jnp.broadcast_to(selected, (len(members), *core)) if split[-1] else selected
            )
    return flat, split


@partial(jax.jit, static_argnums=(0, 2))
def _map_on_devices(task: Task, mdp: SplitByBatch, given: Operands, leaves: Leaves) -> PyTree:
    """The loop runs inside `shard_map`: automatic partitioning would put collectives in it."""
    batch, mesh = mdp._batch, mdp._mesh
    wider = given.batch_shape(leaves, batch)
    if wider != batch:  # the arguments bring batch axes of their own
        members = np.broadcast_to(np.arange(math.prod(batch)).reshape(batch), wider)
        mdp, batch = SplitByBatch(mdp._inner._members(members), mesh), wider
    flat, _ = _flattened(given, leaves, batch, mesh.size)
    operands, leaves = Operands.of(mdp._inner._marked(), *given.marked(flat))
    specs = [PartitionSpec(AXIS) if shape else PartitionSpec() for shape in operands.shapes(leaves)]
    results = jax.shard_map(
        partial(run_task, task, operands),
        mesh=mesh,
        in_specs=(specs,),
        out_specs=PartitionSpec(AXIS),
        check_vma=False,
    )(leaves)

    def unpadded(x: Array) -> Array:
        x = x[: math.prod(batch)].reshape(batch + x.shape[1:])
        return _place(x, mesh) if mesh.is_multi_process else x  # so that every host can read it

    return jax.tree.map(unpadded, results)
