"""Models that are a JAX function, evaluated block by block and never stored."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int, PyTree, Shaped

from jaxmdp import _memory
from jaxmdp._arrays import (
    by_platform,
    ceil_div,
    fold,
    is_traced,
    pad_axis,
    pairwise_depth,
    pairwise_sum,
    take,
)
from jaxmdp._errors import ModelError
from jaxmdp._models import inputs
from jaxmdp._models.base import MDP, Pairs
from jaxmdp._models.table import RowFunction, Survey, Table, defuse, divide_by_sum, sums_to_one

Step = Callable[[PyTree, Array, Array, Array], tuple[Any, Any, Any]]
Outcomes = tuple[Int[Array, "E A n"], Float[Array, "E A n"], Float[Array, "E A n"]]

_CPU_BLOCK_EVENTS = 2**17
_ACCELERATOR_BLOCK_EVENTS = 2**24
_ARRAYS_PER_PAIR = 4  # what a solve holds at the least


class FunctionMDP(MDP):
    """A model given by a function. Nothing of size S x A x events is stored.

    Args:
        step: `step(params, state, action, event) -> (next_state, probability, reward)`, all
            scalars, written in JAX. The probabilities of a pair's events sum to one; if all are
            0, the action does not exist. An event of probability 0 is ignored. Pass in `params`
            whatever is differentiated or mapped, and reuse the same function object: a new one
            compiles anew.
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

    _LEAVES: ClassVar = {"params": None}
    _STATIC = ("step", "minimize", "_sizes", "_dtype", "_parts")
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
        given = {"num_states": num_states, "num_actions": num_actions, "num_events": num_events}
        sizes = tuple(inputs.positive_int(name, size) for name, size in given.items())
        params = jax.tree.map(_parameter, params)
        dtype = _result_dtype(step, params)
        _memory.require(
            sizes[0] * sizes[1] * dtype.itemsize * _ARRAYS_PER_PAIR,
            f"a model of {sizes[0]:,} states and {sizes[1]:,} actions",
            "use fewer states or actions, or float32",
        )
        if max(sizes) >= 2**31:
            raise ModelError(
                f"states, actions and events are int32, so {max(sizes):,} are too many"
            )
        vars(self).update(
            step=step, params=params, minimize=bool(minimize), _sizes=sizes, _dtype=dtype, _parts=1
        )
        if not is_traced(params):
            with jax.ensure_compile_time_eval():
                self._check_values()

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
        exists, fine = _inspect(self)
        if is_traced(fine):
            raise ModelError("step uses a traced value that is not in params; pass it in params")
        if (index := inputs.first_fault(~np.asarray(fine))) is not None:
            self._explain(*index)
        inputs.check_every_state_acts(np.asarray(exists))

    def _explain(self, state: int, action: int) -> None:
        """Raise the error of a pair that is known to be faulty."""
        outcomes = self._table().outcomes(jnp.array([state]))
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
        raise ModelError(f"{place}: the expected reward does not fit in {self.dtype}")

    def _table(self) -> "FunctionTable":
        return FunctionTable(self, None)

    def _from_user(self, pairs: Shaped[Array, "S A"]) -> Shaped[Array, "A S"]:
        return pad_axis(pairs.T, 1, self._table().size * self._parts)

    def _host_pairs(self) -> Pairs:
        num_states, num_actions, num_events = self._sizes
        _memory.require(
            48 * num_states * num_actions * num_events,
            "listing every transition of this FunctionMDP",
            "keep it as a function, or make it smaller",
        )
        table = self._table()
        rewards = np.asarray(table.survey().rewards).T
        states, actions = np.nonzero(rewards != -np.inf)
        outcomes = table.outcomes(jnp.arange(num_states))
        following, p = (np.asarray(x)[:, actions, states] for x in outcomes[:2])
        events, pairs = np.nonzero(p)
        entries = p[events, pairs], (pairs, following[events, pairs])
        rows = sp.csr_array(entries, (len(states), num_states))
        return Pairs(states, actions, rows, rewards[states, actions] * (-1 if self.minimize else 1))

    def _split_states(self, parts: int) -> tuple[Self, dict[str, int]]:
        return self._with(_parts=parts), {}

    def _unpadded(self) -> Self:
        return self._with(_parts=1)


def _parameter(leaf: Any) -> Array:
    if isinstance(leaf, jax.Array):
        return leaf
    array = inputs.numbers("each leaf of params", leaf)
    return inputs.constant(leaf if isinstance(leaf, int | float) else array.copy())


def _result_dtype(step: Step, params: PyTree) -> np.dtype:
    """Check the shapes and types of what `step` returns."""
    if not callable(step):
        raise ModelError(f"step must be a function (params, state, action, event), not {step!r}")
    index = jax.ShapeDtypeStruct((), jnp.int32)
    result = jax.eval_shape(step, params, index, index, index)
    if not isinstance(result, tuple | list) or len(result) != 3:
        raise ModelError(f"step must return (next_state, probability, reward), not {result}")
    for name, value in zip(("next_state", "probability", "reward"), result, strict=True):
        if getattr(value, "shape", None) != ():
            raise ModelError(f"step must return a scalar {name}, not {value}")
    if not jnp.issubdtype(result[0].dtype, jnp.integer):
        raise ModelError(f"step must return an integer next_state, not {result[0].dtype}")
    return inputs.float_dtype(*result[1:])


@jax.jit
def _inspect(mdp: FunctionMDP) -> tuple[Array, Array]:
    """Whether each state has an action, and whether each pair [S, A] is sound."""
    rewards, row_ok, _ = mdp._table().survey()
    exists = rewards != -jnp.inf
    return exists.any(0), (~exists | (row_ok & jnp.isfinite(rewards))).T


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FunctionTable(Table):
    mdp: FunctionMDP
    policy: Int[Array, " S"] | None  # if given, the only action of each state
    first: Int[Array, ""] | None = None

    @property
    def size(self) -> int:
        return ceil_div(self.mdp.num_states, self.mdp._parts)

    @property
    def width(self) -> int:
        return self.mdp.num_events

    @property
    def _height(self) -> int:
        return self.mdp.num_actions if self.policy is None else 1

    def outcomes(self, states: Int[Array, " n"]) -> Outcomes:
        mdp = self.mdp
        states = states.astype(jnp.int32)

        def on_pair(state: Array, action: Array, event: Array) -> Outcomes:
            following, p, r = mdp.step(mdp.params, state, action, event)
            return jnp.asarray(following), jnp.asarray(p, mdp.dtype), jnp.asarray(r, mdp.dtype)

        # Nested maps, so that what depends on the state alone is computed once for it.
        if self.policy is None:
            actions, axis = jnp.arange(mdp.num_actions, dtype=jnp.int32), None
        else:
            actions, axis = take(self.policy, states)[None], 0
        over_states = jax.vmap(on_pair, (0, axis, None))
        over_events = jax.vmap(jax.vmap(over_states, (None, 0, None)), (None, None, 0))
        return over_events(states, actions, jnp.arange(mdp.num_events, dtype=jnp.int32))

    def _map_states(self, function: Callable[[Array], PyTree]) -> PyTree:
        """Join the results `[A, n]` of `function` on blocks of n states."""

        def in_blocks(events: int) -> PyTree:
            blocks = ceil_div(self.size, max(1, events // (self._height * self.width)))
            size = ceil_div(self.size, blocks)
            first = 0 if self.first is None else self.first

            @jax.checkpoint  # reverse mode evaluates a block again instead of storing it
            def on_block(block: Array) -> PyTree:
                states = first + block * size + jnp.arange(size, dtype=jnp.int32)
                return function(jnp.minimum(states, self.mdp.num_states - 1))

            results = lax.map(on_block, jnp.arange(blocks, dtype=jnp.int32))
            return jax.tree.map(
                lambda y: y.swapaxes(0, 1).reshape(self._height, -1)[:, : self.size], results
            )

        if self.size * self._height * self.width <= _CPU_BLOCK_EVENTS:
            return in_blocks(_CPU_BLOCK_EVENTS)
        return by_platform(
            lambda: in_blocks(_CPU_BLOCK_EVENTS), lambda: in_blocks(_ACCELERATOR_BLOCK_EVENTS)
        )

    def _inside(self, following: Int[Array, "*shape"]) -> tuple[Array, Int[Array, "*shape"]]:
        """Which next states are in range, and all of them made safe to look up."""
        inside = (following >= 0) & (following.astype(int) < self.mdp.num_states)
        return inside, jnp.where(inside, following, 0).astype(jnp.int32)

    def survey(self) -> Survey:
        def on_states(states: Int[Array, " n"]) -> Survey:
            following, p, r = self.outcomes(states)
            p, r = defuse(p), -r if self.mdp.minimize else r
            possible, finite = p > 0, jnp.isfinite(r)
            terms = p * jnp.where(finite, r, 0)
            sums = pairwise_sum(p, 0)
            sound = ~possible | (finite & self._inside(following)[0])
            missing = (sums == 0) | fold(jnp.maximum, possible & (r == -jnp.inf))
            roundings = 2 * pairwise_depth(self.width) + 10
            info = jnp.finfo(p.dtype)
            error = 0.6 * info.eps * roundings * pairwise_sum(jnp.abs(terms), 0)
            return Survey(
                jnp.where(missing, -jnp.inf, divide_by_sum(pairwise_sum(terms, 0), sums)),
                sums_to_one(sums, min(self.width, 64)) & fold(jnp.minimum, sound),
                lax.stop_gradient(
                    error
                    + info.tiny
                    * self.width
                    * (1 + fold(jnp.maximum, jnp.where(finite, jnp.abs(r), 0)))
                ),
            )

        return self._map_states(on_states)

    def map_rows(self, function: RowFunction, x: Shaped[Array, " S"]) -> PyTree:
        def on_states(states: Int[Array, " n"]) -> PyTree:
            following, p, _ = self.outcomes(states)
            there = take(x, self._inside(following)[1])
            return function(defuse(p), there, take(x, states)[None, None], 0)

        return self._map_states(on_states)

    def actions(self) -> Int[Array, "A size"]:
        return lax.broadcasted_iota(jnp.int32, (self._height, self.size), 0)

    def follow(self, policy: Int[Array, " S"]) -> "FunctionTable":
        return FunctionTable(self.mdp, policy)

    def partition(self, axis_name: str) -> Any:
        return jax.tree.map(lambda _: PartitionSpec(), self)
