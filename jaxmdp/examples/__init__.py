"""Models built from their parameters.

Sizes are Python integers. Every other number may be an array, whose leading axes broadcast to a
batch; members that differ only in their costs share one array of transitions. (The perishable
inventory is a `FunctionMDP`, which only `jax.vmap` batches.) The functions work under
`jax.jit` and `jax.vmap` and are differentiable in their real parameters. A concrete
parameter that makes no sense raises a `ModelError` that names it.
"""

from jaxmdp._models.product_space import ProductSpace
from jaxmdp.examples._bus_engine import bus_engine
from jaxmdp.examples._chains import cycle, garnet, riverswim
from jaxmdp.examples._inventory import ss_inventory, weekly_inventory
from jaxmdp.examples._operations import (
    continuous_queue,
    machine_maintenance,
    queue_control,
    taxicab,
)
from jaxmdp.examples._perishable import perishable_inventory
from jaxmdp.examples._selfish_mining import selfish_mining

__all__ = [
    "ProductSpace",
    "bus_engine",
    "continuous_queue",
    "cycle",
    "garnet",
    "machine_maintenance",
    "perishable_inventory",
    "queue_control",
    "riverswim",
    "selfish_mining",
    "ss_inventory",
    "taxicab",
    "weekly_inventory",
]
