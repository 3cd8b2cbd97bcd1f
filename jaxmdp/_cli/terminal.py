"""What the user sees: results on stdout, and messages on stderr."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO


class InputError(Exception):
    """The user must change a config or an argument. The message says where and how."""


@contextmanager
def located(place: object, *others: type[Exception]) -> Iterator[None]:
    """Put `place` before the message of an `InputError`, and make one of `others`."""
    caught: tuple[type[Exception], ...] = InputError, *others
    try:
        yield
    except caught as error:
        raise InputError(f"{place}: {error}") from None


def printable(text: str) -> str:
    """`text` on one line, with control characters spelt out so that they cannot act."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def show(*lines: str) -> None:
    """Print results."""
    for line in lines:
        _write(line, sys.stdout)


def note(message: str) -> None:
    """Print a message of one line."""
    _write(message, sys.stderr)


def _write(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    text = printable(line).encode(encoding, "backslashreplace").decode(encoding)
    print(text, file=stream, flush=True)


@contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C end the process at once, where Python would wait for compiled code to return.

    Nothing is cleaned up then, so the block must write no files.
    """
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
