"""What a kind of model must provide so that every method can run on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from jaxmdp._jax.arrays import Vector, pad_axis
from jaxmdp._jax.reductions import Combine, fold

# f(probabilities, x at the next states, x at the rows' own states, axis) reduces `axis`.
RowFunction = Callable[[Array, Array, Array, int], PyTree]


INVALID_PROBABILITY = 4


class RewardsAndValidity(NamedTuple):
    """What one pass over a model finds out about its state-action pairs."""

    rewards: Float[Array, "*pairs"]  # to be maximised; -inf where the action does not exist
    row_ok: Bool[Array, "*pairs"]
    reward_error: Float[Array, "*pairs"] | None = None  # where the rewards had to be computed


class Lookup(NamedTuple):
    """Reads one state at a time. Pairs are numbered as in the user's flattened array of pairs."""

    pairs: Callable[[Array], Int[Array, " k"]]  # of a state; -1 in the padding
    action: Callable[[Array], Int[Array, ""]]  # of a pair
    outcomes: Callable[
        [Array], tuple[Array, Array, Array]
    ]  # next states, probabilities and rewards

    @classmethod
    def of_table(cls, num_actions: int, outcomes: Callable[[Array], Any]) -> "Lookup":
        """For pairs in a table [S, A]."""
        actions = jnp.arange(num_actions, dtype=jnp.int32)
        return cls(lambda state: state * num_actions + actions, lambda k: k % num_actions, outcomes)


@jax.custom_jvp
def replace_invalid(probabilities: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Replace each invalid probability by a finite number that makes its row's sum fail."""
    return jnp.where(
        (probabilities >= 0) & (probabilities <= 2), probabilities, INVALID_PROBABILITY
    )


# The same test, written differently: XLA would store the mask of one test that is used twice.
replace_invalid.defjvps(lambda change, _, p: jnp.where(jnp.clip(p, 0, 2) == p, change, 0))


def divide_by_sum(
    x: Float[Array, "*pairs"], sums: Float[Array, "*pairs"]
) -> Float[Array, "*pairs"]:
    return x / jnp.where(sums > 0.5, sums, 1)


def _mean(p: Array, there: Array, here: Array, axis: int) -> Array:
    return divide_by_sum(fold(jnp.add, p * there, axis), fold(jnp.add, p, axis))


class Table(ABC):
    """The rows of one unbatched model, stored as suits its kind.

    A *pair array* holds a number for each state-action pair, in an arrangement that only the
    table knows; its last axis runs over states. A table is a pytree. It may hold only the rows of
    `size` consecutive states from `first` on, which is how one model is split over devices.
    """

    first: Int[Array, ""] | None = None
    stores_whole_rows: ClassVar[bool] = False

    @property
    @abstractmethod
    def size(self) -> int:
        """How many states have their rows here."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The most terms in any row."""

    @property
    def bandwidth(self) -> int | None:
        """No move changes the state's number by more. None if it is not known to be small."""
        return None

    def possible_band(self) -> tuple[int, Bool[Array, ""]] | None:
        """If the moves are known only at run time: a bandwidth, and whether they keep within it."""
        return None

    @abstractmethod
    def rewards_and_validity(self) -> RewardsAndValidity: ...

    @abstractmethod
    def map_rows(self, function: RowFunction, x: Shaped[Array, " S"]) -> PyTree:
        """Apply `function` to every row, whose entries are finite but not yet normalised."""

    @abstractmethod
    def actions(self) -> Int[Array, "*pairs"]:
        """The user's number for each pair's action."""

    def expect(self, x: Float[Array, " S"]) -> Float[Array, "*pairs"]:
        """The mean of `x` at the next state."""
        return self.map_rows(_mean, x)

    def expect_once(self, x: Float[Array, " S"]) -> Float[Array, "*pairs"]:
        """`expect`, for a single call that is to be differentiated in the rows."""
        return self.expect(x)

    def reduce(self, combine: Combine, pairs: Shaped[Array, "*pairs"]) -> Shaped[Array, " S"]:
        """Combine the numbers of each state's actions."""
        return self.by_state(partial(fold, combine), pairs)

    def by_state(self, function: Callable[..., Array], *pairs: Array) -> Shaped[Array, " S"]:
        """Apply `function` to rectangles [action, state] of pair arrays; it reduces the actions."""
        return function(*pairs)

    def broadcast_to_pairs(self, x: Shaped[Array, " S"]) -> Shaped[Array, "*#pairs"]:
        """Give each pair the number of its state."""
        return self.own(x)[None]

    def listed(self) -> "Table":
        """A table for many passes over the rows, which stores them if that is worth the memory."""
        return self

    def restrict_to_policy(self, policy: Int[Array, " S"]) -> "Table | None":
        """The table of just these actions, if that is cheaper to apply than the whole."""
        return None

    def normalised(self, dtype: DTypeLike) -> "Table | None":
        """A table for many calls of `expect` in `dtype`, if one is worth making. Its other passes
        over the rows are not to be used."""
        return None

    def left_product(
        self, weights: Float[Array, "*pairs"] | None
    ) -> Callable[[Vector], Vector] | None:
        """x -> x P for a policy (None: the only action), if faster than transposing `expect`."""
        return None

    @property
    def has_matrix(self) -> bool:
        return self.stores_whole_rows

    def matrix(self, weights: Float[Array, "*pairs"] | None) -> Float[Array, "S S"]:
        """The matrix of a policy (None: of the only action). Only if `has_matrix`."""
        raise NotImplementedError

    def own(self, x: Shaped[Array, " S"]) -> Shaped[Array, " size"]:
        if self.first is None:
            return x
        return lax.dynamic_slice_in_dim(pad_axis(x, 0, len(x) + self.size), self.first, self.size)

    def partition(self, axis_name: str) -> Any:
        """This pytree with, for each leaf, how it is split when the states are."""
        raise NotImplementedError


def last_axis(axis_name: str, ndim: int) -> PartitionSpec:
    return PartitionSpec(*[None] * (ndim - 1), axis_name)
