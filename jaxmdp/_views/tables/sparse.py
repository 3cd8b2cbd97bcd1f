"""Apply a sparse model in the arrangement of `sparse_layout`."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from jaxmdp._jax.arrays import Vector, is_positive, take
from jaxmdp._jax.platform import by_platform
from jaxmdp._jax.reductions import fold, tree_sum
from jaxmdp._proof.validity import sums_to_one
from jaxmdp._views.tables.base import Lookup, RewardsAndValidity, Table, drawn_from, last_axis
from jaxmdp._views.tables.row_functions import RowFunction, divide_by_sum
from jaxmdp._views.tables.sparse_layout import BAND_UNIT, Layout

_FEW_SLOTS = 8  # up to here, a CPU scatters faster slot by slot than all at once
_MOST_BANDED_STATES = 2**17  # the band's memory is set aside whether it is used or not


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseTable(Table):
    layout: Layout
    blocks: tuple[Float[Array, "width rows"], ...]  # after `replace_invalid`
    rewards: Float[Array, " pairs"] | None
    first: Int[Array, ""] | None = None
    is_normalised: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def width(self) -> int:
        return max(len(block) for block in self.blocks)

    @property
    def bandwidth(self) -> int | None:
        return self.layout.bandwidth

    def rewards_and_validity(self) -> RewardsAndValidity:
        assert self.rewards is not None
        sums = self.map_rows(lambda p, _, __, axis: tree_sum(p, axis), jnp.zeros(self.size))
        return RewardsAndValidity(self.rewards, sums_to_one(sums, min(self.width, 64)))

    def actions(self) -> Int[Array, " pairs"]:
        return self.layout.actions

    def expect(self, x: Float[Array, " S"]) -> Float[Array, " pairs"]:
        if self.is_normalised:
            return fold(jnp.add, self.blocks[0] * take(x, self.layout.columns[0]))
        return super().expect(x)

    def map_rows(self, function: RowFunction, x: Shaped[Array, " S"]) -> PyTree:
        def on_block(k: int, here: Array) -> PyTree:
            return function(self.blocks[k], take(x, self.layout.columns[k]), here[None], 0)

        here = self.broadcast_to_pairs(x)
        results = on_block(0, here)
        for k, rows in enumerate(self.layout.long_rows, 1):
            results = jax.tree.map(
                lambda y, new, rows=rows: y.at[rows].set(new, mode="drop"),
                results,
                on_block(k, here.at[rows].get(mode="clip")),
            )
        return results

    def by_state(self, function: Callable[..., Array], *pairs: Array) -> Shaped[Array, " S"]:
        results, start = [], 0
        for actions, states in self.layout.groups:
            group = (x[start : start + actions * states].reshape(actions, states) for x in pairs)
            results.append(function(*group))
            start += actions * states
        order = self.layout.order
        return results[0] if order is None else take(jnp.concatenate(results), order)

    def broadcast_to_pairs(self, x: Shaped[Array, " S"]) -> Shaped[Array, " pairs"]:
        x = self.own(x)
        if self.layout.members is not None:
            x = take(x, self.layout.members)
        results, start = [], 0
        for actions, states in self.layout.groups:
            results.append(jnp.broadcast_to(x[start : start + states], (actions, states)).ravel())
            start += states
        return jnp.concatenate(results)

    def restrict_to_policy(self, policy: Int[Array, " S"]) -> "SparseTable | None":
        if self.layout.long_rows:
            return None
        actions = self.layout.actions
        index = jnp.arange(actions.size, dtype=jnp.int32).reshape(actions.shape)
        chosen = self.reduce(
            jnp.maximum, jnp.where(actions == self.broadcast_to_pairs(policy), index, 0)
        )
        rows = take(self.blocks[0].reshape(self.width, -1), chosen)
        columns = take(self.layout.columns[0].reshape(self.width, -1), chosen)
        layout = Layout((columns,), (), policy, None, None, ((1, self.size),), self.size)
        normalised = divide_by_sum(rows, fold(jnp.add, rows)[None])
        tiny = jnp.finfo(rows.dtype).tiny  # so that no edge vanishes
        rows = jnp.where(is_positive(rows) & (normalised < tiny), tiny, normalised)
        return SparseTable(layout, (rows,), None, is_normalised=True)

    def normalised(self, dtype: DTypeLike) -> "SparseTable | None":
        if dtype == self.blocks[0].dtype:
            return None
        blocks = (divide_by_sum(p, fold(jnp.add, p)[None]).astype(dtype) for p in self.blocks)
        return type(self)(self.layout, tuple(blocks), None, is_normalised=not self.layout.long_rows)

    @property
    def has_matrix(self) -> bool:
        return not self.layout.long_rows

    def matrix(self, weights: Float[Array, " pairs"] | None) -> Float[Array, "S S"]:
        rows = self.blocks[0]
        sums = fold(jnp.add, rows)
        entries = (
            rows * divide_by_sum(jnp.ones_like(sums) if weights is None else weights, sums)[None]
        )
        states = self.broadcast_to_pairs(jnp.arange(self.size, dtype=jnp.int32))
        places = self.size * states[None] + self.layout.columns[0]
        flat = jnp.zeros(self.size**2, rows.dtype)
        flat = flat.at[places].add(entries, mode="promise_in_bounds", wrap_negative_indices=False)
        return flat.reshape(self.size, self.size)

    def left_product(
        self, weights: Float[Array, " pairs"] | None
    ) -> Callable[[Vector], Vector] | None:
        if self.layout.long_rows or self.width > _FEW_SLOTS:
            return None
        rows = self.blocks[0]
        if weights is not None:
            rows = rows * divide_by_sum(weights, fold(jnp.add, rows))[None]
        columns = self.layout.columns[0]

        def added(moved: Vector, there: Array, terms: Array) -> Vector:
            return moved.at[there].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)

        def by_slot(x: Vector) -> Vector:
            moved = jnp.zeros_like(x)
            x = self.broadcast_to_pairs(x)
            for p, there in zip(rows, columns, strict=True):
                moved = added(moved, there, p * x)
            return moved

        def at_once(x: Vector) -> Vector:
            return added(jnp.zeros_like(x), columns, rows * self.broadcast_to_pairs(x)[None])

        return lambda x: by_platform(partial(by_slot, x), partial(at_once, x))

    def partition(self, axis_name: str) -> Any:
        return jax.tree.map(lambda leaf: last_axis(axis_name, leaf.ndim), self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RectangularTable(SparseTable):
    """Its only block is [slot, action, state], and its pair arrays are [action, state]."""

    by_state = Table.by_state
    broadcast_to_pairs = Table.broadcast_to_pairs

    def possible_band(self) -> tuple[int, Bool[Array, ""]] | None:
        if not 2 * BAND_UNIT**2 <= self.size <= _MOST_BANDED_STATES:
            return None
        moves = self.layout.columns[0] - jnp.arange(self.size, dtype=jnp.int32)[None, None]
        return BAND_UNIT, ((jnp.abs(moves) <= BAND_UNIT) | (self.blocks[0] == 0)).all()


def sparse_lookup(mdp: Any) -> Lookup:
    """For an unbatched `SparseMDP`."""
    layout, places = mdp._layout, mdp._places
    order = jnp.argsort(mdp.states).astype(jnp.int32)
    indptr = places.indptr
    firsts = jnp.searchsorted(mdp.states[order], jnp.arange(mdp.num_states + 1, dtype=jnp.int32))
    most, width = max(a for a, _ in layout.groups), max(map(len, mdp._blocks))
    columns, probabilities = (
        jnp.concatenate([x.ravel() for x in blocks]) for blocks in (layout.columns, mdp._blocks)
    )

    def pairs(state: Array) -> Array:
        k = firsts[state] + jnp.arange(most, dtype=firsts.dtype)
        return jnp.where(k < firsts[state + 1], order[k], -1)

    def outcomes(pair: Array) -> tuple[Array, Array, Array]:
        k = indptr[pair] + jnp.arange(width, dtype=indptr.dtype)
        at = places.entries[k]
        p = jnp.where(k < indptr[pair + 1], probabilities[at], 0)
        return columns[at], p, jnp.full(width, mdp.rewards[pair])

    return Lookup(pairs, lambda pair: mdp.actions[pair], drawn_from(outcomes))
