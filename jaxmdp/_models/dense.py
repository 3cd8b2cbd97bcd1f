"""Models whose transitions are one array."""

from itertools import pairwise
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import ceil_div, pad_axis
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings
from jaxmdp._models.base import MDP
from jaxmdp._models.host import HostModel, member_of
from jaxmdp._models.tables.base import replace_invalid
from jaxmdp._models.tables.dense import DenseTable
from jaxmdp._models.tables.dense_rows import row_sums


class DenseMDP(MDP):
    """A model given by arrays. Leading axes are batch axes, and they broadcast.

    Args:
        transitions: `[..., S, A, S]`; entry `[i, a, j]` is the probability of moving from `i` to
            `j` under action `a`. A row whose sum is within 1e-5 of one stands for that row
            divided by its sum.
        rewards: `[..., S, A]`. A reward of -inf (a cost of +inf) marks a missing action.
        mask: `[..., S, A]`, true where the action exists. The row of a missing action is ignored.
        minimize: whether the rewards are costs. Every result is then in costs.

    Raises:
        ModelError: for a wrong shape, and for a wrong value in an array that is not traced.
    """

    transitions: Float[Array, "*#batch S A S"]
    rewards: Float[Array, "*#batch S A"]
    mask: Bool[Array, "*#batch S A"] | None

    _LEAVES: ClassVar = {"transitions": 3, "rewards": 2, "mask": 2}
    _STATIC = ("minimize",)
    _FIELDS = ("transitions", "rewards", "mask", "minimize")

    def __init__(
        self, transitions: Any, rewards: Any, mask: Any = None, *, minimize: bool = False
    ) -> None:
        self._store(transitions, rewards, mask, minimize, rows_checked=False)

    def _replace(self, fields: dict[str, Any]) -> Self:
        # New rewards alone leave the rows as they were checked, unless they can revive an action.
        offered = inputs.offered(self.rewards, self.minimize)
        if fields.keys() != {"rewards"} or offered is None or not offered.all():
            return super()._replace(fields)
        mdp = self._with()
        mdp._store(self.transitions, fields["rewards"], self.mask, self.minimize, rows_checked=True)
        return mdp

    def _store(
        self, transitions: Any, rewards: Any, mask: Any, minimize: bool, *, rows_checked: bool
    ) -> None:
        misreadings.check_labels(transitions=transitions, rewards=rewards, mask=mask)
        dtype = inputs.float_dtype(transitions, rewards)
        p = transitions if rows_checked else inputs.numbers("transitions", transitions)
        r = inputs.numbers("rewards", rewards)
        allowed = None if mask is None else inputs.numbers("mask", mask)
        if r.shape == p.shape and p.ndim > 2 and p.shape[-1] == p.shape[-3] > 1:
            _check_rewards_are_by_pair(p.shape)
        _check_shapes(p, r, allowed)
        _check_values(None if rows_checked else p, r, allowed, dtype, bool(minimize))
        with np.errstate(over="ignore"):  # only what is ignored can still overflow
            vars(self).update(
                transitions=inputs.to_device(transitions, inputs.keep_edges(p, dtype), dtype),
                rewards=inputs.to_device(rewards, r, dtype),
                mask=None if mask is None else inputs.to_device(mask, allowed, bool),
                minimize=bool(minimize),
            )

    @property
    def num_states(self) -> int:
        return self.transitions.shape[-1]

    @property
    def num_actions(self) -> int:
        return self.rewards.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.rewards.dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        tables = (x.shape[:-2] for x in (self.rewards, self.mask) if x is not None)
        return np.broadcast_shapes(self.transitions.shape[:-3], *tables)

    def _table(self) -> DenseTable:
        rewards = -self.rewards if self.minimize else self.rewards
        if self.mask is not None:
            rewards = jnp.where(self.mask, rewards, -jnp.inf)
        rows = replace_invalid(self.transitions).reshape(-1, self.num_states)
        return DenseTable(rows, row_sums(rows).reshape(rewards.shape).T, rewards.T)

    def _from_user(self, pairs: Shaped[Array, "S A"]) -> Shaped[Array, "A S"]:
        return pad_axis(pairs.T, 1, self.rewards.shape[-2])

    def _on_host(self, index: tuple[int, ...] = ()) -> HostModel:
        rewards = member_of(self.rewards, 2, index)
        exists = rewards != inputs.missing_reward(self.minimize)
        if self.mask is not None:
            exists &= member_of(self.mask, 2, index)
        size, places = self.num_states, np.flatnonzero(exists)
        rows = member_of(self.transitions, 3, index).reshape(-1, size)
        rows = rows if len(places) == len(rows) else rows[places]
        states, actions = np.divmod(places, self.num_actions)
        return HostModel(
            states, actions, rows, rewards[exists], self.minimize, size, places, exists.shape
        )

    def _split_states(self, parts: int) -> tuple[Self, dict[str, int]]:
        size = ceil_div(self.num_states, parts) * parts
        axes = {name: -core for name, core in self._LEAVES.items() if core}
        present = {name: x for name in axes if (x := getattr(self, name)) is not None}
        return self._with(**{n: pad_axis(x, axes[n], size) for n, x in present.items()}), axes

    def _unpadded(self) -> Self:
        size = self.num_states
        return self._with(
            transitions=self.transitions[..., :size, :, :],
            rewards=self.rewards[..., :size, :],
            mask=None if self.mask is None else self.mask[..., :size, :],
        )


def _check_shapes(p: Any, r: Any, mask: Any) -> None:
    if p.ndim < 3 or p.shape[-3] != p.shape[-1] or 0 in p.shape[-3:]:
        hint = ""
        if p.ndim == 2:
            hint = "; for a Markov chain pass transitions[:, None, :] and rewards[:, None]"
        elif p.ndim > 2 and p.shape[-2] == p.shape[-1] > 0:
            hint = "; if they are [action, state, next state], pass transitions.swapaxes(-3, -2)"
        raise ModelError(
            f"transitions must have shape [..., S, A, S] with S and A from 1, not {p.shape}{hint}"
        )
    batches = {"transitions": p.shape[:-3]}
    for name, x in (("rewards", r), ("mask", mask)):
        if x is None:
            continue
        if x.shape[-2:] != p.shape[-3:-1]:
            raise ModelError(
                f"{name} must have shape [..., S, A] = [..., {p.shape[-3]}, {p.shape[-2]}] "
                f"to match the transitions, not {x.shape}"
            )
        batches[name] = x.shape[:-2]
    inputs.broadcast_batch(**batches)


def _check_rewards_are_by_pair(shape: tuple[int, ...]) -> None:
    """Rewards in the shape of the transitions are probably for each transition."""
    remedy = "average them: (transitions * rewards).sum(-1)"
    size, actions = shape[-3:-1]
    if size != actions or any(a != b and 1 not in (a, b) for a, b in pairwise(shape[:-2])):
        raise ModelError(
            f"rewards must have shape [..., S, A] = [..., {size}, {actions}], not {shape}; "
            f"if they are for each transition, {remedy}"
        )
    misreadings.warn(
        f"rewards of shape {shape} are read as a batch of models. If they are for each "
        f"transition, {remedy}. If a batch is meant, pass transitions[None]"
    )


def _place(index: tuple[int, ...]) -> str:
    return f"{inputs.member_prefix(index[:-2])}state {index[-2]}, action {index[-1]}"


def _check_values(p: Any, r: Any, mask: Any, dtype: np.dtype, minimize: bool) -> None:
    if is_traced(mask):
        return
    if mask is None:
        mask = np.ones(r.shape[-2:], bool)
    if (index := inputs.first_fault((mask != 0) & (mask != 1))) is not None:
        raise ModelError(f"{_place(index)}: the mask is {mask[index]}; it must be true or false")
    mask = mask != 0
    offered = inputs.offered(r, minimize)
    exists = mask if offered is None else mask & offered
    if not is_traced(r):
        inputs.check_rewards(r, exists, dtype, minimize, _place)
    inputs.check_every_state_acts((mask if is_traced(r) else exists).any(-1))
    if p is not None and not is_traced(p):
        sums, smallest = inputs.row_sums(p, lambda x: x.sum(-1, dtype=np.float64)), p.min(-1)
        if offered is None:
            sums, smallest = np.where(mask, sums, 1), np.where(mask, smallest, 0)
        known = None if offered is None else exists
        inputs.check_rows(sums, smallest, known, _place, lambda: _columns_hint(p))


def _columns_hint(p: Float[np.ndarray, "*batch S A S"]) -> str:
    """Advice, if the probabilities sum to one along another axis."""
    with np.errstate(invalid="ignore", over="ignore"):
        by_column, by_middle = (inputs.are_near_one(p.sum(k, np.float64)).all() for k in (-3, -2))
    if by_column:
        return (
            "the columns of each action's matrix do sum to 1, so transpose those matrices: for a "
            "DenseMDP, pass transitions.swapaxes(-3, -1)"
        )
    if by_middle and p.shape[-2] == p.shape[-1]:
        return "if they are [state, next state, action], pass transitions.swapaxes(-2, -1)"
    return ""
