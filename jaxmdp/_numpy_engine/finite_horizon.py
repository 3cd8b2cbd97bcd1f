"""Backward induction, and single backups, for one model or for a block."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmdp._numpy_engine.bellman import Bellman, Vector
from jaxmdp._problem import Problem
from jaxmdp._views.host import HostModel

Valid = Bool[np.ndarray, "*B"]


class Stages(NamedTuple):
    """The fields of a `FiniteHorizonSolution`."""

    values: Float[np.ndarray, "N+1 S *B"]
    policy: Int[np.ndarray, "N S *B"]
    probabilities: Float[np.ndarray, "N ..."] | None = None
    log_probabilities: Float[np.ndarray, "N ..."] | None = None


def stages(
    problem: Problem[HostModel], terminal: Vector | None, *, horizon: int
) -> tuple[Stages, Valid]:
    """And whether the problem is valid."""
    model, bellman = problem.model, Bellman(problem)
    valid = bellman.is_valid()
    found = _blank(problem, horizon, valid.shape)
    found.values[horizon] = 0 if terminal is None else terminal
    v = (
        np.zeros(found.values.shape[1:])
        if terminal is None
        else bellman.sign * terminal.astype(float)
    )
    doomed = v == -np.inf  # no policy is sure to avoid a forbidden end
    v[doomed] = 0  # any finite number will do
    valid = valid & np.isfinite(v).all(0)
    if not valid.any():
        return _blank(problem, horizon, valid.shape), valid
    for k in reversed(range(horizon)):
        forbids = doomed.any()
        bellman = bellman.at(np.where(doomed, np.finfo(float).min, v) if forbids else v)
        q = bellman.action_values(v)
        if forbids:
            risky = bellman.transitions.expect(1.0 * doomed) > 0
            doomed = ~bellman.actions.max(bellman.exists & ~risky)
            q = np.where(risky & ~bellman.actions.spread(doomed), -np.inf, q)
        top = bellman.actions.max(q)
        v = bellman.maximum(q, top)
        found.values[k] = bellman.sign * (np.where(doomed, -np.inf, v) if forbids else v)
        found.policy[k] = model.actions[bellman.actions.argmax(q, top)]
        if found.probabilities is not None and found.log_probabilities is not None:
            found.probabilities[k] = model.to_user(bellman.maximum.softmax(q, top))
            found.log_probabilities[k] = bellman.log_probabilities(q)
    return found, valid & np.isfinite(v).all(0)


def _blank(problem: Problem[HostModel], horizon: int, block: tuple[int, ...]) -> Stages:
    model = problem.model
    values = np.full((horizon + 1, model.num_states, *block), np.nan, model.dtype)
    policy = np.full((horizon, model.num_states, *block), -1, np.int32)
    if problem.temperature is None:
        return Stages(values, policy)
    pairs = np.full((horizon, *model.pair_shape, *block), np.nan, model.dtype)
    return Stages(values, policy, pairs, pairs.copy())


def action_values(problem: Problem[HostModel], values: Vector) -> tuple[np.ndarray, Valid]:
    model, bellman = problem.model, Bellman(problem)
    if not (valid := bellman.is_valid()).any():
        return np.full(model.pair_shape + valid.shape, np.nan, model.dtype), valid
    q = bellman.at(v := bellman.sign * values.astype(float)).action_values(v)
    return bellman.sign * model.to_user(q, missing=-np.inf), valid
