"""Models given as a list of state-action pairs and a sparse matrix."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int, Shaped

from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import take
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, sparse_inputs
from jaxmdp._models.base import MDP, Pairs
from jaxmdp._models.tables.base import INVALID_PROBABILITY, replace_invalid
from jaxmdp._models.tables.sparse import SparseTable
from jaxmdp._models.tables.sparse_layout import Layout, Places, arrange, split_blocks


class SparseMDP(MDP):
    """A model given by its L state-action pairs, in any order. Its cost follows the nonzeros.

    Args:
        states: `[L]`, the state of each pair.
        actions: `[L]`, its action: any numbers from 0, with or without gaps.
        transitions: `[L, S]`, a SciPy sparse matrix or array. Repeated entries add up.
        rewards: `[..., L]`; leading axes are batch axes. -inf (a cost of +inf) removes the pair.
        minimize: whether the rewards are costs. Every result is then in costs.

    `replace(rewards=...)` and `replace(probabilities=...)` work under `jit` and `grad`. The
    probabilities `[..., nnz]` are the stored entries in canonical CSR order: by row, then column.

    Raises:
        ModelError: for a repeated pair, an index out of range, a state with no action, a wrong
            shape, and a wrong value in an array that is not traced.
    """

    states: Int[Array, " L"]
    actions: Int[Array, " L"]
    rewards: Float[Array, "*#batch L"]
    _blocks: tuple[Float[Array, "*#batch width rows"], ...]
    _layout: Layout
    _places: Places
    _num_states: int
    _num_actions: int

    _LEAVES: ClassVar = {
        "rewards": 1,
        "_blocks": 2,
        "states": None,
        "actions": None,
        "_layout": None,
        "_places": None,
    }
    _STATIC = ("minimize", "_num_states", "_num_actions")
    _FIELDS = ("states", "actions", "transitions", "rewards", "probabilities", "minimize")

    def __init__(
        self, states: Any, actions: Any, transitions: Any, rewards: Any, *, minimize: bool = False
    ) -> None:
        dtype = inputs.float_dtype(transitions, rewards)
        matrix = sparse_inputs.canonical(transitions)
        num_pairs, num_states = matrix.shape
        states = sparse_inputs.indices("states", states, num_pairs, num_states - 1)
        actions = sparse_inputs.indices("actions", actions, num_pairs, sparse_inputs.MAX_ACTION)
        sparse_inputs.check_structure(states, actions, num_states)
        layout, places = arrange(states, actions, matrix.indptr, matrix.indices, num_states)
        vars(self).update(
            states=inputs.constant(states.astype(np.int32)),
            actions=inputs.constant(actions.astype(np.int32)),
            _layout=layout,
            _places=places,
            _num_states=num_states,
            _num_actions=int(actions.max()) + 1,
        )
        vars(self).update(self._checked(matrix.data, rewards, dtype, bool(minimize)))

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
    def probabilities(self) -> Float[Array, "*#batch nnz"]:
        """The stored entries in canonical CSR order. A NaN in an ignored row reads as 4."""
        return self._entries(self._blocks)

    @property
    def transitions(self) -> sp.csr_array:
        """The matrix `[L, S]`, where all members share one."""
        if self._blocks[0].ndim > 2:
            raise ModelError("the members have different transitions; read `probabilities`")
        parts = self.probabilities, self._entries(self._layout.columns), self._places.indptr
        return sp.csr_array(tuple(map(np.array, parts)), (len(self.states), self.num_states))

    def _entries(self, blocks: tuple[Array, ...]) -> Shaped[Array, "*#batch nnz"]:
        joined = jnp.concatenate([block.reshape(*block.shape[:-2], -1) for block in blocks], -1)
        return take(joined, self._places.entries)

    def _replace(self, fields: dict[str, Any]) -> Self:
        rewards = fields.get("rewards", self.rewards)
        minimize = bool(fields.get("minimize", self.minimize))
        if structure := fields.keys() & {"states", "actions", "transitions"}:
            if "probabilities" in fields:
                raise TypeError(f"replace probabilities and {structure.pop()} in separate calls")
            kept = {
                n: getattr(self, n) for n in ("states", "actions", "transitions") if n not in fields
            }
            return type(self)(**kept | fields | {"rewards": rewards, "minimize": minimize})
        probabilities = fields.get("probabilities")
        given = self._blocks[0] if probabilities is None else probabilities
        dtype = inputs.float_dtype(given, rewards)
        return self._with(**self._checked(probabilities, rewards, dtype, minimize))

    def _checked(
        self, probabilities: Any, rewards: Any, dtype: np.dtype, minimize: bool
    ) -> dict[str, Any]:
        """The fields that hold numbers, for this structure. Probabilities of None are kept."""
        r = sparse_inputs.vector("rewards", rewards, len(self.states), "pair")
        if probabilities is None:
            p, batch = None, self._blocks[0].shape[:-2]
        else:
            p = sparse_inputs.vector(
                "probabilities", probabilities, len(self._places.entries), "stored entry"
            )
            batch = p.shape[:-1]
        inputs.broadcast_batch(probabilities=batch, rewards=r.shape[:-1])
        if not is_traced((self.states, self._places)):
            self._check_values(p, r, dtype, minimize)
        with np.errstate(over="ignore"):  # only what is ignored can still overflow
            blocks = (
                self._blocks if p is None else self._laid_out(inputs.keep_edges(p, dtype), dtype)
            )
        return {
            "rewards": inputs.to_device(rewards, r, dtype),
            "_blocks": tuple(block.astype(dtype) for block in blocks),
            "minimize": minimize,
        }

    def _laid_out(self, p: Any, dtype: np.dtype) -> tuple[Array, ...]:
        shapes = [columns.shape for columns in self._layout.columns]
        shape = (*p.shape[:-1], sum(width * rows for width, rows in shapes))
        entries = self._places.entries
        if is_traced((p, entries)):
            joined = (
                jnp.zeros(shape, dtype)
                .at[..., entries]
                .set(replace_invalid(p.astype(dtype)), unique_indices=True)
            )
            return split_blocks(joined, shapes)
        on_host = np.zeros(shape, dtype)
        on_host[..., np.asarray(entries)] = p
        on_host[~((on_host >= 0) & (on_host <= 2))] = INVALID_PROBABILITY
        return tuple(map(inputs.constant, split_blocks(on_host, shapes)))

    def _check_values(self, p: Any, r: Any, dtype: np.dtype, minimize: bool) -> None:
        states, actions = np.asarray(self.states), np.asarray(self.actions)

        def place(index: tuple[int, ...]) -> str:
            pair = index[-1]
            return f"{inputs.member_prefix(index[:-1])}state {states[pair]}, action {actions[pair]}"

        exists = inputs.offered(r, minimize)
        if exists is not None and not is_traced(r):
            inputs.check_rewards(r, exists, dtype, minimize, place)
            if not exists.all():
                has_action = np.zeros((*r.shape[:-1], self.num_states), bool)
                *members, pairs = np.nonzero(exists)
                has_action[(*members, states[pairs])] = True
                inputs.check_every_state_acts(has_action)
        if p is None and not is_traced((r, self._blocks, self.rewards)):
            # New rewards may bring back a pair whose row was never looked at.
            ignored = np.asarray(self.rewards) == inputs.missing_reward(self.minimize)
            with jax.ensure_compile_time_eval():
                p = np.asarray(self.probabilities) if ignored.any() else None
        if p is not None and not is_traced(p):
            inputs.check_rows(
                *sparse_inputs.row_summary(p, np.asarray(self._places.indptr)), exists, place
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

    def _host_pairs(self) -> Pairs:
        states, actions, rewards = map(np.asarray, (self.states, self.actions, self.rewards))
        order = np.lexsort((actions, states))
        order = order[rewards[order] != inputs.missing_reward(self.minimize)]
        rows = self.transitions[order]
        rows.eliminate_zeros()
        return Pairs(states[order].astype(int), actions[order].astype(int), rows, rewards[order])

    def _split_states(self, parts: int) -> tuple[Self, dict[str, int]]:
        axes = {"_blocks": -1, "_layout": -1}
        if self._layout.parts == parts:
            return self, axes
        structure = (
            self.states,
            self.actions,
            self._places.indptr,
            self._entries(self._layout.columns),
        )
        states, actions, indptr, indices = map(np.asarray, structure)
        layout, places = arrange(states, actions, indptr, indices, self.num_states, parts)
        split = self._with(_layout=layout, _places=places)
        split = split._with(_blocks=split._laid_out(np.asarray(self.probabilities), self.dtype))
        return split, axes
