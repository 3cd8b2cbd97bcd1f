"""Apply a dense or a sparse model whose rows nature picks from sets."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, Shaped

from jaxmdp._jax.arrays import Vector, is_positive, take
from jaxmdp._proof import margins
from jaxmdp._proof.arrays import Pairs
from jaxmdp._proof.nature import Choice, Rules, Sets
from jaxmdp._views.tables.base import RewardsAndValidity, Table
from jaxmdp._views.tables.dense import DenseTable
from jaxmdp._views.tables.dense_rows import row_sums
from jaxmdp._views.tables.row_functions import RowFunction
from jaxmdp._views.tables.sparse import SparseTable


def _without_subnormals(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """XLA reads them as zero, but they decide where a row may lead."""
    tiny = jnp.finfo(x.dtype).tiny
    return jnp.where(is_positive(x) & (x < tiny), x + tiny, x)


class UncertainTable(Table):
    """Only `expect` is a mean here, and it is not linear. `at` gives a table whose rows are fixed.

    `ends` holds the lower and the upper ends, each in the blocks of the `base` table.
    """

    def __init__(
        self,
        base: DenseTable | SparseTable,
        ends: Sequence[Sequence[Array]] | None,
        radius: Pairs | None,
        rules: Rules,
    ) -> None:
        self._base, self.rules = base, rules
        blocks, axis = ((base.rows,), -1) if isinstance(base, DenseTable) else (base.blocks, -2)
        nones = [None] * len(blocks)
        blocks, ends, radius = jax.tree.map(_without_subnormals, (blocks, ends, radius))
        lower, upper = ends or (blocks, nones)
        given = zip(lower, upper, nones if radius is None else self._by_block(radius), strict=True)
        cleaned = [Sets(*own, axis, rules.keep_support).cleaned() for own in given]
        self._sets = [sets for sets, _ in cleaned]
        self._valid = self._by_pair([is_valid for _, is_valid in cleaned])

    def _by_block(self, pairs: Shaped[Array, "*pairs"]) -> list[Array]:
        """A number for each row of each block."""
        if isinstance(base := self._base, DenseTable):
            return [jnp.broadcast_to(pairs, base.sums.shape).T.reshape(-1, 1)]
        return [
            pairs[None],
            *(pairs.at[rows].get(mode="clip")[None] for rows in base.layout.long_rows),
        ]

    def _by_pair(self, blocks: list[Array]) -> Shaped[Array, "*pairs"]:
        if isinstance(base := self._base, DenseTable):
            return blocks[0].reshape(base.size, -1).T
        pairs = blocks[0][0]
        for rows, block in zip(base.layout.long_rows, blocks[1:], strict=True):
            pairs = pairs.at[rows].set(block[0], mode="drop")
        return pairs

    def _keys(self, x: Vector) -> tuple[Vector, list[Array]]:
        """Of the states, and of each block's entries."""
        x = lax.stop_gradient(-x if self.rules.optimistic else x)
        if isinstance(base := self._base, DenseTable):
            return x, [x[None]]
        return x, [take(x, columns) for columns in base.layout.columns]

    def _table(self, choices: Sequence[Choice], target: Int[Array, ""]) -> DenseTable | SparseTable:
        """What is spilled goes to the `target`."""
        if isinstance(base := self._base, DenseTable):
            ((rows, spilled),) = choices
            if spilled is not None:
                rows = jnp.where(
                    jnp.arange(base.width)[None] == target.astype(int), rows + spilled, rows
                )
            return DenseTable(rows, row_sums(rows).reshape(base.size, -1).T, base.rewards)
        layout = base.layout
        blocks = tuple(choice.entries for choice in choices)
        if self._sets[0].spills:
            blocks = tuple(jnp.vstack(jax.tree.leaves(choice)) for choice in choices)
            columns = tuple(jnp.vstack([x, jnp.full_like(x[:1], target)]) for x in layout.columns)
            layout = dataclasses.replace(layout, columns=columns, bandwidth=None)
        return SparseTable(layout, blocks, base.rewards)

    @jax.default_matmul_precision("highest")
    def at(self, x: Vector) -> DenseTable | SparseTable:
        key, keys = self._keys(x)
        return self._table([*map(Sets.choose, self._sets, keys)], key.argmin())

    @jax.default_matmul_precision("highest")
    def at_with_errors(self, x: Vector) -> tuple[Table, Pairs, Table]:
        """Also the error of each row's mean change of x, and a table that is positive wherever the
        exact choice may be."""
        key, keys = self._keys(x)
        choices, errors, supports = [], [], []
        for sets, own, here in zip(
            self._sets, keys, self._by_block(self.broadcast_to_pairs(key)), strict=True
        ):
            choice, doubt = sets.choose_with_doubt(own, x.dtype)
            errors.append(sets.mean_error(choice, doubt, abs(own - here), abs(key.min() - here)))
            choices.append(choice)
            supports.append(jax.tree.map(jnp.add, choice, doubt.choice))
        error = self._by_pair(errors) + margins.underflow(x.dtype, self.width, abs(x).max())
        return self._table(choices, key.argmin()), error, self._table(supports, key.argmin())

    def expect(self, x: Vector) -> Pairs:
        return self.at(x).expect(x)

    def map_rows(self, function: RowFunction, x: Shaped[Array, " S"]) -> PyTree:
        """On rows that are positive wherever any choice is. Of the states outside its support, a
        ball has only the one with the largest `x`."""
        return self._table([sets.widest() for sets in self._sets], x.argmax()).map_rows(function, x)

    def rewards_and_validity(self) -> RewardsAndValidity:
        found = self._base.rewards_and_validity()
        return found._replace(row_ok=found.row_ok & self._valid)

    @property
    def size(self) -> int:
        return self._base.size

    @property
    def width(self) -> int:
        return self._base.width + 1

    def actions(self) -> Int[Array, "*pairs"]:
        return self._base.actions()

    def by_state(self, function: Callable[..., Array], *pairs: Array) -> Shaped[Array, " S"]:
        return self._base.by_state(function, *pairs)

    def broadcast_to_pairs(self, x: Shaped[Array, " S"]) -> Shaped[Array, "*#pairs"]:
        return self._base.broadcast_to_pairs(x)
