"""Apply a model whose transitions are one array."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PyTree, Shaped

from jaxmdp._jax.arrays import ceil_div, matvec
from jaxmdp._jax.platform import assumed_platform, by_platform
from jaxmdp._jax.reductions import fold
from jaxmdp._proof.validity import sums_to_one
from jaxmdp._views.tables.base import RewardsAndValidity, Table
from jaxmdp._views.tables.dense_rows import products_and_sums, row_sums
from jaxmdp._views.tables.row_functions import RowFunction, divide_by_sum

_BLOCK_ENTRIES = 2**16
_SHORT_ROW = 16  # too short to fill the vector registers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseTable(Table):
    """The rows stay in the user's order, by state and then action: a transpose is costly."""

    rows: Float[Array, "size*A S"]
    sums: Float[Array, "A size"]
    rewards: Float[Array, "A size"] | None
    first: Int[Array, ""] | None = None
    # "normalised" rows need no division. "by action" are those as [(action, state), next state],
    # and "columns" as [next state, (action, state)].
    form: str = dataclasses.field(default="given", metadata={"static": True})
    stores_whole_rows: ClassVar[bool] = True
    has_quick_product: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return self.sums.shape[1]

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    def _as_pairs(self, by_row: Shaped[Array, " size*A"]) -> Shaped[Array, "A size"]:
        return by_row.reshape(self.size, -1).T

    def rewards_and_validity(self) -> RewardsAndValidity:
        assert self.rewards is not None
        return RewardsAndValidity(self.rewards, sums_to_one(self.sums, self.width))

    def actions(self) -> Int[Array, "A size"]:
        return lax.broadcasted_iota(jnp.int32, self.sums.shape, 0)

    def expect(self, x: Float[Array, " S"]) -> Float[Array, "A size"]:
        if self.form == "columns":
            return matvec(self.rows.T, x).reshape(self.sums.shape)
        if self.form == "by action":
            return matvec(self.rows, x).reshape(self.sums.shape)
        products = self._as_pairs(matvec(self.rows, x))
        return products if self.form == "normalised" else divide_by_sum(products, self.sums)

    def expect_once(self, x: Float[Array, " S"]) -> Float[Array, "A size"]:
        return self._as_pairs(divide_by_sum(*products_and_sums(self.rows, x)))

    def map_rows(self, function: RowFunction, x: Shaped[Array, " S"]) -> PyTree:
        here = jnp.repeat(self.own(x), len(self.sums))[:, None]

        def on_rows(rows: Array, here: Array) -> PyTree:
            return function(rows, x[None], here, 1)

        if self.rows.size <= _BLOCK_ENTRIES:
            results = on_rows(self.rows, here)
        else:  # on a CPU the terms of a sum are stored before they are added
            results = by_platform(
                lambda: _map_blocks(on_rows, self.rows, here), lambda: on_rows(self.rows, here)
            )
        return jax.tree.map(self._as_pairs, results)

    def restrict_to_policy(self, policy: Int[Array, " S"]) -> "DenseTable":
        actions, states = len(self.sums), jnp.arange(self.size, dtype=jnp.int32)
        chosen = states * actions + jnp.clip(policy, 0, actions - 1)
        rows = self.rows.at[chosen].get(mode="promise_in_bounds", wrap_negative_indices=False)
        # Summed again, so that work on one policy never reads the other rows.
        return DenseTable(rows, row_sums(rows)[None], None)

    def normalised(self, dtype: DTypeLike) -> "DenseTable":
        scale = divide_by_sum(jnp.ones_like(self.sums), self.sums).T.reshape(-1, 1)
        rows = (self.rows * scale).astype(dtype)
        if assumed_platform() == "accelerator":  # there a sweep's transpose would be a kernel
            rows = rows.reshape(self.size, -1, self.width).swapaxes(0, 1).reshape(rows.shape)
            return DenseTable(rows, self.sums, None, form="by action")
        if self.width > _SHORT_ROW:
            return DenseTable(rows, self.sums, None, form="normalised")
        columns = rows.reshape(self.size, -1, self.width).T.reshape(self.width, -1)
        return DenseTable(columns, self.sums, None, form="columns")

    def matrix(self, weights: Float[Array, "A S"] | None) -> Float[Array, "S S"]:
        scale = divide_by_sum(jnp.ones_like(self.sums) if weights is None else weights, self.sums)
        rows = self.rows.reshape(self.size, -1, self.width).swapaxes(0, 1)
        return fold(jnp.add, rows * scale[..., None])

    def partition(self, axis_name: str) -> Any:
        pairs = PartitionSpec(None, axis_name)
        return jax.tree.unflatten(
            jax.tree.structure(self), [PartitionSpec(axis_name), pairs, pairs]
        )


def _map_blocks(
    function: Callable[[Array, Array], PyTree],
    rows: Float[Array, "n S"],
    here: Shaped[Array, "n 1"],
) -> PyTree:
    """Apply `function` to one block of rows after another; the last block overlaps."""
    count = len(rows)
    size = min(count, max(1, _BLOCK_ENTRIES // rows.shape[1]))

    def on_block(start: Array) -> PyTree:
        return function(*(lax.dynamic_slice_in_dim(y, start, size) for y in (rows, here)))

    blocks = ceil_div(count, size)
    overlap = blocks * size - count
    results = lax.map(on_block, jnp.minimum(jnp.arange(blocks) * size, count - size))
    return jax.tree.map(lambda y: jnp.concatenate([y[:-1].ravel(), y[-1, overlap:]]), results)
