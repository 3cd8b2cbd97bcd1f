"""Hold BLAS to one thread, where its own would compete with ours or cost more than they give."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

_SMALL_BYTES = 2**25  # a dense model of 1,450 states and two actions


@dataclass
class _Hold:
    before: int
    users: set[object] = field(default_factory=set)


_lock = threading.Lock()
_holds: dict[tuple[LibController, int | None], _Hold] = {}


def blas_threads_for(num_bytes: int) -> AbstractContextManager[None]:
    """For work on arrays of this size. BLAS's threads spin while they wait for each other, so on a
    busy machine they multiply the CPU time of small work."""
    return one_blas_thread() if num_bytes < _SMALL_BYTES else nullcontext()


@contextmanager
def one_blas_thread(*, in_worker: bool = False) -> Iterator[None]:
    """A worker holds only the libraries that its caller cannot hold for it."""
    with ExitStack() as stack:
        for library in _libraries():
            if not (in_worker and _is_shared(library)):
                stack.enter_context(_held(library))
        yield


def _is_shared(library: LibController) -> bool:
    """Whether it has one number for the process. MKL and OpenMP may have one for each thread."""
    return getattr(library, "threading_layer", None) == "pthreads"


@contextmanager
def _held(library: LibController) -> Iterator[None]:
    """The last user to leave restores the number, unless someone else has changed it since."""
    key = library, None if _is_shared(library) else threading.get_ident()
    user = object()
    try:
        with _lock:
            if key not in _holds:
                _holds[key] = _Hold(library.num_threads or 1)
            _holds[key].users.add(user)
            if _holds[key].before > 1:
                _set_threads(library, 1)
        yield
    finally:
        with _lock:
            if hold := _holds.get(key):
                hold.users.discard(user)
            if hold and not hold.users:
                if hold.before > 1 and library.num_threads == 1:
                    _set_threads(library, hold.before)
                del _holds[key]


def _set_threads(library: LibController, count: int) -> None:
    """Since threadpoolctl 3.8, the first thread to call OpenBLAS's `set_num_threads` owns it, and
    the calls of all others, the user's too, do nothing."""
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers
