"""`certify` as compiled code."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmdp._answers import VectorBounds
from jaxmdp._batched import Batched
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.bounds import gain_bounds, sharp_bounds
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._jax_engine.log_probabilities import log_probabilities
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem


def certify(problem: Problem[MDP], values: Float[Array, "*#batch S"]) -> VectorBounds:
    task = Task(_certify, proves=True)
    found = map_members(task, problem, Batched(values, 1))
    return found._replace(log_probabilities=log_probabilities(problem, values, found.probabilities))


def _certify(problem: Problem[MDP], values: Float[Array, " S"]) -> VectorBounds:
    bellman = Bellman(problem)
    v = bellman.sign * values
    bounds = sharp_bounds(bellman.at(v, with_errors=True), v)
    lower, upper = bellman.oriented(*gain_bounds(bellman, values, bounds))
    valid = bellman.is_valid() & jnp.isfinite(values).all()
    return blank_unless(valid, (), VectorBounds(lower, upper, bounds.policy, bounds.probabilities))
