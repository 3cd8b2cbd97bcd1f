"""JAX's experimental or barely public names. This file and `interpreter` follow its versions."""

from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache
from jax.extend.core import get_opaque_trace_state


def is_tracer(x: object) -> bool:
    return isinstance(x, jax.core.Tracer)


def known_value(x: Any) -> Any:
    """The numbers of an array, also under `grad` alone; None where they are not known."""
    return x.to_concrete_value() if is_tracer(x) else x


def outside_traces() -> AbstractContextManager[None]:
    """Work on concrete arrays runs at once, also inside a caller's `jit`.

    `jax.ensure_compile_time_eval` does more: wherever a function is traced, it compiles and runs
    each operation on constants by itself, which for a whole table takes seconds.
    """
    return jax.core.eval_context()


def is_outside_traces() -> bool:
    """Whether no transformation encloses this call."""
    state = get_opaque_trace_state()
    with outside_traces():
        return state == get_opaque_trace_state()


def setting(name: str) -> Any:
    """A setting of `jax.config`, as it holds in this thread."""
    return getattr(jax.config, name)


def reset_compilation_cache() -> None:
    compilation_cache.reset_cache()
