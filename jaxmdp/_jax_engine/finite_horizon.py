"""Backward induction, for one member."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._jax_engine.iterate import checkpointed_scan
from jaxmdp._models.base import MDP
from jaxmdp._proof.discounting import Discount


def run(
    mdp: MDP,
    terminal: Float[Array, " S"] | None,
    temperature: Float[Array, ""] | None,
    discount: Discount,
    *,
    horizon: int,
    scan: Callable[..., Any] = lax.scan,
) -> dict[str, Any]:
    """The fields of a `FiniteHorizonSolution`."""
    bellman = Bellman(mdp, temperature, discount).normalised(mdp.dtype)
    last = jnp.zeros(mdp.num_states, mdp.dtype) if terminal is None else terminal

    def stage(v: Float[Array, " S"], _: Array) -> tuple[Array, tuple[Array, Array, Array | None]]:
        q, values, _ = bellman(v)
        return values, (bellman.sign * values, bellman.greedy(q), bellman.probabilities(q))

    _, (values, policy, soft) = scan(stage, bellman.sign * last, jnp.zeros(horizon, jnp.int8))
    fields = {
        "values": jnp.concatenate([values[::-1], last[None]]),
        "policy": policy[::-1],
        "probabilities": None if soft is None else soft[::-1],
    }
    valid = bellman.is_valid() & jnp.isfinite(last).all()
    return blank_unless(valid, (mdp, terminal, temperature, discount), fields)


def run_checkpointed(*arguments: Any, **options: Any) -> dict[str, Any]:
    return run(*arguments, **options, scan=checkpointed_scan)
