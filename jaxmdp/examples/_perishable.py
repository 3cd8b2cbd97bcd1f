"""Stock that expires: a model too large to store, given by its step function."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, ScalarLike

from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import with_implicit_promotion
from jaxmdp._models.function import FunctionMDP
from jaxmdp._models.inputs import count
from jaxmdp._models.product_space import ProductSpace
from jaxmdp.examples import _demand
from jaxmdp.examples._parameters import Parameters


class PerishableParams(NamedTuple):
    """The `params` of the model."""

    demand_law: Float[Array, " event"]
    order_cost: Float[Array, ""]
    unit_cost: Float[Array, ""]
    holding_cost: Float[Array, ""]
    shortage_cost: Float[Array, ""]
    waste_cost: Float[Array, ""]


@dataclass(frozen=True)
class _Day:
    """The step function. Equal instances compare equal, so a rebuilt model does not recompile."""

    space: ProductSpace
    oldest_first: bool

    @with_implicit_promotion
    def __call__(
        self,
        params: PerishableParams,
        state: Int[Array, ""],
        order: Int[Array, ""],
        demand: Int[Array, ""],
    ) -> tuple[Int[Array, ""], Float[Array, ""], Float[Array, ""]]:
        stock = list(self.space.decode(state))
        ages = range(len(stock))
        unmet = demand
        for age in reversed(ages) if self.oldest_first else ages:
            sold = jnp.minimum(stock[age], unmet)
            stock[age], unmet = stock[age] - sold, unmet - sold
        *kept, expired = stock
        cost = (
            params.order_cost * (order > 0)
            + params.unit_cost * order
            + params.holding_cost * sum(kept)
            + params.shortage_cost * unmet
            + params.waste_cost * expired
        )
        return self.space.encode([order, *kept]), params.demand_law[demand], cost


@with_implicit_promotion
def perishable_inventory(
    *,
    shelf_life: int = 3,
    max_order: int = 10,
    max_demand: int = 15,
    oldest_first: bool = True,
    mean_demand: ScalarLike = 4.0,
    order_cost: ScalarLike = 0.0,
    unit_cost: ScalarLike = 3.0,
    holding_cost: ScalarLike = 1.0,
    shortage_cost: ScalarLike = 10.0,
    waste_cost: ScalarLike = 7.0,
) -> FunctionMDP:
    """A product that is thrown away after `shelf_life` days on sale. Costs are minimised.

    The state is the morning's stock of each age, freshest first, numbered by
    `ProductSpace([max_order + 1] * shelf_life)`. The action is the number of units ordered, which
    arrive the next morning. The event is the day's demand, and what cannot be met is lost.
    As for any `FunctionMDP`, a batch comes from `jax.vmap` and not from array parameters.

    Args:
        shelf_life: The number of days on which a unit can be sold.
        max_order: The largest order.
        max_demand: Demand is Poisson, and a greater one counts as this.
        oldest_first: Whether the oldest units are sold first, or else the freshest.
        mean_demand: The mean of the Poisson law.
        order_cost: The cost of an order, whatever its size.
        unit_cost: The cost of a unit ordered.
        holding_cost: The cost of a unit kept overnight.
        shortage_cost: The cost of a lost sale.
        waste_cost: The cost of a unit thrown away.
    """
    shape = [count("max_order", max_order) + 1] * count("shelf_life", shelf_life, high=30)
    max_demand = count("max_demand", max_demand, high=10_000)
    if not isinstance(oldest_first, bool):
        raise ModelError(f"oldest_first must be true or false, not {oldest_first!r}")
    try:
        space = ProductSpace(shape)
    except ModelError:
        raise ModelError(
            f"{shape[0]}**{shelf_life} states are too many to number; lower max_order or shelf_life"
        ) from None
    given = Parameters()
    params = PerishableParams(
        jax.jit(_demand.poisson, static_argnums=1)(
            given.positive("mean_demand", mean_demand), max_demand
        ),
        given.real("order_cost", order_cost),
        given.real("unit_cost", unit_cost),
        given.real("holding_cost", holding_cost),
        given.real("shortage_cost", shortage_cost),
        given.real("waste_cost", waste_cost),
    )
    for name, batch_shape in given.batch_shapes.items():
        if batch_shape:
            raise ModelError(
                f"{name} must be one number, not an array of shape {batch_shape}; "
                "for a batch, use jax.vmap over a function that builds and solves the model"
            )
    return FunctionMDP(
        _Day(space, oldest_first),
        params,
        num_states=space.size,
        num_actions=shape[0],
        num_events=max_demand + 1,
        minimize=True,
    )
