"""Run code that is written for one member's `Problem` on a whole batch."""

import dataclasses

from jaxtyping import PyTree

from jaxmdp._jax.tasks import Task
from jaxmdp._models.base import MDP
from jaxmdp._models.staged import StagedModel
from jaxmdp._problem import Problem, with_problem


def map_members(
    task: Task, problem: Problem[MDP] | Problem[StagedModel], *arguments: PyTree
) -> PyTree:
    """Run `task` on (a member's problem, *arguments), whose `Batched` parts broadcast with it."""
    task = dataclasses.replace(task, regroup=with_problem)
    return problem.model._map(task, problem.marked(), *arguments)
