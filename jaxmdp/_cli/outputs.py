"""The files that commands write."""

import csv
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np

from jaxmdp._building.solution_table import table_of
from jaxmdp._building.variables import flattened
from jaxmdp._cli.problem import Problem
from jaxmdp._cli.results import NO_STATUS, Results, without_bounds
from jaxmdp._cli.terminal import InputError
from jaxmdp._files.atomic import atomic_write, check_output
from jaxmdp._files.text.lines import byte_order_mark, spreadsheet_safe
from jaxmdp._proof.status import Status
from jaxmdp._results import Rollout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

IMAGES = (".png", ".pdf", ".svg")


def prepare(problem: Problem, path: Path, extensions: Sequence[str] = ()) -> Path:
    """Check an output and make its folder, before any work is spent on it."""
    check_output(path, problem.inputs)
    if extensions and path.suffix.lower() not in extensions:
        raise InputError(f"{path}: give a name that ends in {' or '.join(extensions)}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"{path.parent}: cannot hold the output: {error.strerror}; choose another folder"
        ) from None
    return path


def write_table(
    path: Path, header: Sequence[str], rows: Iterable[Iterable[object]], opening: str = ""
) -> None:
    with atomic_write(path) as file:
        file.write(opening)
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(rows)


def write_members(path: Path, problem: Problem, results: Results) -> None:
    """A row for each model. Where the gain differs by state, the bounds hold for all states."""
    table = {name: x.tolist() for name, x in results.by_member(problem).items()}
    opening = ""
    if problem.config.criterion.is_by_state:
        start = spreadsheet_safe(problem.labels.state_name(problem.start))
        table = {"state": [start] * problem.num_members} | table
        opening = byte_order_mark(problem.labels)
    elif results.is_by_state:
        table = {"gain": [""], "lower": [results.lower.min()], "upper": [results.upper.max()]}
    table["status"] = ["" if code == NO_STATUS else Status(code).name for code in results.status]
    table["steps"] = results.steps
    rows = (
        [member, *problem.config.grid_point(member).values(), *row]
        for member, row in enumerate(zip(*table.values(), strict=True))
    )
    write_table(path, ["member", *problem.config.grid, *table], rows, opening)


def write_policies(path: Path, problem: Problem, results: Results) -> None:
    """A row for each state of each model, at each stage of a horizon, in the user's names."""
    table = results.by_state(problem)
    skipped = 0 if problem.is_batch else 1  # a single model needs no member column

    def rows() -> Iterator[Sequence[object]]:
        for index in np.ndindex(results.policy.shape[:-1]):
            lists = (x[index].tolist() for x in (results.policy, *table.values()))
            for state, (action, *rest) in enumerate(zip(*lists, strict=True)):
                yield *index[skipped:], *_names(problem, state, action), *rest

    axes = ["member", "stage"][skipped : results.policy.ndim - 1]
    write_table(path, [*axes, "state", "action", *table], rows(), byte_order_mark(problem.labels))


def write_path(path: Path, problem: Problem, rollout: Rollout) -> None:
    """A row for each decision."""
    table = {problem.paid: rollout.rewards}
    if rollout.durations is not None:
        table["duration"] = rollout.durations
    arrays = rollout.states[:-1], rollout.actions, rollout.states[1:], *table.values()

    def rows() -> Iterator[Sequence[object]]:
        for step, (state, action, after, *numbers) in enumerate(zip(*arrays, strict=True)):
            next_state = spreadsheet_safe(problem.labels.state_name(after))
            yield step, *_names(problem, state, action), next_state, *numbers

    write_table(
        path,
        ["step", "state", "action", "next_state", *table],
        rows(),
        byte_order_mark(problem.labels),
    )


def _names(problem: Problem, state: int, action: int) -> Iterator[str]:
    return map(spreadsheet_safe, problem.pair_names(state, action))


@contextmanager
def image(path: Path) -> Iterator["Figure"]:
    """A figure that is saved at the end of the block. It needs no display."""
    from matplotlib.figure import Figure  # slow to import, and `jaxmdp solve` draws nothing

    figure = Figure()
    yield figure
    with atomic_write(path, "wb") as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)


def write_plot(path: Path, problem: Problem, results: Results) -> None:
    """The gains or values of a batch, or those of one model with its (first) decisions."""
    from jaxmdp import _plots

    name = problem.quantity if results.is_by_state else "relative value"
    numbers = {name: (results.gain if results.is_by_state else results.values)[0]}
    labels = problem.labels
    with image(path) as figure:
        if problem.is_batch:
            grid = problem.config.grid or {"member": list(range(problem.num_members))}
            start = f" from state {problem.start}" if results.is_by_state else ""
            optimised = results.by_member(problem)[problem.config.criterion.quantity]
            _plots.draw_gains(figure, optimised, grid, problem.quantity + start)
        elif 1 <= len(variables := flattened(labels.variables)) <= 2:
            answer = SimpleNamespace(policy=results.first_policy)
            table = table_of(labels.states, labels.action_name, answer, {})
            shown = [*table.answer, name]
            _plots.draw_variables(figure, table.columns | numbers, [*variables], shown)
        else:
            further = without_bounds(problem.config.criterion.columns)[1:]
            numbers |= {column: results.column(column)[0] for column in further}
            _plots.draw_states(figure, {"action": results.first_policy, **numbers})
