"""`simulate` for one member."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.evaluate import invalid_states
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._models.base import MDP
from jaxmdp._models.staged import Leaves, StagedModel
from jaxmdp._problem import Policy, Problem
from jaxmdp._results import Rollout
from jaxmdp._views.tables.base import Lookup
from jaxmdp._views.tables.row_functions import draw


def rollout(
    mdp: MDP | StagedModel,
    policy: Policy,
    start: Int[Array, ""],
    key: UInt32[Array, " bits"],
    *,
    num_steps: int,
    generator: Any,
    is_plan: bool,  # the policy has a first axis for the steps
) -> tuple[Rollout, Bool[Array, "*N S"]]:
    """A path, and the states in which the policy does not fit the model, at each step if either
    changes."""
    staged = mdp if isinstance(mdp, StagedModel) else None
    first = mdp.stage(0) if isinstance(mdp, StagedModel) else mdp
    shared = first._lookup()
    changing = staged.varying if staged else {}, policy if is_plan else None

    def model_of(leaves: Leaves) -> MDP:
        return staged.with_leaves(leaves) if staged else first

    def one_step(state: Array, given: tuple[Float[Array, " draws"], Any]) -> tuple[Array, Rollout]:
        uniforms, (leaves, planned) = given
        model = model_of(leaves)
        lookup = model._lookup() if leaves else shared
        pair = _chosen_pair(lookup, planned or policy, state, uniforms[0])
        state, reward = lookup.move(pair, uniforms[1:])
        return state, Rollout(
            states=state,
            actions=lookup.action(pair).astype(jnp.int32),
            rewards=reward,
            durations=None if model.durations is None else model.durations.ravel()[pair],
        )

    def check(leaves: Leaves, planned: Policy | None) -> tuple[Array, Array]:
        bellman = Bellman(Problem(model_of(leaves)))
        return bellman.is_valid(zero_durations=True), invalid_states(bellman, planned or policy)

    random = jax.random.wrap_key_data(key, impl=generator)
    uniforms = jax.random.uniform(random, (num_steps, 1 + shared.draws), first.dtype)
    _, steps = lax.scan(one_step, start, (uniforms, changing))
    path = dataclasses.replace(steps, states=jnp.concatenate([start[None], steps.states]))
    if is_plan or staged:
        is_sound, invalid = jax.vmap(check, axis_size=num_steps)(*changing)
    else:
        is_sound, invalid = check(*changing)
    invalid &= is_sound.all()
    valid = is_sound.all() & ~invalid.any() & (start >= 0) & (start < first.num_states)
    return blank_unless(valid, mdp, path), invalid


def _chosen_pair(
    lookup: Lookup, policy: Policy, state: Int[Array, ""], uniform: Float[Array, ""]
) -> Int[Array, ""]:
    pairs = lookup.pairs(state)
    if policy.actions is not None:
        return pairs[((lookup.action(pairs) == policy.actions[state]) & (pairs >= 0)).argmax()]
    assert policy.probabilities is not None
    return pairs[draw(jnp.where(pairs >= 0, policy.probabilities.ravel()[pairs], 0), uniform)]
