"""One factor of a post-decision model, applied along one axis of the states."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from jaxmdp._jax.arrays import take
from jaxmdp._jax.platform import assumed_platform
from jaxmdp._jax.reductions import tree_sum
from jaxmdp._proof.validity import sums_to_one
from jaxmdp._views.factors import SparseFactor
from jaxmdp._views.tables.base import replace_invalid
from jaxmdp._views.tables.row_functions import divide_by_sum

_TERMS_AT_ONCE = {"accelerator": 2**26}  # elsewhere, few enough to stay in the cache
_CACHED_TERMS = 2**18
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_DENSE_ENTRY = 0.05  # the time of an entry in a product of dense matrices, over a sparse one's

# Of (a row's probabilities [width, 1], each vector's entries there [width, others]): [others].
StageFunction = Callable[..., PyTree]


class Group(NamedTuple):
    """Rows of one width, which are not normalised."""

    p: Float[Array, "rows width"]
    sums: Float[Array, " rows"]
    columns: Int[Array, "rows width"] | None  # None if the rows are whole

    @classmethod
    def of(cls, p: Float[Array, "rows width"], columns: Int[Array, "rows width"] | None) -> "Group":
        p = replace_invalid(p)
        return cls(p, tree_sum(p, 1), columns)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage:
    """It acts on the middle axis of a vector that is shaped as [before, n, after]."""

    groups: tuple[Group, ...]
    places: Int[Array, " m"] | None  # of each row among those of the groups; None if in order
    before: int = dataclasses.field(metadata={"static": True})
    after: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, factor: Float[Array, "m n"] | SparseFactor, before: int, after: int) -> "Stage":
        if not isinstance(factor, SparseFactor):
            return cls((Group.of(factor, None),), None, before, after)
        size = factor.shape[0]
        if len(factor.groups) == 1:
            rows = jnp.arange(size, dtype=jnp.int32)
            return cls((Group.of(*padded_rows(factor, rows, factor.width)),), None, before, after)
        groups, start = [], 0
        for count, width in factor.groups:
            rows = factor.by_length[start : start + count]
            groups.append(Group.of(*padded_rows(factor, rows, width)))
            start += count
        places = jnp.zeros(size, jnp.int32).at[factor.by_length].set(jnp.arange(size, dtype="i4"))
        return cls(tuple(groups), places, before, after)

    @property
    def width(self) -> int:
        return self.groups[-1].p.shape[1]

    @property
    def work(self) -> float:
        """The time of a product, in entries of a sparse row."""
        entries = sum(
            len(x.p) + x.p.size * (_DENSE_ENTRY if x.columns is None else 1) for x in self.groups
        )
        return self.before * self.after * entries

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.stack([sums_to_one(x.sums, self.width).all() for x in self.groups]).all()

    def astype(self, dtype: DTypeLike) -> "Stage":
        groups = (x._replace(p=x.p.astype(dtype), sums=x.sums.astype(dtype)) for x in self.groups)
        return dataclasses.replace(self, groups=tuple(groups))

    def expect(self, x: Float[Array, " size"]) -> Float[Array, " new_size"]:
        p, sums, columns = self.groups[0]
        if columns is not None:
            return self.map_rows(lambda p, x: divide_by_sum((p * x).sum(0), p.sum(0)), x)
        x = x.reshape(self.before, -1, self.after)
        products = jnp.einsum("mn,bna->bma", p, x, precision=lax.Precision.HIGHEST)
        return divide_by_sum(products, sums[None, :, None]).ravel()

    def map_rows(self, function: StageFunction, *vectors: Shaped[Array, " size"]) -> PyTree:
        """A few rows at a time, so that neither it nor its derivative stores all the terms."""
        others = self.before * self.after
        tables = [
            x.reshape(self.before, -1, self.after).swapaxes(0, 1).reshape(-1, others)
            for x in vectors
        ]

        def on_row(row: tuple[Array, Array | None]) -> PyTree:
            p, columns = row
            there = tables if columns is None else [x.at[columns].get(**_IN_RANGE) for x in tables]
            return function(p[:, None], *there)

        def on_group(group: Group) -> PyTree:
            most = _TERMS_AT_ONCE.get(assumed_platform() or "", _CACHED_TERMS)
            count, rows = max(1, most // (group.p.shape[1] * others)), (group.p, group.columns)
            if count >= len(group.p):
                return jax.vmap(on_row)(rows)
            return lax.map(jax.checkpoint(on_row), rows, batch_size=count)

        def joined(*parts: Any) -> Array:
            y = parts[0] if self.places is None else jnp.concatenate(parts)[self.places]
            return y.reshape(-1, self.before, self.after).swapaxes(0, 1).ravel()

        return jax.tree.map(joined, *map(on_group, self.groups))


def padded_rows(
    factor: SparseFactor, rows: Int[Array, " k"], width: int
) -> tuple[Float[Array, "k width"], Int[Array, "k width"]]:
    """Their probabilities and their columns."""
    first, end = (take(factor.indptr, rows + k)[:, None] for k in (0, 1))
    entries = first + jnp.arange(width, dtype=jnp.int32)[None]
    within = jnp.minimum(entries, end - 1)
    return jnp.where(entries < end, take(factor.data, within), 0), take(factor.indices, within)
