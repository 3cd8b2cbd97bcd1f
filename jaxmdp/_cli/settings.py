"""The JAX settings under which commands run."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax

from jaxmdp._jax.internals import reset_compilation_cache, setting


@contextmanager
def jax_settings(float32: bool) -> Iterator[None]:
    """Set the precision and keep compiled code on disk. Everything is put back afterwards."""
    wanted = {
        "jax_enable_x64": not float32,
        "jax_compilation_cache_dir": setting("jax_compilation_cache_dir") or _cache_folder(),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    before = {name: setting(name) for name in wanted}
    _apply(wanted)
    try:
        yield
    finally:
        _apply(before)


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_compilation_cache()  # JAX looks for its folder only once


def _cache_folder() -> str | None:
    """A folder in the user's cache, or None if it cannot be written."""
    with suppress(OSError, RuntimeError):
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(base or Path.home() / ".cache", "jaxmdp")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return str(folder)
    return None
