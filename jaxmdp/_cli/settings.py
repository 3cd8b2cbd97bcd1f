"""The JAX settings under which commands run."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import jax

from jaxmdp._api.enable_cache import CACHE_SETTINGS, enable_cache
from jaxmdp._jax.internals import reset_compilation_cache, setting


@contextmanager
def jax_settings(float32: bool) -> Iterator[None]:
    """Set the precision and keep compiled code on disk. Everything is put back afterwards."""
    before = {name: setting(name) for name in ("jax_enable_x64", *CACHE_SETTINGS)}
    jax.config.update("jax_enable_x64", not float32)
    with suppress(OSError):  # a command works without the cache too
        enable_cache()
    try:
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        reset_compilation_cache()
