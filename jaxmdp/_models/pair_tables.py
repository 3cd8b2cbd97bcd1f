"""Checks and selections for the models whose pairs form a table [..., S, A]."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._errors import ModelError
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs

Flags = Bool[np.ndarray, "*batch S A"]


def place(index: tuple[int, ...]) -> str:
    return f"{inputs.member_prefix(index[:-2])}state {index[-2]}, action {index[-1]}"


def known_pairs(mask: Any, minimize: bool, *rewards: Any) -> Flags | None:
    offered = inputs.offered_by_all([r for r in rewards if r is not None], minimize)
    if is_traced(mask) or offered is None:
        return None
    return offered if mask is None else offered & (np.asarray(mask) != 0)


def maximised(rewards: Float[Array, "S A"], mask: Any, minimize: bool) -> Float[Array, "S A"]:
    """As a `Table` holds them: costs are negated, and a missing action has -inf."""
    rewards = -rewards if minimize else rewards
    return rewards if mask is None else jnp.where(mask, rewards, -jnp.inf)


def check_rewards(rewards: Any, mask: Any, dtype: np.dtype, minimize: bool) -> Flags | None:
    """Returns which pairs exist, if that is known."""
    if is_traced(mask):
        return None
    allowed = np.ones(rewards.shape[-2:], bool)
    if mask is not None:
        if (index := inputs.first_fault((mask != 0) & (mask != 1))) is not None:
            raise ModelError(f"{place(index)}: the mask is {mask[index]}; it must be true or false")
        allowed = mask != 0
    offered = inputs.offered(rewards, minimize)
    exists = allowed if offered is None else allowed & offered
    if not is_traced(rewards):
        inputs.check_rewards(rewards, exists, dtype, minimize, place)
    inputs.check_every_state_has_action((allowed if is_traced(rewards) else exists).any(-1))
    return None if offered is None else exists


def taken(x: Any, core_ndim: int, actions: Int[Any, "*#batch S"]) -> Any:
    """From `x` [..., S, A] or [..., S, A, S], each state's entries for its action."""
    xp, last = inputs.namespace_for(x, actions), x.shape[1 - core_ndim] - 1
    index = xp.clip(actions, 0, last)[(..., *[None] * (core_ndim - 1))]
    ndim = max(x.ndim, index.ndim)
    x, index = (xp.asarray(y)[(None,) * (ndim - y.ndim)] for y in (x, index))
    return xp.take_along_axis(x, index, 1 - core_ndim)


def of_actions(
    leaves: dict[str, tuple[Any, int]],
    actions: Int[Any, "*#batch S"],
    exists: Flags | None,
    num_actions: int,
) -> dict[str, Array]:
    """A model's fields for just these actions, from each field and the number of its own axes."""
    fields = {name: taken(x, k, actions) for name, (x, k) in leaves.items() if x is not None}
    in_range = ((actions >= 0) & (actions < num_actions))[..., None]
    if is_traced(actions):
        fields["mask"] = jnp.logical_and(*jnp.broadcast_arrays(in_range, fields.get("mask", True)))
    else:
        is_offered = True if exists is None else taken(exists, 2, actions)
        inputs.check_policy(actions, (in_range & is_offered)[..., 0])
    return {name: inputs.to_device(None, x, x.dtype) for name, x in fields.items()}
