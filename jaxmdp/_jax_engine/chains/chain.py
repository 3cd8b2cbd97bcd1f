"""The Markov chain of one policy, applied through the model's own table."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import entr
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, Shaped

from jaxmdp._jax.arrays import Vector, is_positive, matvec
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._models.base import MDP
from jaxmdp._problem import Policy, Problem
from jaxmdp._views.tables.base import Table
from jaxmdp._views.tables.row_functions import least

DIRECT_STATES = 1024  # up to here a linear system is factorised, and beyond solved by Krylov steps
_DIRECT_WORK = 2**26  # the most terms to spend on writing out a matrix that is not stored


def matrix_bytes(mdp: MDP) -> int:
    return mdp.num_states**2 * mdp.dtype.itemsize


def highest_next(
    table: Table, allowed: Array | None, x: Shaped[Array, " S"]
) -> Shaped[Array, " S"]:
    """The largest of `x` here and in the states that an allowed pair can lead to."""
    pairs = table.highest(x)
    if allowed is not None:
        pairs = jnp.where(allowed, pairs, least(x))
    return jnp.maximum(x, table.reduce(jnp.maximum, pairs))


def transposed(
    function: Callable[[Vector], Vector], size: int, dtype: DTypeLike
) -> Callable[[Vector], Vector]:
    pullback = jax.vjp(function, jnp.zeros(size, dtype))[1]
    return lambda x: pullback(x)[0]


class Chain:
    """The chain of the actions `policy`, or, if they are given, of `probabilities`.

    It includes the criterion's restarts.
    """

    def __init__(
        self,
        bellman: Bellman,
        policy: Int[Array, " S"] | None,
        probabilities: Float[Array, "..."] | None = None,
    ) -> None:
        self.bellman = bellman
        self.num_states, self.dtype = bellman.mdp.num_states, bellman.rewards.dtype
        followed = None
        if probabilities is None:
            assert policy is not None
            policy = policy.astype(jnp.int32)
            self.weights = bellman.one_hot(policy).astype(self.dtype)
            followed = bellman.table.restrict_to_policy(policy)
        else:
            self.weights = jnp.where(bellman.exists, bellman.mdp._from_user(probabilities), 0)
        self._table = bellman.table if followed is None else followed
        self._mixture = self.weights if followed is None else None
        self.criterion = bellman.criterion
        self.sojourns = None if bellman.durations is None else self.mean_of(bellman.durations)

    @classmethod
    def of(cls, problem: Problem[MDP], policy: Policy) -> "Chain":
        return cls(Bellman(problem), policy.actions, policy.probabilities)

    @classmethod
    def listed(cls, problem: Problem[MDP], policy: Policy) -> "Chain":
        """For many passes over its rows."""
        return cls(Bellman(problem).listed(), policy.actions, policy.probabilities)

    def _mix(self, pairs: Float[Array, "*pairs"]) -> Float[Array, " S"]:
        mixed = pairs if self._mixture is None else self._mixture * pairs.astype(self.dtype)
        return self._table.reduce(jnp.add, mixed)

    def mean_of(self, pairs: Float[Array, "*pairs"]) -> Float[Array, " S"]:
        """Average a pair array of the whole model over the policy's actions."""
        terms = self.weights * jnp.where(self.bellman.exists, pairs, 0)
        # Not `fold`, whose transpose makes a whole array for each action.
        return self.bellman.table.by_state(lambda x: x.sum(0), terms)

    def sojourns_with_zeros(self) -> Float[Array, " S"] | None:
        """For the derivative of the NumPy engine's answers, where a duration may be zero."""
        return None if self.sojourns is None else self.mean_of(self.bellman.durations_with_zeros)

    def bonus(self) -> Float[Array, " S"] | float:
        """The temperature times the policy's entropy in each state."""
        temperature = self.bellman.temperature
        if temperature is None:
            return 0.0
        return temperature * self.bellman.sum_over_actions(
            entr(jnp.where(self.weights > 0, self.weights, 1))
        )

    def apply(self, x: Float[Array, " S"]) -> Float[Array, " S"]:
        """P x."""
        return self.criterion.with_restarts(self._mix(self._table.expect(x)), lambda: x[0])

    def left_product(self) -> Callable[[Vector], Vector]:
        """x -> x P, prepared for many calls."""
        move = None if self.criterion.restarts else self._table.left_product(self._mixture)
        return move or transposed(self.apply, self.num_states, self.dtype)

    def drift(self, x: Float[Array, " S"], *, restarts: bool = True) -> Float[Array, " S"]:
        """P x - x, from differences, so that small probabilities are not lost to cancellation.

        Without `restarts`, the chain ends where the criterion would restart it.
        """
        moving = self._mix(self._table.drift(x))
        return self.criterion.with_restarts(moving, lambda: x[0] - x if restarts else -x)

    def highest_next(self, x: Shaped[Array, " S"]) -> Shaped[Array, " S"]:
        allowed = None if self._mixture is None else is_positive(self._mixture)
        return highest_next(self._table, allowed, x)

    @property
    def is_stored_whole(self) -> bool:
        return self._table.stores_whole_rows

    @staticmethod
    def can_factorise(bellman: Bellman) -> bool:
        """Whether a policy's matrix is small, and quick to write out."""
        table, size = bellman.table, bellman.mdp.num_states
        pairs = size if bellman.temperature is None else bellman.rewards.size
        is_quick = table.has_matrix or size * pairs * table.width <= _DIRECT_WORK
        return size <= DIRECT_STATES and is_quick

    def generator(self) -> Float[Array, "S S"]:
        """P - I, with each diagonal entry found as minus the rest of its row."""
        diagonal = jnp.eye(self.num_states, dtype=bool)
        if not self._table.has_matrix:
            return lax.map(
                self.drift, diagonal.astype(self.dtype), batch_size=min(32, self.num_states)
            ).T
        matrix = self.criterion.with_restarts(
            self._table.matrix(self._mixture), lambda: diagonal[:1].astype(self.dtype)
        )
        moves = jnp.where(diagonal, 0, matrix)
        return jnp.where(
            diagonal, -matvec(moves, jnp.ones(self.num_states, self.dtype))[:, None], moves
        )
