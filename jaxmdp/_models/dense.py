"""Models whose transitions are one array."""

from itertools import pairwise
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import pad_axis
from jaxmdp._jax.reductions import tree_sum
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings, mixture, pair_tables, timing
from jaxmdp._models.base import MDP
from jaxmdp._models.interface import ENTRIES_PER_PAIR
from jaxmdp._proof.margins import tree_depth
from jaxmdp._threads import in_chunks
from jaxmdp._views.host_batch import Form, ModelArrays, Numbers, in_full_precision
from jaxmdp._views.tables.base import Lookup, drawn_from, replace_invalid
from jaxmdp._views.tables.dense import DenseTable
from jaxmdp._views.tables.dense_rows import row_sums


class DenseMDP(MDP):
    """A model given by arrays. Leading axes are batch axes, and they broadcast.

    Args:
        transitions: `[..., S, A, S]`; entry `[i, a, j]` is the probability of moving from `i` to
            `j` under action `a`. A row whose sum is within 1e-5 of one stands for that row
            divided by its sum.
        rewards: `[..., S, A]`. A reward of -inf (a cost of +inf) marks a missing action.
        mask: `[..., S, A]`, true where the action exists. The row of a missing action is ignored.
        minimize: whether the rewards are costs. Every result is then in costs.
        durations: `[..., S, A]`, the mean time until the next decision. A reward is then what the
            whole stay earns, and the gain is per unit of time.

    Raises:
        ModelError: for a wrong shape, and for a wrong value in an array that is not traced.
    """

    transitions: Float[Array, "*#batch S A S"]
    rewards: Float[Array, "*#batch S A"]
    mask: Bool[Array, "*#batch S A"] | None

    _LEAVES: ClassVar = {
        "transitions": 3,
        "rewards": 2,
        "mask": 2,
        "durations": 2,
        "_duration_errors": 2,
        "_reward_errors": 2,
    }
    _STATIC = ("minimize",)
    _FIELDS = ("transitions", "rewards", "mask", "minimize", "durations")

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        mask: Any = None,
        *,
        minimize: bool = False,
        durations: Any = None,
    ) -> None:
        self._store(transitions, rewards, mask, minimize, durations)

    @classmethod
    def from_rates(
        cls,
        rates: Any,
        reward_rates: Any,
        mask: Any = None,
        *,
        lump_rewards: Any = None,
        minimize: bool = False,
    ) -> Self:
        """A model in continuous time.

        It holds the chances of the jumps, and the mean duration and reward of each stay. It also
        keeps how far rounding may have moved those, so its bounds hold for the rates as given. A
        copy that is saved, or built from its fields, stands for the rounded numbers.

        Args:
            rates: `[..., S, A, S]`, of jumping. A negative diagonal, as a generator has, is
                ignored; a positive one is a jump that stays. A pair with no rate stays for ever.
            reward_rates: `[..., S, A]`, earned per unit of time. -inf marks a missing action.
            lump_rewards: `[..., S, A]`, earned at each jump.
        """
        given = {"reward_rates": reward_rates, "lump_rewards": lump_rewards, "mask": mask}
        misreadings.check_labels(rates=rates, **given)
        dtype = inputs.float_dtype(rates, reward_rates, lump_rewards)
        q = inputs.numbers("rates", rates)
        tables = {
            name: inputs.numbers(name, x)
            for name, x in given.items()
            if x is not None or name == "reward_rates"
        }
        _check_shapes("rates", q, tables)
        rewards = tables["reward_rates"], tables.get("lump_rewards")
        exists = pair_tables.known_pairs(tables.get("mask"), minimize, *rewards)

        def place(index: tuple[int, ...]) -> str:
            return f"{pair_tables.place(index[:-1])}, next state {index[-1]}"

        size = q.shape[-1]
        is_diagonal = np.eye(size, dtype=bool)[:, None]
        with np.errstate(all="ignore"):
            known = None if exists is None else exists[..., None]
            q, faulty = timing.checked_rates(q, is_diagonal, known, dtype, place)
            totals, additions = (
                (tree_sum(q, -1), tree_depth(size)) if is_traced(q) else (q.sum(-1), size)
            )
            p = timing.jump_probabilities(q, is_diagonal, totals[..., None])
            sums = totals, faulty.any(-1), additions
            r, times = timing.sojourns(*sums, *rewards, dtype, exists, minimize, pair_tables.place)
        mdp = object.__new__(cls)
        with misreadings.silenced():
            mdp._store(p, r, tables.get("mask"), minimize, times.durations, dtype=dtype)
        mdp._set(_duration_errors=times.duration_errors, _reward_errors=times.reward_errors)
        return mdp

    def _replace(self, fields: dict[str, Any]) -> Self:
        # With new rewards the rows need no new check, unless a missing action can come back.
        offered = inputs.offered(self.rewards, self.minimize)
        if fields.keys() != {"rewards"} or offered is None or not offered.all():
            return super()._replace(fields)
        mdp = self._with()
        others = self.mask, self.minimize, self.durations
        mdp._store(self.transitions, fields["rewards"], *others, rows_checked=True)
        if self._given is not None:
            given = self._given.rows, inputs.numbers("rewards", fields["rewards"]), self.durations
            mdp._set(_given=in_full_precision(mdp.dtype, *given))
        return mdp

    def _store(
        self,
        transitions: Any,
        rewards: Any,
        mask: Any,
        minimize: bool,
        durations: Any,
        *,
        rows_checked: bool = False,
        dtype: np.dtype | None = None,
    ) -> None:
        misreadings.check_labels(
            transitions=transitions, rewards=rewards, mask=mask, durations=durations
        )
        dtype = inputs.float_dtype(transitions, rewards, durations) if dtype is None else dtype
        p = transitions if rows_checked else inputs.numbers("transitions", transitions)
        r = inputs.numbers("rewards", rewards)
        allowed = None if mask is None else inputs.numbers("mask", mask)
        if r.shape == p.shape and p.ndim > 2 and p.shape[-1] == p.shape[-3] > 1:
            _check_rewards_are_by_pair(p.shape)
        sojourns = None if durations is None else inputs.numbers("durations", durations)
        _check_shapes("transitions", p, {"rewards": r, "mask": allowed, "durations": sojourns})
        _check_values(None if rows_checked else p, r, allowed, dtype, bool(minimize))
        if sojourns is not None:
            exists = pair_tables.known_pairs(allowed, minimize, r)
            timing.check(sojourns, exists, dtype, pair_tables.place)
        with np.errstate(over="ignore"):  # only what is ignored can still overflow
            self._set(
                transitions=inputs.to_device(transitions, inputs.keep_nonzero(p, dtype), dtype),
                rewards=inputs.to_device(rewards, r, dtype),
                mask=inputs.optional_to_device(mask, allowed, bool),
                minimize=bool(minimize),
                _given=in_full_precision(dtype, p, r, sojourns),
                durations=inputs.optional_to_device(durations, sojourns, dtype),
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
        tables = (x.shape[:-2] for x in (self.rewards, self.mask, self.durations) if x is not None)
        shapes = self.transitions.shape[:-3], *tables
        return np.broadcast_shapes(*shapes) if any(shapes) else ()

    def _sweep_cost(self) -> int:
        return self.num_states * self.num_actions * (self.num_states + ENTRIES_PER_PAIR)

    def _table(self) -> DenseTable:
        rewards = pair_tables.maximised(self.rewards, self.mask, self.minimize)
        rows = replace_invalid(self.transitions).reshape(-1, self.num_states)
        return DenseTable(rows, row_sums(rows).reshape(rewards.shape).T, rewards.T)

    def _from_user(self, pairs: Shaped[Array, "S A"]) -> Shaped[Array, "A S"]:
        return pad_axis(pairs.T, 1, self.rewards.shape[-2])

    def _arrays(self) -> ModelArrays:
        numbers = Numbers(self.transitions, self.rewards, self.mask, *self._times())
        return ModelArrays(
            Form(self.num_states, self._pair_shape, self.minimize), None, numbers, self._given
        )

    def _known_pairs(self) -> Bool[np.ndarray, "*batch S A"] | None:
        return pair_tables.known_pairs(self.mask, self.minimize, self.rewards)

    def _with_actions(self, actions: Int[Any, "*#batch S"]) -> Self:
        leaves = {name: (getattr(self, name), k) for name, k in self._LEAVES.items() if k}
        fields: dict[str, Any] = pair_tables.of_actions(
            leaves, actions, self._known_pairs(), self.num_actions
        )
        if (paid := self._paid_by_next_state) is not None:
            chosen: Any = (
                paid.any(-1) if is_traced(actions) else pair_tables.taken(paid, 2, actions)
            )
            fields["_paid_by_next_state"] = chosen.reshape(-1, self.num_states, 1).any(0)
        return self._with(**fields)

    def _with_probabilities(self, probabilities: Float[Any, "*#batch S A"]) -> Self:
        own = self._given or self._arrays().numbers
        given = probabilities, own.rows, own.rewards, own.durations, self.mask
        xp, (weights, p, r, durations, mask) = mixture.in_float64(*given)
        exists = (r != inputs.missing_reward(self.minimize)) & (True if mask is None else mask)
        weights = mixture.normalised(weights, exists, lambda x: x.sum(-1), lambda x: x[..., None])
        p = xp.where(exists[..., None], p, 1)
        p = mixture.weighted(p / p.sum(-1, keepdims=True), weights[..., None])
        p = p.sum(-2, keepdims=True)
        r, durations = (
            None if x is None else (weights * xp.where(exists, x, 0)).sum(-1, keepdims=True)
            for x in (r, durations)
        )
        mdp = object.__new__(type(self))
        mdp._store(p, r, None, self.minimize, durations, dtype=self.dtype)
        if self._paid_by_next_state is not None:
            mdp._set(_paid_by_next_state=self._paid_by_next_state.any(-1, keepdims=True))
        return mdp if self._given else mdp._with()  # means of rounded numbers are no input to keep

    def _uniformized(self) -> Self:
        allowed = True if self.mask is None else self.mask
        leaves = self.transitions, self.rewards, self.durations, allowed
        xp = inputs.namespace_for(leaves)
        p, *tables = map(xp.asarray, leaves)
        r, durations, mask = xp.broadcast_arrays(*tables)
        exists = mask & (r != inputs.missing_reward(self.minimize))
        with np.errstate(all="ignore"):
            moving, r = timing.uniformized(r, durations, exists, (-2, -1), self.minimize)
            p = p[(None,) * (moving.ndim + 1 - p.ndim)]
            moving = moving[(None,) * (p.ndim - 1 - moving.ndim)][..., None]
            stay = np.eye(self.num_states, dtype=self.dtype)[(None,) * (p.ndim - 3)][..., None, :]
            staying = (1 - moving) * p.sum(-1, keepdims=True)
            p = timing.without_underflow(p * moving, p) + stay * staying
        with misreadings.silenced():
            return type(self)(p, r, self.mask, minimize=self.minimize)

    def _lookup(self) -> Lookup:
        size, count = self.num_states, self.num_actions
        rows, rewards = self.transitions.reshape(-1, size), self.rewards.ravel()
        states = jnp.arange(size, dtype=jnp.int32)
        move = drawn_from(lambda k: (states, rows[k], jnp.full(size, rewards[k])))
        return Lookup.of_table(count, move)


def _check_shapes(name: str, p: Any, tables: dict[str, Any]) -> None:
    if p.ndim < 3 or p.shape[-3] != p.shape[-1] or 0 in p.shape[-3:]:
        hint = ""
        if p.ndim == 2:
            hint = f"; for a Markov chain pass {name}[:, None, :] and {next(iter(tables))}[:, None]"
        elif p.ndim > 2 and p.shape[-2] == p.shape[-1] > 0:
            hint = f"; if they are [action, state, next state], pass {name}.swapaxes(-3, -2)"
        raise ModelError(
            f"{name} must have shape [..., S, A, S] with S and A from 1, not {p.shape}{hint}"
        )
    batches = {name: p.shape[:-3]}
    for table, x in tables.items():
        if x is None:
            continue
        if x.shape[-2:] != p.shape[-3:-1]:
            raise ModelError(
                f"{table} must have shape [..., S, A] = [..., {p.shape[-3]}, {p.shape[-2]}] "
                f"to match the {name}, not {x.shape}"
            )
        batches[table] = x.shape[:-2]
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


def _check_values(p: Any, r: Any, mask: Any, dtype: np.dtype, minimize: bool) -> None:
    exists = pair_tables.check_rewards(r, mask, dtype, minimize)
    if p is not None and not is_traced((p, mask)):
        sums, smallest = _row_summary(p)
        if exists is None and mask is not None:
            sums, smallest = np.where(mask, sums, 1), np.where(mask, smallest, 0)
        inputs.check_rows(sums, smallest, exists, pair_tables.place, lambda: _columns_hint(p))


def _row_summary(p: Float[np.ndarray, "*batch S A S"]) -> tuple[np.ndarray, np.ndarray]:
    """The sum of each row, and its least entry if that is not a number from 0."""
    sums, smallest = np.zeros((2, *p.shape[:-1]))

    def summarise(part: slice) -> None:
        sums[part] = inputs.row_sums(p[part], lambda x: np.einsum("...j->...", x, dtype=float))
        if not p[part].min(initial=0) >= 0:  # NumPy is slow to reduce each short row
            smallest[part] = p[part].min(-1)

    in_chunks(summarise, p)
    return sums, smallest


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
