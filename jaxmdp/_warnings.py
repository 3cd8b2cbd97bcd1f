"""Hide or redirect warnings for a while. This module must not import JAX.

`warnings.catch_warnings` puts back the state that it found, so two threads that overlap in it
leave one's filters in force for good.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

Show = Callable[..., None]  # takes the arguments of `warnings.showwarning`

_show: ContextVar[Show | None] = ContextVar("show", default=None)


@contextmanager
def ignored(category: type[Warning] = Warning, *, module: str = "") -> Iterator[None]:
    """Add one filter, and take away only that one. `module` begins the name of the warning's."""
    filters: Any = warnings.filters
    entry = "ignore", None, category, re.compile(re.escape(module)), 0
    filters.insert(0, entry)  # `filterwarnings` would merge it with another thread's
    try:
        yield
    finally:
        with suppress(ValueError):  # the filters were reset
            filters.remove(entry)


@contextmanager
def shown_by(show: Show) -> Iterator[None]:
    """Those of this thread. The others' are shown as before."""
    if not isinstance(warnings.showwarning, _Router):
        warnings.showwarning = _Router(warnings.showwarning)
    token = _show.set(show)
    try:
        yield
    finally:
        _show.reset(token)


class _Router:
    def __init__(self, usual: Show) -> None:
        self._usual = usual

    def __call__(self, *arguments: Any, **options: Any) -> None:
        (_show.get() or self._usual)(*arguments, **options)
