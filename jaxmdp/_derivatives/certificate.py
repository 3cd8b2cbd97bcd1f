"""The derivative of `certify`: that of the plain backup, without margins."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmdp._answers import VectorBounds, Vectors
from jaxmdp._batched import Batched
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem


def plain_bounds(answer: VectorBounds, problem: Problem[MDP], values: Vectors) -> dict[str, Any]:
    valid = Batched(answer.policy[..., 0] >= 0, 0)
    return map_members(Task(_of_member), problem, Batched(values, 1), valid)


def _of_member(
    problem: Problem[MDP], values: Float[Array, " S"], valid: Bool[Array, ""]
) -> dict[str, Any]:
    bellman = Bellman(problem)
    q, _, residual = bellman(bellman.sign * (values - lax.stop_gradient(values[0])))
    lower, upper = bellman.oriented(residual.min(), residual.max())
    fields = {
        "lower": lower,
        "upper": upper,
        "probabilities": bellman.probabilities(q),
        "log_probabilities": bellman.log_probabilities(q),
    }
    fields = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), fields)
    return blank_unless(valid, (problem, values), fields)
