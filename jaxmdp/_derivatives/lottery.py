"""The derivative of the best lottery, with its policies and its binding budgets held fixed.

The weights keep the binding budgets, and the multipliers make the policies equally good. Each
formula here is a step of Newton's method on those equations, which hold at the answer.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmdp._answers import ConstrainedAnswer, Numbers, PairNumbers, Vectors
from jaxmdp._derivatives.host_chains import earnings_and_occupancy
from jaxmdp._jax.arrays import with_implicit_promotion
from jaxmdp._models.base import MDP
from jaxmdp._problem import Policy, Problem


@with_implicit_promotion
def lottery_formula(
    answer: ConstrainedAnswer,
    problem: Problem[MDP],
    costs: list[PairNumbers],
    budgets: list[Numbers],
    initial: Vectors,
    _: object,
) -> dict[str, Array]:
    batch = answer.value.shape
    pairs = problem.model._pair_shape
    sign = -1 if problem.model.minimize else 1
    valid = jnp.isfinite(answer.value)
    actions = jnp.moveaxis(answer.policies, -2, 0)
    policies = Policy(actions, None, actions[..., 0] >= 0)
    earned, occupancy = earnings_and_occupancy(problem, policies, initial)

    def spent_on(cost: PairNumbers) -> Float[Array, "K+1 *batch"]:
        terms = occupancy * jnp.where(jnp.isfinite(cost), cost, 0)  # a missing pair's may be NaN
        return terms.reshape(*earned.shape, math.prod(pairs)).sum(-1)

    # With a first row for the sum of the weights, and a column for each policy.
    spent = jnp.moveaxis(jnp.stack([jnp.ones_like(earned), *map(spent_on, costs)], -1), 0, -1)
    limits = jnp.stack(
        [jnp.broadcast_to(x, batch) for x in (jnp.ones((), earned.dtype), *budgets)], -1
    )
    earned = sign * jnp.moveaxis(earned, 0, -1)
    weights = answer.weights
    prices = jnp.concatenate([jnp.zeros_like(answer.value)[..., None], answer.multipliers], -1)
    binds = jnp.concatenate([valid[..., None], answer.binds], -1)
    # Only differences between the policies decide the weights, and they may be small.
    usual = lax.stop_gradient(spent[..., 0].at[..., 0].set(0))
    spent = spent - usual[..., None]
    limits = limits - usual
    room = jnp.where(
        binds, jnp.where(binds, limits, 0) - (spent * weights[..., None, :]).sum(-1), 0
    )
    priced = earned - (prices[..., None] * spent).sum(-2)
    mean = (weights * priced).sum(-1)
    value = sign * (mean + (prices * jnp.where(binds, limits, 0)).sum(-1))

    basis = jnp.where(
        binds[..., None] & (weights > 0)[..., None, :] & valid[..., None, None], spent, 0
    )
    scales = lax.stop_gradient(jnp.abs(basis).max(-1))
    scales = jnp.where(scales > 0, scales, 1)
    with jax.default_matmul_precision("highest"):
        inverse = jnp.linalg.pinv(basis / scales[..., None]) / scales[..., None, :]
    weights += (inverse * room[..., None, :]).sum(-1)
    prices += (inverse * (priced - mean[..., None])[..., None]).sum(-2)
    shares = jnp.moveaxis(weights, -1, 0).reshape(len(actions), *batch, *[1] * len(pairs))
    fields = {
        **dict.fromkeys(("value", "lower", "upper"), value),
        "weights": weights,
        "multipliers": prices[..., 1:],
        "spent": (usual + (spent * weights[..., None, :]).sum(-1))[..., 1:],
        "occupancy": (shares * occupancy).sum(0),
    }
    is_constant = jnp.isinf(answer.value)  # no lottery keeps the budgets
    return {
        name: jnp.where(is_constant.reshape(batch + (1,) * (x.ndim - len(batch))), 0, x)
        for name, x in fields.items()
    }
