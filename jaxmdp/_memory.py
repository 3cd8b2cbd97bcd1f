"""Refuse work that cannot fit in memory before any of it is allocated. Does not import JAX."""

import math
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def available_bytes() -> int:
    """The memory of this machine, or of the container if that is less."""
    limit = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limit = min(limit, int(Path(path).read_text()))
    return int(limit)


def require(num_bytes: float, what: str, remedy: str, *, limit: int | None = None) -> None:
    """Raise `MemoryError` if `what` needs more than `limit`, by default this machine's memory."""
    limit = available_bytes() if limit is None else limit
    if num_bytes > limit:
        more, less = in_gigabytes(num_bytes, limit)
        raise MemoryError(f"{what} needs {more} GB, and there are {less} GB; {remedy}")


def in_gigabytes(needed: float, available: float) -> tuple[str, str]:
    """Rounded apart, so that they never read the same."""
    digits = 1 if available >= 1e9 else 4
    units = math.ceil(needed / 10 ** (9 - digits)), math.floor(available / 10 ** (9 - digits))
    return f"{units[0] / 10**digits:,.{digits}f}", f"{units[1] / 10**digits:,.{digits}f}"
