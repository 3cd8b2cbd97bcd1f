"""The total reward of a given number of decisions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmdp._api import arguments, engines
from jaxmdp._batched import Batched
from jaxmdp._errors import ModelError
from jaxmdp._host import engine as numpy_engine
from jaxmdp._jax.arrays import require_room
from jaxmdp._jax.host import to_jax
from jaxmdp._jax.internals import known_value
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine import finite_horizon
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models import inputs
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem
from jaxmdp._results import FiniteHorizonSolution

# In the unit of `engines.sweep_cost`: Python's time for a stage, and the time of a compilation.
_STAGE_OVERHEAD, _COMPILING = 2**17, 2**33


def solve_finite_horizon(
    mdp: MDP | Sequence[MDP],
    horizon: int | None = None,
    *,
    terminal: Float[ArrayLike, "*#batch S"] | None = None,
    discount: Float[ArrayLike, "*#batch"] = 1.0,
    temperature: Float[ArrayLike, "*#batch"] | None = None,
) -> FiniteHorizonSolution:
    """Find the optimal values and actions of each of `horizon` stages, by backward induction.

    The results are exact but for rounding, and have no bounds. Works under `jit`, `vmap` and
    `grad`.

    Args:
        mdp: one model, or a list with a model for each stage, all with the same states.
        horizon: the number of decisions; not traced. With a list it may be left out.
        terminal: the reward (or cost) of ending in each state; by default zero. -inf (a cost of
            +inf) forbids that. It is also the value wherever no policy can be sure to avoid it.
        discount: from 0 to 1.
        temperature: replaces the maximum by t log sum exp(. / t).

    Raises:
        MemoryError: if the results cannot fit in memory.
    """
    runs = arguments.stages(mdp, horizon, "horizon")
    for model, _ in runs:
        arguments.in_discrete_time(model, "solve_finite_horizon", counts_steps=True)
    if temperature is not None and len({model._pair_shape for model, _ in runs}) > 1:
        raise ModelError(
            "with a temperature, all stages need the same pairs; mask those that they lack"
        )
    if terminal is not None:
        terminal = arguments.state_vector("terminal", terminal, runs[-1][0], may_forbid=True)
    parts = []
    for model, length in reversed(runs):
        criterion = arguments.discount(discount, model, may_be_one=True)
        problem = Problem(model, criterion, arguments.temperature(temperature, model))
        parts.append(part := _solve(problem, Batched(terminal, 1), length))
        terminal = _stage(part.values, 0) if len(runs) > 1 else None
    return parts[0] if len(parts) == 1 else _joined(parts[::-1], runs[0][0])


def _stage(values: Any, index: int | slice) -> Any:
    return inputs.namespace_for(values).asarray(values)[..., index, :]


def _joined(parts: list[FiniteHorizonSolution], mdp: MDP) -> FiniteHorizonSolution:
    """The first part has every batch axis of the later ones."""
    batch, xp = parts[0].values.shape[:-2], inputs.namespace_for(parts)

    def join(arrays: list[Any], core_ndim: int) -> Any:
        whole = [xp.broadcast_to(x, batch + x.shape[-core_ndim:]) for x in arrays]
        return xp.concatenate(whole, len(batch))

    values = [*(_stage(x.values, slice(-1)) for x in parts[:-1]), parts[-1].values]
    fields = {
        "values": join(values, 2),
        "policy": join([x.policy for x in parts], 2),
        "probabilities": None,
    }
    if parts[0].probabilities is not None:
        fields["probabilities"] = join([x.probabilities for x in parts], 1 + len(mdp._pair_shape))
    return FiniteHorizonSolution(**(to_jax(fields, mdp._stored()) if xp is np else fields))


def _solve(problem: Problem[MDP], last: Batched, horizon: int) -> FiniteHorizonSolution:
    mdp, temperature = problem.model, problem.temperature
    members = engines.num_members(problem, last)
    numbers = mdp.num_states + (0 if temperature is None else math.prod(mdp._pair_shape))
    require_room(
        members * horizon * (numbers * mdp.dtype.itemsize + 4 * mdp.num_states),
        f"a horizon of {horizon:,}, with {mdp.num_states:,} states and {members:,} member(s)",
        "solve fewer stages at a time, passing values[..., 0, :] on as terminal=",
    )
    is_quick = horizon * (_STAGE_OVERHEAD + engines.sweep_cost(mdp, members)) <= _COMPILING
    if (
        is_quick
        and engines.is_concrete(problem, last)
        and engines.uses_numpy("auto", problem, last)
    ):
        values, policy, soft = to_jax(numpy_engine.stages(problem, last, horizon), mdp._stored())
        return FiniteHorizonSolution(values=values, policy=policy, probabilities=soft)
    known = 0 if last.value is None else known_value(last.value)
    options = ("horizon", horizon), ("forbids", known is None or not np.isfinite(known).all())
    task = Task(finite_horizon.run, options, differentiable=finite_horizon.run_checkpointed)
    return map_members(task, problem, last)
