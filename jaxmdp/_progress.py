"""The progress bar on stderr, of `solve`, of `build` and of the commands."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def bar(total: int | None = None, *, stays: bool = False) -> Iterator[Callable[[int, str], None]]:
    """Yields a function of the count and a remark.

    Unless it `stays`, the bar shows only on a terminal, and is removed at the end.
    """
    from rich.console import Console  # slow to import
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if not (stays or console.is_terminal):  # an older Rich prints a blank line for a disabled bar
        yield lambda count, remark: None
        return
    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, transient=not stays, redirect_stdout=False) as shown:
        console.show_cursor()  # Ctrl-C may leave no chance to bring it back
        task = shown.add_task("starting", total=total)
        yield lambda count, remark: shown.update(task, completed=count, description=remark)
