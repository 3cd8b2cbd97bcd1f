"""The long-run frequency of each state under a solution's policy, from a uniform start.

One linear solve finds it if the chain has one closed class. The members for which that fails its
test go on to a fallback that takes any chain.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmdp._answers import Answer
from jaxmdp._batched import mark_fields
from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import cond_if_any
from jaxmdp._jax.pending import if_pending
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.chains import decomposable
from jaxmdp._jax_engine.chains.chain import Chain, matrix_bytes
from jaxmdp._jax_engine.chains.long_run import LongRun
from jaxmdp._jax_engine.chains.one_solve import frequencies_by_solve
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._problem import Policy, Problem


class _Solved(NamedTuple):
    """The fields of an `Answer` that help to find its occupancy."""

    converged: Bool[Array, "*batch"]
    gain: Float[Array, "*batch"]
    tol: Float[Array, "*batch"]
    values: Float[Array, "*batch S"]


def _by_classes(chain: Chain, wanted: Bool[Array, ""]) -> Vector:
    """As in `evaluate`."""
    return LongRun(chain).limit(
        jnp.full(chain.num_states, 1 / chain.num_states, chain.dtype), wanted
    )


def _differentiable(problem: Problem[MDP], policy: Policy, _: _Solved) -> Vector:
    return _by_classes(Chain.listed(problem, policy), policy.valid)


def _of_any_chain(chain: Chain, guess: Vector, solved: _Solved, wanted: Bool[Array, ""]) -> Vector:
    if Chain.can_factorise(chain.bellman):
        return decomposable.by_elimination(chain)
    frequencies = _by_classes(chain, wanted)
    pending = wanted & solved.converged & ~jnp.isfinite(frequencies).all()
    given = chain, guess, solved.values, solved.gain, solved.tol, pending
    return cond_if_any(pending, partial(decomposable.by_steps, *given), frequencies)


def _of_member(problem: Problem[MDP], policy: Policy, solved: _Solved) -> Vector:
    chain = Chain.listed(problem, policy)
    frequencies, passed = frequencies_by_solve(chain, policy.valid)
    failed = policy.valid & ~passed
    return if_pending(
        failed, partial(_of_any_chain, chain, frequencies, solved, failed), frequencies
    )


def occupancy(problem: Problem[MDP], policy: Policy, answer: Answer) -> Float[Array, "*batch S"]:
    """NaN where both methods fail. With durations it counts decisions, and is not normalised."""
    mdp = problem.model
    task = Task(_of_member, differentiable=_differentiable, workspace=matrix_bytes(mdp))
    solved = _Solved(answer.converged, answer.gain, answer.tol, answer.values)
    given = policy.marked(mdp._pair_shape), mark_fields(solved, 0, 0, 0, 1)
    return map_members(task, problem, *given)
