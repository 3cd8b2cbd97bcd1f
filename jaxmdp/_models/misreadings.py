"""Warn of masked or labelled input, since only its numbers are read, by position."""

import inspect
import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

_FILLERS = {"rewards": "-np.inf (np.inf for costs), which removes an action", "mask": "False"}
_FILLERS["R"] = _FILLERS["rewards"]


_silenced = ContextVar("silenced", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """For arrays that the library made itself, which cannot be misread."""
    token = _silenced.set(True)
    try:
        yield
    finally:
        _silenced.reset(token)


def warn(message: str) -> None:
    """Warn at the line that called the library."""
    if _silenced.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxmdp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _arrays(value: Any) -> Iterator[Any]:
    """`value`, or the arrays that it nests."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if not isinstance(value, list | tuple):
        yield value
    elif value and not np.isscalar(value[0]):
        for part in value:
            yield from _arrays(part)


def check_mask(name: str, value: Any) -> None:
    if any(type(x) is not np.ndarray and np.ma.is_masked(x) for x in _arrays(value)):
        filler = _FILLERS.get(name, "what a masked entry stands for")
        warn(
            f"{name} is a masked array. Its mask is ignored, and the numbers under it are used. "
            f"Pass {name}.filled(x), with x = {filler}"
        )


def check_labels(*, by_pair: bool = False, **values: Any) -> None:
    """Warn if the labels of pandas objects suggest that the entries are misaligned.

    That is so if two axes have the same labels in different orders, or if one has consecutive
    numbers out of order. `by_pair` says that rows are pairs: labelled `states` give their order.
    """
    rows: dict[tuple[str, ...], str] = {}
    others: dict[tuple[str, ...], str] = {}
    for name, value in values.items():
        for x in _arrays(value):
            if hasattr(x, "iloc"):
                (rows if by_pair else others).setdefault(_labels(x.index), f"the index of {name}")
                if x.ndim == 2:
                    others.setdefault(_labels(x.columns), f"the columns of {name}")
    advice = (
        "Labels are ignored, and entries are read by position; align them with reindex, or pass "
        "to_numpy() if the positions are right"
    )
    for axes in (rows, others):
        for (first, one), (second, other) in itertools.combinations(axes.items(), 2):
            if len(first) == len(second) and set(first) == set(second):
                return warn(f"{one} and {other} have the same labels in different orders. {advice}")
    by_position = others if hasattr(values.get("states"), "iloc") else rows | others
    for labels, place in by_position.items():
        if _are_shuffled_numbers(labels):
            return warn(f"the numbers in {place} are out of order. {advice}")


def _are_shuffled_numbers(labels: tuple[str, ...]) -> bool:
    """Whether they are consecutive numbers out of order."""
    if not labels or not all(label.isdecimal() for label in labels):
        return False
    numbers = list(map(int, labels))
    ordered = list(range(min(numbers), min(numbers) + len(numbers)))
    return numbers != ordered and sorted(numbers) == ordered


def _labels(index: Any) -> tuple[str, ...]:
    return tuple(str(label).removesuffix(".0") for label in index)
