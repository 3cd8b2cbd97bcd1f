"""Backward induction, for one member."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._jax_engine.iterate import checkpointed_scan
from jaxmdp._models.base import MDP
from jaxmdp._models.staged import Leaves, StagedModel
from jaxmdp._problem import Problem
from jaxmdp._results import FiniteHorizonSolution

Terminal = Float[Array, " S"] | None


class _Ahead(NamedTuple):
    """What the later stages are worth, as rewards."""

    v: Float[Array, " S"]  # any finite number in a doomed state
    doomed: Bool[Array, " S"] | None  # no policy is sure to avoid a forbidden end


def run(
    problem: Problem[MDP],
    terminal: Terminal,
    *,
    horizon: int,
    forbids: bool,  # whether `terminal` may be infinite
    scan: Callable[..., Any] = lax.scan,
) -> FiniteHorizonSolution:
    bellman = Bellman(problem).normalised(problem.model.dtype)
    last, end = _end(problem.model, terminal, forbids)
    _, backwards = scan(lambda ahead, _: _stage(bellman, ahead), end, jnp.zeros(horizon, jnp.int8))
    stages = jax.tree.map(lambda x: x[::-1], backwards)
    valid = bellman.is_valid() & jnp.isfinite(end.v).all()
    return blank_unless(valid, (problem, terminal), _with_last_values(stages, last))


def run_checkpointed(*arguments: Any, **options: Any) -> FiniteHorizonSolution:
    return run(*arguments, **options, scan=checkpointed_scan)


def run_by_stage(
    problem: Problem[StagedModel], terminal: Terminal, *, horizon: int, forbids: bool
) -> FiniteHorizonSolution:
    staged = problem.model

    def stage(ahead: _Ahead, leaves: Leaves) -> tuple[_Ahead, Any]:
        bellman = Bellman(Problem(staged.with_leaves(leaves), *problem[1:]))
        ahead, found = _stage(bellman, ahead)
        return ahead, (found, bellman.is_valid())

    last, end = _end(staged.stage(0), terminal, forbids)
    body = jax.checkpoint(stage, prevent_cse=False)
    _, (stages, are_valid) = lax.scan(body, end, staged.varying, horizon, reverse=True)
    valid = are_valid.all() & jnp.isfinite(end.v).all()
    return blank_unless(valid, (problem, terminal), _with_last_values(stages, last))


def _end(mdp: MDP, terminal: Terminal, forbids: bool) -> tuple[Float[Array, " S"], _Ahead]:
    last = jnp.zeros(mdp.num_states, mdp.dtype) if terminal is None else terminal
    v = -last if mdp.minimize else last
    if not forbids:
        return last, _Ahead(v, None)
    doomed = v == -jnp.inf
    return last, _Ahead(jnp.where(doomed, 0, v), doomed)


def _stage(bellman: Bellman, ahead: _Ahead) -> tuple[_Ahead, FiniteHorizonSolution]:
    """What this stage is worth, and its row of each field."""
    v, doomed = ahead
    if doomed is None:
        q, v, _ = bellman.at(v)(v)
        values = v
    else:
        linear = bellman.at(jnp.where(doomed, jnp.finfo(v.dtype).min, v))
        # The large number keeps the rarest move from underflowing.
        risky = linear.table.expect(2.0**20 * doomed.astype(v.dtype)) > 0
        doomed = ~bellman.max_over_actions(bellman.exists & ~risky)
        q = jnp.where(risky & ~bellman.table.broadcast_to_pairs(doomed), -jnp.inf, linear(v).q)
        v = bellman.maximum(q)
        values = jnp.where(doomed, -jnp.inf, v)
    return _Ahead(v, doomed), FiniteHorizonSolution(
        values=bellman.sign * values,
        policy=bellman.greedy(q),
        probabilities=bellman.probabilities(q),
        log_probabilities=bellman.log_probabilities(q),
    )


def _with_last_values(
    stages: FiniteHorizonSolution, last: Float[Array, " S"]
) -> FiniteHorizonSolution:
    return dataclasses.replace(stages, values=jnp.concatenate([stages.values, last[None]]))
