"""Call a function in a new Python, which may crash or be killed without harm to this one.

Storm ends its process on a division by zero, and heeds neither Ctrl-C nor a limit on memory.
`multiprocessing` would either fork JAX's threads or run the user's script again.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, TypeVar

T = TypeVar("T")

_POLL_SECONDS = 0.1
_PR_SET_PDEATHSIG = 1


class Crashed(Exception):
    """`status` is the child's exit status, or minus the signal that ended it."""

    def __init__(self, status: int, output: str) -> None:
        super().__init__(status, output)
        self.status, self.output = status, output


def in_child(function: Callable[[], T], most_bytes: int) -> T:
    """Return or raise what `function` does. If it takes more memory, raise `MemoryError`."""
    with tempfile.TemporaryFile() as exchange:
        pickle.dump(function, exchange)
        exchange.seek(0)
        _run(exchange, most_bytes)
        exchange.seek(0)
        result = pickle.load(exchange)
    if isinstance(result, Exception):
        raise result
    return result


def _run(exchange: IO[bytes], most_bytes: int) -> None:
    import psutil  # the child has no need of it

    with subprocess.Popen(
        [sys.executable, "-P", "-c", f"import {__name__} as child; child.serve({os.getpid()})"],
        stdin=exchange,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=os.environ | {"PYTHONPATH": _import_path()},
    ) as child:
        try:
            while (output := _output_if_ended(child)) is None:
                with suppress(psutil.Error):
                    if psutil.Process(child.pid).memory_info().rss > most_bytes:
                        raise MemoryError
        finally:
            child.kill()
            child.wait()
    if child.returncode == -signal.SIGINT:  # a terminal's Ctrl-C reaches it, whichever thread waits
        raise KeyboardInterrupt
    if child.returncode:
        raise Crashed(child.returncode, output.decode(errors="replace"))


def _output_if_ended(child: "subprocess.Popen[bytes]") -> bytes | None:
    try:
        return child.communicate(timeout=_POLL_SECONDS)[0]
    except subprocess.TimeoutExpired:
        return None


def _import_path() -> str:
    """Ours, without the working folder, which may have changed since we were imported."""
    folders = [str(folder) for folder in sys.path if folder]
    home = str(Path(__file__).parents[2])
    return os.pathsep.join(folders if home in folders else [home, *folders])


def serve(parent: int) -> None:
    """The child's side: replace the function in its standard input by the result."""
    _end_with(parent)
    with open(0, "r+b") as exchange:
        try:
            result = pickle.load(exchange)()
        except Exception as error:
            result = error
        exchange.seek(0)
        pickle.dump(result, exchange)
    os._exit(0)  # freeing Storm's objects one by one would only take time


def _end_with(parent: int) -> None:
    """On Ctrl-C, and if the parent is killed."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            sys.exit("the process that asked for this work has ended")
