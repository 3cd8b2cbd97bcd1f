"""Run a solve from Python in short blocks of steps, to show its progress and allow Ctrl-C."""

import dataclasses
import time
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxmdp._batched import Batched
from jaxmdp._iteration.methods import Method, Report
from jaxmdp._jax.tasks import Stage, Task
from jaxmdp._jax_engine.best_so_far import RUNNING, BestSoFar
from jaxmdp._jax_engine.controller import Search, is_running, search_until
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem, Settings

_BLOCK_SECONDS = 0.25


def _begin(best: BestSoFar, problem: Problem[MDP], *_: object, method: Method) -> Search:
    return Search.begin(best, problem, method=method)


def _keep(
    problem: Problem[MDP], settings: Settings, search: Search, steps: Array, *, method: Method
) -> Search:
    return search


def _is_running(search: Search) -> Array:
    return is_running(search.best)


def _go_on(
    search: Search,
    problem: Problem[MDP],
    settings: Settings,
    _: Search,
    steps: Int[Array, ""],
    *,
    method: Method,
) -> Search:
    return search_until(search, problem, settings, search.best.steps + steps, method=method)


def _wait(search: Search) -> None:
    """Unlike `block_until_ready`, this lets a KeyboardInterrupt through."""
    while not search.best.status.is_ready():  # type: ignore[attr-defined]
        time.sleep(0.002)


def solve_with_progress(
    problem: Problem[MDP], opening: Task, settings: Settings, report: Report
) -> BestSoFar:
    opening = dataclasses.replace(opening, stages=(*opening.stages, Stage(_begin)))
    search = map_members(opening, problem, settings.marked())
    mark = partial(_marked, search.best.status.ndim)
    steps = 1
    while True:
        _wait(search)
        best = search.best
        running = np.asarray(best.status) == RUNNING
        gaps = np.asarray(best.upper) - np.asarray(best.certified.lower)
        gaps = gaps / np.asarray(problem.criterion.unit)
        gap = np.fmax.reduce(gaps[running] if running.any() else gaps, axis=None, initial=0)
        done = running.size - np.count_nonzero(running)
        report(int(done), int(np.max(np.asarray(best.steps), initial=0)), float(gap))
        if not running.any():
            return best
        began = time.perf_counter()
        task = Task(_keep, opening.options, (Stage(_go_on, _is_running),))
        state = jax.tree.map(mark, search)
        search = map_members(task, problem, settings.marked(), state, np.int32(steps))
        _wait(search)
        speed_up = min(4, _BLOCK_SECONDS / (time.perf_counter() - began))
        steps = int(np.clip(steps * speed_up, 1, 2**20))


def _marked(batch_ndim: int, leaf: Array) -> Batched:
    return Batched(leaf, leaf.ndim - batch_ndim)
