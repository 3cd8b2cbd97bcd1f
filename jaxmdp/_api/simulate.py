"""Sample paths of a policy."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxmdp._api import arguments, engines
from jaxmdp._batched import Batched
from jaxmdp._jax.arrays import require_room
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.simulate import rollout
from jaxmdp._models import inputs
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem
from jaxmdp._results import Rollout


def simulate(
    mdp: MDP,
    policy: Int[ArrayLike, "*#batch S"] | Float[ArrayLike, "..."],
    num_steps: int,
    key: PRNGKeyArray,
    *,
    initial_state: int | Int[ArrayLike, "*#batch"] = 0,
) -> Rollout:
    """Follow a policy for `num_steps` decisions. Works under `jit` and `vmap`.

    Args:
        policy: as in `evaluate`: an action for each state, or a probability for each pair.
        num_steps: not traced.
        key: a `jax.random.key`, or an array of them, which gives a path for each. The members of
            a batch get independent paths.
        initial_state: where the path begins.

    Raises:
        MemoryError: if the paths cannot fit in memory.
    """
    arguments.model(mdp)
    num_steps = inputs.positive_int("num_steps", num_steps, ValueError, or_zero=True)
    followed = arguments.policy(policy, mdp)
    given, key = (followed.marked(mdp._pair_shape), _start(initial_state, mdp)), _typed(key)
    batch = engines.batch_shape(Problem(mdp), *given, Batched(key, 0))
    require_room(
        math.prod(batch) * num_steps * (8 + 4 * mdp.dtype.itemsize),
        f"{math.prod(batch):,} path(s) of {num_steps:,} steps",
        "take fewer steps at a time, passing states[..., -1] on as initial_state=",
    )
    if key.shape != batch:
        members = np.arange(math.prod(batch), dtype=np.uint32)
        key = jax.vmap(jax.random.fold_in)(jnp.broadcast_to(key, batch).ravel(), members)
    options = ("num_steps", num_steps), ("generator", jax.random.key_impl(key))
    bits = Batched(jax.random.key_data(key.reshape(batch)), 1)
    path, invalid_states = mdp._map(Task(rollout, options), *given, bits)
    arguments.refuse_invalid(followed, invalid_states)
    return path


def _start(state: Any, mdp: MDP) -> Batched:
    def is_a_state(x: np.ndarray) -> np.ndarray:
        return (x >= 0) & (x < mdp.num_states) & (x % 1 == 0)

    need = f"a state, from 0 to {mdp.num_states - 1}"
    return Batched(arguments.checked("initial_state", state, np.int32, is_a_state, need), 0)


def _typed(key: Any) -> Array:
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype == np.uint32 and key.ndim:  # from jax.random.PRNGKey
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}")
