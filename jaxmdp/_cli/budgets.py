"""`jaxmdp solve --budget`: the work, its summary and its table."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmdp._answers import ConstrainedAnswer
from jaxmdp._api.solve_constrained import constrained_answer
from jaxmdp._api.warnings import infeasibility
from jaxmdp._cli import outputs, report
from jaxmdp._cli.config import Solve
from jaxmdp._cli.problem import Problem
from jaxmdp._cli.terminal import InputError, interruptible
from jaxmdp._errors import ModelError
from jaxmdp._files.text.lines import byte_order_mark, spreadsheet_safe
from jaxmdp._proof.status import Status

_MOST_ROWS = 20


class Solved(NamedTuple):
    problem: Problem
    answer: ConstrainedAnswer  # of NumPy's arrays

    @property
    def budgets(self) -> dict[str, float]:
        return self.problem.config.budgets

    @property
    def status(self) -> Status:
        return Status(int(self.answer.status))

    @property
    def quantity(self) -> str:
        return self.problem.config.criterion.quantity


@interruptible()
def compute(problem: Problem) -> Solved:
    task, model = problem.config.task, problem.model
    assert isinstance(task, Solve) and task.budget
    pairs = model._on_host()
    for name, costs in zip(task.budget, problem.costs, strict=True):
        if len(faulty := np.flatnonzero(~np.isfinite(np.ravel(costs)[pairs.places]))):
            state, action = problem.pair_names(pairs.states[faulty[0]], pairs.actions[faulty[0]])
            raise InputError(
                f"{problem.config.path}: {name} is infinite for state {state!r}, action "
                f"{action!r}; to remove an action, give it an infinite reward or cost"
            )
    constraints = [*zip(problem.costs, task.budget.values(), strict=True)]
    discount = 1 if problem.config.criterion.ends else task.discount
    try:
        answer, _ = constrained_answer(
            model, constraints, problem.start, discount, task.tol, task.max_steps, problem.target
        )
    except ModelError as error:
        raise InputError(f"{problem.config.path}: {_with_names(problem, str(error))}") from None
    return Solved(problem, jax.tree.map(np.asarray, answer))


def _with_names(problem: Problem, message: str) -> str:
    """The solver knows states and budgets by number."""

    def named(found: re.Match[str]) -> str:
        if found["state"]:
            return f"state {problem.labels.state_name(int(found['state']))!r}"
        return list(problem.config.budgets)[int(found["budget"])]

    return re.sub(r"state (?P<state>\d+)|constraint (?P<budget>\d+)", named, message)


def _table(solved: Solved) -> tuple[list[str], list[list[Any]]]:
    """The stationary policy; or where there is none, the lottery's policies with their weights."""
    problem, answer = solved.problem, solved.answer
    if np.isnan(answer.probabilities).any():
        rows = [
            [number, float(weight), *problem.pair_names(*pair)]
            for number, (weight, policy) in enumerate(
                zip(answer.weights, answer.policies, strict=True)
            )
            for pair in enumerate(policy.tolist())
            if weight
        ]
        return ["policy", "weight", "state", "action"], rows
    pairs = problem.model._on_host()
    numbers = (np.ravel(x)[pairs.places].tolist() for x in (answer.probabilities, answer.occupancy))
    rows = [
        [*problem.pair_names(state, action), probability, occupancy]
        for state, action, probability, occupancy in zip(
            pairs.states, pairs.actions, *numbers, strict=True
        )
        if probability
    ]
    return ["state", "action", "probability", "occupancy"], rows


def write(path: Path, solved: Solved) -> None:
    header, rows = _table(solved)
    safe = ([spreadsheet_safe(x) if isinstance(x, str) else x for x in row] for row in rows)
    outputs.write_table(path, header, safe, byte_order_mark(solved.problem.labels))


def summary(solved: Solved) -> Iterator[str]:
    problem = solved.problem
    answer = solved.answer
    number = report.number
    yield report.describe(problem)
    if solved.status != Status.INFEASIBLE:
        start = f"from state {problem.labels.state_name(problem.start)}"
        yield f"{solved.quantity:9}{number(float(answer.value))}{problem.unit} {start}"
        yield f"bounds   {report.bounds(float(answer.lower), float(answer.upper))}"
    yield f"status   {solved.status.name} after {report.counted(int(answer.steps), 'step')}"
    if solved.status == Status.INFEASIBLE:
        return
    numbers = zip(solved.budgets.values(), answer.spent, answer.multipliers, strict=True)
    rows = [[name, *map(number, own)] for name, own in zip(solved.budgets, numbers, strict=True)]
    yield from ["", *report.aligned([["cost", "budget", "spent", "multiplier"], *rows]), ""]
    header, table = _table(solved)
    if "weight" in header:
        yield "no stationary policy was found; draw one of these policies by its weight, once"
    else:  # the states that randomise come first, so that they are shown
        at = header.index("probability")
        table.sort(key=lambda row: row[at] == 1 and len(table) > _MOST_ROWS)
    shown = [
        [f"{x:.6g}" if isinstance(x, float) else str(x) for x in row] for row in table[:_MOST_ROWS]
    ]
    yield from report.aligned([header, *shown])
    if hidden := len(table) - len(shown):
        yield f"... {report.counted(hidden, 'more row')}"


def as_json(solved: Solved) -> str:
    answer = solved.answer
    header, rows = _table(solved)
    numbers = {solved.quantity: answer.value, "lower": answer.lower, "upper": answer.upper}
    document: dict[str, Any] = {
        name: np.ma.masked_invalid(x).tolist() for name, x in numbers.items()
    }
    document["status"] = solved.status.name
    for name in "spent", "multipliers":
        own = np.ma.masked_invalid(getattr(answer, name)).tolist()
        document[name] = dict(zip(solved.budgets, own, strict=True))
    is_infeasible = solved.status == Status.INFEASIBLE
    document["policy"] = (
        None if is_infeasible else [dict(zip(header, row, strict=True)) for row in rows]
    )
    return json.dumps(document, allow_nan=False)


def complaint(solved: Solved) -> str:
    status, answer = solved.status, solved.answer
    if status == Status.INFEASIBLE:
        cause = infeasibility(
            list(solved.budgets),
            list(solved.budgets.values()),
            np.asarray(answer.least),
            np.asarray(answer.multipliers),
            of_totals=solved.problem.config.criterion.ends,
        )
        return f"infeasible: {cause}"
    return (
        f"not converged: {status.name}: {report.remedies(solved.problem)[status]}" if status else ""
    )
