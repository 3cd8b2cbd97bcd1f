"""The long-run share of each state under a solution's policy, from a uniform start.

The methods are tried in the order of their cost. Each says whether it is right, or always is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.control_flow import cond_if_any
from jaxmdp._jax.operands import mark_fields
from jaxmdp._jax.tasks import Stage, Task
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.chains import near_ties
from jaxmdp._jax_engine.chains.chain import Chain, matrix_bytes
from jaxmdp._jax_engine.chains.long_run import LongRun
from jaxmdp._jax_engine.chains.one_class import one_class_limit
from jaxmdp._jax_engine.chains.power_method import quick_limit
from jaxmdp._models.base import MDP

_ALWAYS_FACTORISE = 16  # with so few states the power method saves little
_QUICK_ELIMINATION = 128  # states, up to which it is faster than finding the classes


class Policy(NamedTuple):
    actions: Int[Array, "*batch S"]
    probabilities: Float[Array, "..."] | None
    valid: Bool[Array, "*batch"]

    def marked(self, mdp: MDP) -> "Policy":
        return mark_fields(self, 1, len(mdp._pair_shape), 0)

    def chain(self, bellman: Bellman) -> Chain:
        return Chain(bellman, self.actions, self.probabilities)


class Outcome(NamedTuple):
    """What the solve found, in the user's terms."""

    slow: Bool[Array, "*batch"]  # whether plain sweeps did not solve it
    converged: Bool[Array, "*batch"]
    gain: Float[Array, "*batch"]
    tol: Float[Array, "*batch"]
    temperature: Float[Array, "*batch"] | None
    values: Float[Array, "*batch S"]


class _Shares(NamedTuple):
    shares: Float[Array, " S"]
    pending: Bool[Array, ""]


def _by_powers(mdp: MDP, policy: Policy, outcome: Outcome) -> _Shares:
    shares, found = quick_limit(policy.chain(Bellman(mdp)), policy.valid & ~outcome.slow)
    return _Shares(shares, policy.valid & ~found)


def _as_one_class(mdp: MDP, policy: Policy, outcome: Outcome) -> _Shares:
    shares, found = one_class_limit(policy.chain(Bellman(mdp)))
    return _Shares(shares, policy.valid & ~found)


def _then_as_one_class(_: _Shares, mdp: MDP, policy: Policy, outcome: Outcome) -> _Shares:
    return _as_one_class(mdp, policy, outcome)


def _by_classes(mdp: MDP, policy: Policy, outcome: Outcome) -> _Shares:
    uniform = jnp.full(mdp.num_states, 1 / mdp.num_states, mdp.dtype)
    shares = LongRun(policy.chain(Bellman(mdp))).limit(uniform, policy.valid)
    return _Shares(shares, policy.valid & ~jnp.isfinite(shares).all())


def _then_in_general(result: _Shares, mdp: MDP, policy: Policy, outcome: Outcome) -> _Shares:
    bellman = Bellman(mdp, outcome.temperature)
    chain = policy.chain(bellman)
    balanced = result.shares
    if not chain.is_small or mdp.num_states > _QUICK_ELIMINATION:
        result = _by_classes(mdp, policy._replace(valid=result.pending), outcome)

    def last_resort() -> Float[Array, " S"]:
        if chain.is_small:
            return near_ties.by_elimination(chain)
        earned = bellman.sign * (chain.mean_of(bellman.rewards) + chain.bonus())
        if (stays := chain.stays) is not None:  # what is to average the gain a step
            earned = outcome.gain + (earned - outcome.gain * stays) / stays.mean()
        found = outcome.values, outcome.gain, outcome.tol
        nan = jnp.full_like(balanced, jnp.nan)
        return cond_if_any(
            result.pending & outcome.converged,
            lambda: near_ties.by_steps(chain, balanced, earned, *found),
            nan,
        )

    return _Shares(cond_if_any(result.pending, last_resort, result.shares), jnp.array(False))


def _is_pending(result: _Shares) -> Bool[Array, "..."]:
    return result.pending


def stationary_law(mdp: MDP, policy: Policy, outcome: Outcome) -> Float[Array, "*batch S"]:
    """NaN where all methods fail. With durations they are of the decisions, and not normalised."""
    first, later = _by_powers, [_then_as_one_class, _then_in_general]
    if mdp.num_states <= _ALWAYS_FACTORISE:
        first, later = _as_one_class, [_then_in_general]
    fallbacks = tuple(Stage(method, _is_pending) for method in later)
    task = Task(first, fallbacks=fallbacks, differentiable=_by_classes, workspace=matrix_bytes(mdp))
    return mdp._map(task, policy.marked(mdp), mark_fields(outcome, 0, 0, 0, 0, 0, 1)).shares
