"""The total reward of a given number of decisions."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmdp._api import arguments, engines, stages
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


def solve_finite_horizon(
    mdp: MDP | Sequence[MDP],
    horizon: int | None = None,
    *,
    terminal: Float[ArrayLike, "*#batch S"] | None = None,
    discount: Float[ArrayLike, "*#batch"] = 1.0,
    temperature: Float[ArrayLike, "*#batch"] | None = None,
    by_stage: bool = False,
) -> FiniteHorizonSolution:
    """Find the optimal values and actions of each of `horizon` stages, by backward induction.

    The results are exact but for rounding, and have no bounds. Works under `jit`, `vmap` and
    `grad`.

    Args:
        mdp: one model, or a list with a model for each stage, all with the same states.
        horizon: the number of decisions; not traced. With a list or `by_stage` it may be left out.
        terminal: the reward (or cost) of ending in each state; by default zero. -inf (a cost of
            +inf) forbids that. It is also the value wherever no policy can be sure to avoid it.
        discount: from 0 to 1.
        temperature: replaces the maximum by t log sum exp(. / t).
        by_stage: the model's last batch axis counts the stages. Unlike a list, it compiles to one
            loop whatever the horizon. The other arguments broadcast with the axes before that one.

    Raises:
        MemoryError: if the results cannot fit in memory.
    """
    if by_stage:
        return _solve_by_stage(mdp, horizon, terminal, discount, temperature)
    runs = stages.runs(mdp, horizon, "horizon")
    for model, _ in runs:
        arguments.in_discrete_time(model, "solve_finite_horizon", counts_steps=True)
    if temperature is not None and len({model._pair_shape for model, _ in runs}) > 1:
        raise ModelError(
            "with a temperature, all stages need the same pairs; mask those that they lack"
        )
    last = _terminal(terminal, runs[-1][0])
    parts: list[FiniteHorizonSolution] = []
    for model, length in reversed(runs):
        problem = _problem(model, discount, temperature)
        if parts:
            last = Batched(_stage(parts[-1].values, 0), 1)
        _require_memory(problem, last, length)
        if engines.uses_numpy("auto", problem, last, backups=length):
            found = numpy_engine.stages(problem, last, length)
            parts.append(engines.as_result(FiniteHorizonSolution, found, model))
        else:
            options = _options(last, length)
            task = Task(finite_horizon.run, options, differentiable=finite_horizon.run_checkpointed)
            parts.append(map_members(task, problem, last))
    return parts[0] if len(parts) == 1 else _joined(parts[::-1], runs[0][0])


def _solve_by_stage(
    mdp: Any, horizon: int | None, terminal: Any, discount: Any, temperature: Any
) -> FiniteHorizonSolution:
    staged, horizon = stages.staged(mdp, horizon, "horizon")
    arguments.in_discrete_time(mdp, "solve_finite_horizon", counts_steps=True)
    problem = _problem(staged.stage(0), discount, temperature)
    last = _terminal(terminal, mdp)
    remedy = "For a discount that changes with the stage, end the run with that chance in the model"
    stages.warn_of_stage_axis("discount", np.shape(discount), mdp, remedy)
    remedy = "One temperature holds for all stages"
    stages.warn_of_stage_axis("temperature", np.shape(temperature), mdp, remedy)
    remedy = "Terminal values are those after the last stage"
    stages.warn_of_stage_axis("terminal", np.shape(last.value)[:-1], mdp, remedy)
    _require_memory(problem, last, horizon)
    if not engines.uses_numpy("auto", problem, last, backups=horizon):
        task = Task(finite_horizon.run_by_stage, _options(last, horizon))
        return map_members(task, Problem(staged, *problem[1:]), last)
    on_host = jax.tree.map(np.asarray, staged)
    parts = []
    for number in reversed(range(horizon)):
        parts.append(numpy_engine.stages(problem._replace(model=on_host.stage(number)), last, 1))
        last = Batched(_stage(parts[-1].values, 0), 1)
    return _joined(parts[::-1], mdp)


def _problem(mdp: MDP, discount: Any, temperature: Any) -> Problem[MDP]:
    criterion = arguments.discount(discount, mdp, may_be_one=True)
    return Problem(mdp, criterion, arguments.temperature(temperature, mdp))


def _terminal(terminal: Any, mdp: MDP) -> Batched:
    if terminal is None:
        return Batched(None, 1)
    return Batched(arguments.state_vector("terminal", terminal, mdp, may_forbid=True), 1)


def _options(last: Batched, horizon: int) -> tuple[tuple[str, Any], ...]:
    known = 0 if last.value is None else known_value(last.value)
    return ("horizon", horizon), ("forbids", known is None or not np.isfinite(known).all())


def _require_memory(problem: Problem[MDP], last: Batched, horizon: int) -> None:
    mdp = problem.model
    members = engines.num_members(problem, last)
    by_pair = 0 if problem.temperature is None else 2 * math.prod(mdp._pair_shape)
    require_room(
        members * horizon * ((mdp.num_states + by_pair) * mdp.dtype.itemsize + 4 * mdp.num_states),
        f"a horizon of {horizon:,}, with {mdp.num_states:,} states and {members:,} member(s)",
        "solve fewer stages at a time, passing values[..., 0, :] on as terminal=",
    )


def _stage(values: Any, index: int | slice) -> Any:
    return inputs.namespace_for(values).asarray(values)[..., index, :]


def _joined(parts: list[Any], mdp: MDP) -> FiniteHorizonSolution:
    """The first part has every batch axis of the later ones."""
    batch, xp = parts[0].values.shape[:-2], inputs.namespace_for(parts)

    def join(arrays: list[Any], core_ndim: int) -> Any:
        whole = [xp.broadcast_to(x, batch + x.shape[-core_ndim:]) for x in arrays]
        return xp.concatenate(whole, len(batch))

    values = [*(_stage(x.values, slice(-1)) for x in parts[:-1]), parts[-1].values]
    fields = {"values": join(values, 2), "policy": join([x.policy for x in parts], 2)}
    for name in "probabilities", "log_probabilities":
        tables = [getattr(x, name) for x in parts]
        fields[name] = None if tables[0] is None else join(tables, 1 + len(mdp._pair_shape))
    return FiniteHorizonSolution(**(to_jax(fields, mdp._stored()) if xp is np else fields))
