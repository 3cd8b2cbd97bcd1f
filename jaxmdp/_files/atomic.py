"""Writes that leave either the old file or the whole new one."""

import os
import platform
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

import psutil

from jaxmdp._errors import ModelError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse an output that would replace one of `inputs`, a folder or a device."""
    if not os.path.exists(path):
        return
    if not os.path.isfile(path):
        raise ModelError(f"{path}: is a folder or a device; give the name of a file to write")
    for source in inputs:
        if os.path.exists(source) and os.path.samefile(path, source):
            raise ModelError(f"{path}: would replace the input {source}; choose another name")


def _prefix() -> str:
    """Of this machine's temporary files. A process number follows."""
    return f".jaxmdp-{zlib.crc32(platform.node().encode()):08x}-"


@cache
def _remove_leftovers(folder: Path) -> None:
    """The temporary files of processes that were killed."""
    with suppress(OSError):
        for file in folder.glob(f"{_prefix()}*-*.tmp"):
            process = file.name.split("-")[2]
            if process.isdecimal() and len(process) < 10 and not psutil.pid_exists(int(process)):
                file.unlink(missing_ok=True)


@contextmanager
def atomic_write(path: PathLike, mode: str = "w") -> Iterator[IO[Any]]:
    """Open a temporary file that takes the place of `path` if the block ends without an error.

    `mode` is "w" (UTF-8, line ends as written) or "wb".
    """
    check_output(path)
    target = Path(os.path.realpath(path))
    _remove_leftovers(target.parent)
    temporary = target.with_name(f"{_prefix()}{os.getpid()}-{secrets.token_hex(8)}.tmp")
    encoding, newline = (None, None) if "b" in mode else ("utf-8", "")
    try:
        with open(temporary, mode.replace("w", "x"), encoding=encoding, newline=newline) as file:
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        cause = error.strerror if target.parent.is_dir() else "its folder does not exist"
        raise ModelError(f"{path}: cannot be written: {cause or error}") from error
    finally:
        if os.path.exists(temporary):
            temporary.unlink()
