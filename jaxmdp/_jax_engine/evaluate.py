"""`evaluate` as compiled code."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmdp._answers import PolicyAnswer
from jaxmdp._batched import Batched
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.chains.chain import Chain, matrix_bytes
from jaxmdp._jax_engine.chains.discounted import values_and_visits
from jaxmdp._jax_engine.chains.long_run import LongRun
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._problem import Policy, Problem
from jaxmdp._proof.validity import sums_to_one
from jaxmdp._views.tables.row_functions import divide_by_sum


def evaluate(
    problem: Problem[MDP], policy: Policy, initial: Float[Array, "*#batch S"] | None
) -> PolicyAnswer:
    mdp = problem.model
    task = Task(_evaluate, workspace=matrix_bytes(mdp))
    return map_members(task, problem, policy.marked(mdp._pair_shape), Batched(initial, 1))


def invalid_states(bellman: Bellman, policy: Policy) -> Bool[Array, " S"]:
    """Where the policy takes an action that is missing, or its probabilities do not sum to one."""
    actions, probabilities, _ = policy
    if probabilities is None:
        assert actions is not None
        return ~bellman.max_over_actions(bellman.one_hot(actions))
    weights = bellman.mdp._from_user(probabilities)
    wrong = ~(weights >= 0) | (~bellman.exists & (weights != 0))
    return bellman.max_over_actions(wrong) | ~sums_to_one(bellman.sum_over_actions(weights), 64)


def normalised(bellman: Bellman, probabilities: Float[Array, "..."] | None) -> Array | None:
    """Each state's probabilities over their sum."""
    if probabilities is None:
        return None
    weights = bellman.mdp._from_user(probabilities)
    sums = bellman.sum_over_actions(jnp.where(bellman.exists, weights, 0))
    return bellman.mdp._to_user(divide_by_sum(weights, bellman.table.broadcast_to_pairs(sums)))


def _evaluate(
    problem: Problem[MDP], policy: Policy, initial: Float[Array, " S"] | None
) -> PolicyAnswer:
    actions, probabilities, _ = policy
    mdp, bellman = problem.model, Bellman(problem).listed()
    given = problem, probabilities, initial
    invalid = bellman.is_valid() & invalid_states(bellman, policy)
    if initial is None:
        initial = jnp.full(mdp.num_states, 1 / mdp.num_states, mdp.dtype)
    valid = bellman.is_valid() & ~invalid.any()
    valid &= sums_to_one(initial.sum(), mdp.num_states) & (initial >= 0).all()
    chain = Chain(bellman, actions, normalised(bellman, probabilities))

    # An invalid member solves for zero, which ends at once.
    rewards = jnp.where(valid, bellman.sign * chain.mean_of(bellman.rewards), 0)
    start = initial / initial.sum()
    if problem.criterion.restarts:
        bias = None
        estimate, frequencies = values_and_visits(chain, rewards, jnp.where(valid, start, 0))
        solutions = estimate + frequencies
    else:
        long_run = LongRun(chain)
        estimate, bias = long_run.gain_and_bias(rewards)
        frequencies = long_run.limit(start, valid)
        solutions = bias + frequencies
    occupancy = mdp._to_user(chain.weights * bellman.table.broadcast_to_pairs(frequencies))
    failed = valid & ~jnp.isfinite(lax.stop_gradient(solutions)).all()
    estimate, bias, occupancy = blank_unless(valid & ~failed, given, (estimate, bias, occupancy))
    return PolicyAnswer(estimate, bias, occupancy, invalid, failed)
