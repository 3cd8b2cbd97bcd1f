"""`simulate` for one member."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.evaluate import invalid_states
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._models.base import MDP
from jaxmdp._problem import Policy, Problem
from jaxmdp._results import Rollout
from jaxmdp._views.tables.row_functions import draw


def rollout(
    mdp: MDP,
    policy: Policy,
    start: Int[Array, ""],
    key: UInt32[Array, " bits"],
    *,
    num_steps: int,
    generator: Any,
    is_plan: bool,  # the policy has a first axis for the steps
) -> tuple[Rollout, Bool[Array, "*N S"]]:
    """A path, and the states in which the policy does not fit the model."""
    lookup, bellman = mdp._lookup(), Bellman(Problem(mdp))

    def one_step(
        state: Array, given: tuple[Float[Array, " draws"], Policy | None]
    ) -> tuple[Array, Any]:
        uniforms, (actions, probabilities, _) = given[0], given[1] or policy
        pairs = lookup.pairs(state)
        if actions is not None:
            pair = pairs[((lookup.action(pairs) == actions[state]) & (pairs >= 0)).argmax()]
        else:
            assert probabilities is not None
            pair = pairs[draw(jnp.where(pairs >= 0, probabilities.ravel()[pairs], 0), uniforms[0])]
        state, reward = lookup.move(pair, uniforms[1:])
        return state, (state, pair, reward)

    random = jax.random.wrap_key_data(key, impl=generator)
    uniforms = jax.random.uniform(random, (num_steps, 1 + lookup.draws), mdp.dtype)
    path: Any = lax.scan(one_step, start, (uniforms, policy if is_plan else None))[1]
    states, pairs, rewards = path
    result = Rollout(
        states=jnp.concatenate([start[None], states]),
        actions=lookup.action(pairs).astype(jnp.int32),
        rewards=rewards,
        durations=None if mdp.durations is None else mdp.durations.ravel()[pairs],
    )
    is_sound = bellman.is_valid(zero_durations=True)
    check = partial(invalid_states, bellman)
    invalid = is_sound & (jax.vmap(check)(policy) if is_plan else check(policy))
    valid = is_sound & ~invalid.any() & (start >= 0) & (start < mdp.num_states)
    return blank_unless(valid, mdp, result), invalid
