"""Use all cores. NumPy and SciPy release the GIL in their loops."""

import ctypes
import os
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from typing import Generic, TypeVar

import numpy as np

T = TypeVar("T")
U = TypeVar("U")

_CHUNK_BYTES = 2**22
_POLL_SECONDS = 0.1

_local = threading.local()


class _Cancelled(BaseException):
    """To a worker what `KeyboardInterrupt` is to the main thread."""


class _Call(Generic[U]):
    """A call that another thread can end between any two lines, so no loop has to ask."""

    def __init__(self, function: Callable[[], U]) -> None:
        self._function = function
        self._lock = threading.Lock()
        self._thread: int | None = None  # while it runs
        self._is_cancelled = False

    def __call__(self) -> U:
        try:
            with self._lock:
                if self._is_cancelled:
                    raise _Cancelled
                self._thread = threading.get_ident()
            return self._function()
        finally:
            with self._lock:
                self._thread = None

    def cancel(self) -> None:
        """At most once. Compiled code that is under way returns first."""
        with self._lock:
            self._is_cancelled = True
            if self._thread is not None:
                thread, error = ctypes.c_ulong(self._thread), ctypes.py_object(_Cancelled)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, error)


def _result(future: Future[U]) -> U:
    """The wait has breaks, in which this thread can itself be cancelled."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(_POLL_SECONDS)
    return future.result()


def cores() -> int:
    """Those that this thread may use: a worker of `in_parallel` has one."""
    if getattr(_local, "is_worker", False):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(
    function: Callable[[T], U], items: Sequence[T], most: int = 2**16
) -> Generator[U, None, None]:
    """`map` on a thread for each core, or `most`. An error, Ctrl-C or closing the iterator
    cancels the other items, begun or not."""
    is_exiting = not threading.main_thread().is_alive()  # then a pool takes no work
    if min(len(items), most) <= 1 or (count := cores()) <= 1 or is_exiting:
        yield from map(function, items)
        return
    pool = _pool(count, os.getpid())
    running = threading.Semaphore(most)

    def limited(call: _Call[U]) -> U:
        with running:
            return call()

    calls = [_Call(partial(function, item)) for item in items]
    try:
        yield from map(_result, [pool.submit(limited, call) for call in calls])
    finally:
        for call in reversed(calls):  # so that a worker that is freed finds nothing to begin
            call.cancel()


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """Kept, since new threads are slow to spread over the cores. A forked process needs its own."""
    return ThreadPoolExecutor(count, "jaxmdp", setattr, (_local, "is_worker", True))


def with_subnormals(function: Callable[[], U]) -> U:
    """Call it in our own thread. XLA's, and those that they start, read subnormals as 0."""
    call = _Call(function)
    try:
        try:
            future = _own_thread(os.getpid()).submit(call)
        except RuntimeError:  # the process is exiting
            return function()
        return _result(future)
    finally:
        call.cancel()


def start_own_thread() -> None:
    """That of `with_subnormals`. Call this outside XLA's threads, whose mode it would inherit."""
    with_subnormals(lambda: None)


@cache
def _own_thread(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, "jaxmdp-callback")


def in_chunks(function: Callable[[slice], None], array: np.ndarray) -> None:
    """Call `function` on slices that cover the first axis, with the caller's `np.errstate`."""
    if array.nbytes <= _CHUNK_BYTES:
        return function(slice(None))
    errors = np.geterr()
    step = max(1, len(array) * _CHUNK_BYTES // max(1, array.nbytes))

    def on_chunk(start: int) -> None:
        with np.errstate(**errors):
            function(slice(start, start + step))

    list(in_parallel(on_chunk, range(0, len(array), step)))
