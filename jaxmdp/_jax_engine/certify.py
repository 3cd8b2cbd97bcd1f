"""`certify` as compiled code, with its derivative."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmdp._jax.operands import Batched
from jaxmdp._jax.rounding import on_stored_inputs
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.bounds import gain_bounds, sharp_bounds
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._models.base import MDP


def certify(mdp: MDP, values: Batched, temperature: Batched) -> dict[str, Any]:
    task = Task(_certify, differentiable=_certify_differentiably, proves=True)
    return mdp._map(task, values, temperature)


def _certify(
    mdp: MDP, values: Float[Array, " S"], temperature: Float[Array, ""] | None
) -> dict[str, Any]:
    bellman = Bellman(mdp, temperature)
    bounds = sharp_bounds(bellman, bellman.sign * values)
    lower, upper = bellman.oriented(*gain_bounds(bellman, values, bounds))
    fields = {"lower": lower, "upper": upper, "policy": bounds.policy}
    valid = bellman.is_valid() & jnp.isfinite(values).all()
    return blank_unless(valid, (), fields | {"probabilities": bounds.probabilities})


def _certify_differentiably(
    mdp: MDP, values: Float[Array, " S"], temperature: Float[Array, ""] | None
) -> dict[str, Any]:
    """The same numbers, with the derivatives of the plain backup."""
    inputs = mdp, values, temperature
    leaves, structure = jax.tree.flatten(lax.stop_gradient(inputs))
    fields = on_stored_inputs(
        lambda stored: _certify(*jax.tree.unflatten(structure, stored)), leaves
    )
    bellman = Bellman(mdp, temperature)
    q, _, residual = bellman(bellman.sign * (values - lax.stop_gradient(values[0])))
    lower, upper = bellman.oriented(residual.min(), residual.max())
    plain = {"lower": lower, "upper": upper}
    if (probabilities := bellman.probabilities(q)) is not None:
        plain["probabilities"] = probabilities
    for name, x in plain.items():
        fields[name] += jnp.where(jnp.isfinite(x), x - lax.stop_gradient(x), 0)
    return blank_unless(fields["policy"][0] >= 0, inputs, fields)
