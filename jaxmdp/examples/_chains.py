"""Test problems for algorithms: a cycle, random models, and walks such as RiverSwim."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from jaxmdp._jax.arrays import with_implicit_promotion
from jaxmdp._models import misreadings
from jaxmdp._models.dense import DenseMDP
from jaxmdp._models.inputs import count
from jaxmdp.examples._parameters import ROUNDING, Numbers, Parameters, ensure


@with_implicit_promotion
@misreadings.silenced()
def cycle(*, num_states: int = 5, reward: Numbers = 1.0) -> DenseMDP:
    """One action that leads round a circle: the simplest model that value iteration cannot solve.

    Args:
        num_states: The length of the circle, and so its period.
        reward: Paid in state 0, so the gain is `reward / num_states`.
    """
    num_states = count("num_states", num_states)
    given = Parameters()
    reward = given.real("reward", reward)
    given.require_dense(num_states, 1, "num_states", [])
    moves = jnp.roll(jnp.eye(num_states), 1, axis=1)[:, None]
    return DenseMDP(moves, reward[..., None, None] * jnp.eye(num_states, 1))


@with_implicit_promotion
@misreadings.silenced()
def riverswim(
    *,
    num_states: int = 6,
    advance_probability: Numbers = 0.35,
    slip_probability: Numbers = 0.05,
    launch_probability: Numbers = 0.6,
    hold_probability: Numbers = 0.6,
    downstream_reward: Numbers = 0.005,
    upstream_reward: Numbers = 1.0,
) -> DenseMDP:
    """A swimmer drifts to a small reward (action 0) or fights the current for a large one (1).

    Drifting always leads one state down.

    Args:
        num_states: The length of the river; state 0 is downstream.
        advance_probability: The chance that swimming leads one state up, in mid-river.
        slip_probability: The chance that it leads one state down, in mid-river.
        launch_probability: The chance that swimming leads out of state 0.
        hold_probability: The chance that swimming keeps the swimmer in the last state.
        downstream_reward: Paid for drifting in state 0.
        upstream_reward: Paid for swimming in the last state.
    """
    num_states = count("num_states", num_states, low=2)
    given = Parameters()
    advance = given.probability("advance_probability", advance_probability)
    slip = given.probability("slip_probability", slip_probability)
    launch = given.probability("launch_probability", launch_probability)
    hold = given.probability("hold_probability", hold_probability)
    dynamics = list(given.batch_shapes)
    small = given.real("downstream_reward", downstream_reward)
    large = given.real("upstream_reward", upstream_reward)
    given.require_dense(num_states, 2, "num_states", dynamics)
    rule = "advance_probability plus slip_probability must be at most 1"
    ensure(advance + slip <= 1 + ROUNDING, advance + slip, rule)
    columns = (x[..., None, None] for x in (advance, slip, launch, hold, small, large))
    return DenseMDP(*_river_arrays(num_states, *columns))


@partial(jax.jit, static_argnums=0)
def _river_arrays(
    num_states: int, *parameters: Float[Array, "... 1 1"]
) -> tuple[Float[Array, "... S A S"], Float[Array, "... S A"]]:
    advance, slip, launch, hold, small, large = parameters
    state = jnp.arange(num_states)[:, None]
    swims = jnp.array([False, True])
    first, last = state == 0, state == num_states - 1
    up = jnp.where(swims, jnp.where(first, launch, advance), 0)
    down = jnp.where(swims, jnp.where(last, 1 - hold, slip), 1)
    return walk(num_states, up, down), small * (first & ~swims) + large * (last & swims)


@with_implicit_promotion
@misreadings.silenced()
def garnet(
    *, num_states: int = 50, num_actions: int = 4, branching: int = 5, seed: Numbers = 0
) -> DenseMDP:
    """A random model with rewards uniform on [0, 1).

    Args:
        num_states: The number of states.
        num_actions: The number of actions in each state.
        branching: The number of different next states of each action, drawn uniformly. Their
            probabilities are uniform on the simplex. With 1 or 2 the gain may differ by state.
        seed: A whole number. It gives the same model in float32 and float64, up to rounding.
    """
    num_states = count("num_states", num_states)
    num_actions = count("num_actions", num_actions)
    branching = count("branching", branching, high=num_states)
    given = Parameters()
    seeds = given.seed("seed", seed)
    given.require_dense(num_states, num_actions, "num_states or num_actions", ["seed"])
    return DenseMDP(*_garnet_arrays(num_states, num_actions, branching, seeds))


@partial(jax.jit, static_argnums=(0, 1, 2))
@partial(jnp.vectorize, excluded=(0, 1, 2), signature="()->(s,a,s),(s,a)")
def _garnet_arrays(
    num_states: int, num_actions: int, branching: int, seed: Int[Array, ""]
) -> tuple[Float[Array, "S A S"], Float[Array, "S A"]]:
    pairs = (num_states, num_actions)
    shape = (*pairs, num_states + branching + 1)
    draws = jax.random.uniform(jax.random.key(seed), shape, jnp.float32, minval=1e-9)
    _, successors = jax.lax.top_k(draws[..., :num_states], branching)
    weights = -jnp.log(draws[..., num_states:-1].astype(float))
    chances = weights / weights.sum(-1, keepdims=True)
    moves = jnp.zeros((*pairs, num_states))
    moves = jnp.put_along_axis(moves, successors, chances, axis=-1, inplace=False)
    return moves, draws[..., -1].astype(float)


def walk(
    num_states: int, up: Float[Array, "... #S #A"], down: Float[Array, "... #S #A"]
) -> Float[Array, "... S A S"]:
    """Move up or down with the given chances, or else stay. A move past either end stays too."""
    state = jnp.arange(num_states)[:, None]
    up = jnp.where(state < num_states - 1, up, 0)[..., None]
    down = jnp.where(state > 0, down, 0)[..., None]
    stay = 1 - up - down
    # Rounding may leave a chance that is meant to be 0 just below it. The derivative is kept.
    stay -= stop_gradient(jnp.clip(stay, -2 * ROUNDING, 0))
    offset = jnp.arange(num_states) - state[..., None]
    return up * (offset == 1) + stay * (offset == 0) + down * (offset == -1)
