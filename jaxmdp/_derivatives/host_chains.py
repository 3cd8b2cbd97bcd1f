"""Derivatives of what the NumPy engine finds out about a policy, by linear solves on the host.

The host multiplies by the fundamental matrix Z = (I - P + R)^-1, where R is the limit P*. To
differentiate, R is held fixed: for any nearby P with the same closed classes, P* = Z R Z.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmdp._answers import (
    Answer,
    BiasAnswer,
    MultichainAnswer,
    Numbers,
    PairNumbers,
    PolicyAnswer,
    TotalAnswer,
    Vectors,
)
from jaxmdp._batched import Batched
from jaxmdp._criteria.total import States, Total
from jaxmdp._derivatives.formula import with_derivative_of
from jaxmdp._host import engine as host
from jaxmdp._jax.tasks import Task
from jaxmdp._jax.tracing import is_traced
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.chains import stationary
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.evaluate import normalised
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._problem import Policy, Problem


def _member_drift(problem: Problem[MDP], policy: Policy, x: Float[Array, " S"]) -> Array:
    # As a derivative, because JAX can transpose those whatever loops the table uses.
    return jax.jvp(Chain.of(problem, policy).drift, (jnp.zeros(x.shape, x.dtype),), (x,))[1]


def _member_terms(problem: Problem[MDP], policy: Policy) -> tuple[Array, Array, Array]:
    """The policy's rewards and durations, and ones.

    Formally each depends on all inputs. `custom_linear_solve` fails if its right-hand side has no
    tangent while an input that its matrix does not use has one.
    """
    chain = Chain.of(problem, policy)
    rewards = chain.bellman.sign * chain.mean_of(chain.bellman.rewards)
    durations, ones = chain.sojourns_with_zeros(), jnp.ones_like(rewards)
    terms = rewards, ones if durations is None else durations, ones
    return blank_unless(policy.valid, (problem, policy), terms)


def _member_pairs(problem: Problem[MDP], policy: Policy, x: Float[Array, " S"]) -> Array:
    chain = Chain.of(problem, policy)
    pairs = problem.model._to_user(chain.weights * chain.bellman.table.broadcast_to_pairs(x))
    return blank_unless(policy.valid, (problem, policy), pairs)


def _member_normalised(problem: Problem[MDP], policy: Policy) -> Array | None:
    return normalised(Bellman(problem), policy.probabilities)


class _Chains(NamedTuple):
    """Those of a batch of policies. Every method is differentiable to any order."""

    problem: Problem[MDP]
    policy: Policy

    def map(self, task: Task, *vectors: Vectors) -> Any:
        marked = self.policy.marked(self.problem.model._pair_shape)
        return map_members(task, self.problem, marked, *(Batched(x, 1) for x in vectors))

    def drift(self, x: Vectors) -> Vectors:
        """P x - x."""
        return self.map(Task(_member_drift, linear=True), x)

    def fundamental(self, b: Vectors) -> Vectors:
        """Z b. JAX uses the matrix only for its derivative, so the fixed R can be left out."""
        return lax.custom_linear_solve(
            lambda x: -self.drift(x),
            b,
            lambda _, b: host.fundamental(*self, b, left=False),
            lambda _, b: host.fundamental(*self, b, left=True),
        )

    def limit(self, b: Vectors) -> Vectors:
        """P* b."""
        return self.fundamental(b + self.drift(self.fundamental(b)))

    def long_run(self, initial: Vectors | None = None) -> tuple[Vectors, Vectors, Vectors]:
        """The gain, the bias, and the decisions in each state per unit of time."""
        rewards, durations, ones = self.map(Task(_member_terms))
        mean = self.limit(durations) if self.problem.model._has_durations else durations
        gain = self.limit(rewards / mean)
        x = self.fundamental(rewards - gain * durations)
        law = _left_product(self.limit, initial, ones)
        return gain, x - self.limit(x * durations / mean), law / mean

    def discounted(self, initial: Vectors | None) -> tuple[Vectors, Vectors]:
        """The values, and the discounted visits to each state."""
        rewards, _, ones = self.map(Task(_member_terms))

        def values(b: Vectors) -> Vectors:
            return self.problem.criterion.estimate(*solve_poisson(*self, b))

        return values(rewards), _left_product(values, initial, ones)

    def until_exit(self, inside: States, b: Vectors) -> Vectors:
        """The x = b + P x in the states `inside`, with x = 0 in the others."""
        return lax.custom_linear_solve(
            lambda x: jnp.where(inside, -self.drift(jnp.where(inside, x, 0)), x),
            b,
            lambda _, b: host.transient_solve(*self, inside, b, left=False),
            lambda _, b: host.transient_solve(*self, inside, b, left=True),
        )


def _left_product(
    linear: Callable[[Vectors], Vectors], initial: Vectors | None, ones: Vectors
) -> Vectors:
    """The distribution `initial`, by default uniform, times the matrix of a `linear` function."""
    weights = ones if initial is None else ones * jnp.broadcast_to(initial, ones.shape)
    return jax.linear_transpose(linear, ones)(weights / weights.sum(-1, keepdims=True))[0]


def solve_poisson(problem: Problem[MDP], policy: Policy, b: Vectors) -> tuple[Numbers, Vectors]:
    chains = _Chains(problem, policy)
    x = chains.fundamental(b)
    return (b + chains.drift(x))[..., 0], x - x[..., :1]


class _Occupancy(NamedTuple):
    of_states: Vectors


def _host_occupancy(problem: Problem[MDP], policy: Policy) -> _Occupancy:
    return _Occupancy(host.occupancy(problem, policy))


def _occupancy_formula(_: _Occupancy, problem: Problem[MDP], policy: Policy) -> dict[str, Array]:
    return {"of_states": _Chains(problem, policy).long_run()[2]}


def occupancy(problem: Problem[MDP], policy: Policy, answer: Answer) -> Vectors:
    (found,) = with_derivative_of(_occupancy_formula, _host_occupancy, problem, policy)
    if is_traced(found) or not (failed := np.isnan(found).any(-1) & np.asarray(policy.valid)).any():
        return found
    # The JAX engine has a last resort for large chains that are nearly decomposable.
    others = stationary.occupancy(problem, policy._replace(valid=failed), answer)
    return np.where(failed[..., None], others, found)


def evaluation_formula(
    answer: PolicyAnswer, problem: Problem[MDP], policy: Policy, initial: Vectors | None
) -> dict[str, Array]:
    policy = policy._replace(valid=jnp.isfinite(answer.estimate).all(-1))
    probabilities = _Chains(problem, policy).map(Task(_member_normalised))
    chains = _Chains(problem, policy._replace(probabilities=probabilities))
    if problem.criterion.restarts:
        values, visits = chains.discounted(initial)
        return {"estimate": values, "occupancy": chains.map(Task(_member_pairs), visits)}
    gain, bias, law = chains.long_run(initial)
    return {"estimate": gain, "bias": bias, "occupancy": chains.map(Task(_member_pairs), law)}


def earnings_and_occupancy(
    problem: Problem[MDP], policy: Policy, initial: Vectors
) -> tuple[Numbers, PairNumbers]:
    """The value of `initial` under the criterion, and how much each pair's reward counts in it."""
    chains = _Chains(problem, policy)
    rewards, _, ones = chains.map(Task(_member_terms))
    if isinstance(problem.criterion, Total):
        inside = host.transient_states(problem, policy, initial)
        law = _left_product(
            lambda b: chains.until_exit(inside, jnp.where(inside, b, 0)), initial, ones
        )
    elif problem.criterion.restarts:
        _, law = chains.discounted(initial)
    else:
        _, _, law = chains.long_run(initial)
    return (law * rewards).sum(-1), chains.map(Task(_member_pairs), law)


def optimal_policy_formula(
    answer: MultichainAnswer | BiasAnswer, problem: Problem[MDP], _: object
) -> dict[str, Array]:
    """An optimal gain or bias has the derivative of that of the optimal policy."""
    policy = Policy(answer.policy, None, answer.policy[..., 0] >= 0)
    gain, bias, _ = _Chains(problem, policy).long_run()
    fields = {"gain": gain, "lower": gain, "upper": gain, "bias": bias}
    return {name: x for name, x in fields.items() if name in answer._fields}


def total_formula(answer: TotalAnswer, problem: Problem[MDP], _: object) -> dict[str, Array]:
    """An optimal total has the derivative of V = r + P V on the policy's transient states."""
    criterion, inside = problem.criterion, answer.transient
    assert isinstance(criterion, Total)
    chains = _Chains(problem, Policy(answer.policy, None, answer.policy[..., 0] >= 0))
    rewards, _, ones = chains.map(Task(_member_terms))
    if not criterion.pays_rewards:
        rewards = chains.drift(jnp.where(jnp.broadcast_to(criterion.target, ones.shape), ones, 0))
    values = chains.until_exit(inside, jnp.where(inside, rewards, 0 * ones))
    return {"values": values, "lower": values, "upper": values}
