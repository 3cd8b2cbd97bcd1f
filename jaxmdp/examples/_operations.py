"""Textbook problems of operations research: two queues, a machine and a taxicab."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import with_implicit_promotion
from jaxmdp._models import misreadings
from jaxmdp._models.dense import DenseMDP
from jaxmdp._models.inputs import count
from jaxmdp.examples._chains import walk
from jaxmdp.examples._parameters import (
    ROUNDING,
    Numbers,
    Parameters,
    ensure,
    ensure_last_axis,
)


@with_implicit_promotion
@misreadings.silenced()
def queue_control(
    *,
    capacity: int = 50,
    arrival_probability: Numbers = 0.2,
    service_probability: Numbers = (0.2, 0.4, 0.6),
    service_cost: Numbers = (5.0, 40.0, 135.0),
    holding_cost: Numbers = 1.0,
) -> DenseMDP:
    """A queue whose server can work faster at a price. Costs are minimised.

    The state is the length of the queue, and the action is the server's speed. In one step a
    customer arrives, or one leaves, or nothing happens.

    Args:
        capacity: The longest queue; further customers are turned away.
        arrival_probability: The chance of an arrival.
        service_probability: [..., A], the chance of a departure at each speed.
        service_cost: [..., A], the cost of a step at each speed.
        holding_cost: A step with n customers costs `holding_cost * n**2`.
    """
    num_states = count("capacity", capacity) + 1
    given = Parameters()
    arrival = given.probability("arrival_probability", arrival_probability)[..., None]
    service = given.probability("service_probability", service_probability, axes=1)
    dynamics = list(given.batch_shapes)
    price = given.real("service_cost", service_cost, axes=1)
    holding = given.real("holding_cost", holding_cost)
    ensure_last_axis("service_cost", price, service.shape[-1], "service_probability")
    given.require_dense(num_states, service.shape[-1], "capacity", dynamics)
    rule = "arrival_probability plus service_probability must be at most 1"
    ensure(arrival + service <= 1 + ROUNDING, arrival + service, rule)
    return DenseMDP(*_queue_arrays(num_states, arrival, service, price, holding), minimize=True)


@partial(jax.jit, static_argnums=0)
def _queue_arrays(
    num_states: int,
    arrival: Float[Array, "... 1"],
    service: Float[Array, "... A"],
    price: Float[Array, "... #A"],
    holding: Float[Array, "..."],
) -> tuple[Float[Array, "... S A S"], Float[Array, "... S A"]]:
    length = jnp.indices((num_states, service.shape[-1]), dtype=float)[0]
    costs = holding[..., None, None] * length**2 + price[..., None, :]
    return walk(num_states, arrival[..., None, :], service[..., None, :]), costs


@with_implicit_promotion
@misreadings.silenced()
def continuous_queue(
    *,
    capacity: int = 20,
    arrival_rate: Numbers = 3.0,
    service_rate: Numbers = (2.0, 4.0, 8.0),
    service_cost: Numbers = (0.0, 4.0, 20.0),
    holding_cost: Numbers = 1.0,
    rejection_cost: Numbers = 50.0,
) -> DenseMDP:
    """An M/M/1 queue in continuous time, with a choice of speed. Costs are minimised.

    The state is the number of customers. The action is the server's speed, chosen anew at each
    arrival and departure. The gain is per unit of time.

    Args:
        capacity: The most customers; further ones are turned away.
        arrival_rate: Arrivals per unit of time.
        service_rate: [..., A], departures per unit of time at each speed.
        service_cost: [..., A], the cost of a unit of time at each speed, busy or not.
        holding_cost: The cost of a customer for a unit of time.
        rejection_cost: The cost of a customer who is turned away.
    """
    num_states = count("capacity", capacity) + 1
    given = Parameters()
    arrival = given.positive("arrival_rate", arrival_rate)
    service = given.real("service_rate", service_rate, axes=1)
    dynamics = list(given.batch_shapes)
    price = given.real("service_cost", service_cost, axes=1)
    holding = given.real("holding_cost", holding_cost)
    rejection = given.real("rejection_cost", rejection_cost)
    ensure(service >= 0, service, "service_rate must be at least 0")
    ensure_last_axis("service_cost", price, service.shape[-1], "service_rate")
    given.require_dense(num_states, service.shape[-1], "capacity", dynamics)
    arrays = _queue_rates(num_states, arrival, service, price, holding, rejection)
    return DenseMDP.from_rates(*arrays, minimize=True)


@partial(jax.jit, static_argnums=0)
def _queue_rates(
    num_states: int,
    arrival: Float[Array, "..."],
    service: Float[Array, "... A"],
    price: Float[Array, "... #A"],
    holding: Float[Array, "..."],
    rejection: Float[Array, "..."],
) -> tuple[Float[Array, "... S A S"], Float[Array, "... S A"]]:
    length = jnp.indices((num_states, service.shape[-1]))[0]
    offset = jnp.arange(num_states) - length[..., None]
    rates = arrival[..., None, None, None] * (offset == 1)
    rates = rates + service[..., None, :, None] * (offset == -1)
    lost = (arrival * rejection)[..., None, None] * (length == num_states - 1)
    return rates, holding[..., None, None] * length + price[..., None, :] + lost


@with_implicit_promotion
@misreadings.silenced()
def machine_maintenance(
    *,
    deterioration: Numbers = (
        (0.9, 0.1, 0.0, 0.0, 0.0),
        (0.0, 0.8, 0.1, 0.05, 0.05),
        (0.0, 0.0, 0.7, 0.1, 0.2),
        (0.0, 0.0, 0.0, 0.5, 0.5),
    ),
    preventive_cost: Numbers = (7.0, 7.0, 5.0),
    failure_cost: Numbers = 10.0,
) -> DenseMDP:
    """A machine that wears, and may be repaired before it fails. Costs are minimised.

    States 0 to C - 1 are its working conditions, from new to worst. State C is a failure, and
    state C + 1 the second day of the repair that follows one. Action 0 lets things take their
    course. Action 1, in the worn conditions, is a preventive repair that takes one day. Both
    repairs leave the machine as new. The defaults cost 95/219 a day.

    Args:
        deterioration: [..., C, C + 1], the law of tomorrow's condition given today's. The last
            column is the chance of a failure.
        preventive_cost: [..., C - 1], the cost of a preventive repair in each worn condition.
        failure_cost: The cost of the repair after a failure.
    """
    given = Parameters()
    wear = given.probability("deterioration", deterioration, axes=2)
    preventive = given.real("preventive_cost", preventive_cost, axes=1)
    failure = given.real("failure_cost", failure_cost)
    conditions, columns = wear.shape[-2:]
    if columns != conditions + 1:
        raise ModelError(
            "deterioration needs a row for each working condition and one more column, "
            f"for failure, not {conditions} by {columns}"
        )
    ensure_last_axis("preventive_cost", preventive, conditions - 1, "worn condition")
    given.require_dense(conditions + 2, 2, "the size of deterioration", ["deterioration"])
    total = wear.sum(-1)
    ensure(abs(total - 1) <= ROUNDING, total, "each row of deterioration must add up to 1")
    return DenseMDP(*_machine_arrays(wear, preventive, failure), minimize=True)


@jax.jit
def _machine_arrays(
    wear: Float[Array, "... C C+1"],
    preventive: Float[Array, "... #worn"],
    failure: Float[Array, "..."],
) -> tuple[Float[Array, "... S A S"], Float[Array, "... S A"], Bool[Array, "S A"]]:
    failed = wear.shape[-2]
    num_states = failed + 2
    worn = slice(1, failed)
    moves = jnp.zeros((*wear.shape[:-2], num_states, 2, num_states))
    moves = moves.at[..., :failed, 0, :-1].set(wear).at[..., failed, 0, -1].set(1)
    moves = moves.at[..., -1, 0, 0].set(1).at[..., 1, 0].set(1)
    batch_shape = jnp.broadcast_shapes(preventive.shape[:-1], failure.shape)
    costs = jnp.zeros((*batch_shape, num_states, 2))
    costs = costs.at[..., worn, 1].set(preventive).at[..., failed, 0].set(failure)
    exists = jnp.zeros((num_states, 2), bool).at[:, 0].set(True).at[worn, 1].set(True)
    return moves, costs, exists


@with_implicit_promotion
@misreadings.silenced()
def taxicab(*, stand_fee: Numbers = 0.0) -> DenseMDP:
    """Howard's driver, who serves three towns and earns 1588/119 a trip at best.

    The state is the town. The driver cruises (action 0), goes to a cab stand (1) or waits for a
    radio call (2), which town 1 does not offer.

    Args:
        stand_fee: Charged for each use of a cab stand.
    """
    given = Parameters()
    fee = given.real("stand_fee", stand_fee)
    given.require_dense(3, 3, "the size of stand_fee", [])
    sixteenths = np.array(
        [
            [[8, 4, 4], [1, 12, 3], [4, 2, 10]],
            [[8, 0, 8], [1, 14, 1], [0, 0, 0]],
            [[4, 4, 8], [2, 12, 2], [12, 1, 3]],
        ]
    )
    fares = np.array([[8, 2.75, 4.25], [16, 15, 0], [7, 4, 4.5]], fee.dtype)
    rewards = fares - fee[..., None, None] * (np.arange(3) == 1)
    return DenseMDP(sixteenths / 16, rewards, sixteenths.any(-1))
