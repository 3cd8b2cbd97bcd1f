"""The long-run frequency of each state under a solution's policy, from a uniform start.

The methods are tried in the order of their cost. Each checks its own result, and passes on the
members for which that check fails.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmdp._answers import Answer
from jaxmdp._batched import mark_fields
from jaxmdp._jax.control_flow import cond_if_any
from jaxmdp._jax.tasks import Stage, Task
from jaxmdp._jax_engine.chains import decomposable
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


class _Found(NamedTuple):
    frequencies: Float[Array, " S"]
    pending: Bool[Array, ""]


def _by_powers(problem: Problem[MDP], policy: Policy, solved: _Solved) -> _Found:
    frequencies, found = quick_limit(Chain.of(problem, policy), policy.valid & ~solved.slow)
    return _Found(frequencies, policy.valid & ~found)


def _as_one_class(problem: Problem[MDP], policy: Policy, solved: _Solved) -> _Found:
    frequencies, found = one_class_limit(Chain.of(problem, policy))
    return _Found(frequencies, policy.valid & ~found)


def _then_as_one_class(_: _Found, problem: Problem[MDP], policy: Policy, solved: _Solved) -> _Found:
    return _as_one_class(problem, policy, solved)


def _by_classes(problem: Problem[MDP], policy: Policy, solved: _Solved) -> _Found:
    chain = Chain.of(problem, policy)
    uniform = jnp.full(chain.num_states, 1 / chain.num_states, chain.dtype)
    frequencies = LongRun(chain).limit(uniform, policy.valid)
    return _Found(frequencies, policy.valid & ~jnp.isfinite(frequencies).all())


def _then_in_general(
    result: _Found, problem: Problem[MDP], policy: Policy, solved: _Solved
) -> _Found:
    chain = Chain.of(problem, policy)
    bellman, balanced = chain.bellman, result.frequencies
    if not chain.is_small or chain.num_states > _QUICK_ELIMINATION:
        result = _by_classes(problem, policy._replace(valid=result.pending), solved)

    def last_resort() -> Float[Array, " S"]:
        if chain.is_small:
            return decomposable.by_elimination(chain)
        earned = bellman.sign * (chain.mean_of(bellman.rewards) + chain.bonus())
        if (
            sojourns := chain.sojourns
        ) is not None:  # a reward for each step whose mean is the gain
            earned = solved.gain + (earned - solved.gain * sojourns) / sojourns.mean()
        found = solved.values, solved.gain, solved.tol
        nan = jnp.full_like(balanced, jnp.nan)
        return cond_if_any(
            result.pending & solved.converged,
            lambda: decomposable.by_steps(chain, balanced, earned, *found),
            nan,
        )

    return _Found(cond_if_any(result.pending, last_resort, result.frequencies), jnp.array(False))


def _is_pending(result: _Found) -> Bool[Array, "..."]:
    return result.pending


def occupancy(problem: Problem[MDP], policy: Policy, answer: Answer) -> Float[Array, "*batch S"]:
    """NaN where all methods fail. With durations it counts decisions, and is not normalised."""
    mdp = problem.model
    first, later = _by_powers, [_then_as_one_class, _then_in_general]
    if mdp.num_states <= _ALWAYS_FACTORISE:
        first, later = _as_one_class, [_then_in_general]
    fallbacks = tuple(Stage(method, _is_pending) for method in later)
    task = Task(first, fallbacks=fallbacks, differentiable=_by_classes, workspace=matrix_bytes(mdp))
    solved = _Solved(answer.slow, answer.converged, answer.gain, answer.tol, answer.values)
    given = policy.marked(mdp._pair_shape), mark_fields(solved, 0, 0, 0, 0, 1)
    return map_members(task, problem, *given).frequencies
