"""The base class of all models: their public methods, which derive one model from another."""

from abc import abstractmethod
from collections.abc import Set
from typing import Any, ClassVar, Self, TypeVar

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import convert, with_implicit_promotion
from jaxmdp._jax.internals import known_value
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings
from jaxmdp._models.interface import ModelInterface
from jaxmdp._models.pytree import BatchedPytree
from jaxmdp._views.host import HostModel, PairList
from jaxmdp._views.host_batch import Numbers

Derived = TypeVar("Derived", bound="MDP")


class MDP(BatchedPytree, ModelInterface):
    """A finite Markov decision process, or a batch of them: the base class of all models.

    A model is an immutable pytree. Only its constructor and `replace` check and convert.
    """

    _FIELDS: ClassVar[tuple[str, ...]]  # the names that `replace` takes

    # These are not part of the pytree.
    _had_zero_durations = False  # before `replace` hid which pairs exist
    _paid_by_next_state: Bool[np.ndarray, "..."] | None = None  # pairs whose reward is such a mean
    _given: Numbers | None = None  # the input in float64

    def __repr__(self) -> str:
        try:
            sizes = f"num_states={self.num_states}, num_actions={self.num_actions}, "
            sizes += f"batch_shape={self.batch_shape}, dtype={self.dtype}, "
            sizes += "durations=..., " if self._has_durations else ""
        except (AttributeError, IndexError, TypeError):  # the leaves are not arrays
            sizes = ""
        return f"{type(self).__name__}({sizes}minimize={self.minimize})"

    @property
    @abstractmethod
    def num_states(self) -> int: ...

    @property
    @abstractmethod
    def num_actions(self) -> int:
        """One more than the largest action number."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype:
        """The floating type in which the model is stored and solved."""

    def replace(self, **fields: Any) -> Self:
        """A new model with these fields changed, checked as by the constructor."""
        if unknown := sorted(fields.keys() - set(self._FIELDS)):
            raise TypeError(
                f"{type(self).__name__} has no field {unknown[0]!r} to replace; "
                f"it has {', '.join(self._FIELDS)}"
            )
        mdp = self._replace(fields)
        self._pass_on_errors(mdp, fields.keys())
        return self._with_same_states(mdp)

    def _pass_on_errors(self, mdp: "MDP", replaced: Set[str]) -> None:
        """Tell `mdp`, which is new, what is known of the numbers that were not replaced."""
        errors, by_next_state = self._reward_errors, self._paid_by_next_state
        if "rewards" in replaced:
            errors = by_next_state = None
            if self._reward_errors is not None and not self._has_durations:
                shape = self._reward_errors.shape
                if shape == mdp._pair_rewards().shape:  # the pytree stays, as a loop's carry must
                    errors = inputs.constant(np.zeros(shape, mdp.dtype))
        elif errors is not None and errors.dtype != mdp.dtype:
            errors = convert(errors, mdp.dtype)
        mdp._set(_reward_errors=errors, _paid_by_next_state=by_next_state)
        if self._has_durations and not replaced & {"states", "actions", "transitions"}:
            is_kept = "durations" not in replaced
            mdp._set(_duration_errors=self._duration_errors if is_kept else None)
            if is_kept and is_traced(mdp._stored()):
                mdp._set(_had_zero_durations=self._has_zero_durations())

    def _with_same_states(self, mdp: Derived) -> Derived:
        """`mdp`, which is new and was derived from this model."""
        if self._renumbered is not None and mdp.num_states == self.num_states:
            mdp._set(_renumbered=self._renumbered)
        return mdp

    def with_policy(self, policy: Int[ArrayLike, "*#batch S"] | Float[ArrayLike, "..."]) -> "MDP":
        """The model in which each state has only the action that `policy` gives it.

        Any solver then evaluates the policy, with bounds. That action is numbered 0, except in a
        `SparseMDP` whose policy is batched or traced, or which is itself an argument of `jit`:
        there all pairs are kept, and the other actions are marked as missing.

        Floating numbers shaped like the rewards are a probability for each pair. Each state then
        has the mean of its pairs, and the new model stands for those means as they are computed.
        """
        array = inputs.numbers("policy", policy, ValueError)
        shape = self._pair_shape
        if jnp.issubdtype(array.dtype, jnp.floating) and array.shape[-len(shape) :] == shape:
            misreadings.check_labels(by_pair=len(shape) == 1, policy=policy)
            inputs.broadcast_batch(model=self.batch_shape, policy=array.shape[: -len(shape)])
            with np.errstate(all="ignore"), misreadings.silenced():
                mix = with_implicit_promotion(self._with_probabilities)
                mixed = mix(convert(array, self.dtype) if is_traced(array) else array)
            return self._with_same_states(mixed)
        actions = inputs.policy_actions(policy, self.num_states)
        inputs.broadcast_batch(model=self.batch_shape, policy=actions.shape[:-1])
        return self._with_same_states(self._with_actions(actions))

    def uniformized(self) -> "MDP":
        """The model in discrete time that has the same gain and the same optimal policies.

        A step takes the shortest duration t, which must be positive. The rewards are
        `rewards / durations`, and a row moves with chance `t / duration` and otherwise stays
        (Schweitzer's transformation). The values are those of this model over t.
        """
        if self._has_zero_durations():
            raise ModelError(
                "uniformized() needs positive durations, and this model has one of zero; "
                "solve and solve_multichain take it as it is"
            )
        if not self._has_durations:
            return self
        mdp = self._uniformized()
        mdp._set(_paid_by_next_state=self._paid_by_next_state)
        return self._with_same_states(mdp)

    @abstractmethod
    def _with_actions(self, actions: Int[Any, "*#batch S"]) -> "MDP": ...

    @abstractmethod
    def _with_probabilities(self, probabilities: Float[Any, "..."]) -> "MDP": ...

    def _uniformized(self) -> "MDP":
        raise NotImplementedError

    def _has_zero_durations(self) -> bool:
        durations = known_value(self.durations)
        if durations is None or not (zero := np.asarray(durations) == 0).any():
            return False
        exists = self._known_pairs()
        return self._had_zero_durations if exists is None else bool((zero & exists).any())

    def _known_pairs(self) -> Bool[np.ndarray, "..."] | None:
        return inputs.offered(self._pair_rewards(), self.minimize)

    def _replace(self, fields: dict[str, Any]) -> Self:
        return type(self)(**{name: getattr(self, name) for name in self._FIELDS} | fields)

    @property
    def _pair_shape(self) -> tuple[int, ...]:
        return self.num_states, self.num_actions

    def _pair_rewards(self) -> Float[Array, "..."]:
        return vars(self)["rewards"]

    def _with_pair_rewards(self, rewards: Float[Array, "..."]) -> Self:
        with misreadings.silenced():
            return self.replace(rewards=rewards)

    def _whole(self) -> "MDP":
        return self

    def _as_stored(self) -> HostModel:
        if is_traced(self._stored()):
            raise TypeError("this needs the model's numbers, so it cannot run under jit or grad")
        return self._arrays().cut(self.batch_shape).member(0)

    def _pairs(self) -> PairList:
        if self.batch_shape:
            raise ModelError(f"this takes one model, not a batch of shape {self.batch_shape}")
        model = self._on_host()
        rows = sp.csr_array(model.rows, copy=True)
        return PairList(
            model.states.astype(int), model.actions.astype(int), rows, model.rewards.copy()
        )
