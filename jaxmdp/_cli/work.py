"""Solving a problem a piece at a time, so that it can be watched, saved and resumed.

A batch is cut into groups of members, and each group is advanced in legs of steps, each of which
starts from the values that the last one left. The cuts depend on sizes and gaps, never on the
clock, so a resumed run ends with the same numbers as one that was never interrupted.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

import jaxmdp
from jaxmdp._cli.checkpoint import Checkpoint
from jaxmdp._cli.config import Iterate, Solve
from jaxmdp._cli.problem import Problem
from jaxmdp._cli.results import Results
from jaxmdp._cli.terminal import interruptible
from jaxmdp._jax.arrays import ceil_div
from jaxmdp._models.base import MDP
from jaxmdp._progress import bar
from jaxmdp._proof.status import Status
from jaxmdp._warnings import ignored

_GROUP_MEMBERS = 2**12  # the most members in a group on a CPU,
_GROUP_ENTRIES = 2**23  # and the most numbers that they do not share
_ACCELERATOR_FACTOR = 16
_LEG_ENTRIES = 2**31  # the numbers that a first leg reads: seconds of work
_LEG_STEPS = 8, 2**16
_ENTRIES_PER_STATE = 128  # stands in for the work of a model that stores nothing

Rows = Int[np.ndarray, " group"]


def compute(problem: Problem, checkpoint: Checkpoint | None = None) -> Results:
    """Carry out the problem's task, which is to solve or to iterate."""
    task = problem.config.task
    assert isinstance(task, Solve | Iterate)
    results = Results.empty(problem.config, problem.num_members, problem.model.num_states)
    if checkpoint:
        results = checkpoint.resume(results)
    total = problem.num_members if problem.is_batch else None
    with bar(total) as update, ignored(jaxmdp.ConvergenceWarning):  # the statuses are reported
        for rows, group in _groups(problem, results):
            results.leg[rows] = np.maximum(results.leg[rows], _first_leg(group, len(rows)))
            while not results.finished[rows].all():
                if isinstance(task, Iterate):
                    _iterate_leg(group, task, results, rows)
                elif problem.config.criterion.resumes:
                    _solve_leg(problem, group, results, rows)
                else:
                    _solve_at_once(problem, group, results, rows)
                update(int(results.finished.sum()), results.progress())
                if checkpoint:
                    checkpoint.save_if_due(results)
        if isinstance(task, Solve) and total is None and results.status[0] == Status.GAIN_VARIES:
            update(0, "the gain differs by state; solving for each")
            _solve_each_state(_restricted(problem, problem.model), task, results)
    if problem.policy is not None:
        results.policy[...] = problem.policy  # a restricted model numbers its actions anew
    return results


def _groups(problem: Problem, results: Results) -> Iterator[tuple[Rows, MDP]]:
    """The unfinished groups. The last is filled up with repeats, so that all compile as one."""
    model = problem.model
    count = problem.num_members
    size = ceil_div(count, ceil_div(count, _group_size(model)))
    for first in range(0, count, size):
        rows = np.minimum(first + np.arange(size), count - 1)
        if results.finished[rows].all():
            continue
        if problem.build_member:
            group = problem.build_member(first)
        else:
            group = model._members(rows) if model.batch_shape else model
        yield rows, _restricted(problem, group)


def _restricted(problem: Problem, model: MDP) -> MDP:
    return model if problem.policy is None else model.with_policy(problem.policy)


def _group_size(model: MDP) -> int:
    if math.prod(model.batch_shape) == 1:
        return 1
    one, two = (jax.eval_shape(MDP._members, model, np.zeros(n, int)) for n in (1, 2))
    own = max(two._num_entries() - one._num_entries(), model.num_states)  # its values, at least
    size = min(_GROUP_MEMBERS, max(1, _GROUP_ENTRIES // own))
    return size if jax.default_backend() == "cpu" else size * _ACCELERATOR_FACTOR


def _first_leg(group: MDP, members: int) -> int:
    entries = max(group._num_entries(), members * group.num_states * _ENTRIES_PER_STATE)
    return int(np.clip(_LEG_ENTRIES // entries, *_LEG_STEPS))


def _solution(problem: Problem, group: MDP, **overrides: Any) -> Any:
    """Call the criterion's solver. Keys that are None leave it its defaults."""
    config = problem.config
    known = vars(config.task) | {
        "target": problem.target,
        "avoid": problem.avoid,
        "minimize": config.source.minimize,
    }
    given = {key: known[key] for key in config.criterion.arguments if known[key] is not None}
    return getattr(jaxmdp, config.criterion.solver)(group, **given | overrides)


def _column(solution: Any, name: str) -> Any:
    return solution.values if name == "value" else getattr(solution, name)


@interruptible()
def _solve_leg(problem: Problem, group: MDP, results: Results, rows: Rows) -> None:
    task = problem.config.task
    assert isinstance(task, Solve)
    going = ~results.finished[rows]
    left = task.max_steps - results.steps[rows]
    solution = _solution(
        problem,
        group,
        max_steps=(going * np.minimum(results.leg[rows], left)).reshape(group.batch_shape),
        init=results.values[rows].reshape(*group.batch_shape, -1),
    )
    new = jax.tree.map(lambda x: _by_row(x, group)[going], solution)
    rows = rows[going]
    gap, earlier_gap = _gap(new.lower, new.upper), _gap(results.lower[rows], results.upper[rows])
    # A new leg forgets the solver's history, and slow models need a long one.
    results.leg[rows] *= np.where(gap < earlier_gap / 2, 1, 2)
    results.values[rows] = new.values
    results.status[rows] = new.status
    results.steps[rows] += new.steps
    results.finished[rows] = (new.status != Status.STEP_LIMIT) | (new.steps >= left[going])
    better = new.converged | ~(gap > earlier_gap)
    for name in (*problem.config.criterion.columns, "policy"):
        results.column(name)[rows[better]] = _column(new, name)[better]


def _gap(
    lower: Float[np.ndarray, "group ..."], upper: Float[np.ndarray, "group ..."]
) -> Float[np.ndarray, " group"]:
    return (upper - lower).reshape(len(lower), -1).max(1)


@interruptible()
def _solve_at_once(problem: Problem, group: MDP, results: Results, rows: Rows) -> None:
    criterion = problem.config.criterion
    solution = _solution(problem, group)
    if criterion.has_stages:
        values = _by_row(solution.values, group)
        results.gain[rows] = values[:, 0]
        results.values[rows] = values[:, :-1]
        results.status[rows[~np.isfinite(values).all((1, 2))]] = Status.INVALID
        results.steps[rows] = values.shape[1] - 1
    else:
        for name in (*criterion.columns, "status", "steps"):
            results.column(name)[rows] = _by_row(_column(solution, name), group)
    results.policy[rows] = _by_row(solution.policy, group)
    results.finished[rows] = True


def difference_from_storm(problem: Problem, results: Results) -> str:
    """A remark, if the file is PRISM's or Storm's and their rule gives other totals."""
    task = problem.config.task
    if "must_arrive" not in problem.config.criterion.arguments or problem.target is None:
        return ""
    assert isinstance(task, Solve)
    if task.must_arrive or problem.state_labels is None:
        return ""
    if problem.model._on_host().rewards.min() < 0:
        return ""
    config = replace(problem.config, task=replace(task, must_arrive=True))
    theirs = compute(replace(problem, config=config))
    if not (differs := theirs.lower[0] > results.upper[0]).any():
        return ""
    state = problem.start if differs[problem.start] else differs.argmax()
    return (
        "note: PRISM and Storm give a policy that may miss the target an infinite total. With "
        f"--must-arrive, their rule, {differs.sum():,} of the totals would differ: state "
        f"{problem.labels.state_name(state)} would have {theirs.gain[0, state]:.10g}"
    )


@interruptible()
def _iterate_leg(group: MDP, task: Iterate, results: Results, rows: Rows) -> None:
    done = int(results.steps[rows[0]])
    power = jaxmdp.schedules.power(task.b)
    steps = min(int(results.leg[rows[0]]), task.num_steps - done)
    trace = jaxmdp.iterate(
        group,
        steps,
        schedule=lambda n: power(n + done),
        y0=results.values[rows].reshape(*group.batch_shape, -1),
        keep_vectors=False,
    )
    fields = {"gain": "g", "lower": "lower", "upper": "upper", "policy": "policy", "values": "v"}
    for name, field in fields.items():
        getattr(results, name)[rows] = _by_row(getattr(trace, field), group)[:, -1]
    results.steps[rows] = done + steps
    results.finished[rows] = done + steps == task.num_steps


@interruptible()
def _solve_each_state(model: MDP, task: Solve, results: Results) -> None:
    left = int(task.max_steps - results.steps[0])
    solution = jaxmdp.solve_multichain(model, tol=task.tol, max_steps=left)
    for name in ("gain", "lower", "upper"):
        setattr(results, name, np.asarray(getattr(solution, name), float)[None])
    results.policy[0] = solution.policy
    results.status[0] = solution.status
    results.steps[0] += int(solution.steps)


def _by_row(array: jax.Array, group: MDP) -> np.ndarray:
    return np.asarray(array) if group.batch_shape else np.asarray(array)[None]
