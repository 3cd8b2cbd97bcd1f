"""The long-run share of each state under a solution's policy, from a uniform start.

The methods are tried in the order of their cost. Each says whether it is right, or always is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmdp._answers import Answer
from jaxmdp._batched import mark_fields
from jaxmdp._jax.control_flow import cond_if_any
from jaxmdp._jax.tasks import Stage, Task
from jaxmdp._jax_engine.chains import near_ties
from jaxmdp._jax_engine.chains.chain import Chain, matrix_bytes
from jaxmdp._jax_engine.chains.long_run import LongRun
from jaxmdp._jax_engine.chains.one_class import one_class_limit
from jaxmdp._jax_engine.chains.power_method import quick_limit
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._problem import Policy, Problem

_ALWAYS_FACTORISE = 16  # with so few states the power method saves little
_QUICK_ELIMINATION = 128  # states, up to which it is faster than finding the classes


class _Solved(NamedTuple):
    """The fields of an `Answer` that help to find its occupancy."""

    slow: Bool[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    gain: Float[Array, "*batch"]
    tol: Float[Array, "*batch"]
    values: Float[Array, "*batch S"]


class _Shares(NamedTuple):
    shares: Float[Array, " S"]
    pending: Bool[Array, ""]


def _by_powers(problem: Problem[MDP], policy: Policy, solved: _Solved) -> _Shares:
    shares, found = quick_limit(Chain.of(problem, policy), policy.valid & ~solved.slow)
    return _Shares(shares, policy.valid & ~found)


def _as_one_class(problem: Problem[MDP], policy: Policy, solved: _Solved) -> _Shares:
    shares, found = one_class_limit(Chain.of(problem, policy))
    return _Shares(shares, policy.valid & ~found)


def _then_as_one_class(
    _: _Shares, problem: Problem[MDP], policy: Policy, solved: _Solved
) -> _Shares:
    return _as_one_class(problem, policy, solved)


def _by_classes(problem: Problem[MDP], policy: Policy, solved: _Solved) -> _Shares:
    chain = Chain.of(problem, policy)
    uniform = jnp.full(chain.num_states, 1 / chain.num_states, chain.dtype)
    shares = LongRun(chain).limit(uniform, policy.valid)
    return _Shares(shares, policy.valid & ~jnp.isfinite(shares).all())


def _then_in_general(
    result: _Shares, problem: Problem[MDP], policy: Policy, solved: _Solved
) -> _Shares:
    chain = Chain.of(problem, policy)
    bellman, balanced = chain.bellman, result.shares
    if not chain.is_small or chain.num_states > _QUICK_ELIMINATION:
        result = _by_classes(problem, policy._replace(valid=result.pending), solved)

    def last_resort() -> Float[Array, " S"]:
        if chain.is_small:
            return near_ties.by_elimination(chain)
        earned = bellman.sign * (chain.mean_of(bellman.rewards) + chain.bonus())
        if (stays := chain.stays) is not None:  # what is to average the gain a step
            earned = solved.gain + (earned - solved.gain * stays) / stays.mean()
        found = solved.values, solved.gain, solved.tol
        nan = jnp.full_like(balanced, jnp.nan)
        return cond_if_any(
            result.pending & solved.converged,
            lambda: near_ties.by_steps(chain, balanced, earned, *found),
            nan,
        )

    return _Shares(cond_if_any(result.pending, last_resort, result.shares), jnp.array(False))


def _is_pending(result: _Shares) -> Bool[Array, "..."]:
    return result.pending


def occupancy(problem: Problem[MDP], policy: Policy, answer: Answer) -> Float[Array, "*batch S"]:
    """NaN where all methods fail. With durations they are of the decisions, and not normalised."""
    mdp = problem.model
    first, later = _by_powers, [_then_as_one_class, _then_in_general]
    if mdp.num_states <= _ALWAYS_FACTORISE:
        first, later = _as_one_class, [_then_in_general]
    fallbacks = tuple(Stage(method, _is_pending) for method in later)
    task = Task(first, fallbacks=fallbacks, differentiable=_by_classes, workspace=matrix_bytes(mdp))
    solved = _Solved(answer.slow, answer.converged, answer.gain, answer.tol, answer.values)
    given = policy.marked(mdp._pair_shape), mark_fields(solved, 0, 0, 0, 0, 1)
    return map_members(task, problem, *given).shares
