"""Run a search from Python, one round at a time, to show its progress and allow Ctrl-C."""

import time
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from jaxmdp._answers import SearchResult
from jaxmdp._batched import Batched
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.members import map_members
from jaxmdp._jax_engine.search import RUNNING, Search, begin, end, resume
from jaxmdp._models.base import MDP
from jaxmdp._problem import Method, Problem, Report, Settings


def search_with_progress(
    problem: Problem[MDP], settings: Settings, method: Method, report: Report
) -> SearchResult:
    options = (("method", method),)
    search = map_members(Task(begin, options), problem, settings.marked())
    mark = partial(_marked, search.status.ndim)
    while True:
        state = jax.tree.map(mark, search)
        search = map_members(Task(resume, options), problem, settings.marked(), state)
        _wait(search)
        running = np.asarray(search.status) == RUNNING
        gaps = np.asarray(search.best.above.final) - np.asarray(search.best.below.final)
        gap = np.fmax.reduce(gaps[running] if running.any() else gaps, axis=None, initial=0)
        done = running.size - np.count_nonzero(running)
        report(int(done), int(np.max(np.asarray(search.steps), initial=0)), float(gap))
        if not running.any():
            return map_members(Task(end), problem, jax.tree.map(mark, search))


def _wait(search: Search) -> None:
    """Unlike `block_until_ready`, this lets a KeyboardInterrupt through."""
    while not search.status.is_ready():  # type: ignore[attr-defined]
        time.sleep(0.002)


def _marked(batch_ndim: int, leaf: Array) -> Batched:
    return Batched(leaf, leaf.ndim - batch_ndim)
