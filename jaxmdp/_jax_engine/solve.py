"""A solve as compiled code."""

import numpy as np
from jaxtyping import Bool

from jaxmdp._answers import Answer, SearchResult
from jaxmdp._jax.host import on_host_or_jitted
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.log_probabilities import log_probabilities
from jaxmdp._jax_engine.members import map_members
from jaxmdp._jax_engine.progress import search_with_progress
from jaxmdp._jax_engine.search import search
from jaxmdp._models.base import MDP
from jaxmdp._problem import Method, Problem, Report, Settings
from jaxmdp._proof.arrays import AnyArray


def solve(
    problem: Problem[MDP], settings: Settings, *, method: Method, report: Report | None
) -> Answer:
    if report:
        found = search_with_progress(problem, settings, method, report)
    else:
        task = Task(search, (("method", method),), proves=True)
        found = map_members(task, problem, settings.marked())
    answer = _as_answer(found, np.bool(problem.model.minimize))
    logarithms = log_probabilities(problem, answer.values, answer.probabilities)
    return answer._replace(log_probabilities=logarithms)


@on_host_or_jitted
def _as_answer(found: SearchResult, minimize: Bool[AnyArray, ""]) -> Answer:
    return found.as_answer(minimize)
