"""Refusals that come before a file is read or anything is allocated for it."""

from pathlib import Path

from jaxmdp import _memory
from jaxmdp._errors import ModelError
from jaxmdp._files.text.lines import read_text

TEXT_GROWTH = 10
"""Bytes of memory that reading needs for each byte of text."""


def check_file(path: Path) -> None:
    """Refuse what is missing or is not an ordinary file, such as an endless device."""
    try:
        if not path.is_file():
            cause = "is a folder or a device, not a file" if path.exists() else "no such file"
            raise ModelError(f"{path}: {cause}")
    except OSError as error:
        raise ModelError(f"{path}: cannot be read: {error.strerror}") from error


def check_fits(path: Path, needed: int) -> None:
    """Refuse a file that needs more bytes of memory than there are."""
    available = _memory.available_bytes()
    if needed > available:
        raise ModelError(
            f"{path}: needs about {needed / 1e9:.3g} GB of memory once unpacked and read, "
            f"but {available / 1e9:.3g} GB are available"
        )


def read_model_text(path: Path) -> str:
    """The text of a file that exists and fits in memory once parsed."""
    check_file(path)
    check_fits(path, TEXT_GROWTH * path.stat().st_size)
    return read_text(path)
