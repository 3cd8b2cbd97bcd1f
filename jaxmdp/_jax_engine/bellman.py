"""The Bellman operator T v = max_a [r + P v] of one model of any kind."""

import copy
import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.reductions import label_of_largest
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem
from jaxmdp._proof.validity import are_positive, are_valid
from jaxmdp._views.tables.uncertain import UncertainTable


class Backup(NamedTuple):
    """One application of the operator to a vector v."""

    q: Float[Array, "*pairs"]  # r + P v; with durations, (r + P v - v) / duration
    values: Float[Array, " S"]  # T v
    residual: Float[Array, " S"]  # T v - v, per unit of time: its extremes bound the gain


class Bellman:
    """Always maximises: the costs of a minimising model are negated here, and `sign` undoes that.

    With a temperature t the maximum is t log sum exp(. / t). The criterion may scale P. Neither
    goes with durations.
    """

    durations: Float[Array, "*pairs"] | None = None  # 1 where there is no valid one
    duration_errors: Float[Array, "*pairs"] | float = 0.0
    shortest: Float[Array, ""] | float = 1.0  # of the durations
    has_natures_rows = False  # it has come from `at`

    def __init__(self, problem: Problem[MDP]) -> None:
        mdp = problem.model
        self.mdp, self.criterion, self.temperature = problem
        self.table = mdp._table()
        self.rewards, self._row_ok, self.reward_error = self.table.rewards_and_validity()
        chex.assert_equal_shape([self.rewards, self._row_ok])  # what a kind of model must give
        self.sign = -1 if mdp.minimize else 1
        given, errors, reward_error = jax.tree.map(mdp._from_user, mdp._times())
        if reward_error is not None:
            self.reward_error = reward_error
        if mdp._has_durations:
            self._row_ok &= are_valid(given, mdp.dtype)
            self._takes_time = are_positive(given, mdp.dtype)
            self.durations = jnp.where(self.exists & self._takes_time, given, 1)
            self.durations_with_zeros = jnp.where(given == 0, given, self.durations)
            self.duration_errors = 0.0 if errors is None else jnp.where(self.exists, errors, 0)
            self.shortest = jnp.where(self.exists, self.durations, jnp.inf).min()

    @property
    def is_uncertain(self) -> bool:
        return isinstance(self.table, UncertainTable)

    def at(self, v: Float[Array, " S"], *, with_errors: bool = False) -> "Bellman":
        """The operator with the rows that nature picks against `v`, if the model is uncertain.

        Only `with_errors` can its backup of `v` prove anything.
        """
        if not isinstance(self.table, UncertainTable):
            return self
        other = copy.copy(self)
        other.has_natures_rows = True
        if with_errors:
            other.table, other.reward_error, _ = self.table.at_with_errors(v)
            if self.reward_error is not None:
                other.reward_error += self.reward_error
        else:
            other.table = self.table.at(v)
        return other

    @property
    def exists(self) -> Bool[Array, "*pairs"]:
        return self.rewards != -jnp.inf

    def rounding(self, size: Float[Array, ""]) -> Float[Array, ""]:
        """The most by which one rounding of a vector of this size shows in the residual."""
        return jnp.finfo(size.dtype).eps * size / self.shortest

    def is_valid(self, *, zero_durations: bool = False) -> Bool[Array, ""]:
        """Whether the model is one that the constructors would have accepted."""
        sound = self._row_ok & jnp.isfinite(self.rewards)
        if self.durations is not None and not zero_durations:
            sound &= self._takes_time
        grades = jnp.where(self.exists, jnp.where(sound, jnp.int32(1), jnp.int32(2)), 0)
        valid = (self.max_over_actions(grades) == 1).all()
        if self.temperature is not None:
            valid &= (self.temperature > 0) & (self.temperature < jnp.inf)
        return valid & self.criterion.is_valid()

    def listed(self) -> "Bellman":
        """A copy for many passes over the rows."""
        other = copy.copy(self)
        other.table = self.table.listed()
        return other

    def normalised(self, dtype: DTypeLike) -> "Bellman":
        """A copy for many plain sweeps, in `dtype` if that makes the table faster."""
        other = copy.copy(self)
        if (table := self.table.normalised(dtype)) is not None:
            other.table, other.rewards = table, self.rewards.astype(dtype)
            other.criterion = self.criterion.astype(dtype)
        return other

    def with_reward_rates(self, rates: Float[Array, "*pairs"]) -> "Bellman":
        """A copy whose pairs earn these, per unit of time."""
        other = copy.copy(self)
        other.rewards = rates if self.durations is None else rates * self.durations
        return other

    def rescaled(
        self, rough: "Bellman", gap: Float[Array, ""]
    ) -> tuple["Bellman", Float[Array, " S"], Float[Array, ""]]:
        """An operator with the rows and the type of `rough`, its backup of zero, and its unit.

        Its residual at x is that of this one at unit * x, over `gap`.
        """
        other, dtype = copy.copy(rough), rough.rewards.dtype
        if self.durations is None:
            unit, first = gap, self.maximum(self.rewards)
        else:
            rates = self.rewards / self.durations
            sojourns = self._greedy_durations(rates)
            mean = sojourns.mean()
            unit, first = gap * mean, excess_over_sojourns(self.maximum(rates), sojourns)
            other.durations = (self.durations / mean).astype(dtype)
            other.shortest = (self.shortest / mean).astype(dtype)
        other.rewards = (self.rewards / unit).astype(dtype)
        other.temperature = None if self.temperature is None else self.temperature / unit
        return other, (first / unit).astype(dtype), unit

    def max_over_actions(self, pairs: Array) -> Array:
        """The largest number among each state's actions."""
        return self.table.reduce(jnp.maximum, pairs)

    def sum_over_actions(self, pairs: Array) -> Array:
        return self.table.reduce(jnp.add, pairs)

    def __call__(self, v: Float[Array, " S"]) -> Backup:
        chex.assert_shape(v, (self.mdp.num_states,))  # code for one member sees no batch axes
        ahead = self.criterion.scale(self.table.expect(v))
        if self.durations is None:
            values = self.maximum(q := self.rewards + ahead)
            return Backup(q, values, values - v)
        q = (self.rewards + (ahead - self.table.broadcast_to_pairs(v))) / self.durations
        residual, sojourns = self.maximum(q), self._greedy_durations(q)
        return Backup(q, v + excess_over_sojourns(residual, sojourns), residual)

    def _greedy_durations(self, q: Float[Array, "*pairs"]) -> Float[Array, " S"]:
        assert self.durations is not None
        return self.table.by_state(label_of_largest, q, self.durations)

    def maximum(self, q: Float[Array, "*pairs"]) -> Float[Array, " S"]:
        if self.temperature is None:
            return self.max_over_actions(q)
        top = lax.stop_gradient(self.max_over_actions(q))
        return top + self.temperature * jnp.log(self.sum_over_actions(self._odds(q, top)))

    def greedy(self, q: Float[Array, "*pairs"]) -> Int[Array, " S"]:
        """The lowest action number that attains the maximum."""
        q = lax.stop_gradient(q)
        q = jnp.where(self.exists, jnp.fmax(q, jnp.finfo(q.dtype).min), -jnp.inf)
        return self.table.by_state(label_of_largest, q, self.table.actions())

    def softmax(self, q: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        odds = self._odds(q, lax.stop_gradient(self.max_over_actions(q)))
        return odds / self.table.broadcast_to_pairs(self.sum_over_actions(odds))

    def probabilities(self, q: Float[Array, "*pairs"]) -> Float[Array, "..."] | None:
        """The soft policy in the user's arrangement; None without a temperature."""
        return None if self.temperature is None else self.mdp._to_user(self.softmax(q))

    def log_probabilities(self, q: Float[Array, "*pairs"]) -> Float[Array, "..."] | None:
        """Finite for every action that exists, and so are their derivatives."""
        if self.temperature is None:
            return None
        top = lax.stop_gradient(self.max_over_actions(q))
        loss = q - self.table.broadcast_to_pairs(top)
        lowest = jnp.finfo(q.dtype).min / 2
        fits = loss > lowest * self.temperature
        exponent = jnp.where(fits, jnp.where(fits, loss, 0) / self.temperature, lowest)
        log_total = jnp.log(self.sum_over_actions(self._odds(q, top)))
        logarithms = exponent - self.table.broadcast_to_pairs(log_total)
        return self.mdp._to_user(jnp.where(self.exists, logarithms, -jnp.inf))

    def one_hot(self, policy: Int[Array, " S"]) -> Bool[Array, "*pairs"]:
        return self.exists & (self.table.actions() == self.table.broadcast_to_pairs(policy))

    def _odds(self, q: Float[Array, "*pairs"], top: Float[Array, " S"]) -> Float[Array, "*pairs"]:
        """exp((q - top) / t), and exactly 0, with derivative 0, where that would underflow."""
        assert self.temperature is not None
        loss = q - self.table.broadcast_to_pairs(top)
        negligible = loss < 0.9 * math.log(jnp.finfo(q.dtype).tiny) * self.temperature
        return jnp.where(negligible, 0, jnp.exp(jnp.where(negligible, 0, loss) / self.temperature))

    def oriented(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bounds on the maximised gain as bounds in the user's terms."""
        return (-upper, -lower) if self.mdp.minimize else (lower, upper)


def excess_over_sojourns(
    residual: Float[Array, " S"], sojourns: Float[Array, " S"]
) -> Float[Array, " S"]:
    """What each sojourn earns beyond the mean residual. Adding it to v is a sweep of the embedded
    chain, which unlike the uniformized chain is not slowed by short durations elsewhere."""
    return sojourns * (residual - (sojourns * residual).sum() / sojourns.sum())
