"""The derivative of a solution, by the optimality equation and not through the steps.

At a solution with policy f, g + v = r_f + P_f v. Let b be the change of the right-hand side at
fixed v and f. Then dg = mu . b, with mu the policy's long-run share of each state from a uniform
start, and dv solves (I - P_f) dv = b - dg. The rule is linear in b and built from differentiable
parts, so reverse mode and higher orders follow from it.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmdp._arrays import jvp_of_leaves, moving_leaves, when
from jaxmdp._batching import Task
from jaxmdp._iteration.backup import Operator
from jaxmdp._iteration.invalid import blank_unless
from jaxmdp._models.base import MDP
from jaxmdp._operands import Batched, mark_fields
from jaxmdp._solving.chain import Chain, matrix_bytes
from jaxmdp._solving.long_run import LongRun
from jaxmdp._solving.power_method import quick_limit
from jaxmdp._solving.results import Solution, Status

_ALWAYS_FACTORISE = 16  # with so few states the power method saves nothing


class _Policy(NamedTuple):
    actions: Int[Array, " S"]
    probabilities: Float[Array, "..."] | None
    valid: Bool[Array, ""]

    def marked(self, mdp: MDP) -> "_Policy":
        return mark_fields(self, 1, len(mdp._pair_shape), 0)

    def chain(self, operator: Operator) -> Chain:
        return Chain(operator, self.actions, self.probabilities)


class _Shares(NamedTuple):
    shares: Float[Array, " S"]
    pending: Bool[Array, ""]


def _quick_shares(mdp: MDP, policy: _Policy) -> _Shares:
    shares, found = quick_limit(policy.chain(Operator(mdp)))
    return _Shares(shares, policy.valid & ~found)


def _exact_shares(mdp: MDP, policy: _Policy) -> _Shares:
    uniform = jnp.full(mdp.num_states, 1 / mdp.num_states, mdp.dtype)
    shares = LongRun(policy.chain(Operator(mdp))).limit(uniform, policy.valid)
    return _Shares(shares, jnp.array(False))


def _finish_shares(quick: _Shares, mdp: MDP, policy: _Policy) -> _Shares:
    return when(quick.pending, lambda: _exact_shares(mdp, policy), quick)


def _is_pending(result: _Shares) -> Bool[Array, "..."]:
    return result.pending


def _shares(mdp: MDP, policy: _Policy) -> Float[Array, "*batch S"]:
    task = Task(_exact_shares, workspace=matrix_bytes(mdp))
    if mdp.num_states > _ALWAYS_FACTORISE:
        task = Task(
            _quick_shares, (), _is_pending, _finish_shares, _exact_shares, workspace=task.workspace
        )
    return mdp._map(task, policy.marked(mdp)).shares


def _policy_backup(
    mdp: MDP, temperature: Float[Array, ""] | None, values: Float[Array, " S"], policy: _Policy
) -> Float[Array, " S"]:
    operator = Operator(mdp, temperature)
    chain = policy.chain(operator)
    earned = chain.mean_of(operator(operator.sign * values).q) + chain.bonus()
    return blank_unless(policy.valid, (mdp, temperature), operator.sign * earned)


def _values_change(mdp: MDP, policy: _Policy, excess: Float[Array, " S"]) -> Float[Array, " S"]:
    change = LongRun(policy.chain(Operator(mdp))).solve(excess)
    return change - change[0]


def _probabilities(
    mdp: MDP, temperature: Float[Array, ""], values: Float[Array, " S"], valid: Bool[Array, ""]
) -> Float[Array, "..."]:
    operator = Operator(mdp, temperature)
    probabilities = mdp._to_user(operator.softmax(operator(operator.sign * values).q))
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
    def values_change(mdp: MDP, policy: _Policy, excess: Array) -> Array:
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


def _policy_of(solution: Solution) -> _Policy:
    return _Policy(solution.policy, solution.probabilities, solution.status != int(Status.INVALID))


def _no_change(x: Array) -> Array | np.ndarray:
    floating = jnp.issubdtype(x.dtype, jnp.floating)
    return jnp.zeros(x.shape, x.dtype) if floating else np.zeros(x.shape, jax.dtypes.float0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicitly(
    solver: Callable[..., Solution], mdp: MDP, temperature: Array | None, settings: PyTree
) -> Solution:
    """`solver(mdp, temperature, settings)`, differentiable in the model and the temperature."""
    return solver(mdp, temperature, settings)


@partial(implicitly.defjvp, symbolic_zeros=True)
def _(
    solver: Callable[..., Solution], primals: tuple, tangents: tuple
) -> tuple[Solution, Solution]:
    mdp, temperature, _ = primals
    solution = implicitly(solver, *primals)
    still = jax.tree.map(_no_change, solution)
    moving = moving_leaves(tangents[:2])
    if not moving:
        return solution, still
    shares = _shares(mdp, _policy_of(solution))
    gain, values, probabilities = _tangents((mdp, temperature), moving, solution, shares)
    return solution, dataclasses.replace(
        still, gain=gain, lower=gain, upper=gain, values=values, probabilities=probabilities
    )
