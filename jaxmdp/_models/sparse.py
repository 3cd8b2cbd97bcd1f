"""Models given as a list of state-action pairs and a sparse matrix."""

import math
from functools import partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int, Shaped

from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import take
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings, mixture, sparse_inputs, sparse_rates
from jaxmdp._models.interface import ENTRIES_PER_NONZERO, ENTRIES_PER_PAIR
from jaxmdp._models.sparse_pattern import Pattern
from jaxmdp._models.sparse_storage import SparseStorage
from jaxmdp._views.host_batch import Form, ModelArrays, Numbers, in_full_precision
from jaxmdp._views.tables.base import Lookup
from jaxmdp._views.tables.sparse import SparseTable, sparse_lookup


class SparseMDP(SparseStorage):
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

    rewards: Float[Array, "*#batch L"]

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
        mdp._set(**mdp._checked(p, r, times.durations, dtype, bool(minimize), copy=False))
        mdp._set(_duration_errors=times.duration_errors, _reward_errors=times.reward_errors)
        return mdp

    @classmethod
    def _without_copy(
        cls, states: Any, actions: Any, transitions: Any, rewards: Any, *, minimize: bool
    ) -> Self:
        """For a matrix that nothing else refers to."""
        mdp = object.__new__(cls)
        mdp._store(states, actions, transitions, rewards, minimize, None, copy=False)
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
        self._set(**self._checked(data, rewards, durations, dtype, bool(minimize), copy=copy))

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
        return self._device_data()

    @property
    def transitions(self) -> sp.csr_array:
        """The matrix `[L, S]`, where all members share one."""
        if self._batch_of_rows():
            raise ModelError("the members have different transitions; read `probabilities`")
        return self._matrix(np.asarray(self._data())).copy()

    def _sweep_cost(self) -> int:
        return ENTRIES_PER_NONZERO * self._num_stored() + ENTRIES_PER_PAIR * self._pair_shape[0]

    def _num_entries(self) -> int:
        of_pairs = sum(np.size(x) for x in (self.rewards, self.durations) if x is not None)
        return self._num_stored() * (1 + math.prod(self._batch_of_rows())) + of_pairs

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
        batches = {"probabilities": batch, "rewards": r.shape[:-1]}
        sojourns = None
        if durations is not None:
            sojourns = sparse_inputs.vector("durations", durations, len(self.states), "pair")
            batches["durations"] = sojourns.shape[:-1]
        inputs.broadcast_batch(**batches)
        if not is_traced(self._structure()):
            self._check_values(p, r, sojourns, dtype, minimize)
        with np.errstate(over="ignore"):  # only what is ignored can still overflow
            fields: dict[str, Any] = {"minimize": minimize}
            fields["rewards"] = inputs.to_device(rewards, r, dtype)
            fields["durations"] = inputs.optional_to_device(durations, sojourns, dtype)
            rows = self._given.rows if p is None and self._given is not None else p
            fields["_given"] = in_full_precision(dtype, rows, r, sojourns)
            if p is None and dtype != self.dtype:
                p = self._data()
            return fields if p is None else fields | self._stored_rows(p, dtype, copy)

    def _check_values(
        self, p: Any, r: Any, durations: Any, dtype: np.dtype, minimize: bool
    ) -> None:
        pairs = np.asarray(self.states), np.asarray(self.actions)
        exists = sparse_inputs.check_pairs(*pairs, self.num_states, r, durations, dtype, minimize)
        if p is None and exists is not None and not is_traced((r, self._stored())):
            # New rewards may bring back a pair whose row has never been checked.
            exists = exists & (np.asarray(self.rewards) == inputs.missing_reward(self.minimize))
            p = self._data() if exists.any() else None
        if p is not None and not is_traced(p):
            sparse_inputs.check_rows(p, self._host_pattern(), exists)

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

    def _arrays(self) -> ModelArrays:
        form = Form(self.num_states, self._pair_shape, self.minimize)
        numbers = Numbers(self._data(), self.rewards, None, *self._times())
        return ModelArrays(form, self._csr_structure(), numbers, self._given)

    def _with_actions(self, actions: Int[Any, "*#batch S"]) -> Self:
        xp = inputs.namespace_for(actions, self._structure())
        states = xp.asarray(self.states)
        chosen = xp.asarray(actions)[..., states]
        chosen = chosen == xp.broadcast_to(xp.asarray(self.actions), chosen.shape)
        if xp is np:
            exists = self._known_pairs()
            taken = chosen if exists is None else chosen & exists
            inputs.check_policy(actions, sparse_inputs.has_action(states, taken, self.num_states))
        if xp is not np or chosen.ndim > 1:
            xp = inputs.namespace_for(chosen, self.rewards)
            chosen, r = xp.broadcast_arrays(chosen, xp.asarray(self.rewards))
            r = xp.where(chosen, r, inputs.missing_reward(self.minimize))
            return self._with(rewards=inputs.to_device(None, r, self.dtype))
        pairs = np.flatnonzero(chosen)
        pairs = pairs[np.argsort(states[pairs])]
        pattern, entries = self._host_pattern().of_policy(pairs)
        mdp = self._on_pattern(pattern)
        fields = mdp._stored_rows(self._data()[..., entries], self.dtype, copy=False)
        for name in ("rewards", "durations", "_duration_errors", "_reward_errors"):
            if (x := getattr(self, name)) is not None:
                fields[name] = inputs.to_device(
                    None, inputs.namespace_for(x).asarray(x)[..., pairs], self.dtype
                )
        if self._paid_by_next_state is not None:
            fields["_paid_by_next_state"] = self._paid_by_next_state[pairs]
        return mdp._with(minimize=self.minimize, **fields)

    def _pattern_to_change(self, user: str) -> Pattern:
        if is_traced(self._structure()):
            raise ModelError(
                f"{user} changes the structure of a SparseMDP, which cannot be traced; "
                "let the jitted function refer to the model, and pass it only numbers"
            )
        return self._host_pattern()

    def _with_probabilities(self, probabilities: Float[Any, "*#batch L"]) -> Self:
        old = self._pattern_to_change("a randomised policy")
        own = self._given or self._arrays().numbers
        given = probabilities, own.rows, own.rewards, own.durations
        xp, (weights, p, r, durations) = mixture.in_float64(*given)
        exists = r != inputs.missing_reward(self.minimize)
        pairs = old.entry_pairs()
        by_state = partial(mixture.added_up, places=old.states, count=self.num_states)
        weights = mixture.normalised(weights, exists, by_state, lambda x: x[..., old.states])
        p = xp.where(exists[..., pairs], p, 1)
        p = p / mixture.added_up(p, pairs, len(old.states))[..., pairs]
        pattern, places = old.of_states()
        p = mixture.added_up(mixture.weighted(p, weights[..., pairs]), places, len(pattern.indices))
        r, durations = (
            None if x is None else by_state(weights * xp.where(exists, x, 0))
            for x in (r, durations)
        )
        mdp = self._on_pattern(pattern)
        mdp._set(**mdp._checked(p, r, durations, self.dtype, self.minimize, copy=False))
        if self._paid_by_next_state is not None:
            mdp._set(_paid_by_next_state=by_state(self._paid_by_next_state.astype(int)) > 0)
        return mdp if self._given else mdp._with()  # means of rounded numbers are no input to keep

    def _uniformized(self) -> Self:
        old = self._pattern_to_change("uniformized()")
        arrays = self._data(), self.rewards, self.durations
        pattern, p, r = sparse_rates.uniformized(old, *arrays, self.minimize)
        mdp = self._on_pattern(pattern)
        return mdp._with(**mdp._checked(p, r, None, self.dtype, self.minimize, copy=False))

    def _lookup(self) -> Lookup:
        return sparse_lookup(self)
