"""Models that are a JAX function, which is evaluated block by block if they are large."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from jaxmdp import _memory
from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import convert, pad_axis
from jaxmdp._jax.internals import outside_traces
from jaxmdp._jax.snapshot import Snapshot, take_snapshot
from jaxmdp._jax.tracing import hashable, is_traced
from jaxmdp._models import inputs, misreadings, mixture
from jaxmdp._models.base import MDP
from jaxmdp._models.interface import ENTRIES_PER_NONZERO, ENTRIES_PER_PAIR
from jaxmdp._views.host_batch import Form, ModelArrays, Numbers, Structure
from jaxmdp._views.tables.base import Lookup, drawn_from
from jaxmdp._views.tables.function import FunctionTable

Step = Callable[[PyTree, Array, Array, Array], tuple[Any, Any, Any]]

_ARRAYS_PER_PAIR = 4  # the fewest that a solve holds
LISTED_EVENTS = 2**22  # up to here, listing them is quicker than compiling a solver


class FunctionMDP(MDP):
    """A model given by a function. If it is large, nothing of size S x A x events is stored.

    Args:
        step: `step(params, state, action, event) -> (next_state, probability, reward)`, all
            scalars, written in JAX. The probabilities of a pair's events sum to one; if all are
            0, the action does not exist. An event of probability 0 is ignored. The model keeps
            the values that the function's globals and attributes have now. Pass what varies in
            `params`: other such values, or a new function object, compile anew.
        params: any pytree of arrays. `jax.vmap` over it gives a batch.
        minimize: whether the rewards are costs. Every result is then in costs.

    Raises:
        ModelError: for a wrong result of `step`, such as a next state out of range. With traced
            `params` only its shapes and types are checked, and a wrong value means `INVALID`.
    """

    step: Step
    params: PyTree
    _sizes: tuple[int, int, int]
    _dtype: np.dtype
    _parts: int
    _captured: list[Array]  # the traced values that `step` closes over
    _listed: ModelArrays | None = None  # kept from the check of a small model; not a leaf

    _LEAVES: ClassVar = {"params": None, "_captured": None}
    _STATIC = ("step", "_pure_step", "minimize", "_sizes", "_dtype", "_parts")
    _FIELDS = ("step", "params", "num_states", "num_actions", "num_events", "minimize")

    def __init__(
        self,
        step: Step,
        params: PyTree,
        *,
        num_states: int,
        num_actions: int,
        num_events: int,
        minimize: bool = False,
    ) -> None:
        self._build(step, params, num_states, num_actions, num_events, minimize)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_listed": None}  # an unpickled model reads `step` again

    def _replace(self, fields: dict[str, Any]) -> Self:
        mdp = self._with()
        kept = {name: getattr(self, name) for name in self._FIELDS}
        mdp._build(**kept | fields, earlier=None if "step" in fields else self)
        return mdp

    def _build(
        self,
        step: Step,
        params: PyTree,
        num_states: int,
        num_actions: int,
        num_events: int,
        minimize: bool,
        earlier: "FunctionMDP | None" = None,  # a model whose `step` this keeps
    ) -> None:
        given = {"num_states": num_states, "num_actions": num_actions, "num_events": num_events}
        sizes = tuple(inputs.positive_int(name, size) for name, size in given.items())
        misreadings.check_labels(params=[x for x in jax.tree.leaves(params) if hasattr(x, "iloc")])
        params = jax.tree.map(_parameter, params)
        if not callable(step):
            raise ModelError(
                f"step must be a function (params, state, action, event), not {step!r}"
            )
        step = hashable(step)
        if earlier is not None and earlier._pure_step.takes(params, *_some_indices()):
            pure, captured = earlier._pure_step, earlier._captured
        else:
            pure, captured = take_snapshot(step, params, *_some_indices())
        dtype = _result_dtype(jax.eval_shape(pure, params, *_some_indices(), *captured))
        _memory.require(
            sizes[0] * sizes[1] * dtype.itemsize * _ARRAYS_PER_PAIR,
            f"a model of {sizes[0]:,} states and {sizes[1]:,} actions",
            "use fewer states or actions, or float32",
        )
        if max(sizes) >= 2**31:
            raise ModelError(
                f"states, actions and events are int32, so {max(sizes):,} are too many"
            )
        self._set(
            step=step,
            params=params,
            minimize=bool(minimize),
            _sizes=sizes,
            _dtype=dtype,
            _parts=1,
            _pure_step=pure,
            _captured=captured,
            _listed=None,
        )
        if not is_traced(self):
            with outside_traces():
                self._check_values()

    @property
    def _pure_step(self) -> Snapshot:
        """`step` as it was, with `_captured` as further arguments."""
        if not isinstance(vars(self)["_pure_step"], Snapshot):  # this model was unpickled
            self._set(_pure_step=take_snapshot(self.step, self.params, *_some_indices())[0])
        return vars(self)["_pure_step"]

    @property
    def num_states(self) -> int:
        return self._sizes[0]

    @property
    def num_actions(self) -> int:
        return self._sizes[1]

    @property
    def num_events(self) -> int:
        return self._sizes[2]

    @property
    def dtype(self) -> np.dtype:
        return self._dtype

    def _check_values(self) -> None:
        if self._num_entries() <= LISTED_EVENTS:
            self._set(_listed=self._arrays())
        exists, fine = self._inspected()
        if (index := inputs.first_fault(~fine)) is not None:
            self._explain(*index)
        inputs.check_every_state_has_action(exists.any(1))

    def _inspected(self) -> tuple[Bool[np.ndarray, "S A"], Bool[np.ndarray, "S A"]]:
        """Whether each pair exists, and whether it is valid or missing."""
        if self._listed is None:
            with outside_traces():
                rewards, row_ok = jax.device_get(_rewards_and_validity(self))
        else:
            p, rewards = self._listed.numbers[:2]
            rewards, row_ok = -rewards if self.minimize else rewards, p.reshape(self._sizes).any(-1)
        exists = rewards != -np.inf
        return exists, ~exists | (row_ok & np.isfinite(rewards))

    def _explain(self, state: int, action: int) -> None:
        """Raise the error of a pair that is known to be faulty."""
        outcomes = self._table().outcomes(np.array([state]))
        following, p, r = (np.asarray(x)[:, action, 0] for x in outcomes)
        place = f"state {state}, action {action}"
        outside = (p > 0) & ((following < 0) | (following >= self.num_states))
        if (event := inputs.first_fault(outside)) is not None:
            raise ModelError(
                f"{place}, event {event[0]}: next state {following[event]} has probability "
                f"{p[event]:.9g} but is out of range; it must be from 0 to {self.num_states - 1}"
            )
        inputs.check_rows(p.sum(dtype=np.float64), p.min(), np.array(True), lambda _: place)
        inputs.check_rewards(
            r, p > 0, self.dtype, self.minimize, lambda e: f"{place}, event {e[0]}"
        )
        raise ModelError(
            f"{place}: the probabilities sum to {p.sum():.9g} in {self.dtype}, which is not "
            f"within {inputs.ROW_SUM_TOLERANCE:g} of 1; divide them by their sum"
        )

    def _table(self) -> FunctionTable:
        return FunctionTable(self, None)

    def _from_user(self, pairs: Shaped[Array, "S A"]) -> Shaped[Array, "A S"]:
        return pad_axis(pairs.T, 1, self._table().size * self._parts)

    def _pair_rewards(self) -> Float[Array, "S A"]:
        return self._to_user(self._table().rewards_and_validity().rewards) * (
            -1 if self.minimize else 1
        )

    def _with_pair_rewards(self, rewards: Float[Array, "S A"]) -> Self:
        if rewards.shape != self._pair_shape:
            raise ModelError(
                f"a FunctionMDP takes one table of rewards {self._pair_shape}, "
                f"not {rewards.shape}; use jax.vmap for a batch"
            )
        return self.replace(step=_step_with_table, params=(self, rewards))

    def _with_actions(self, actions: Int[Any, "*#batch S"]) -> Self:
        if actions.ndim > 1:
            raise ModelError("a FunctionMDP takes one policy; use jax.vmap for a batch")
        if not is_traced((self, actions)):
            chosen = np.arange(self.num_actions) == actions[:, None]
            inputs.check_policy(actions, (self._inspected()[0] & chosen).any(1))
        return self.replace(step=_step_of_policy, params=(self, actions), num_actions=1)

    def _with_probabilities(self, probabilities: Float[Any, "S A"]) -> Self:
        if probabilities.ndim > 2:
            raise ModelError("a FunctionMDP takes one policy; use jax.vmap for a batch")
        exists, sums = _existence_and_sums(self)
        weights = mixture.normalised(
            probabilities, exists, lambda x: x.sum(-1), lambda x: x[:, None]
        )
        params = self, (weights / jnp.where(exists, sums, 1)).astype(self.dtype)
        sizes = {"num_actions": 1, "num_events": self.num_actions * self.num_events}
        return self.replace(step=_step_of_mixture, params=params, **sizes)

    def _lookup(self) -> Lookup:
        def outcomes(pair: Array) -> tuple[Array, ...]:
            state, action = jnp.divmod(pair, self.num_actions)
            found = self._table().outcomes_of(state[None], action[None, None])
            return tuple(x[:, 0, 0] for x in found)

        return Lookup.of_table(self.num_actions, drawn_from(outcomes))

    def _sweep_cost(self) -> int:
        size, count, events = self._sizes
        return size * count * (ENTRIES_PER_NONZERO * events + ENTRIES_PER_PAIR)

    def _num_entries(self) -> int:
        return math.prod(self._sizes)

    def _arrays(self) -> ModelArrays:
        if self._listed is not None:
            return self._listed
        size, count, events = self._sizes
        _memory.require(
            48 * self._num_entries(),
            "listing every transition of this FunctionMDP",
            "keep it as a function, or make it smaller",
        )
        if is_traced(self):
            following, p, rewards, errors = _listing(lax.stop_gradient(self))
        else:
            with outside_traces():
                following, p, rewards, errors = jax.device_get(_listing(self))
        kind = np.int32 if self._num_entries() < 2**31 else np.int64
        pairs = np.arange(size * count + 1, dtype=kind)
        structure = Structure(*np.divmod(pairs[:-1], count), events * pairs, following)
        form = Form(size, self._pair_shape, self.minimize, has_repeats=True)
        return ModelArrays(form, structure, Numbers(p, rewards, reward_errors=errors))


def _step_with_table(params: tuple[FunctionMDP, Array], *indices: Array) -> tuple[Any, Any, Any]:
    mdp, rewards = params
    following, probability, _ = mdp._pure_step(mdp.params, *indices, *mdp._captured)
    return following, probability, rewards[indices[:2]]


def _step_of_policy(
    params: tuple[FunctionMDP, Array], state: Array, _: Array, event: Array
) -> tuple[Any, Any, Any]:
    mdp, policy = params
    action = policy[state].astype(state.dtype)
    following, p, reward = mdp._pure_step(mdp.params, state, action, event, *mdp._captured)
    exists = (action >= 0) & (action < mdp.num_actions)
    p, reward = (jnp.where(exists, convert(jnp.asarray(x), mdp.dtype), 0) for x in (p, reward))
    return following, p, reward


def _step_of_mixture(
    params: tuple[FunctionMDP, Array], state: Array, _: Array, event: Array
) -> tuple[Any, Any, Any]:
    mdp, weights = params
    action, event = jnp.divmod(event, mdp.num_events)
    following, p, reward = mdp._pure_step(mdp.params, state, action, event, *mdp._captured)
    p, reward = (convert(jnp.asarray(x), mdp.dtype) for x in (p, reward))
    return following, mixture.weighted(p, weights[state, action]), reward


@jax.jit
def _existence_and_sums(mdp: FunctionMDP) -> tuple[Bool[Array, "S A"], Float[Array, "S A"]]:
    table = mdp._table()
    states = jnp.arange(mdp.num_states, dtype=jnp.int32)
    count = max(1, LISTED_EVENTS // (mdp.num_actions * mdp.num_events))
    sums = lax.map(lambda s: table.outcomes(s[None])[1].sum(0)[:, 0], states, batch_size=count)
    return -jnp.inf != table.rewards_and_validity().rewards.T, sums


def _parameter(leaf: Any) -> Array:
    if isinstance(leaf, jax.Array):
        return leaf
    array = inputs.numbers("each leaf of params", leaf)
    return inputs.constant(leaf if isinstance(leaf, int | float) else array.copy())


def _some_indices() -> list[Int[np.ndarray, ""]]:
    """A state, an action and an event to trace `step` with."""
    return [np.zeros((), jax.dtypes.canonicalize_dtype(int))] * 3


def _result_dtype(result: Any) -> np.dtype:
    """Check the shapes and types of what `step` returns."""
    if not isinstance(result, tuple | list) or len(result) != 3:
        raise ModelError(f"step must return (next_state, probability, reward), not {result}")
    for name, value in zip(("next_state", "probability", "reward"), result, strict=True):
        if getattr(value, "shape", None) != ():
            raise ModelError(f"step must return a scalar {name}, not {value}")
    if not jnp.issubdtype(result[0].dtype, jnp.integer):
        raise ModelError(f"step must return an integer next_state, not {result[0].dtype}")
    return inputs.float_dtype(*result[1:])


@jax.jit
def _rewards_and_validity(mdp: FunctionMDP) -> tuple[Float[Array, "S A"], Bool[Array, "S A"]]:
    rewards, row_ok, _ = mdp._table().rewards_and_validity()
    return rewards.T, row_ok.T


@jax.jit
def _listing(mdp: FunctionMDP) -> tuple[Array, Array, Array, Array]:
    """Each event's next state and probability, in CSR order, and each pair's reward and its error.

    A faulty row is left empty, which makes the model invalid.
    """
    table = mdp._table()
    rewards, row_ok, errors = table.rewards_and_validity()
    following, p, _ = table.outcomes(jnp.arange(mdp.num_states))
    following, p = table.in_range(following)[1], jnp.where(row_ok[None], p, 0)
    assert errors is not None
    return following.T.ravel(), p.T.ravel(), (-rewards if mdp.minimize else rewards).T, errors.T
