"""JAX's disk cache of compiled code."""

import os
from pathlib import Path

import jax

from jaxmdp._jax.internals import reset_compilation_cache, setting

CACHE_SETTINGS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled code on disk, so that the next run of a script does not compile it again.

    It changes JAX's settings for the whole process. JAX runs what it finds in the folder, so use
    one that others cannot write to. Programs with a callback are not kept.

    Args:
        folder: by default the one that JAX is already set to use, or else `jaxmdp` in the user's
            cache folder, as for the commands. It is made if need be.

    Returns:
        The folder.

    Raises:
        OSError: if the folder cannot be made or written to. The settings are then unchanged.
    """
    chosen = (setting(CACHE_SETTINGS[0]) if folder is None else None) or _writable(folder)
    for name, value in zip(CACHE_SETTINGS, (chosen, 0.0), strict=True):
        jax.config.update(name, value)
    reset_compilation_cache()  # JAX looks for its folder only once
    return Path(chosen)


def _writable(folder: str | os.PathLike[str] | None) -> str:
    try:
        if folder is None:
            base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
            folder = Path(base or Path.home() / ".cache", "jaxmdp")
        path = Path(folder).expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError("it is read-only")
    except (OSError, RuntimeError) as error:
        place = "the user's cache folder" if folder is None else folder
        raise OSError(
            f"cannot keep compiled code in {place} ({error}); pass another folder"
        ) from error
    return str(path)
