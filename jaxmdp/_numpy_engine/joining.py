"""Solve a block as one model whose states are those of all its members.

The members do not interact, and the solver takes each of its decisions for each member apart. It
gives up on a member that needs more than the usual method. That one then starts again, alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmdp._numpy_engine.membership import Flags
from jaxmdp._numpy_engine.transitions import block_diagonal, sparse_rows
from jaxmdp._problem import Problem, Settings
from jaxmdp._views.host import HostModel

_BY_PAIR = "rewards", "reward_errors", "durations", "duration_errors"


def solve_joined(
    solve: Callable[..., Any], problem: Problem[HostModel], settings: Settings, **options: Any
) -> tuple[Any, Flags]:
    """The answers of a block, if any, and the members that have converged with steps to spare."""
    answer = solve(problem, settings, **options)
    finished = answer.converged & (answer.steps < settings.max_steps)
    if not finished.any():
        return None, finished
    return answer._make(x.reshape(len(finished), -1).T for x in answer), finished


def joined(model: HostModel, valid: Flags) -> HostModel:
    """One model as it is, or a block as one model. A valid member stands in for the others."""
    if model.rewards.ndim == 1:
        return model
    height, count = model.rewards.shape
    sources = np.where(valid, np.arange(count), valid.argmax())
    rows = sparse_rows(model.rows)
    are_shared = rows.shape[0] == height
    if are_shared or not valid.all():
        firsts = 0 * sources if are_shared else height * sources
        rows = rows[np.add.outer(firsts, np.arange(height)).ravel()]
    numbers = {
        name: x.T[sources].ravel() for name in _BY_PAIR if (x := getattr(model, name)) is not None
    }
    whole = model._replace(
        states=np.add.outer(model.num_states * np.arange(count), model.states).ravel(),
        actions=np.tile(model.actions, count),
        rows=block_diagonal(rows, height),
        places=np.tile(model.places, count),
        as_given=None,
        joined=count,
        **numbers,
    )
    exists = np.isfinite(whole.rewards)
    return whole if exists.all() else whole.of_pairs(np.flatnonzero(exists))
