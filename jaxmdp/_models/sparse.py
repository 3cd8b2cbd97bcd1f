"""Models given as a list of state-action pairs and a sparse matrix."""

import math
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int, Shaped

from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import convert, take
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings, sparse_inputs, sparse_rates, timing
from jaxmdp._models.base import MDP
from jaxmdp._models.host import HostModel, member_of
from jaxmdp._models.sparse_storage import Entries, Pattern, in_csr_order, lay_out
from jaxmdp._models.tables.base import Lookup, replace_invalid
from jaxmdp._models.tables.sparse import SparseTable
from jaxmdp._models.tables.sparse_layout import Layout, Places, split_blocks


class SparseMDP(MDP):
    """A model given by its L state-action pairs, in any order. Its cost follows the nonzeros.

    Args:
        states: `[L]`, the state of each pair.
        actions: `[L]`, its action: any numbers from 0, with or without gaps.
        transitions: `[L, S]`, a SciPy sparse matrix or array. Repeated entries add up.
        rewards: `[..., L]`; leading axes are batch axes. -inf (a cost of +inf) removes the pair.
        minimize: whether the rewards are costs. Every result is then in costs.
        durations: `[..., L]`, the mean time until the next decision. A reward is then what the
            whole stay earns, and the gain is per unit of time.

    `replace` of `rewards`, `durations` or `probabilities` works under `jit` and `grad`. The
    probabilities `[..., nnz]` are the stored entries in canonical CSR order: by row, then column.

    Raises:
        ModelError: for a repeated pair, an index out of range, a state with no action, a wrong
            shape, and a wrong value in an array that is not traced.
    """

    states: Int[Array, " L"]
    actions: Int[Array, " L"]
    rewards: Float[Array, "*#batch L"]
    # None once the model has been through a JAX transformation: then it has only its leaves.
    _pattern: Pattern | None = None
    _entries: Entries | None = None
    _num_states: int
    _num_actions: int

    _LEAVES: ClassVar = {
        "rewards": 1,
        "_blocks": 2,
        "states": None,
        "actions": None,
        "_layout": None,
        "_places": None,
        "durations": 1,
        "_duration_errors": 1,
        "_reward_errors": 1,
    }
    _STATIC = ("minimize", "_num_states", "_num_actions")
    _FIELDS = (
        "states",
        "actions",
        "transitions",
        "rewards",
        "probabilities",
        "minimize",
        "durations",
    )

    def __init__(
        self,
        states: Any,
        actions: Any,
        transitions: Any,
        rewards: Any,
        *,
        minimize: bool = False,
        durations: Any = None,
    ) -> None:
        self._store(states, actions, transitions, rewards, minimize, durations, copy=True)

    @classmethod
    def from_rates(
        cls,
        states: Any,
        actions: Any,
        rates: Any,
        reward_rates: Any,
        *,
        lump_rewards: Any = None,
        minimize: bool = False,
    ) -> Self:
        """A model in continuous time, as `DenseMDP.from_rates` makes.

        Args:
            rates: `[L, S]`, a SciPy sparse matrix or array. For rates that are traced or have batch
                axes, pass `(rates [..., n], (pairs [n], next_states [n]))`, each entry once.
            reward_rates: `[..., L]`, earned per unit of time. -inf removes the pair.
            lump_rewards: `[..., L]`, earned at each jump.
        """
        pattern, p, r, times, dtype = sparse_rates.convert_rates(
            states, actions, rates, reward_rates, lump_rewards, bool(minimize)
        )
        mdp = cls._on_pattern(pattern)
        vars(mdp).update(mdp._checked(p, r, times.durations, dtype, bool(minimize), copy=False))
        return mdp._with(_duration_errors=times.duration_errors, _reward_errors=times.reward_errors)

    @classmethod
    def _on_pattern(cls, pattern: Pattern) -> Self:
        """A model that has no numbers yet."""
        mdp = object.__new__(cls)
        mdp._store_pattern(pattern)
        return mdp

    @classmethod
    def _without_copy(
        cls,
        states: Any,
        actions: Any,
        transitions: Any,
        rewards: Any,
        *,
        minimize: bool,
        durations: Any = None,
    ) -> Self:
        """For a matrix that nothing else refers to."""
        mdp = object.__new__(cls)
        mdp._store(states, actions, transitions, rewards, minimize, durations, copy=False)
        return mdp

    def _store(
        self,
        states: Any,
        actions: Any,
        transitions: Any,
        rewards: Any,
        minimize: bool,
        durations: Any,
        copy: bool,
    ) -> None:
        dtype = inputs.float_dtype(transitions, rewards, durations)
        misreadings.check_labels(
            by_pair=True,
            states=states,
            actions=actions,
            transitions=transitions,
            rewards=rewards,
            durations=durations,
        )
        matrix = sparse_inputs.canonical(transitions)
        sparse_inputs.check_rewards_are_by_pair(rewards, matrix)
        self._store_pattern(sparse_inputs.pattern_of(states, actions, matrix, copy))
        data = matrix.data[: matrix.nnz]
        vars(self).update(self._checked(data, rewards, durations, dtype, bool(minimize), copy=copy))

    def _store_pattern(self, pattern: Pattern) -> None:
        vars(self).update(
            states=inputs.constant(pattern.states),
            actions=inputs.constant(pattern.actions),
            _pattern=pattern,
            _num_states=pattern.num_states,
            _num_actions=int(pattern.actions.max()) + 1,
        )

    @cached_property
    def _layout(self) -> Layout:
        return self._host_pattern().arrangement[0]

    @cached_property
    def _places(self) -> Places:
        return self._host_pattern().arrangement[1]

    @cached_property
    def _blocks(self) -> tuple[Float[Array, "*#batch width rows"], ...]:
        assert self._entries is not None
        return self._entries.blocks

    @property
    def num_states(self) -> int:
        return self._num_states

    @property
    def num_actions(self) -> int:
        return self._num_actions

    @property
    def dtype(self) -> np.dtype:
        return self.rewards.dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(
            self._batch_of_rows(),
            *(x.shape[:-1] for x in (self.rewards, self.durations) if x is not None),
        )

    @property
    def probabilities(self) -> Float[Array, "*#batch nnz"]:
        """The stored entries in canonical CSR order. A NaN in an ignored row reads as 4."""
        if self._entries is not None:
            return inputs.constant(self._entries.data)
        joined = [block.reshape(*block.shape[:-2], -1) for block in self._blocks]
        return take(jnp.concatenate(joined, -1), self._places.entries)

    @property
    def transitions(self) -> sp.csr_array:
        """The matrix `[L, S]`, where all members share one."""
        if self._batch_of_rows():
            raise ModelError("the members have different transitions; read `probabilities`")
        return self._matrix(self._host_data()).copy()

    def _batch_of_rows(self) -> tuple[int, ...]:
        return (
            self._blocks[0].shape[:-2] if self._entries is None else self._entries.data.shape[:-1]
        )

    def _num_stored(self) -> int:
        return len(self._places.entries if self._pattern is None else self._pattern.indices)

    def _num_entries(self) -> int:
        of_pairs = sum(np.size(x) for x in (self.rewards, self.durations) if x is not None)
        return self._num_stored() * (1 + math.prod(self._batch_of_rows())) + of_pairs

    def _host_pattern(self) -> Pattern:
        if self._pattern is not None:
            return self._pattern
        states, actions, indptr = map(np.asarray, (self.states, self.actions, self._places.indptr))
        indices = in_csr_order(self._layout.columns, self._places)
        return Pattern(states, actions, indptr, indices, self.num_states)

    def _host_data(self) -> Float[np.ndarray, "*#batch nnz"]:
        if self._entries is not None:
            return self._entries.data
        return in_csr_order(self._blocks, self._places)

    def _matrix(self, data: Float[np.ndarray, " nnz"]) -> sp.csr_array:
        pattern = self._host_pattern()
        shape = len(pattern.states), self.num_states
        return sp.csr_array((data, pattern.indices, pattern.indptr), shape)

    def _replace(self, fields: dict[str, Any]) -> Self:
        rewards = fields.get("rewards", self.rewards)
        minimize = bool(fields.get("minimize", self.minimize))
        durations = fields.get("durations", self.durations)
        if structure := fields.keys() & {"states", "actions", "transitions"}:
            if "probabilities" in fields:
                raise TypeError(f"replace probabilities and {structure.pop()} in separate calls")
            kept = {
                n: getattr(self, n) for n in ("states", "actions", "transitions") if n not in fields
            }
            numbers = {"rewards": rewards, "minimize": minimize, "durations": durations}
            return type(self)(**kept | fields | numbers)
        probabilities = fields.get("probabilities")
        misreadings.check_labels(
            by_pair=True, rewards=rewards, probabilities=probabilities, durations=durations
        )
        given = np.zeros(0, self.dtype) if probabilities is None else probabilities
        dtype = inputs.float_dtype(given, rewards, durations)
        changes = self._checked(probabilities, rewards, durations, dtype, minimize)
        mdp = self._with(**changes)
        if changes.get("_entries") is not None:
            vars(mdp).pop("_blocks", None)
        return mdp

    def _checked(
        self,
        probabilities: Any,
        rewards: Any,
        durations: Any,
        dtype: np.dtype,
        minimize: bool,
        copy: bool = True,
    ) -> dict[str, Any]:
        """The fields that hold numbers, for this structure. Probabilities of None are kept."""
        r = sparse_inputs.vector("rewards", rewards, len(self.states), "pair")
        if probabilities is None:
            p, batch = None, self._batch_of_rows()
        else:
            count = self._num_stored()
            p = sparse_inputs.vector("probabilities", probabilities, count, "stored entry")
            batch = p.shape[:-1]
        batches, stays = {"probabilities": batch, "rewards": r.shape[:-1]}, None
        if durations is not None:
            stays = sparse_inputs.vector("durations", durations, len(self.states), "pair")
            batches["durations"] = stays.shape[:-1]
        inputs.broadcast_batch(**batches)
        if not is_traced(self._structure()):
            self._check_values(p, r, stays, dtype, minimize)
        with np.errstate(over="ignore"):  # only what is ignored can still overflow
            fields = {"rewards": inputs.to_device(rewards, r, dtype), "minimize": minimize}
            fields["durations"] = (
                None if stays is None else inputs.to_device(durations, stays, dtype)
            )
            if p is None and dtype != self.dtype:
                p = self._probabilities()
            return fields if p is None else fields | self._stored_rows(p, dtype, copy)

    def _structure(self) -> list[Any]:
        return [vars(self).get(name) for name in ("states", "actions", "_layout", "_places")]

    def _stored_rows(self, p: Any, dtype: np.dtype, copy: bool) -> dict[str, Any]:
        if not is_traced(p):
            p = sparse_inputs.as_stored(np.asarray(p), dtype, copy)
            if self._pattern is not None:
                return {"_entries": Entries(self._pattern, p)}
            if not is_traced(self._structure()):
                return {"_entries": None, "_blocks": lay_out(p, self._layout, self._places)}
        shapes = [columns.shape for columns in self._layout.columns]
        joined = jnp.zeros((*p.shape[:-1], sum(width * rows for width, rows in shapes)), dtype)
        entries = replace_invalid(convert(jnp.asarray(p), dtype))
        joined = joined.at[..., self._places.entries].set(entries, unique_indices=True)
        return {"_entries": None, "_blocks": split_blocks(joined, shapes)}

    def _check_values(
        self, p: Any, r: Any, durations: Any, dtype: np.dtype, minimize: bool
    ) -> None:
        states = np.asarray(self.states)
        place = partial(sparse_inputs.place, states, np.asarray(self.actions))
        exists = inputs.offered(r, minimize)
        if durations is not None:
            timing.check(durations, exists, dtype, place)
        if exists is not None and not is_traced(r):
            inputs.check_rewards(r, exists, dtype, minimize, place)
            if not exists.all():
                has_action = np.zeros((*r.shape[:-1], self.num_states), bool)
                *members, pairs = np.nonzero(exists)
                has_action[(*members, states[pairs])] = True
                inputs.check_every_state_acts(has_action)
        if p is None and exists is not None and not is_traced((r, self._stored())):
            # New rewards may bring back a pair whose row was never looked at.
            exists = exists & (np.asarray(self.rewards) == inputs.missing_reward(self.minimize))
            p = self._host_data() if exists.any() else None
        if p is not None and not is_traced(p):
            indptr = (self._pattern or self._places).indptr
            sums, smallest = sparse_inputs.row_summary(p, np.asarray(indptr))
            inputs.check_rows(
                sums,
                smallest,
                exists,
                place,
                lambda: sparse_inputs.columns_hint(p, self._host_pattern()),
            )

    def _table(self) -> SparseTable:
        rewards = -self.rewards if self.minimize else self.rewards
        return SparseTable(self._layout, self._blocks, self._from_user(rewards, -jnp.inf))

    @property
    def _pair_shape(self) -> tuple[int, ...]:
        return self.states.shape

    def _to_user(self, pairs: Shaped[Array, " pairs"]) -> Shaped[Array, " L"]:
        return take(pairs, self._places.pairs)

    def _from_user(self, pairs: Shaped[Array, " L"], padding: float = 0) -> Shaped[Array, " pairs"]:
        return jnp.where(self._layout.actions >= 0, take(pairs, self._places.sources), padding)

    def _on_host(self, index: tuple[int, ...] = ()) -> HostModel:
        states, actions = np.asarray(self.states), np.asarray(self.actions)
        rewards = member_of(self.rewards, 1, index)
        rows = self._matrix(member_of(self._host_data(), 1, index))
        width = max(1, int(np.diff(rows.indptr).max()))
        places = sparse_inputs.pair_order(states, actions)
        exists = rewards != inputs.missing_reward(self.minimize)
        if places is None and exists.all():
            places = np.arange(len(states))
        else:
            places = np.flatnonzero(exists) if places is None else places[exists[places]]
            states, actions, rows, rewards = (x[places] for x in (states, actions, rows, rewards))
        if not rows.data.all():
            rows = rows.copy()
            rows.eliminate_zeros()
        fields = rows, rewards, self.minimize, width, places, self._pair_shape
        return HostModel(states, actions, *fields, **self._host_times(index, places))

    def _probabilities(self) -> Float[Any, "*#batch nnz"]:
        """On the host, unless they are traced."""
        return self.probabilities if is_traced(vars(self).get("_blocks")) else self._host_data()

    def _with_actions(self, actions: Int[Any, "*#batch S"]) -> Self:
        xp = inputs.namespace_for(actions, self._structure())
        states = xp.asarray(self.states)
        chosen = xp.asarray(actions)[..., states]
        chosen = chosen == xp.broadcast_to(xp.asarray(self.actions), chosen.shape)
        if xp is np:
            exists = self._known_pairs()
            *members, pairs = np.nonzero(taken := chosen & (True if exists is None else exists))
            has_action = np.zeros((*taken.shape[:-1], self.num_states), bool)
            has_action[(*members, states[pairs])] = True
            inputs.check_policy(actions, has_action)
        if xp is not np or chosen.ndim > 1:
            xp = inputs.namespace_for(chosen, self.rewards)
            chosen, r = xp.broadcast_arrays(chosen, xp.asarray(self.rewards))
            r = xp.where(chosen, r, inputs.missing_reward(self.minimize))
            return self._with(rewards=inputs.to_device(None, r, self.dtype))
        pairs = np.flatnonzero(chosen)
        pairs = pairs[np.argsort(states[pairs])]
        pattern, entries = self._host_pattern().one_pair_a_state(pairs)
        mdp = self._on_pattern(pattern)
        fields = mdp._stored_rows(self._probabilities()[..., entries], self.dtype, copy=False)
        for name in ("rewards", "durations", "_duration_errors", "_reward_errors"):
            if (x := getattr(self, name)) is not None:
                fields[name] = inputs.to_device(
                    None, inputs.namespace_for(x).asarray(x)[..., pairs], self.dtype
                )
        return mdp._with(minimize=self.minimize, **fields)

    def _uniformized(self) -> Self:
        if is_traced(self._structure()):
            raise ModelError(
                "uniformized() changes the structure of a SparseMDP, which cannot be traced; "
                "let the jitted function refer to the model, and pass it only numbers"
            )
        arrays = self._probabilities(), self.rewards, self.durations
        pattern, p, r = sparse_rates.uniformized(self._host_pattern(), *arrays, self.minimize)
        mdp = self._on_pattern(pattern)
        return mdp._with(**mdp._checked(p, r, None, self.dtype, self.minimize, copy=False))

    def _lookup(self) -> Lookup:
        order, indptr = jnp.argsort(self.states).astype(jnp.int32), self._places.indptr
        firsts = jnp.searchsorted(
            self.states[order], jnp.arange(self.num_states + 1, dtype=jnp.int32)
        )
        most, width = max(a for a, _ in self._layout.groups), max(map(len, self._blocks))
        columns, chances = (
            jnp.concatenate([x.ravel() for x in blocks])
            for blocks in (self._layout.columns, self._blocks)
        )

        def pairs(state: Array) -> Array:
            k = firsts[state] + jnp.arange(most, dtype=firsts.dtype)
            return jnp.where(k < firsts[state + 1], order[k], -1)

        def outcomes(pair: Array) -> tuple[Array, Array, Array]:
            k = indptr[pair] + jnp.arange(width, dtype=indptr.dtype)
            at = self._places.entries[k]
            p = jnp.where(k < indptr[pair + 1], chances[at], 0)
            return columns[at], p, jnp.full(width, self.rewards[pair])

        return Lookup(pairs, lambda pair: self.actions[pair], outcomes)

    def _split_states(self, parts: int) -> tuple[Self, dict[str, int]]:
        axes = {"_blocks": -1, "_layout": -1}
        if parts == (1 if self._pattern else self._layout.parts):
            layout, places, blocks = self._layout, self._places, self._blocks
        else:
            layout, places = self._host_pattern().arranged(parts)
            blocks = lay_out(self._host_data(), layout, places)
        fields = {"_layout": layout, "_places": places, "_blocks": blocks}
        return self._with(_pattern=None, _entries=None, **fields), axes
