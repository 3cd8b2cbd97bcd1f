"""Pick the engine for a call, and run the NumPy engine on each member of a batch."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from jaxmdp._jax.operands import Batched, Operands
from jaxmdp._jax.tracing import is_eager
from jaxmdp._models.base import MDP
from jaxmdp._models.dense import DenseMDP
from jaxmdp._models.host import HostModel, member_of
from jaxmdp._models.sparse import SparseMDP

Engine = Literal["auto", "numpy", "jax"]

_SMALL_ENTRIES = 2**20  # a model on an accelerator that is solved before a compiler would be done


def uses_numpy(engine: Engine, mdp: MDP, *arguments: Batched) -> bool:
    if engine not in ("auto", "numpy", "jax"):
        raise ValueError(f'engine must be "auto", "numpy" or "jax", not {engine!r}')
    if engine == "jax":
        return False
    if not is_eager((mdp._stored(), arguments)):
        if engine == "numpy":
            raise ValueError(
                'engine="numpy" runs on the host, so it cannot be under jit, vmap or grad; '
                'use engine="auto" or "jax"'
            )
        return False
    if engine == "numpy":
        return True
    if not isinstance(mdp, DenseMDP | SparseMDP) or batch_shape(mdp, arguments):
        return False
    arrays = [x for x in mdp._stored() if isinstance(x, jax.Array)]
    if any(len(x.devices()) > 1 for x in arrays):
        return False
    on_cpu = all(device.platform == "cpu" for x in arrays for device in x.devices())
    return on_cpu or mdp._num_entries() <= _SMALL_ENTRIES


def batch_shape(mdp: MDP, arguments: tuple[Batched, ...]) -> tuple[int, ...]:
    operands, leaves = Operands.of(*arguments)
    return operands.batch_shape(leaves, mdp.batch_shape)


def run_on_host(
    function: Callable[..., dict[str, Any]], mdp: MDP, *arguments: Batched
) -> dict[str, Any]:
    """The fields that `function(model, *arguments)` gives for each member, as JAX arrays."""
    batch, mdp = batch_shape(mdp, arguments), mdp._whole()

    def run(index: tuple[int, ...]) -> dict[str, Any]:
        own = [
            a.value if a.value is None else member_of(a.value, a.core_ndim, index)
            for a in arguments
        ]
        return function(mdp._on_host(index), *own)

    def stacked(*members: np.ndarray) -> np.ndarray:
        return np.stack(members).reshape(batch + members[0].shape)

    with np.errstate(all="ignore"):  # whatever comes of an overflow is checked
        if 0 in batch:  # an invalid model shows the fields' shapes and types
            own = [a.value if a.value is None else _zero_member(a) for a in arguments]
            fields = function(_without_pairs(mdp), *own)
            fields = jax.tree.map(lambda x: np.empty(batch + x.shape, x.dtype), fields)
        else:
            members = [run(index) for index in np.ndindex(batch)]
            fields = jax.tree.map(stacked, *members) if batch else members[0]
    with jax.enable_x64(True):  # the bounds hold in the model's type, and must not be rounded
        return jax.device_put(fields)


def _zero_member(argument: Batched) -> np.ndarray:
    array = argument.value
    return np.zeros(array.shape[array.ndim - argument.core_ndim :], array.dtype)


def _without_pairs(mdp: MDP) -> HostModel:
    none, rows = np.zeros(0, int), np.zeros((0, mdp.num_states), mdp.dtype)
    return HostModel(none, none, rows, rows[:, 0], mdp.minimize, 1, none, mdp._pair_shape)
