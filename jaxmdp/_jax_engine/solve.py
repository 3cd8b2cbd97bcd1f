"""A solve as compiled code."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from jaxmdp._answers import Answer, Numbers, SearchResult
from jaxmdp._criteria.base import Criterion
from jaxmdp._iteration.methods import Method, Report
from jaxmdp._jax.host import on_host_or_jitted
from jaxmdp._jax.tasks import Stage, Task
from jaxmdp._jax_engine import opening
from jaxmdp._jax_engine.controller import finish_solve, is_running
from jaxmdp._jax_engine.members import map_members
from jaxmdp._jax_engine.progress import solve_with_progress
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.arrays import AnyArray, namespace


def solve(
    problem: Problem[MDP], settings: Settings, *, method: Method, report: Report | None
) -> Answer:
    mdp = problem.model
    task = Task(opening.begin, (("method", method),), opening.stages(mdp, method), proves=True)
    if report:
        best = solve_with_progress(problem, task, settings, report)
    else:
        task = dataclasses.replace(task, fallbacks=(Stage(finish_solve, is_running),))
        best = map_members(task, problem, settings.marked())
    return _conclude(
        best.result(), best.certified.upper, problem.criterion, settings.tol, np.bool(mdp.minimize)
    )


@on_host_or_jitted
def _conclude(
    found: SearchResult,
    own_upper: Numbers,
    criterion: Criterion,
    tol: Numbers | None,
    minimize: Bool[AnyArray, ""],
) -> Answer:
    """`own_upper` is that of the vector behind the lower bound. Two vectors may not meet the
    tolerance together, since `certify` must confirm every solve that has converged here."""
    xp, is_met = namespace(found.values), found.is_met()
    found = found._replace(
        upper=xp.where(is_met, own_upper, found.upper),
        upper_values=xp.where(is_met[..., None], found.lower_values, found.upper_values),
    )
    return criterion.conclude(found.as_answer(minimize), tol)
