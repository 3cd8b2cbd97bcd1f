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
from jaxmdp._problem import Problem
from jaxmdp._results import FiniteHorizonSolution


def run(
    problem: Problem[MDP],
    terminal: Float[Array, " S"] | None,
    *,
    horizon: int,
    scan: Callable[..., Any] = lax.scan,
) -> FiniteHorizonSolution:
    mdp = problem.model
    bellman = Bellman(problem).normalised(mdp.dtype)
    last = jnp.zeros(mdp.num_states, mdp.dtype) if terminal is None else terminal

    def stage(v: Float[Array, " S"], _: Array) -> tuple[Array, tuple[Array, Array, Array | None]]:
        q, values, _ = bellman(v)
        return values, (bellman.sign * values, bellman.greedy(q), bellman.probabilities(q))

    _, (values, policy, soft) = scan(stage, bellman.sign * last, jnp.zeros(horizon, jnp.int8))
    solution = FiniteHorizonSolution(
        values=jnp.concatenate([values[::-1], last[None]]),
        policy=policy[::-1],
        probabilities=None if soft is None else soft[::-1],
    )
    valid = bellman.is_valid() & jnp.isfinite(last).all()
    return blank_unless(valid, (problem, terminal), solution)


def run_checkpointed(*arguments: Any, **options: Any) -> FiniteHorizonSolution:
    return run(*arguments, **options, scan=checkpointed_scan)
