"""Rust's problem of when to replace the engine of a bus."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmdp._jax.arrays import with_implicit_promotion
from jaxmdp._models import misreadings
from jaxmdp._models.dense import DenseMDP
from jaxmdp._models.inputs import count
from jaxmdp.examples._parameters import ROUNDING, Numbers, Parameters, ensure


@with_implicit_promotion
@misreadings.silenced()
def bus_engine(
    *,
    num_states: int = 90,
    mileage_probability: Numbers = (0.3919, 0.5953, 0.0128),
    replacement_cost: Numbers = 10.075,
    maintenance_cost: Numbers = 2.293,
) -> DenseMDP:
    """Rust's bus, whose upkeep grows dearer until its engine is replaced. Costs are minimised.

    The state is the engine's mileage, in bins. Each month it is kept (action 0) or replaced (1),
    and then the bus is driven. Rust's logit choices are the `probabilities` of
    `solve_discounted(mdp, 0.9999, temperature=1.0)`.

    Args:
        num_states: The number of bins; the last holds all greater mileages.
        mileage_probability: [..., J], the chance of driving 0, 1, ... bins in a month.
        replacement_cost: The cost of a new engine.
        maintenance_cost: A month in state s costs `maintenance_cost * s / 1000`.
    """
    num_states = count("num_states", num_states)
    given = Parameters()
    law = given.probability("mileage_probability", mileage_probability, axes=1)
    replacement = given.real("replacement_cost", replacement_cost)
    maintenance = given.real("maintenance_cost", maintenance_cost)
    given.require_dense(num_states, 2, "num_states", ["mileage_probability"])
    total = law.sum(-1)
    ensure(abs(total - 1) <= ROUNDING, total, "mileage_probability must add up to 1")
    return DenseMDP(*_bus_arrays(num_states, law, replacement, maintenance), minimize=True)


@partial(jax.jit, static_argnums=0)
def _bus_arrays(
    num_states: int,
    law: Float[Array, "... J"],
    replacement: Float[Array, "..."],
    maintenance: Float[Array, "..."],
) -> tuple[Float[Array, "... S 2 S"], Float[Array, "... S 2"]]:
    state, replaces = jnp.indices((num_states, 2))
    mileage = jnp.where(replaces, 0, state)
    reached = jnp.minimum(mileage[..., None] + jnp.arange(law.shape[-1]), num_states - 1)
    moves = jnp.zeros((*law.shape[:-1], num_states, 2, num_states), law.dtype)
    moves = moves.at[..., state[..., None], replaces[..., None], reached].add(
        law[..., None, None, :]
    )
    upkeep = maintenance[..., None, None] * mileage / 1000
    return moves, upkeep + replacement[..., None, None] * replaces
