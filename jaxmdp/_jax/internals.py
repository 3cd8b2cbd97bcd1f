"""JAX's experimental or barely public names. This file and `interpreter` follow its versions."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.experimental.compilation_cache import compilation_cache
from jax.extend.core import get_opaque_trace_state


def is_tracer(x: object) -> bool:
    return isinstance(x, jax.core.Tracer)


def known_value(x: Any) -> Any:
    """The numbers of an array, also under `grad` alone; None where they are not known."""
    return x.to_concrete_value() if is_tracer(x) else x


def mapped_size(x: Any) -> int:
    """How many arrays `x` stands for under the enclosing calls of `vmap`, as far as it shows."""
    whole = x
    while is_tracer(whole):
        inner = getattr(whole, "primal", getattr(whole, "val", None))
        if not hasattr(inner, "shape"):
            break
        whole = inner
    return max(whole.size // max(x.size, 1), 1) if is_tracer(x) else 1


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


def cpu_callback(callback: Callable[[list[Any]], Any], shapes: Any, arrays: list[Any]) -> Any:
    """`jax.pure_callback` with `vmap_method="expand_dims"`, which itself can deadlock on a CPU: it
    copies its arguments on the threads that the callbacks occupy."""

    def fill(_: object, outputs: Any, buffers: list[Any]) -> None:
        results = callback(
            [np.asarray(x).copy() for x in buffers]
        )  # the buffers end with this call
        jax.tree.map(lambda output, x: np.copyto(np.asarray(output), x), outputs, results)

    return buffer_callback(fill, shapes, vmap_method="expand_dims")(arrays)
