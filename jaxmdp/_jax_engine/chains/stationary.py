"""The long-run share of each state under a solution's policy, from a uniform start.

Three methods are tried in the order of their cost. The first two each say whether they are right.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._iteration.bellman import Bellman
from jaxmdp._jax.batching import Task
from jaxmdp._jax.control_flow import cond_if_any
from jaxmdp._jax.operands import Batched, mark_fields
from jaxmdp._jax_engine.chains.chain import Chain, matrix_bytes
from jaxmdp._jax_engine.chains.long_run import LongRun
from jaxmdp._jax_engine.chains.one_class import one_class_limit
from jaxmdp._jax_engine.chains.power_method import quick_limit
from jaxmdp._models.base import MDP

_ALWAYS_FACTORISE = 16  # with so few states the power method saves little


class Policy(NamedTuple):
    actions: Int[Array, "*batch S"]
    probabilities: Float[Array, "..."] | None
    valid: Bool[Array, "*batch"]

    def marked(self, mdp: MDP) -> "Policy":
        return mark_fields(self, 1, len(mdp._pair_shape), 0)

    def chain(self, bellman: Bellman) -> Chain:
        return Chain(bellman, self.actions, self.probabilities)


class _Shares(NamedTuple):
    shares: Float[Array, " S"]
    pending: Bool[Array, ""]


def _by_powers(mdp: MDP, policy: Policy, slow: Bool[Array, ""]) -> _Shares:
    shares, found = quick_limit(policy.chain(Bellman(mdp)), policy.valid & ~slow)
    return _Shares(shares, policy.valid & ~found)


def _as_one_class(mdp: MDP, policy: Policy, slow: Bool[Array, ""]) -> _Shares:
    shares, found = one_class_limit(policy.chain(Bellman(mdp)))
    return _Shares(shares, policy.valid & ~found)


def _by_classes(mdp: MDP, policy: Policy, slow: Bool[Array, ""]) -> _Shares:
    uniform = jnp.full(mdp.num_states, 1 / mdp.num_states, mdp.dtype)
    shares = LongRun(policy.chain(Bellman(mdp))).limit(uniform, policy.valid)
    return _Shares(shares, jnp.array(False))


def _finish(result: _Shares, mdp: MDP, policy: Policy, slow: Bool[Array, ""]) -> _Shares:
    if mdp.num_states > _ALWAYS_FACTORISE:
        result = cond_if_any(result.pending, lambda: _as_one_class(mdp, policy, slow), result)
    left = policy._replace(valid=result.pending)
    return cond_if_any(result.pending, lambda: _by_classes(mdp, left, slow), result)


def _is_pending(result: _Shares) -> Bool[Array, "..."]:
    return result.pending


def stationary_law(
    mdp: MDP, policy: Policy, slow: Bool[Array, "*batch"]
) -> Float[Array, "*batch S"]:
    """NaN where all methods fail. `slow` marks the members that plain sweeps did not solve."""
    first = _by_powers if mdp.num_states > _ALWAYS_FACTORISE else _as_one_class
    task = Task(first, (), _is_pending, _finish, _by_classes, workspace=matrix_bytes(mdp))
    return mdp._map(task, policy.marked(mdp), Batched(slow, 0)).shares
