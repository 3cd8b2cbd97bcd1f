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
    forbids: bool,  # whether `terminal` may be infinite
    scan: Callable[..., Any] = lax.scan,
) -> FiniteHorizonSolution:
    mdp = problem.model
    bellman = Bellman(problem).normalised(mdp.dtype)
    last = jnp.zeros(mdp.num_states, mdp.dtype) if terminal is None else terminal

    # Where no policy is sure to avoid a forbidden end, v holds any finite number.
    doomed = (bellman.sign * last == -jnp.inf) if forbids else None
    start = bellman.sign * (last if doomed is None else jnp.where(doomed, 0, last))

    def stage(carry: tuple[Array, Array | None], _: Array) -> tuple[Any, Any]:
        v, doomed = carry
        linear = bellman.at(v if doomed is None else jnp.where(doomed, jnp.finfo(v.dtype).min, v))
        q, v, _ = linear(v)
        if doomed is not None:  # the large number keeps the rarest move from underflowing
            risky = linear.table.expect(2.0**20 * doomed.astype(v.dtype)) > 0
            doomed = ~bellman.max_over_actions(bellman.exists & ~risky)
            v = bellman.maximum(
                q := jnp.where(risky & ~bellman.table.broadcast_to_pairs(doomed), -jnp.inf, q)
            )
        values = bellman.sign * (v if doomed is None else jnp.where(doomed, -jnp.inf, v))
        return (v, doomed), (values, bellman.greedy(q), bellman.probabilities(q))

    _, (values, policy, soft) = scan(stage, (start, doomed), jnp.zeros(horizon, jnp.int8))
    solution = FiniteHorizonSolution(
        values=jnp.concatenate([values[::-1], last[None]]),
        policy=policy[::-1],
        probabilities=None if soft is None else soft[::-1],
    )
    valid = bellman.is_valid() & jnp.isfinite(start).all()
    return blank_unless(valid, (problem, terminal), solution)


def run_checkpointed(*arguments: Any, **options: Any) -> FiniteHorizonSolution:
    return run(*arguments, **options, scan=checkpointed_scan)
