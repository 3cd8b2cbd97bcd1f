"""What each command does, once its arguments are read."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

import jaxmdp
from jaxmdp import _memory
from jaxmdp._api.enable_cache import CACHE_SETTINGS, enable_cache
from jaxmdp._cli import budgets, outputs, report
from jaxmdp._cli.checkpoint import Checkpoint
from jaxmdp._cli.config import Compare, Config, Simulate, Solve
from jaxmdp._cli.policy_file import state_number
from jaxmdp._cli.problem import Problem, build, build_for_task
from jaxmdp._cli.results import Results
from jaxmdp._cli.terminal import InputError, interruptible, located, note, show
from jaxmdp._cli.work import compute, difference_from_storm
from jaxmdp._jax.internals import reset_compilation_cache, setting
from jaxmdp._models.base import MDP
from jaxmdp._progress import bar
from jaxmdp._proof.status import Status
from jaxmdp._results import Rollout

SOLVED, NOT_CONVERGED = 0, 1
_PATH_STEPS = 1000
_BYTES_PER_STEP = 48  # of a simulated path


def solve(config: Config, as_json: bool, out: Path | None) -> int:
    if config.budgets:
        return _solve_with_budgets(config, as_json, out)
    with _jax_settings(config.source.float32):
        problem = build_for_task(config)
        if out:
            outputs.prepare(problem, out, [".csv"])
        results = compute(problem)
        remark = difference_from_storm(problem, results)
    if out:
        outputs.write_policies(out, problem, results)
    if as_json:
        print(report.as_json(problem, results))
    else:
        show(*report.summary(problem, results))
    return _finish(problem, results, [out] if out else [], remark)


def _solve_with_budgets(config: Config, as_json: bool, out: Path | None) -> int:
    with _jax_settings(config.source.float32):
        problem = build_for_task(config)
        if out:
            outputs.prepare(problem, out, [".csv"])
        solved = budgets.compute(problem)
        written = [out] if out and solved.status != Status.INFEASIBLE else []
        for path in written:
            budgets.write(path, solved)
        if as_json:
            print(budgets.as_json(solved))
        else:
            show(*budgets.summary(solved))
    _announce(written)
    if complaint := budgets.complaint(solved):
        note(complaint)
    return NOT_CONVERGED if complaint else SOLVED


def run(config: Config, folder: Path, checkpoint_every: float) -> int:
    if config.budgets:
        return _solve_with_budgets(config, False, folder / "policies.csv")
    if isinstance(config.task, Compare):
        compare(config, folder / "comparison.png", folder / "comparison.csv")
        return SOLVED
    if isinstance(config.task, Simulate):
        return simulate(config, folder / "path.csv")
    writers = {
        folder / f"{config.criterion.quantity}s.csv": outputs.write_members,
        folder / "policies.csv": outputs.write_policies,
        folder / "plot.png": outputs.write_plot,
    }
    with _jax_settings(config.source.float32):
        problem = build_for_task(config, batch=True)
        for path in writers:
            outputs.prepare(problem, path)
        checkpoint = Checkpoint(folder, problem, checkpoint_every)
        results = compute(problem, checkpoint)
        remark = difference_from_storm(problem, results)
    for path, write in writers.items():
        write(path, problem, results)
    checkpoint.remove()
    show(*report.summary(problem, results))
    return _finish(problem, results, list(writers), remark)


def simulate(config: Config, out: Path) -> int:
    task = config.task
    assert isinstance(task, Simulate)
    with _jax_settings(config.source.float32):
        problem = build_for_task(config)
        start = _initial_state(problem, task)
        outputs.prepare(problem, out, [".csv"])
        policy = problem.policy
        if policy is None:
            results = compute(replace(problem, config=replace(config, task=Solve())))
            if not results.solved:
                note("no optimal policy was found; write one with `jaxmdp solve`, and use --policy")
                return NOT_CONVERGED
            policy = results.policy[0]
        path = _path(problem.model, policy, start, task)
    outputs.write_path(out, problem, path)
    show(*report.path_summary(problem, path))
    _announce([out])
    return SOLVED


def _initial_state(problem: Problem, task: Simulate) -> int:
    if task.initial_state is None:
        return problem.start
    with located(f"{problem.config.path}: initial state"):
        return state_number(str(task.initial_state), problem.model, problem.labels)


@interruptible()
def _path(model: MDP, policy: Int[np.ndarray, "*N S"], start: int, task: Simulate) -> Rollout:
    followed: Any = policy
    num_steps = task.num_steps or (len(policy) if policy.ndim > 1 else _PATH_STEPS)
    if policy.ndim > 1:
        if num_steps > len(policy):
            raise InputError(
                f"{task.policy}: the plan has {len(policy):,} stages, so a path cannot have "
                f"{num_steps:,} steps; lower num_steps, or leave it out"
            )
        followed = jaxmdp.FiniteHorizonSolution(values=None, policy=policy, probabilities=None)  # type: ignore[arg-type]
    _memory.require(
        num_steps * _BYTES_PER_STEP, f"a path of {num_steps:,} steps", "lower num_steps"
    )
    key = jax.random.key(task.seed)
    path = jaxmdp.simulate(model, followed, num_steps, key, initial_state=start)
    return jax.tree.map(np.asarray, path)


def compare(config: Config, plot: Path, table: Path | None = None) -> None:
    task = config.task
    assert isinstance(task, Compare)
    exponents = [task.b] if isinstance(task.b, int | float) else task.b
    with _jax_settings(config.source.float32):
        problem = build_for_task(config)
        written = [outputs.prepare(problem, plot, outputs.IMAGES)]
        if table:
            written.append(outputs.prepare(problem, table))
        with bar() as update, interruptible():
            update(0, f"{task.num_steps:,} steps of each method")
            comparison = jaxmdp.compare.run(
                problem.model, task.num_steps, schedules=exponents, tol=task.tol
            )
    with outputs.image(plot) as figure:
        comparison.plot(figure)
    if table:
        outputs.write_table(table, jaxmdp.compare.Row._fields, comparison.rows)
    show(report.describe(problem), "", *comparison.table().splitlines())
    _announce(written)


def convert(config: Config, out: Path) -> None:
    with _jax_settings(float32=False):
        problem = build(config, batch=True)
        jaxmdp.save(outputs.prepare(problem, out), problem.model, labels=problem.labels)
    show(report.describe_model(problem))
    _announce([out])


@contextmanager
def _jax_settings(float32: bool) -> Iterator[None]:
    """Set the precision and keep compiled code on disk. Everything is put back afterwards."""
    before = {name: setting(name) for name in ("jax_enable_x64", *CACHE_SETTINGS)}
    jax.config.update("jax_enable_x64", not float32)
    with suppress(OSError):  # a command works without the cache too
        enable_cache()
    try:
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        reset_compilation_cache()


def _finish(problem: Problem, results: Results, written: list[Path], remark: str) -> int:
    _announce(written)
    if remark:
        note(remark)
    for complaint in report.complaints(problem, results):
        note(complaint)
    return SOLVED if results.solved else NOT_CONVERGED


def _announce(written: list[Path]) -> None:
    for path in written:
        note(f"wrote {path}")
