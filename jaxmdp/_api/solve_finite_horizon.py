"""The total reward of a given number of decisions."""

import math

from jaxtyping import ArrayLike, Float

from jaxmdp._api import arguments, engines
from jaxmdp._batched import Batched
from jaxmdp._host import engine as numpy_engine
from jaxmdp._jax.arrays import require_room
from jaxmdp._jax.host import to_jax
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
    mdp: MDP,
    horizon: int,
    *,
    terminal: Float[ArrayLike, "*#batch S"] | None = None,
    discount: Float[ArrayLike, "*#batch"] = 1.0,
    temperature: Float[ArrayLike, "*#batch"] | None = None,
) -> FiniteHorizonSolution:
    """Find the optimal values and actions of each of `horizon` stages, by backward induction.

    The results are exact but for rounding, and have no bounds. Works under `jit`, `vmap` and
    `grad`.

    Args:
        horizon: the number of decisions; not traced.
        terminal: the reward (or cost) of ending in each state; by default zero.
        discount: from 0 to 1.
        temperature: replaces the maximum by t log sum exp(. / t).

    Raises:
        MemoryError: if the results cannot fit in memory.
    """
    arguments.in_discrete_time(mdp, "solve_finite_horizon")
    horizon = inputs.positive_int("horizon", horizon, ValueError, or_zero=True)
    last = Batched(
        None if terminal is None else arguments.state_vector("terminal", terminal, mdp), 1
    )
    softness = arguments.temperature(temperature, mdp)
    problem = Problem(mdp, arguments.discount(discount, mdp, may_be_one=True), softness)
    members = math.prod(engines.batch_shape(problem, last))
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
    options = (("horizon", horizon),)
    task = Task(finite_horizon.run, options, differentiable=finite_horizon.run_checkpointed)
    return map_members(task, problem, last)
