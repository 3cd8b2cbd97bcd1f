"""Apply a post-decision model: one stage for each factor, and then a gather."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxmdp._jax.arrays import take
from jaxmdp._jax.reductions import Combine, fold, row_maxima
from jaxmdp._proof import margins
from jaxmdp._proof.arrays import Pairs
from jaxmdp._views.factors import Factors, SparseFactor
from jaxmdp._views.tables import row_functions
from jaxmdp._views.tables.base import Lookup, RewardsAndValidity, Table
from jaxmdp._views.tables.row_functions import draw
from jaxmdp._views.tables.stages import Group, Stage, padded_rows

Vector = Float[Array, " S"]

_FEW_ACTIONS = 32


def arranged(pairs: Shaped[Array, "..."], num_actions: int) -> Shaped[Array, "..."]:
    """From [S, A] to the table's order, or back. XLA reduces a few actions fastest one after
    another, and many along the last axis."""
    return pairs.T if num_actions <= _FEW_ACTIONS else pairs


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PostDecisionTable(Table):
    """Its pair arrays are [A, S], or [S, A] with many actions: see `arranged`."""

    stages: tuple[Stage, ...]
    after: Int[Array, "*pairs"]  # in range
    action_axis: int = dataclasses.field(default=0, metadata={"static": True})
    rewards: Pairs | None = None
    row_ok: Bool[Array, "*pairs"] | None = None
    has_quick_product: ClassVar[bool] = True

    @classmethod
    def of(
        cls,
        form: Factors,
        factors: Sequence[Any],
        after: Int[Array, "S A"],
        rewards: Float[Array, "S A"],
        weights: Float[Array, "S A"] | None,
    ) -> "PostDecisionTable":
        """With `weights`, each state has one action, which is that mixture of the rows `after`."""
        stages = [Stage.of(factors[k], *others) for k, *others in form.passes()]
        in_range = jnp.clip(after, 0, form.shape[0] - 1)
        row_ok = after == in_range
        if weights is not None:
            stages.append(Stage((Group.of(weights, in_range),), None, 1, 1))
            row_ok = (row_ok | (weights == 0)).all(1, keepdims=True)
            in_range = jnp.arange(len(after), dtype=jnp.int32)[:, None]
        for stage in stages:
            row_ok &= stage.is_valid()
        count = rewards.shape[1]
        after, rewards, row_ok = (arranged(x, count) for x in (in_range, rewards, row_ok))
        return cls(tuple(stages), after, int(count > _FEW_ACTIONS), rewards, row_ok)

    @property
    def size(self) -> int:
        return self.after.shape[1 - self.action_axis]

    @property
    def width(self) -> int:
        return margins.factored_width([stage.width for stage in self.stages])

    @property
    def depth(self) -> int:
        return 0  # the size that `drift_and_size` gives allows for the stages

    @property
    def has_long_rows(self) -> bool:
        return False

    def product_cost(self, num_rows: int) -> float:
        return 2 * num_rows + sum(stage.work for stage in self.stages)

    def rewards_and_validity(self) -> RewardsAndValidity:
        assert self.rewards is not None and self.row_ok is not None
        return RewardsAndValidity(self.rewards, self.row_ok)

    def actions(self) -> Int[Array, "*pairs"]:
        return lax.broadcasted_iota(jnp.int32, self.after.shape, self.action_axis)

    def reduce(self, combine: Combine, pairs: Shaped[Array, "*pairs"]) -> Shaped[Array, " S"]:
        if self.action_axis and combine is jnp.maximum and pairs.dtype.kind == "f":
            return row_maxima(pairs)
        return fold(combine, pairs, self.action_axis)

    def by_state(self, function: Callable[..., Array], *pairs: Array) -> Shaped[Array, " S"]:
        return function(*(jnp.moveaxis(x, self.action_axis, 0) for x in pairs))

    def broadcast_to_pairs(self, x: Shaped[Array, " S"]) -> Shaped[Array, "*#pairs"]:
        return jnp.expand_dims(x, self.action_axis)

    def expect(self, x: Vector) -> Pairs:
        for stage in self.stages:
            x = stage.expect(x)
        return take(x, self.after)

    def highest(self, x: Shaped[Array, " S"]) -> Shaped[Array, "*pairs"]:
        for stage in self.stages:
            x = stage.map_rows(lambda p, there: row_functions.highest(p, there, None, 0), x)
        return take(x, self.after)

    def drift(self, x: Vector) -> Pairs:
        base, offset = x, jnp.zeros_like(x)
        for stage in self.stages:
            base, offset = stage.map_rows(_mean_as_offset, base, offset)
        return (take(base, self.after) - self.broadcast_to_pairs(x)) + take(offset, self.after)

    def drift_and_size(self, v: Vector) -> tuple[Pairs, Pairs]:
        """After each stage, the mean so far is an entry of v, the `base`, plus a small `offset`."""
        base, offset, size = v, jnp.zeros_like(v), jnp.zeros_like(v)
        for stage in self.stages:
            base, offset, size = stage.map_rows(_with_size, base, offset, size)
        jump = take(base, self.after) - self.broadcast_to_pairs(v)
        return jump + take(offset, self.after), jnp.abs(jump) + take(size, self.after)

    def restrict_to_policy(self, policy: Int[Array, " S"]) -> "PostDecisionTable":
        axis = self.action_axis
        chosen = self.broadcast_to_pairs(jnp.clip(policy, 0, self.after.shape[axis] - 1))
        return PostDecisionTable(self.stages, jnp.take_along_axis(self.after, chosen, axis), axis)

    def normalised(self, dtype: DTypeLike) -> "PostDecisionTable":
        stages = tuple(stage.astype(dtype) for stage in self.stages)
        return PostDecisionTable(stages, self.after, self.action_axis)


def _likeliest(p: Float[Array, "width 1"], base: Float[Array, "width n"]) -> Float[Array, " n"]:
    return base[lax.stop_gradient(p[:, 0]).argmax()]


def _mean_as_offset(p: Array, base: Array, offset: Array) -> tuple[Array, Array]:
    new = _likeliest(p, base)
    return new, row_functions.mean(p, (base - new[None]) + offset, None, 0)


def _with_size(p: Array, base: Array, offset: Array, size: Array) -> tuple[Array, ...]:
    new = _likeliest(p, base)
    jumps = base - new[None]
    sizes = size + margins.stage_size(len(p), jumps, offset)
    return new, *row_functions.tree_means(p, jumps + offset, sizes)


def post_decision_lookup(
    form: Factors,
    factors: Sequence[Any],
    after: Int[Array, "S A"],
    rewards: Float[Array, "S A"],
    weights: Float[Array, "S A"] | None,
) -> Lookup:
    """Each variable is drawn by itself."""

    def move(pair: Int[Array, ""], uniforms: Float[Array, " draws"]) -> tuple[Array, Array]:
        if weights is None:
            decided = after.ravel()[pair]
        else:
            decided = after[pair, draw(weights[pair], uniforms[-1])]
        state = jnp.int32(0)
        rows = jnp.unravel_index(decided, [m for m, _ in form.shapes])
        for k, (factor, row) in enumerate(zip(factors, rows, strict=True)):
            state = state * form.shapes[k][1] + _drawn(factor, row, uniforms[k]).astype(jnp.int32)
        return state, rewards.ravel()[pair]

    return Lookup.of_table(rewards.shape[1], move, draws=len(factors) + 1)


def _drawn(factor: Any, row: Int[Array, ""], uniform: Float[Array, ""]) -> Int[Array, ""]:
    if isinstance(factor, int):
        return row
    if not isinstance(factor, SparseFactor):
        return draw(factor[row], uniform)
    (p,), (columns,) = padded_rows(factor, row.astype(jnp.int32)[None], factor.width)
    return columns[draw(p, uniform)]
