"""Stock of one product that keeps: a shop with a weekly rhythm, and the (s, S) problem."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.arrays import with_implicit_promotion
from jaxmdp._models import misreadings
from jaxmdp._models.dense import DenseMDP
from jaxmdp._models.inputs import count
from jaxmdp.examples import _demand
from jaxmdp.examples._parameters import Numbers, Parameters, ensure, ensure_last_axis

_DAYS = 7


@with_implicit_promotion
@misreadings.silenced()
def weekly_inventory(
    *,
    capacity: int = 12,
    max_demand: int = 6,
    mean_demand: Numbers = (1.2, 1.2, 1.8, 1.8, 3.0, 4.2, 2.4),
    demand_scale: Numbers = 1.0,
    order_cost: Numbers = 6.0,
    order_surcharge: Numbers = (0.0, 0.0, 0.0, 0.0, 2.0, 8.0, math.inf),
    holding_cost: Numbers = 0.5,
    shortage_cost: Numbers = 5.0,
) -> DenseMDP:
    """A shop whose demand and delivery fees follow the days of the week. Costs are minimised.

    The state is `day * (capacity + 1) + stock`, so every policy has period 7. The action is the
    number of units delivered that morning. Demand that cannot be met is lost.

    Args:
        capacity: The most that the shop can hold.
        max_demand: The number of customers a day, who each buy one unit or none.
        mean_demand: [..., 7], the mean of each day's binomial demand.
        demand_scale: A factor on the demand of all days.
        order_cost: The cost of a delivery, whatever its size.
        order_surcharge: [..., 7], added to `order_cost` on each day; inf means no deliveries.
        holding_cost: The cost of a unit left at the end of a day.
        shortage_cost: The cost of a lost sale.
    """
    levels = count("capacity", capacity) + 1
    max_demand = count("max_demand", max_demand, high=10_000)
    given = Parameters()
    mean = given.real("mean_demand", mean_demand, axes=1)
    scale = given.real("demand_scale", demand_scale)
    fee = given.real("order_cost", order_cost)
    surcharge = given.extended("order_surcharge", order_surcharge, axes=1)
    holding = given.real("holding_cost", holding_cost)
    shortage = given.real("shortage_cost", shortage_cost)
    ensure_last_axis("mean_demand", mean, _DAYS, "day")
    ensure_last_axis("order_surcharge", surcharge, _DAYS, "day")
    given.require_dense(_DAYS * levels, levels, "capacity", ["mean_demand", "demand_scale"])
    ensure(mean >= 0, mean, "mean_demand must be at least 0")
    ensure(scale >= 0, scale, "demand_scale must be at least 0")
    mean = mean * scale[..., None]
    rule = f"mean_demand times demand_scale must be at most max_demand, which is {max_demand}"
    ensure(mean <= max_demand, mean, rule)
    fee = fee[..., None] + surcharge
    return DenseMDP(
        *_weekly_arrays(levels, max_demand, mean, fee, holding, shortage), minimize=True
    )


@partial(jax.jit, static_argnums=(0, 1))
def _weekly_arrays(
    levels: int,
    max_demand: int,
    mean: Float[Array, "... day"],
    fee: Float[Array, "... day"],
    holding: Float[Array, "..."],
    shortage: Float[Array, "..."],
) -> tuple[Float[Array, "... S A S"], Float[Array, "... S A"], Bool[Array, "S A"]]:
    mean = jnp.broadcast_to(mean, (*mean.shape[:-1], _DAYS))
    left = _demand.leftover(_demand.binomial(mean / max_demand, max_demand, levels - 1))
    day_cost = _stock_cost(left, 0, mean, holding[..., None], shortage[..., None])
    level, fits = _after_ordering(levels)
    costs = day_cost[..., level] + _order_cost(fee, levels)
    tomorrow = jnp.roll(jnp.eye(_DAYS), 1, axis=1)
    moves = left[..., level, None, :] * tomorrow[:, None, None, :, None]
    num_states = _DAYS * levels
    return (
        moves.reshape(*mean.shape[:-1], num_states, levels, num_states),
        costs.reshape(*costs.shape[:-3], num_states, levels),
        jnp.tile(fits, (_DAYS, 1)),
    )


@with_implicit_promotion
@misreadings.silenced()
def ss_inventory(
    *,
    capacity: int = 60,
    max_backlog: int = 10,
    mean_demand: Numbers = 10.0,
    order_cost: Numbers = 64.0,
    holding_cost: Numbers = 1.0,
    shortage_cost: Numbers = 9.0,
) -> DenseMDP:
    """Stock with Poisson demand, backlogs and a fixed cost per order. Costs are minimised.

    The state is `position + max_backlog`, where a negative position is a backlog. The action is
    the number of units ordered, which arrive at once. An optimal policy orders up to a level S
    whenever the position is s or less. The defaults are an instance of Zheng and Federgruen
    (1991), with (s, S) = (6, 40) and a cost of 35.0216 a period.

    Args:
        capacity: The highest position.
        max_backlog: The deepest backlog that is remembered; a deeper one is charged in full for
            one period. The gain is that of the unbounded problem if the policy orders in state 0
            and its S is below `capacity`.
        mean_demand: The mean demand in a period.
        order_cost: The cost K of an order, whatever its size.
        holding_cost: The cost h of a unit left at the end of a period.
        shortage_cost: The cost p of a unit owed at the end of a period.
    """
    max_backlog = count("max_backlog", max_backlog, low=0)
    levels = count("capacity", capacity) + max_backlog + 1
    given = Parameters()
    mean = given.positive("mean_demand", mean_demand)
    fee = given.real("order_cost", order_cost)
    holding = given.real("holding_cost", holding_cost)
    shortage = given.real("shortage_cost", shortage_cost)
    given.require_dense(levels, levels, "capacity or max_backlog", ["mean_demand"])
    return DenseMDP(*_ss_arrays(levels, max_backlog, mean, fee, holding, shortage), minimize=True)


@partial(jax.jit, static_argnums=(0, 1))
def _ss_arrays(
    levels: int,
    max_backlog: int,
    mean: Float[Array, "..."],
    fee: Float[Array, "..."],
    holding: Float[Array, "..."],
    shortage: Float[Array, "..."],
) -> tuple[Float[Array, "... S A S"], Float[Array, "... S A"], Bool[Array, "S A"]]:
    left = _demand.leftover(_demand.poisson(mean, levels - 1))
    level, fits = _after_ordering(levels)
    costs = _stock_cost(left, max_backlog, mean, holding, shortage)[..., level]
    return left[..., level, :], costs + _order_cost(fee, levels), fits


def _after_ordering(levels: int) -> tuple[Int[Array, "level A"], Bool[Array, "level A"]]:
    """The level that each order leads to, and whether it fits."""
    level = jnp.arange(levels)[:, None] + jnp.arange(levels)
    return jnp.minimum(level, levels - 1), level < levels


def _order_cost(fee: Float[Array, "..."], levels: int) -> Float[Array, "... 1 A"]:
    return jnp.where(jnp.arange(levels) > 0, fee[..., None, None], 0)


def _stock_cost(
    left: Float[Array, "... level level"],
    max_backlog: int,
    mean: Float[Array, "..."],
    holding: Float[Array, "..."],
    shortage: Float[Array, "..."],
) -> Float[Array, "... level"]:
    """The expected holding and shortage cost of a period that starts at each level."""
    position = jnp.arange(left.shape[-1]) - max_backlog
    held = (left * jnp.maximum(position, 0)).sum(-1)
    short = mean[..., None] - position + held  # (D - y)+ = D - y + (y - D)+
    return holding[..., None] * held + shortage[..., None] * short
