"""One trace of a user's function, which no later change to its variables can reach."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

from jaxmdp._jax import contexts
from jaxmdp._jax.internals import is_tracer
from jaxmdp._jax.interpreter import Interpreter, Program, equations, has_inner_program

_unused_keys = itertools.count()


class FrozenTrace:
    """It has its own copies of NumPy's arrays, and takes the tracers that the function closes over
    as further arguments."""

    def __init__(self, program: Program, results: Any, captured: Sequence[Array]) -> None:
        self._results = results
        self._constants = list[Any]()

        def frozen(arguments: Sequence[Array], stand_ins: Sequence[Array]) -> list[Array]:
            replacements = dict(zip(map(id, captured), stand_ins, strict=True))

            def on_constant(x: Any) -> Any:
                if is_tracer(x):
                    return replacements[id(x)]
                self._constants.append(_copied(x))
                return self._constants[-1]

            return Interpreter(on_constant).evaluate(program, *arguments)

        self._program = jax.make_jaxpr(frozen)(program.in_avals, [*map(jax.typeof, captured)])

    @classmethod
    def of(
        cls, function: Callable[..., PyTree], types: Sequence[Any]
    ) -> tuple["FrozenTrace", list[Array]]:
        """The trace, and the tracers that the function closes over."""
        program, shapes = _trace_without_caches(function, types)
        captured = [x for x in program.consts if is_tracer(x)]
        return cls(program, jax.tree.structure(shapes), captured), captured

    def __call__(self, *arguments: Array) -> PyTree:
        return jax.tree.unflatten(self._results, jaxpr_as_fun(self._program)(*arguments))

    def computes_the_same(self, other: "FrozenTrace") -> bool:
        """False wherever that is in doubt. Rules for derivatives count by their names alone."""
        return self._description == other._description and all(
            map(_are_same, self._constants, other._constants)
        )

    @cached_property
    def _description(self) -> tuple[Any, ...]:
        callbacks = [e.params.get("callback") for e in equations(self._program)]
        return str(self._program), self._results, len(self._constants), callbacks


def _copied(x: Any) -> Any:
    if not isinstance(x, np.ndarray):
        return x
    return x.item() if not x.shape and jax.typeof(x).weak_type else np.array(x)


def _are_same(a: Any, b: Any) -> bool:
    if isinstance(a, jax.Array | jax.Ref) or isinstance(b, jax.Array | jax.Ref):
        return a is b
    return np.asarray(a).tobytes() == np.asarray(b).tobytes()


def _trace_without_caches(
    function: Callable[..., PyTree], types: Sequence[Any]
) -> tuple[Program, PyTree]:
    """JAX reuses its trace of any helper that was passed to `jit` or `lax` before.

    With `jit` disabled, jitted helpers run again. Those of branches and loops are traced again only
    under a new cache key. That is the second choice, since JAX never drops its entries for a key.
    """

    def trace() -> tuple[Program, PyTree]:
        return jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*types)

    if not _has_control_flow(trace()[0]):  # without `jit`, a long loop would be unrolled
        with suppress(Exception), jax.disable_jit():  # a helper may need arguments that are JAX's
            program, shapes = trace()
            if not _has_control_flow(program):
                return program, shapes
    with contexts.trace_number(next(_unused_keys)):
        return trace()


def _has_control_flow(program: Program) -> bool:
    return any(
        has_inner_program(e) and not e.primitive.name.startswith(("jit", "custom_jvp", "scatter-"))
        for e in equations(program)
    )
