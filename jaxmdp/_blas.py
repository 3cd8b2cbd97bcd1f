"""Hold BLAS to one thread, where its own would compete with ours or cost more than they give."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

_SMALL_BYTES = 2**25  # a dense model of 1,450 states and two actions
_SMALL_WORKSPACE = 2**28  # the Whittle indices of 1,800 states

Key = tuple[LibController, int | None]  # with the thread, if each has its own number


@dataclass
class _Hold:
    before: int = 1
    users: set[object] = field(default_factory=set)


_lock = threading.RLock()
_holds: dict[Key, _Hold] = {}


def blas_threads_for(model_bytes: int, workspace: int = 0) -> AbstractContextManager[None]:
    """BLAS's threads spin while they wait for each other, so on a busy machine they multiply the
    CPU time of small work."""
    is_small = model_bytes < _SMALL_BYTES and workspace < _SMALL_WORKSPACE
    return one_blas_thread() if is_small else nullcontext()


@contextmanager
def one_blas_thread(*, in_worker: bool = False) -> Iterator[None]:
    """A worker holds only the libraries that its caller cannot hold for it."""
    keys: list[Key] = [(x, threading.get_ident()) for x in _libraries() if not _is_shared(x)]
    if not in_worker:
        keys += [(x, None) for x in _libraries() if _is_shared(x)]
    user = object()
    try:
        _hold(keys, user)
        yield
        _release(keys, user)
    except BaseException:  # also Ctrl-C in the middle of the release above
        _release(keys, user)
        raise


def _is_shared(library: LibController) -> bool:
    """Whether it has one number for the process. MKL and OpenMP may have one for each thread."""
    return getattr(library, "threading_layer", None) == "pthreads"


def _hold(keys: list[Key], user: object) -> None:
    with _lock:
        for key in keys:
            library, hold = key[0], _holds.setdefault(key, _Hold())
            hold.users.add(user)
            if (count := library.num_threads or 1) > 1:
                hold.before = count
                _set_threads(library, 1)


def _release(keys: list[Key], user: object) -> None:
    """The last user to leave restores the number, unless someone else has changed it since."""
    with _lock:
        for key in keys:
            library, hold = key[0], _holds.setdefault(key, _Hold())
            hold.users.discard(user)
            if not hold.users:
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
