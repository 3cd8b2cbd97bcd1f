"""The table of one model whose states are split over devices.

Each device holds the rows of its own states and a copy of every vector. So the methods run
unchanged, and all that crosses between devices in a sweep is the new vector.
"""

import dataclasses
from collections.abc import Callable

import jax
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree, Shaped

from jaxmdp._views.tables.base import RewardsAndValidity, Table, last_axis
from jaxmdp._views.tables.row_functions import RowFunction

AXIS = "jaxmdp"


@dataclasses.dataclass(frozen=True)
class SplitTable(Table):
    parts: Table  # the parts side by side
    mesh: Mesh
    num_states: int
    pair_ndim: int

    @property
    def size(self) -> int:
        return self.num_states

    @property
    def width(self) -> int:
        return self.parts.width

    def _on_parts(
        self, function: Callable[..., PyTree], *operands: Array, from_pairs: bool = False
    ) -> PyTree:
        """`function(part, *operands)` on each device: vectors to pairs, or pairs to a vector."""
        whole, split = PartitionSpec(), last_axis(AXIS, self.pair_ndim)

        def on_part(part: Table, *operands: Array) -> PyTree:
            first = lax.axis_index(AXIS) * part.size
            return function(dataclasses.replace(part, first=first), *operands)  # type: ignore[type-var]

        return jax.shard_map(
            on_part,
            mesh=self.mesh,
            in_specs=(
                self.parts.partition(AXIS),
                *[split if from_pairs else whole] * len(operands),
            ),
            out_specs=whole if from_pairs else split,
            check_vma=False,
        )(self.parts, *operands)

    def rewards_and_validity(self) -> RewardsAndValidity:
        return self._on_parts(lambda part: part.rewards_and_validity())

    def actions(self) -> Int[Array, "*pairs"]:
        return self._on_parts(lambda part: part.actions())

    def map_rows(self, function: RowFunction, x: Shaped[Array, " S"]) -> PyTree:
        return self._on_parts(lambda part, x: part.map_rows(function, x), x)

    def expect(self, x: Float[Array, " S"]) -> Float[Array, "*pairs"]:
        return self._on_parts(lambda part, x: part.expect(x), x)

    def broadcast_to_pairs(self, x: Shaped[Array, " S"]) -> Shaped[Array, "*#pairs"]:
        return self._on_parts(lambda part, x: part.broadcast_to_pairs(x), x)

    def by_state(self, function: Callable[..., Array], *pairs: Array) -> Shaped[Array, " S"]:
        def on_part(part: Table, *pairs: Array) -> Array:
            return lax.all_gather(part.by_state(function, *pairs), AXIS, tiled=True)

        return self._on_parts(on_part, *pairs, from_pairs=True)[: self.num_states]
