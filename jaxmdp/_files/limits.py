"""Refusals of a whole file: one that is missing, too large for memory, or damaged."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from jaxmdp import _memory
from jaxmdp._errors import ModelError

TEXT_GROWTH = 12
"""Bytes of memory that reading needs for each byte of text."""
MATRIX_GROWTH = 26
"""The same where a table has a column for each next state."""
CHUNK = 1 << 18
_SAMPLE = 1 << 26  # unpacked bytes from which the size of the whole is guessed


def check_file(path: Path) -> None:
    """Refuse what is missing or is not an ordinary file, such as an endless device."""
    try:
        if not path.is_file():
            cause = "is a folder or a device, not a file" if path.exists() else "no such file"
            raise ModelError(f"{path}: {cause}")
    except OSError as error:
        raise ModelError(f"{path}: cannot be read: {error.strerror}") from error


@contextmanager
def refused_if_damaged(path: Path, cause: str) -> Iterator[None]:
    """Around a library that may raise any error for a file that it cannot read."""
    try:
        yield
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(f"{path}: {cause}") from error


def check_fits(path: Path | str, needed: int) -> None:
    """Refuse a file that needs more bytes of memory than there are."""
    available = _memory.available_bytes()
    if needed > available:
        more, less = _memory.in_gigabytes(needed, available)
        raise ModelError(
            f"{path}: needs at least {more} GB of memory once unpacked and read, but only {less} "
            "GB are available"
        )


def check_unpacked(path: Path, file: IO[bytes], chunks: Iterable[bytes], growth: int) -> None:
    """Refuse a file whose `chunks`, unpacked from `file` and not kept, are too many for memory.

    One whose beginning promises four times the limit is refused without reading the rest.
    """
    size = path.stat().st_size
    total = 0
    for chunk in chunks:
        total += len(chunk)
        guess = growth * total * size // file.tell()
        if total > _SAMPLE and guess > 4 * _memory.available_bytes():
            check_fits(path, guess)
        check_fits(path, growth * total)
