"""The derivative of a solution, by the optimality equation and not through the steps.

At a solution with policy f, g + v = r_f + P_f v. Let b be the change of the right-hand side at
fixed v and f. Then dg = mu . b, with mu the policy's long-run share of each state from a uniform
start, and dv solves (I - P_f) dv = b - dg. The rule is linear in b and built from differentiable
parts, so reverse mode and higher orders follow from it.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxmdp._iteration.bellman import Bellman
from jaxmdp._iteration.invalid import blank_unless
from jaxmdp._jax.batching import Task
from jaxmdp._jax.operands import Batched
from jaxmdp._jax.tracing import jvp_of_leaves, moving_leaves
from jaxmdp._jax_engine.chains.long_run import LongRun
from jaxmdp._jax_engine.chains.stationary import Outcome, Policy, stationary_law
from jaxmdp._models.base import MDP
from jaxmdp._proof.status import Status
from jaxmdp._results import Solution

# A solution, and which of its members plain sweeps did not solve.
Solved = tuple[Solution, Bool[Array, "*batch"]]


def _policy_backup(
    mdp: MDP, temperature: Float[Array, ""] | None, values: Float[Array, " S"], policy: Policy
) -> Float[Array, " S"]:
    bellman = Bellman(mdp, temperature)
    chain = policy.chain(bellman)
    q = bellman.rewards + bellman.table.expect_once(bellman.sign * values)
    # The derivative of a penalty that is never paid may overflow, and zero times that is NaN.
    earned = chain.mean_of(jnp.where(chain.weights > 0, q, 0)) + chain.bonus()
    return blank_unless(policy.valid, (mdp, temperature), bellman.sign * earned)


def _values_change(mdp: MDP, policy: Policy, excess: Float[Array, " S"]) -> Float[Array, " S"]:
    change = LongRun(policy.chain(Bellman(mdp))).solve(excess)
    return change - change[0]


def _probabilities(
    mdp: MDP, temperature: Float[Array, ""], values: Float[Array, " S"], valid: Bool[Array, ""]
) -> Float[Array, "..."]:
    bellman = Bellman(mdp, temperature)
    probabilities = mdp._to_user(bellman.softmax(bellman(bellman.sign * values).q))
    return blank_unless(valid, (mdp, temperature), probabilities)


@jax.jit
def _tangents(
    inputs: tuple[MDP, Array | None],
    changes: dict[int, Array],
    solution: Solution,
    shares: Float[Array, "*batch S"],
) -> tuple[Array, Array, Array | None]:
    """Those of the gain, the values and the probabilities, from those of some leaves."""
    mdp, values = inputs[0], solution.values
    policy = _policy_of(solution)
    policy = policy._replace(valid=policy.valid & jnp.isfinite(shares).all(-1)).marked(mdp)

    def backup(inputs: tuple[MDP, Array | None]) -> Array:
        mdp, temperature = inputs
        return mdp._map(Task(_policy_backup), Batched(temperature, 0), Batched(values, 1), policy)

    b = jvp_of_leaves(backup, inputs, changes)[1]
    gain = (shares * b).sum(-1)

    @jax.checkpoint  # reverse mode then does none of this unless the values are used
    def values_change(mdp: MDP, policy: Policy, excess: Array) -> Array:
        return mdp._map(Task(_values_change, linear=True), policy, Batched(excess, 1))

    change = values_change(mdp, policy, b - gain[..., None])
    if inputs[1] is None:
        return gain, change, None

    @jax.checkpoint
    def probabilities(inputs: tuple[MDP, Array, Array]) -> Array:
        mdp, temperature, values = inputs
        arguments = Batched(temperature, 0), Batched(values, 1), policy.valid
        return mdp._map(Task(_probabilities), *arguments)

    changes = changes | {len(jax.tree.leaves(inputs)): change}
    return gain, change, jvp_of_leaves(probabilities, (*inputs, values), changes)[1]


def _policy_of(solution: Solution) -> Policy:
    return Policy(solution.policy, solution.probabilities, solution.status != int(Status.INVALID))


def _no_change(x: Array) -> Array | np.ndarray:
    floating = jnp.issubdtype(x.dtype, jnp.floating)
    return jnp.zeros(x.shape, x.dtype) if floating else np.zeros(x.shape, jax.dtypes.float0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_implicit_derivative(
    solver: Callable[..., Solved], mdp: MDP, temperature: Array | None, settings: PyTree
) -> Solved:
    """`solver(mdp, temperature, settings)`, differentiable in the model and the temperature."""
    return solver(mdp, temperature, settings)


@partial(with_implicit_derivative.defjvp, symbolic_zeros=True)
def _(solver: Callable[..., Solved], primals: tuple, tangents: tuple) -> tuple[Solved, Solved]:
    mdp, temperature, _ = primals
    solution, slow = solved = with_implicit_derivative(solver, *primals)
    still = jax.tree.map(_no_change, solved)
    moving = moving_leaves(tangents[:2])
    if not moving:
        return solved, still
    outcome = Outcome(
        slow, solution.converged, solution.gain, solution.tol, temperature, solution.values
    )
    shares = stationary_law(mdp, _policy_of(solution), outcome)
    gain, values, probabilities = _tangents((mdp, temperature), moving, solution, shares)
    change = dataclasses.replace(
        still[0], gain=gain, lower=gain, upper=gain, values=values, probabilities=probabilities
    )
    return solved, (change, still[1])
