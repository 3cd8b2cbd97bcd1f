"""What readers and writers need to know of a model's labels."""

from itertools import chain

from jaxmdp._building.labels import Labels


def byte_order_mark(labels: Labels) -> str:
    """What a CSV file with these names must open with, or Excel assumes a code page."""
    actions = map("".join, labels.actions)
    return "" if all(map(str.isascii, chain(labels.states, actions))) else "\ufeff"


def numerals(count: int) -> tuple[str, ...]:
    """The names "0", "1", ... of things that have only numbers."""
    return tuple(map(str, range(count)))
