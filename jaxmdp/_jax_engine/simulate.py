"""`simulate` for one member."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.evaluate import unfit_states
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._models.base import MDP


def _draw(chances: Float[Array, " k"], uniform: Float[Array, ""]) -> Int[Array, ""]:
    """An index with these chances, and never one whose chance is zero, whatever the rounding."""
    totals = jnp.cumsum(chances)
    beyond = (totals > uniform * totals[-1]) & (chances > 0)
    return jnp.where(beyond.any(), beyond.argmax(), chances.argmax())


def rollout(
    mdp: MDP,
    actions: Int[Array, " S"] | None,
    probabilities: Float[Array, "..."] | None,
    start: Int[Array, ""],
    key: UInt32[Array, " bits"],
    *,
    num_steps: int,
    generator: Any,
) -> dict[str, Any]:
    """The fields of a `Rollout`, and the states in which the policy is `unfit`."""
    lookup, bellman = mdp._lookup(), Bellman(mdp)

    def one_step(
        state: Array, uniforms: Float[Array, " 2"]
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        pairs = lookup.pairs(state)
        if actions is not None:
            pair = pairs[((lookup.action(pairs) == actions[state]) & (pairs >= 0)).argmax()]
        else:
            assert probabilities is not None
            pair = pairs[_draw(jnp.where(pairs >= 0, probabilities.ravel()[pairs], 0), uniforms[0])]
        following, chances, rewards = lookup.outcomes(pair)
        event = _draw(chances, uniforms[1])
        state = following[event].astype(jnp.int32)
        return state, (state, pair, rewards[event])

    random = jax.random.wrap_key_data(key, impl=generator)
    uniforms = jax.random.uniform(random, (num_steps, 2), mdp.dtype)
    path: Any = lax.scan(one_step, start, uniforms)[1]
    states, pairs, rewards = path
    fields = {
        "states": jnp.concatenate([start[None], states]),
        "actions": lookup.action(pairs).astype(jnp.int32),
        "rewards": rewards,
        "durations": None if mdp.durations is None else mdp.durations.ravel()[pairs],
    }
    is_sound = bellman.is_valid(zero_durations=True)
    unfit = is_sound & unfit_states(bellman, actions, probabilities)
    valid = is_sound & ~unfit.any() & (start >= 0) & (start < mdp.num_states)
    return blank_unless(valid, mdp, fields) | {"unfit": unfit}
