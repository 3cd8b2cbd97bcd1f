"""Show a solve's progress on stderr."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(members: int) -> Iterator[Callable[[int, int, float], None]]:
    """Yields a function of the members that are done, the steps taken and the gap."""
    from rich.console import Console  # slow to import
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("solving"),
        BarColumn(),
        TextColumn("{task.description}"),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as display:
        line = display.add_task("first sweeps", total=None)

        def report(done: int, step: int, gap: float) -> None:
            text = f"gap {gap:.2e}, {done:,}/{members:,} done, step {step:,}"
            display.update(line, total=members, completed=done, description=text)

        yield report
