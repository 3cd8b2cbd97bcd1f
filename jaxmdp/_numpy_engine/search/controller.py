"""Which method takes the next steps of a solve.

Any method may propose the next vector, because one sweep certifies it. So the rules here decide
only how soon a solve ends and at which status, never whether its bounds hold.
"""

import itertools
from collections import deque
from typing import NoReturn

import numpy as np

from jaxmdp._numpy_engine.bellman import Vector
from jaxmdp._numpy_engine.linear.solver import LinearSolver
from jaxmdp._numpy_engine.search.policy_iteration import PolicyIteration
from jaxmdp._numpy_engine.search.steps import Search, Stopped
from jaxmdp._numpy_engine.search.value_iteration import plain_sweeps, restarted_iteration
from jaxmdp._problem import Method
from jaxmdp._proof.status import Status

_PATIENCE = 16  # policy steps without progress; doubled with every attempt
_FIRST_FALLBACK = 64  # steps of the restarted iteration; quadrupled with every attempt


def run(search: Search, start: Vector, *, method: Method, swept: bool = False) -> Status:
    """`swept` says that the search of a block has given up at `start`."""
    try:
        _search_from(search, start, method, swept)
    except Stopped as stopped:
        status = stopped.status
    if status == Status.PRECISION_LIMIT and start.any() and search.steps < search.max_steps:
        return run(search, np.zeros_like(start), method=method)  # offsets in it may be the cause
    return status


def _search_from(search: Search, start: Vector, method: Method, swept: bool) -> NoReturn:
    iterate = search.step(start)
    if swept:
        search.stop_if_gain_varies(iterate)
        if np.finfo(search.bellman.dtype).eps * abs(start).max() > search.aim:
            iterate = search.step(0 * start)  # a poor policy may have left an offset
            swept = False
    if method == "auto" and not swept:
        iterate = plain_sweeps(search, iterate)
    fallback = restarted_iteration(search, iterate)  # it keeps an iterate of its own
    linear = LinearSolver(search.components)
    for attempt in itertools.count():
        if method == "auto":
            PolicyIteration(search, iterate, linear).run(iterate, _PATIENCE << attempt)
        iterate = deque(itertools.islice(fallback, _FIRST_FALLBACK << 2 * attempt), 1)[0]
    raise AssertionError("only a status ends the search")
