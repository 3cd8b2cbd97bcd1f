"""The NumPy engine's occupancy and linear solves, as JAX functions that have derivatives.

The host multiplies by the fundamental matrix Z = (I - P + R)^-1, where R is the limit P*. To
differentiate, R is held fixed: for any nearby P with the same closed classes, P* = Z R Z.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmdp._answers import Answer, Numbers, Vectors
from jaxmdp._batched import Batched
from jaxmdp._host import engine as host
from jaxmdp._host.callback import call_on_host
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.chains import stationary
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._problem import Policy, Problem

_FROM_LEFT, _FROM_RIGHT = (partial(host.fundamental, left=left) for left in (True, False))


def occupancy(problem: Problem[MDP], policy: Policy, answer: Answer) -> Vectors:
    found = host.occupancy(problem, policy)
    if (failed := np.isnan(found).any(-1) & np.asarray(policy.valid)).any():
        # The JAX engine has a last resort for large chains whose parts are rarely joined.
        others = stationary.occupancy(problem, policy._replace(valid=failed), answer)
        return np.where(failed[..., None], others, found)
    return found


def _member_drift(problem: Problem[MDP], policy: Policy, x: Float[Array, " S"]) -> Array:
    # As a derivative, because JAX can transpose those whatever loops the table uses.
    return jax.jvp(Chain.of(problem, policy).drift, (jnp.zeros(x.shape, x.dtype),), (x,))[1]


def _drift(problem: Problem[MDP], policy: Policy, x: Vectors) -> Vectors:
    """P x - x."""
    given = policy.marked(problem.model._pair_shape), Batched(x, 1)
    return map_members(Task(_member_drift, linear=True), problem, *given)


def _fundamental(problem: Problem[MDP], policy: Policy, b: Vectors) -> Vectors:
    """Z b. JAX uses the matrix only for its derivative, so the fixed R can be left out of it."""
    member, marked = (
        jax.ShapeDtypeStruct(b.shape[-1:], b.dtype),
        policy.marked(problem.model._pair_shape),
    )
    return lax.custom_linear_solve(
        lambda x: -_drift(problem, policy, x),
        b,
        lambda _, b: call_on_host(_FROM_RIGHT, member, problem, marked, Batched(b, 1)),
        lambda _, b: call_on_host(_FROM_LEFT, member, problem, marked, Batched(b, 1)),
    )


def solve_poisson(problem: Problem[MDP], policy: Policy, b: Vectors) -> tuple[Numbers, Vectors]:
    x = _fundamental(problem, policy, b)
    return (b + _drift(problem, policy, x))[..., 0], x - x[..., :1]
