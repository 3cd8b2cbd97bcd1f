"""The derivative of an answer, by the optimality equation and not through the steps.

At a solution with policy f, g + v = r_f + P_f v. Let b be the change of the right-hand side at
fixed v and f. Then dg = mu . b, where the occupancy mu is the policy's long-run frequency of each
state from a uniform start, and dv solves (I - P_f) dv = b - dg. The rule is linear in b and built
from differentiable parts, so reverse mode and higher orders follow from it.

With durations, g is multiplied by each duration, and mu counts decisions per unit of time. If the
criterion restarts the chain, it has one closed class, and one linear solve gives both dg and dv.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmdp._answers import Answer, Numbers, Vectors
from jaxmdp._batched import Batched
from jaxmdp._jax.host import to_jax
from jaxmdp._jax.tasks import Task
from jaxmdp._jax.tracing import is_traced, jvp_of_leaves, nonzero_tangents, zero_tangent
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._models.inputs import namespace_for
from jaxmdp._models.uncertain import UncertainMDP
from jaxmdp._problem import Policy, Problem, Settings
from jaxmdp._proof.status import Status

# The g and h with g + h = b + P_f h and h(0) = 0. It must be linear in b, and transposable.
PoissonSolver = Callable[[Problem[MDP], Policy, Vectors], tuple[Numbers, Vectors]]


class Engine(NamedTuple):
    """What the rule asks for. The last two must be differentiable, for the higher orders."""

    solve: Callable[[Problem[MDP], Settings], Answer]
    occupancy: Callable[[Problem[MDP], Policy, Answer], Vectors]  # up to a factor; NaN if it fails
    solve_poisson: PoissonSolver


Choose = Callable[[Problem[MDP], Settings], Engine]


def solve_differentiably(choose: Choose, problem: Problem[MDP], settings: Settings) -> Answer:
    """The answer of the engine that `choose` picks.

    It is asked inside the derivative, where the arguments are concrete again if `grad` is the only
    transformation.
    """
    if not is_traced((problem.model._stored(), problem[1:], settings)):
        return choose(problem, settings).solve(problem, settings)
    return _solve(choose, problem, lax.stop_gradient(settings))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(choose: Choose, problem: Problem[MDP], settings: Settings) -> Answer:
    return to_jax(choose(problem, settings).solve(problem, settings), problem)


@partial(_solve.defjvp, symbolic_zeros=True)
def _(choose: Choose, primals: tuple, tangents: tuple) -> tuple[Answer, Answer]:
    problem, settings = primals
    answer = _solve(choose, problem, settings)
    change = jax.tree.map(zero_tangent, answer)
    if not (moving := nonzero_tangents(tangents[0])):
        return answer, change
    engine, occupancy = choose(problem, settings), None
    if isinstance(problem.model, UncertainMDP):  # the order of the values is held fixed too
        no_change = np.zeros(answer.values.shape, jax.dtypes.float0)
        moving = nonzero_tangents(tangents[0]._replace(model=tangents[0].model._fixed(no_change)))
        problem = problem._replace(model=problem.model._fixed(lax.stop_gradient(answer.values)))
    valid = namespace_for(answer.status).asarray(answer.status) != int(Status.INVALID)
    policy = Policy(answer.policy, answer.probabilities, valid)
    if not problem.criterion.restarts:
        occupancy = engine.occupancy(problem, policy, answer)
    changes = _tangents(
        engine.solve_poisson, problem, moving, policy, answer.gain, answer.values, occupancy
    )
    return answer, change._replace(**changes)


@partial(jax.jit, static_argnums=0)
def _tangents(
    solve_poisson: PoissonSolver,
    problem: Problem[MDP],
    moving: dict[int, Array],
    policy: Policy,
    gain: Numbers,
    values: Vectors,
    occupancy: Vectors | None,
) -> dict[str, Array]:
    """Of an answer's fields, by name, from those of the problem's leaves that are `moving`."""
    if occupancy is not None:
        policy = policy._replace(valid=policy.valid & jnp.isfinite(occupancy).all(-1))

    def backup(problem: Problem[MDP]) -> tuple[Vectors, Vectors | None]:
        given = policy.marked(problem.model._pair_shape), Batched(values, 1), Batched(gain, 0)
        return map_members(Task(_policy_backup), problem, *given)

    # With `checkpoint`, reverse mode does none of this work unless its result is used.
    solve = jax.checkpoint(solve_poisson)
    (_, durations), (b, _) = jvp_of_leaves(backup, problem, moving)
    if occupancy is None:
        d_gain, d_values = solve(problem, policy, b)
    else:
        if durations is not None:
            occupancy /= (occupancy * durations).sum(-1, keepdims=True)
        d_gain = (occupancy * b).sum(-1)
        paid = d_gain[..., None] if durations is None else d_gain[..., None] * durations
        _, d_values = solve(problem, policy, b - paid)

    def estimate(inputs: tuple[Problem[MDP], Vectors, Numbers]) -> Array:
        return inputs[0].criterion.estimate(inputs[2], inputs[1])

    @jax.checkpoint
    def soft_policy(inputs: tuple[Problem[MDP], Vectors]) -> dict[str, Array]:
        given = Batched(inputs[1], 1), Batched(policy.valid, 0)
        return map_members(Task(_soft_policy), inputs[0], *given)

    count = len(jax.tree.leaves(problem))  # the values and the gain are the leaves after these
    moving = moving | {count: d_values}
    d_estimate = jvp_of_leaves(estimate, (problem, values, gain), moving | {count + 1: d_gain})[1]
    changes = dict.fromkeys(("estimate", "lower", "upper"), d_estimate)
    changes |= {"gain": d_gain, "values": d_values}
    if problem.temperature is not None:
        changes |= jvp_of_leaves(soft_policy, (problem, values), moving)[1]
    return changes


def _policy_backup(
    problem: Problem[MDP], policy: Policy, values: Float[Array, " S"], gain: Float[Array, ""]
) -> tuple[Float[Array, " S"], Float[Array, " S"] | None]:
    """The right-hand side, and the policy's durations."""
    chain = Chain.of(problem, policy)
    bellman = chain.bellman
    q = bellman.rewards + bellman.criterion.scale(bellman.table.expect_once(bellman.sign * values))
    # The derivative of a penalty that is never paid may overflow, and zero times that is NaN.
    earned = bellman.sign * (chain.mean_of(jnp.where(chain.weights > 0, q, 0)) + chain.bonus())
    if (sojourns := chain.sojourns_with_zeros()) is not None:
        earned -= jnp.where(policy.valid, gain, 0) * sojourns
    return blank_unless(policy.valid, problem, earned), sojourns


def _soft_policy(
    problem: Problem[MDP], values: Float[Array, " S"], valid: Bool[Array, ""]
) -> dict[str, Array]:
    bellman = Bellman(problem)
    q = bellman(bellman.sign * values).q
    fields = {
        "probabilities": bellman.probabilities(q),
        "log_probabilities": bellman.log_probabilities(q),
    }
    return blank_unless(valid, problem, fields)
