"""Bounds on the gain from any vector."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxmdp._api import arguments
from jaxmdp._iteration.bellman import Bellman
from jaxmdp._iteration.invalid import blank_unless
from jaxmdp._jax.batching import Task
from jaxmdp._jax.operands import Batched
from jaxmdp._jax_engine.bounds import extremes, sharp_bounds
from jaxmdp._models.base import MDP
from jaxmdp._results import Certificate


def certify(
    mdp: MDP,
    values: Float[ArrayLike, "*#batch S"],
    *,
    temperature: Float[ArrayLike, "*#batch"] | None = None,
) -> Certificate:
    """Bound the optimal gain by one sweep from `values`, wherever they come from.

    The bounds are the least and the greatest of max_a [r + P v] - v, widened by a proven rounding
    margin. They hold for the gain of every state, and the greedy policy earns at least the lower
    one (costs at most the upper one). Their derivatives are those of the bounds without the margin.
    """
    arguments.model(mdp)
    values = arguments.state_vector("values", values, mdp)
    task = Task(_certify, differentiable=_certify_differentiably)
    return Certificate(
        **mdp._map(task, Batched(values, 1), arguments.temperature(temperature, mdp))
    )


def _certify(
    mdp: MDP, values: Float[Array, " S"], temperature: Float[Array, ""] | None
) -> dict[str, Any]:
    bellman = Bellman(mdp, temperature)
    bounds = sharp_bounds(bellman, bellman.sign * values)
    lower, upper = bellman.oriented(*extremes(bounds.low, bounds.high))
    fields = {"lower": lower, "upper": upper, "policy": bounds.policy}
    valid = bellman.is_valid() & jnp.isfinite(values).all()
    return blank_unless(valid, (), fields | {"probabilities": bounds.probabilities})


def _certify_differentiably(
    mdp: MDP, values: Float[Array, " S"], temperature: Float[Array, ""] | None
) -> dict[str, Any]:
    """The same numbers, with the derivatives of the plain backup."""
    inputs = mdp, values, temperature
    fields = _certify(*lax.stop_gradient(inputs))
    bellman = Bellman(mdp, temperature)
    q, _, residual = bellman(bellman.sign * (values - lax.stop_gradient(values[0])))
    lower, upper = bellman.oriented(residual.min(), residual.max())
    plain = {"lower": lower, "upper": upper}
    if temperature is not None:
        plain["probabilities"] = mdp._to_user(bellman.softmax(q))
    for name, x in plain.items():
        fields[name] += x - lax.stop_gradient(x)
    return blank_unless(fields["policy"][0] >= 0, inputs, fields)
