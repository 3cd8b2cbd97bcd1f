"""What a kind of model must provide so that every method can run on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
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
from jaxmdp._proof.margins import tree_depth
from jaxmdp._views.tables import row_functions
from jaxmdp._views.tables.row_functions import RowFunction

INVALID_PROBABILITY = 4
_DENSE_ENTRY = 0.2  # the time of an entry of a whole row, over that of a sparse one
_SHORT_ROW = 8  # entries; leaving out the zeros of such a row gains little

# Of a pair and some uniform random numbers: the next state and the reward.
Move = Callable[[Array, Array], tuple[Array, Array]]


class RewardsAndValidity(NamedTuple):
    """What one pass over a model finds out about its state-action pairs."""

    rewards: Float[Array, "*pairs"]  # to be maximised; -inf where the action does not exist
    row_ok: Bool[Array, "*pairs"]
    reward_error: Float[Array, "*pairs"] | None = None  # where the rewards had to be computed


class Lookup(NamedTuple):
    """Reads one state at a time. Pairs are numbered as in the user's flattened array of pairs."""

    pairs: Callable[[Array], Int[Array, " k"]]  # of a state; -1 in the padding
    action: Callable[[Array], Int[Array, ""]]  # of a pair
    move: Move
    draws: int = 1  # the random numbers that a move takes

    @classmethod
    def of_table(cls, num_actions: int, move: Move, draws: int = 1) -> "Lookup":
        """For pairs in a table [S, A]."""
        actions = jnp.arange(num_actions, dtype=jnp.int32)
        return cls(lambda i: i * num_actions + actions, lambda k: k % num_actions, move, draws)


def drawn_from(outcomes: Callable[[Array], Sequence[Array]]) -> Move:
    """`outcomes` lists a pair's next states, their probabilities and their rewards."""

    def move(pair: Array, uniforms: Array) -> tuple[Array, Array]:
        following, p, rewards = outcomes(pair)
        event = row_functions.draw(p, uniforms[0])
        return following[event].astype(jnp.int32), rewards[event]

    return move


@jax.custom_jvp
def replace_invalid(probabilities: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Replace each invalid probability by a finite number that makes its row's sum fail."""
    return jnp.where(
        (probabilities >= 0) & (probabilities <= 2), probabilities, INVALID_PROBABILITY
    )


# The same test, written differently: XLA would store the mask of one test that is used twice.
replace_invalid.defjvps(lambda change, _, p: jnp.where(jnp.clip(p, 0, 2) == p, change, 0))


class Table(ABC):
    """The rows of one unbatched model, stored as suits its kind.

    A *pair array* holds a number for each state-action pair, in an arrangement that only the
    table knows. A table is a pytree. It may hold only the rows of `size` consecutive states from
    `first` on, which is how one model is split over devices; then the last axis runs over states.
    """

    first: Int[Array, ""] | None = None
    stores_whole_rows: ClassVar[bool] = False
    has_quick_product: ClassVar[bool] = False  # `expect` is many times as quick as `drift`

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

    def map_rows(self, function: RowFunction, x: Shaped[Array, " S"]) -> PyTree:
        """Apply `function` to every row, whose entries are finite but not yet normalised.

        The engine never calls this. A table without it answers each question about rows itself.
        """
        raise NotImplementedError

    @abstractmethod
    def actions(self) -> Int[Array, "*pairs"]:
        """The user's number for each pair's action."""

    def expect(self, x: Float[Array, " S"]) -> Float[Array, "*pairs"]:
        """The mean of `x` at the next state."""
        return self.map_rows(row_functions.mean, x)

    def drift(self, x: Float[Array, " S"]) -> Float[Array, "*pairs"]:
        """P x - x, from differences, so that small probabilities are not lost to cancellation."""
        return self.map_rows(row_functions.drift, x)

    def drift_and_size(self, v: Vector) -> tuple[Float[Array, "*pairs"], Float[Array, "*pairs"]]:
        """As in `_proof/margins.py`: the sharp margin at `depth` must cover their rounding."""
        return self.map_rows(row_functions.drift_and_size, v)

    @property
    def depth(self) -> int:
        return tree_depth(self.width)

    @property
    def has_long_rows(self) -> bool:
        return self.width > _SHORT_ROW

    def additions(self, any_vector: Vector) -> Float[Array, "*pairs"]:
        """For each row, those of terms other than zero. Only if it `has_long_rows`."""
        return self.map_rows(row_functions.additions, any_vector)

    def highest(self, x: Shaped[Array, " S"]) -> Shaped[Array, "*pairs"]:
        """The largest of `x` in the states that each pair can lead to."""
        return self.map_rows(row_functions.highest, x)

    def product_cost(self, num_rows: int) -> float:
        """Of `expect` on so many rows, and of their maximum, in entries of a sparse row."""
        return num_rows * (1 + self.width * (_DENSE_ENTRY if self.stores_whole_rows else 1))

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
