"""Use all cores. NumPy and SciPy release the GIL in their loops."""

import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

_CHUNK_BYTES = 2**22

_local = threading.local()


def cores() -> int:
    """Those that this thread may use: a worker of `in_parallel` has one."""
    if getattr(_local, "is_worker", False):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(
    function: Callable[[T], U], items: Sequence[T], most: int = 2**16
) -> Generator[U, None, None]:
    """`map` on a thread for each core, or `most`. Closing the iterator drops the items not yet
    begun."""
    is_exiting = not threading.main_thread().is_alive()  # then a pool takes no work
    if min(len(items), most) <= 1 or (count := cores()) <= 1 or is_exiting:
        yield from map(function, items)
        return
    running = threading.Semaphore(most)

    def limited(item: T) -> U:
        with running:
            return function(item)

    yield from _pool(count, os.getpid()).map(limited, items)


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """Kept, since new threads are slow to spread over the cores. A forked process needs its own."""
    return ThreadPoolExecutor(count, "jaxmdp", setattr, (_local, "is_worker", True))


def with_subnormals(function: Callable[[], U]) -> U:
    """Call it in our own thread. XLA's, and those that they start, read subnormals as 0."""
    try:
        future = _own_thread(os.getpid()).submit(function)
    except RuntimeError:  # the process is exiting
        return function()
    return future.result()


@cache
def _own_thread(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, "jaxmdp-callback")


def in_chunks(function: Callable[[slice], None], array: np.ndarray) -> None:
    """Call `function` on slices that cover the first axis, with the caller's `np.errstate`."""
    if array.nbytes <= _CHUNK_BYTES:
        return function(slice(None))
    errors, step = np.geterr(), max(1, len(array) * _CHUNK_BYTES // max(1, array.nbytes))

    def on_chunk(start: int) -> None:
        with np.errstate(**errors):
            function(slice(start, start + step))

    list(in_parallel(on_chunk, range(0, len(array), step)))


_lock, _users, _limits = threading.Lock(), set[object](), list[Any]()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's own threads would compete with ours. The last caller to leave restores them."""
    user = object()
    try:
        with _lock:
            _users.add(user)
            if not _limits:
                _limits.append(_controller().limit(limits=1, user_api="blas"))
        yield
    finally:
        with _lock:
            _users.discard(user)
            if _limits and not _users:
                _limits.pop().restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
