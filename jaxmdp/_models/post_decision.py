"""Models in which a decision is followed by chance that does not depend on it."""

import math
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxmdp._errors import ModelError
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings, mixture, pair_tables, post_decision_inputs
from jaxmdp._models.base import MDP
from jaxmdp._models.interface import ENTRIES_PER_NONZERO, ENTRIES_PER_PAIR
from jaxmdp._views.factors import Factors, SparseFactor
from jaxmdp._views.post_decision_arrays import (
    PostDecisionArrays,
    PostDecisionForm,
    PostDecisionNumbers,
)
from jaxmdp._views.tables.base import Lookup
from jaxmdp._views.tables.post_decision import PostDecisionTable, arranged, post_decision_lookup


class PostDecisionMDP(MDP):
    """A model whose backup is `rewards + (chance @ v)[after]`.

    The decision leads to a post-decision state for sure, and chance leads on from there. The mean
    of v is taken once for each post-decision state, by one small product for each factor. Leading
    axes of the arrays are batch axes, and they broadcast.

    Args:
        after: `[..., S, A]`, the number of the state just after the decision, from 0 to M - 1. It
            is ignored where the action does not exist.
        chance: the rows `[M, S]` that lead on from there, or a tuple of factors whose Kronecker
            product they are; that product is never formed. A factor is an array `[..., m, n]`, a
            SciPy matrix, or a whole number n for a variable that stays as it is. States are
            numbered as by `np.ravel_multi_index`. A row whose sum is within 1e-5 of one stands for
            that row divided by its sum.
        rewards: `[..., S, A]`. A reward of -inf (a cost of +inf) marks a missing action.
        mask: `[..., S, A]`, true where the action exists.
        minimize: whether the rewards are costs. Every result is then in costs.

    Raises:
        ModelError: for a wrong shape, and for a wrong value in an array that is not traced.
    """

    after: Int[Array, "*#batch S A"]
    rewards: Float[Array, "*#batch S A"]
    mask: Bool[Array, "*#batch S A"] | None
    _dense: tuple[Float[Array, "*#batch m n"], ...]
    _sparse: tuple[SparseFactor, ...]
    _factors: Factors
    # From a randomised policy: each state has one action, which is this mixture of `after`.
    _weights: Float[Array, "*#batch S A"] | None = None

    _LEAVES: ClassVar = {
        "after": 2,
        "rewards": 2,
        "mask": 2,
        "_weights": 2,
        "_dense": 2,
        "_sparse": None,
    }
    _STATIC = ("minimize", "_factors")
    _FIELDS = ("after", "chance", "rewards", "mask", "minimize")

    def __init__(
        self, after: Any, chance: Any, rewards: Any, mask: Any = None, *, minimize: bool = False
    ) -> None:
        given = post_decision_inputs.factors_of(chance)
        dtype = inputs.float_dtype(rewards, *given)
        form, dense, sparse = post_decision_inputs.stored_factors(given, dtype)
        self._set(_factors=form, _dense=dense, _sparse=sparse)
        self._store_pairs(after, rewards, mask, bool(minimize), dtype)

    def _store_pairs(
        self, after: Any, rewards: Any, mask: Any, minimize: bool, dtype: np.dtype
    ) -> None:
        if isinstance(after, tuple) and any(np.ndim(part) > 1 for part in after):
            raise ModelError(
                "after must be one array of numbers, and not a tuple with one for each variable; "
                "pass np.ravel_multi_index(after, sizes), where sizes are the factors' rows"
            )
        misreadings.check_labels(after=after, rewards=rewards, mask=mask)
        decided, r = inputs.numbers("after", after), inputs.numbers("rewards", rewards)
        allowed = None if mask is None else inputs.numbers("mask", mask)
        tables = {"rewards": r, "mask": allowed, "after": None if self._is_mixed else decided}
        post_decision_inputs.check_shapes(self._factors, self._dense, tables)
        exists = pair_tables.check_rewards(r, allowed, dtype, minimize)
        if self._weights is not None:
            exists = None if is_traced(self._weights) else np.asarray(self._weights) > 0
        decided = post_decision_inputs.checked_after(decided, exists, self._factors)
        with np.errstate(over="ignore"):  # only what is ignored can still overflow
            self._set(
                after=inputs.to_device(after, decided, np.int32),
                rewards=inputs.to_device(rewards, r, dtype),
                mask=inputs.optional_to_device(mask, allowed, bool),
                minimize=minimize,
            )

    @property
    def chance(self) -> tuple[Any, ...]:
        """The factors. A sparse one is a SciPy matrix, unless the model is traced."""
        sparse = [x if is_traced(x) else x.on_host().copy() for x in self._sparse]
        return tuple(self._factors.in_order(self._dense, sparse))

    @property
    def num_states(self) -> int:
        return self.rewards.shape[-2]

    @property
    def num_actions(self) -> int:
        return self.rewards.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.rewards.dtype

    @property
    def _is_mixed(self) -> bool:
        return self._weights is not None

    def _replace(self, fields: dict[str, Any]) -> Self:
        if self._is_mixed and ("after" in fields or np.shape(fields.get("rewards", [0]))[-1] != 1):
            raise ModelError(
                "this model follows a randomised policy, so it has one action and its `after` is "
                "fixed; replace the field first, and then call with_policy"
            )
        mdp = self._with()
        get = fields.get
        rewards = get("rewards", self.rewards)
        given = self._factors.in_order(self._dense, self._sparse)
        if "chance" in fields:
            given = post_decision_inputs.factors_of(fields["chance"])
        dtype = inputs.float_dtype(rewards, self._weights, *given)
        if "chance" in fields or dtype != self.dtype:
            form, dense, sparse = post_decision_inputs.stored_factors(given, dtype)
            weights = None if self._weights is None else self._weights.astype(dtype)
            mdp._set(_factors=form, _dense=dense, _sparse=sparse, _weights=weights)
        minimize = bool(get("minimize", self.minimize))
        mdp._store_pairs(get("after", self.after), rewards, get("mask", self.mask), minimize, dtype)
        return mdp

    def _known_pairs(self) -> Bool[np.ndarray, "*batch S A"] | None:
        return pair_tables.known_pairs(self.mask, self.minimize, self.rewards)

    def _with_actions(self, actions: Int[Any, "*#batch S"]) -> Self:
        names = ("rewards", "mask") if self._is_mixed else ("after", "rewards", "mask")
        leaves = {name: (getattr(self, name), 2) for name in names}
        known = self._known_pairs()
        return self._with(**pair_tables.of_actions(leaves, actions, known, self.num_actions))

    def _with_probabilities(self, probabilities: Float[Any, "*#batch S A"]) -> Self:
        xp, (weights, r, mask) = mixture.in_float64(probabilities, self.rewards, self.mask)
        exists = (r != inputs.missing_reward(self.minimize)) & (True if mask is None else mask)
        weights = mixture.normalised(weights, exists, lambda x: x.sum(-1), lambda x: x[..., None])
        r = (weights * xp.where(exists, r, 0)).sum(-1, keepdims=True)
        if not self._is_mixed:
            weights = inputs.keeping_support(weights, self.dtype)
        return self._with(
            rewards=inputs.to_device(None, r, self.dtype),
            mask=None,
            _weights=self._weights if self._is_mixed else weights,
        )

    def _sweep_cost(self) -> int:
        entries = self._factors.in_order(
            [math.prod(x.shape[-2:]) for x in self._dense],
            [ENTRIES_PER_NONZERO * x.data.size for x in self._sparse],
        )
        order = self._factors.passes()
        products = sum(before * entries[k] * after for k, before, after in order)
        return products + ENTRIES_PER_PAIR * math.prod(self._pair_shape)

    def _table(self) -> PostDecisionTable:
        rewards = pair_tables.maximised(self.rewards, self.mask, self.minimize)
        factors = self._factors.in_order(self._dense, self._sparse)
        return PostDecisionTable.of(self._factors, factors, self.after, rewards, self._weights)

    def _lookup(self) -> Lookup:
        factors = self._factors.in_order(self._dense, self._sparse)
        return post_decision_lookup(self._factors, factors, self.after, self.rewards, self._weights)

    def _from_user(self, pairs: Shaped[Array, "S A"]) -> Shaped[Array, "*pairs"]:
        return arranged(pairs, self.num_actions)

    def _to_user(self, pairs: Shaped[Array, "*pairs"]) -> Shaped[Array, "S A"]:
        return arranged(pairs, self.num_actions)

    def _arrays(self) -> PostDecisionArrays:
        form = PostDecisionForm(self._factors, self.minimize)
        tables = self.after, self.rewards, self.mask, self._weights
        return PostDecisionArrays(form, self._sparse, PostDecisionNumbers(*tables, self._dense))
