"""`certify` as compiled code, with its derivative."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmdp._answers import VectorBounds
from jaxmdp._batched import Batched
from jaxmdp._jax.rounding import on_stored_inputs
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.bounds import gain_bounds, sharp_bounds
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem


def certify(problem: Problem[MDP], values: Float[Array, "*#batch S"]) -> VectorBounds:
    task = Task(_certify, differentiable=_certify_differentiably, proves=True)
    return map_members(task, problem, Batched(values, 1))


def _certify(problem: Problem[MDP], values: Float[Array, " S"]) -> VectorBounds:
    bellman = Bellman(problem)
    bounds = sharp_bounds(bellman, bellman.sign * values)
    lower, upper = bellman.oriented(*gain_bounds(bellman, values, bounds))
    valid = bellman.is_valid() & jnp.isfinite(values).all()
    return blank_unless(valid, (), VectorBounds(lower, upper, bounds.policy, bounds.probabilities))


def _certify_differentiably(problem: Problem[MDP], values: Float[Array, " S"]) -> VectorBounds:
    """The same numbers, with the derivatives of the plain backup."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient((problem, values)))
    found = on_stored_inputs(lambda xs: _certify(*jax.tree.unflatten(structure, xs)), leaves)
    bellman = Bellman(problem)
    q, _, residual = bellman(bellman.sign * (values - lax.stop_gradient(values[0])))
    lower, upper, probabilities = jax.tree.map(
        lambda exact, x: exact + jnp.where(jnp.isfinite(x), x - lax.stop_gradient(x), 0),
        (found.lower, found.upper, found.probabilities),
        (*bellman.oriented(residual.min(), residual.max()), bellman.probabilities(q)),
    )
    result = VectorBounds(lower, upper, found.policy, probabilities)
    return blank_unless(found.policy[0] >= 0, (problem, values), result)
