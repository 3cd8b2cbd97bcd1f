"""The derivative of a solution, by the optimality equation and not through the steps.

At a solution with policy f, g + v = r_f + P_f v. Let b be the change of the right-hand side at
fixed v and f. Then dg = mu . b, with mu the policy's long-run share of each state from a uniform
start, and dv solves (I - P_f) dv = b - dg. The rule is linear in b and built from differentiable
parts, so reverse mode and higher orders follow from it.

With durations, g is paid for the length of each stay, and mu counts decisions per unit of time.
With a discount the chain has one class, and one solve gives both dg and dv.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxmdp._jax.operands import Batched
from jaxmdp._jax.tasks import Task
from jaxmdp._jax.tracing import jvp_of_leaves, moving_leaves
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.chains.long_run import LongRun
from jaxmdp._jax_engine.chains.stationary import Outcome, Policy, stationary_law
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._models.base import MDP
from jaxmdp._proof.discounting import Discount
from jaxmdp._proof.status import Status
from jaxmdp._results import Solution

# A solution, and which of its members plain sweeps did not solve.
Solved = tuple[Solution, Bool[Array, "*batch"]]


class Problem(NamedTuple):
    """What a solution is differentiable in. These are the arguments of `Bellman`."""

    mdp: MDP
    temperature: Float[Array, "*#batch"] | None
    discount: Discount | None

    def map(self, task: Task, *arguments: PyTree) -> PyTree:
        return self.mdp._map(task, Batched(self[1:], 0), *arguments)


def _policy_backup(
    mdp: MDP, numbers: tuple, policy: Policy, values: Float[Array, " S"], gain: Float[Array, ""]
) -> tuple[Float[Array, " S"], Float[Array, " S"] | None]:
    """The right-hand side, and the policy's durations."""
    bellman = Bellman(mdp, *numbers)
    chain = policy.chain(bellman)
    q = bellman.rewards + bellman.discounted(bellman.table.expect_once(bellman.sign * values))
    # The derivative of a penalty that is never paid may overflow, and zero times that is NaN.
    earned = bellman.sign * (chain.mean_of(jnp.where(chain.weights > 0, q, 0)) + chain.bonus())
    if chain.stays is not None:
        earned -= jnp.where(policy.valid, gain, 0) * chain.stays
    return blank_unless(policy.valid, (mdp, numbers), earned), chain.stays


def _changes(
    mdp: MDP, numbers: tuple, policy: Policy, b: Float[Array, " S"]
) -> tuple[Float[Array, ""], Float[Array, " S"]]:
    """Of the gain, if the chain has one class and no durations, and of the values."""
    long_run = LongRun(policy.chain(Bellman(mdp, *numbers)))
    x = long_run.solve(b)
    return long_run.in_class(x)[0], x - x[0]


def _probabilities(
    mdp: MDP, numbers: tuple, values: Float[Array, " S"], valid: Bool[Array, ""]
) -> Float[Array, "..."]:
    bellman = Bellman(mdp, *numbers)
    probabilities = bellman.probabilities(bellman(bellman.sign * values).q)
    return blank_unless(valid, (mdp, numbers), probabilities)


@jax.jit
def _tangents(
    problem: Problem,
    changes: dict[int, Array],
    solution: Solution,
    shares: Float[Array, "*batch S"] | None,
) -> tuple[Array, Array, Array | None]:
    """Those of the gain, the values and the probabilities, from those of some leaves."""
    policy, values = _policy_of(solution), solution.values
    if shares is not None:
        policy = policy._replace(valid=policy.valid & jnp.isfinite(shares).all(-1))
    policy = policy.marked(problem.mdp)

    def backup(problem: Problem) -> tuple[Array, Array | None]:
        found = Batched(values, 1), Batched(solution.gain, 0)
        return problem.map(Task(_policy_backup), policy, *found)

    @jax.checkpoint  # reverse mode then does none of this unless the values are used
    def solved(problem: Problem, policy: Policy, b: Array) -> tuple[Array, Array]:
        return problem.map(Task(_changes, linear=True), policy, Batched(b, 1))

    (_, stays), (b, _) = jvp_of_leaves(backup, problem, changes)
    if shares is None:
        gain, change = solved(problem, policy, b)
    else:
        if stays is not None:
            shares /= (shares * stays).sum(-1, keepdims=True)
        gain = (shares * b).sum(-1)
        paid = gain[..., None] if stays is None else gain[..., None] * stays
        _, change = solved(problem, policy, b - paid)
    if problem.temperature is None:
        return gain, change, None

    @jax.checkpoint
    def probabilities(inputs: tuple[Problem, Array]) -> Array:
        return inputs[0].map(Task(_probabilities), Batched(inputs[1], 1), policy.valid)

    changes = changes | {len(jax.tree.leaves(problem)): change}
    return gain, change, jvp_of_leaves(probabilities, (problem, values), changes)[1]


def _policy_of(solution: Solution) -> Policy:
    return Policy(solution.policy, solution.probabilities, solution.status != int(Status.INVALID))


def _no_change(x: Array) -> Array | np.ndarray:
    floating = jnp.issubdtype(x.dtype, jnp.floating)
    return jnp.zeros(x.shape, x.dtype) if floating else np.zeros(x.shape, jax.dtypes.float0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_implicit_derivative(
    solver: Callable[..., Solved], problem: Problem, settings: PyTree
) -> Solved:
    """`solver(problem, settings)`, differentiable in the problem."""
    return solver(problem, settings)


@partial(with_implicit_derivative.defjvp, symbolic_zeros=True)
def _(solver: Callable[..., Solved], primals: tuple, tangents: tuple) -> tuple[Solved, Solved]:
    mdp, temperature, discount = problem = primals[0]
    solution, slow = solved = with_implicit_derivative(solver, *primals)
    still = jax.tree.map(_no_change, solved)
    moving = moving_leaves(tangents[0])
    if not moving:
        return solved, still
    outcome = Outcome(
        slow, solution.converged, solution.gain, solution.tol, temperature, solution.values
    )
    shares = stationary_law(mdp, _policy_of(solution), outcome) if discount is None else None
    gain, values, probabilities = _tangents(problem, moving, solution, shares)
    change = dataclasses.replace(
        still[0], gain=gain, lower=gain, upper=gain, values=values, probabilities=probabilities
    )
    return solved, (change, still[1])
