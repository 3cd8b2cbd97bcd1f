"""Backward induction, and single backups, for one model or for a block."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmdp._numpy_engine.bellman import Bellman, Vector
from jaxmdp._problem import Problem
from jaxmdp._views.host import HostModel

Valid = Bool[np.ndarray, "*B"]
Stages = tuple[
    Float[np.ndarray, "N+1 S *B"], Int[np.ndarray, "N S *B"], Float[np.ndarray, "N ..."] | None
]


def stages(
    problem: Problem[HostModel], terminal: Vector | None, *, horizon: int
) -> tuple[Stages, Valid]:
    """The values, actions and probabilities of each stage; and whether the problem is valid."""
    model, bellman = problem.model, Bellman(problem)
    valid, soft = bellman.is_valid(), None
    shape = model.num_states, *valid.shape
    values = np.full((horizon + 1, *shape), np.nan, model.dtype)
    policy = np.full((horizon, *shape), -1, np.int32)
    if problem.temperature is not None:
        soft = np.full((horizon, *model.pair_shape, *valid.shape), np.nan, model.dtype)
    v = np.zeros(shape) if terminal is None else bellman.sign * terminal.astype(float)
    doomed = v == -np.inf  # no policy is sure to avoid a forbidden end; v holds any finite number
    if (valid := valid & np.isfinite(v := np.where(doomed, 0, v)).all(0)).any():
        values[horizon] = 0 if terminal is None else terminal
        for k in reversed(range(horizon)):
            forbids = doomed.any()
            bellman = bellman.at(np.where(doomed, np.finfo(float).min, v) if forbids else v)
            q = bellman.action_values(v)
            if forbids:
                risky = bellman.transitions.expect(1.0 * doomed) > 0
                doomed = ~bellman.actions.max(bellman.exists & ~risky)
                q = np.where(risky & ~bellman.actions.spread(doomed), -np.inf, q)
            v = bellman.maximum(q, top := bellman.actions.max(q))
            values[k] = bellman.sign * (np.where(doomed, -np.inf, v) if forbids else v)
            policy[k] = model.actions[bellman.actions.argmax(q, top)]
            if soft is not None:
                soft[k] = model.to_user(bellman.maximum.softmax(q, top))
    return (values, policy, soft), valid & np.isfinite(v).all(0)


def action_values(problem: Problem[HostModel], values: Vector) -> tuple[np.ndarray, Valid]:
    model, bellman = problem.model, Bellman(problem)
    if not (valid := bellman.is_valid()).any():
        return np.full(model.pair_shape + valid.shape, np.nan, model.dtype), valid
    q = bellman.at(v := bellman.sign * values.astype(float)).action_values(v)
    return bellman.sign * model.to_user(q, missing=-np.inf), valid
