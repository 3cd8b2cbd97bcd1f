"""Apply a model that is a function, by evaluating it on one block of states after another."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int, PyTree, Shaped

from jaxmdp._jax.arrays import ceil_div, convert, is_positive, take
from jaxmdp._jax.platform import by_platform
from jaxmdp._jax.reductions import fold, tree_sum
from jaxmdp._jax.rounding import operation_by_operation
from jaxmdp._proof.margins import mean_reward_error, tree_depth
from jaxmdp._proof.validity import sums_to_one
from jaxmdp._views.tables.base import RewardsAndValidity, Table, replace_invalid
from jaxmdp._views.tables.row_functions import RowFunction, divide_by_sum
from jaxmdp._views.tables.sparse import RectangularTable
from jaxmdp._views.tables.sparse_layout import Layout

Outcomes = tuple[Int[Array, "E A n"], Float[Array, "E A n"], Float[Array, "E A n"]]

_ZERO_ROUNDINGS = 4
_CPU_BLOCK_EVENTS = 2**17
_ACCELERATOR_BLOCK_EVENTS = 2**24
_LISTED_EVENTS = 2**22  # 50 MB
# A list of short rows takes only a few times the memory of a solve's arrays of pairs.
_SHORT_ROW = 16
_LISTED_SHORT_ROWS = 2**26


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FunctionTable(Table):
    """A program calls its methods in dozens of places. Those under `jit` are traced only once."""

    mdp: Any  # the FunctionMDP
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

    @jax.jit
    def outcomes(self, states: Int[Array, " n"]) -> Outcomes:
        return self.outcomes_of(
            states, None if self.policy is None else take(self.policy, states)[None]
        )

    def outcomes_of(self, states: Int[Array, " n"], chosen: Int[Array, "1 n"] | None) -> Outcomes:
        """Of the `chosen` action of each state, or of all."""
        mdp = self.mdp

        def on_pair(state: Array, action: Array, event: Array) -> Outcomes:
            # JAX's default integers: an int32 divided by a number would be float32 even with x64.
            indices = (k.astype(int) for k in (state, action, event))
            results = operation_by_operation(mdp._pure_step, mdp.params, *indices, *mdp._captured)
            following, p, r = map(jnp.asarray, results)
            p, r = convert(p, mdp.dtype), convert(r, mdp.dtype)
            # What is meant as 1 - 1 may come out a few roundings below zero.
            is_zero = jnp.signbit(p) & (p >= -_ZERO_ROUNDINGS * float(jnp.finfo(p.dtype).eps))
            return following, jnp.where(is_zero, p - lax.stop_gradient(p), p), r

        # Nested maps, so that what depends on the state alone is computed once for it.
        if chosen is None:
            actions, axis = jnp.arange(mdp.num_actions, dtype=jnp.int32), None
        else:
            actions, axis = chosen, 0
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

            if blocks == 1:
                return on_block(jnp.int32(0))
            results = lax.map(on_block, jnp.arange(blocks, dtype=jnp.int32))
            return jax.tree.map(
                lambda y: y.swapaxes(0, 1).reshape(self._height, -1)[:, : self.size], results
            )

        if self.size * self._height * self.width <= _CPU_BLOCK_EVENTS:
            return in_blocks(_CPU_BLOCK_EVENTS)
        return by_platform(
            lambda: in_blocks(_CPU_BLOCK_EVENTS), lambda: in_blocks(_ACCELERATOR_BLOCK_EVENTS)
        )

    def in_range(self, following: Int[Array, "*shape"]) -> tuple[Array, Int[Array, "*shape"]]:
        """Which next states are in range, and all of them made safe to look up."""
        following = following.astype(int)
        inside = (following >= 0) & (following < self.mdp.num_states)
        return inside, jnp.where(inside, following, 0).astype(jnp.int32)

    @jax.jit
    def rewards_and_validity(self) -> RewardsAndValidity:
        def on_states(states: Int[Array, " n"]) -> RewardsAndValidity:
            following, p, r = self.outcomes(states)
            p, r = replace_invalid(p), -r if self.mdp.minimize else r
            possible, finite = is_positive(p), jnp.isfinite(r)
            terms = p * jnp.where(finite, r / 2, 0)
            sums = tree_sum(p, 0)
            info = jnp.finfo(p.dtype)
            sound = ~possible | (finite & self.in_range(following)[0])
            missing = (sums == 0) | fold(jnp.maximum, possible & (r == -jnp.inf))
            # Halved, because a sum that overflowed to -inf would look like a missing action.
            half = divide_by_sum(tree_sum(terms, 0), sums)
            size = tree_sum(jnp.abs(terms), 0)
            mean = jnp.where(jnp.abs(half) <= info.max / 2, 2 * half, jnp.sign(half) * info.max)
            largest = fold(jnp.maximum, jnp.where(possible & finite, jnp.abs(r), 0))
            depth = tree_depth(self.width)
            error = mean_reward_error(p.dtype, depth, self.width, size, largest / 2) * 2
            return RewardsAndValidity(
                jnp.where(missing, -jnp.inf, mean),
                sums_to_one(sums, min(self.width, 64)) & fold(jnp.minimum, sound),
                lax.stop_gradient(error),
            )

        return self._map_states(on_states)

    @partial(jax.jit, static_argnums=1)
    def map_rows(self, function: RowFunction, x: Shaped[Array, " S"]) -> PyTree:
        def on_states(states: Int[Array, " n"]) -> PyTree:
            following, p, _ = self.outcomes(states)
            there = take(x, self.in_range(following)[1])
            return function(replace_invalid(p), there, take(x, states)[None, None], 0)

        return self._map_states(on_states)

    def actions(self) -> Int[Array, "A size"]:
        return lax.broadcasted_iota(jnp.int32, (self._height, self.size), 0)

    def listed(self) -> Table:
        events = self.size * self._height * self.width
        if events > (_LISTED_SHORT_ROWS if self.width <= _SHORT_ROW else _LISTED_EVENTS):
            return self
        following, p, _ = self.outcomes(jnp.arange(self.size, dtype=jnp.int32))
        columns, groups = (self.in_range(following)[1],), ((self._height, self.size),)
        layout = Layout(columns, (), self.actions(), None, None, groups, self.size)
        return RectangularTable(layout, (replace_invalid(p),), None)

    def restrict_to_policy(self, policy: Int[Array, " S"]) -> "FunctionTable":
        return FunctionTable(self.mdp, policy)

    def partition(self, axis_name: str) -> Any:
        return jax.tree.map(lambda _: PartitionSpec(), self)
