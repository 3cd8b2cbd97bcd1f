"""A solve as compiled code."""

import numpy as np
from jaxtyping import Bool

from jaxmdp._answers import Answer, Numbers, SearchResult
from jaxmdp._criteria.base import Criterion
from jaxmdp._iteration.methods import Method, Report
from jaxmdp._jax.host import on_host_or_jitted
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.members import map_members
from jaxmdp._jax_engine.progress import search_with_progress
from jaxmdp._jax_engine.search import search
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.arrays import AnyArray, namespace


def solve(
    problem: Problem[MDP], settings: Settings, *, method: Method, report: Report | None
) -> Answer:
    if report:
        found = search_with_progress(problem, settings, method, report)
    else:
        task = Task(search, (("method", method),), proves=True)
        found = map_members(task, problem, settings.marked())
    return _conclude(*found, problem.criterion, settings.tol, np.bool(problem.model.minimize))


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
