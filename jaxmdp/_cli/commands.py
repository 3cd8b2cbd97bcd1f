"""What each command does, once its arguments are read."""

from pathlib import Path

import jaxmdp
from jaxmdp._cli import outputs, report
from jaxmdp._cli.checkpoint import Checkpoint
from jaxmdp._cli.config import Compare, Config
from jaxmdp._cli.problem import Problem, build
from jaxmdp._cli.results import Results
from jaxmdp._cli.settings import jax_settings
from jaxmdp._cli.terminal import interruptible, note, progress, show
from jaxmdp._cli.work import compute

SOLVED, NOT_CONVERGED = 0, 1


def solve(config: Config, as_json: bool, out: Path | None) -> int:
    with jax_settings(config.source.float32):
        problem = build(config)
        if out:
            outputs.prepare(problem, out, [".csv"])
        results = compute(problem)
    if out:
        outputs.write_policies(out, problem, results)
    if as_json:
        print(report.as_json(problem, results))
    else:
        show(*report.summary(problem, results))
    return _finish(problem, results, [out] if out else [])


def run(config: Config, folder: Path, checkpoint_every: float) -> int:
    if isinstance(config.task, Compare):
        compare(config, folder / "comparison.png", folder / "comparison.csv")
        return SOLVED
    writers = {
        folder / "gains.csv": outputs.write_gains,
        folder / "policies.csv": outputs.write_policies,
        folder / "plot.png": outputs.write_plot,
    }
    with jax_settings(config.source.float32):
        problem = build(config, batch=True)
        for path in writers:
            outputs.prepare(problem, path)
        checkpoint = Checkpoint(folder, problem, checkpoint_every)
        results = compute(problem, checkpoint)
    for path, write in writers.items():
        write(path, problem, results)
    checkpoint.remove()
    show(*report.summary(problem, results))
    return _finish(problem, results, list(writers))


def compare(config: Config, plot: Path, table: Path | None = None) -> None:
    task = config.task
    assert isinstance(task, Compare)
    exponents = [task.b] if isinstance(task.b, int | float) else task.b
    with jax_settings(config.source.float32):
        problem = build(config)
        written = [outputs.prepare(problem, plot, outputs.IMAGES)]
        if table:
            written.append(outputs.prepare(problem, table))
        with progress() as update, interruptible():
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
    with jax_settings(float32=False):
        problem = build(config, batch=True)
        jaxmdp.save(outputs.prepare(problem, out), problem.model, labels=problem.labels)
    show(report.describe(problem))
    _announce([out])


def _finish(problem: Problem, results: Results, written: list[Path]) -> int:
    _announce(written)
    for complaint in report.complaints(problem, results):
        note(complaint)
    return SOLVED if results.solved else NOT_CONVERGED


def _announce(written: list[Path]) -> None:
    for path in written:
        note(f"wrote {path}")
