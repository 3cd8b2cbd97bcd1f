"""Every name of JAX's that is experimental or barely public. A new JAX may break only this file."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache
from jax.extend import core
from jaxtyping import Array, PyTree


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


def setting(name: str) -> Any:
    """A setting of `jax.config`, as it holds in this thread."""
    return getattr(jax.config, name)


def reset_compilation_cache() -> None:
    compilation_cache.reset_cache()


def call_with_hook(
    function: Callable[..., PyTree],
    arguments: PyTree,
    hook: Callable[[Array], Array],
    applies: Callable[[str, Any], bool],
) -> PyTree:
    """Call `function`, and pass the results of its operations through `hook`.

    `applies` picks those results by their primitive's name and their type. `hook` keeps the type,
    and must trace to one operation, as a function under `jit` does.
    """

    def rewritten(parameter: Any) -> Any:
        if type(parameter) is tuple:  # the branches of a `cond`
            return tuple(map(rewritten, parameter))
        if not isinstance(parameter, core.ClosedJaxpr):
            return parameter
        equations = []
        for equation in parameter.jaxpr.eqns:
            results, calls = list(equation.outvars), []
            for k, result in enumerate(results):
                is_array = isinstance(result.aval, jax.core.ShapedArray)
                if is_array and applies(equation.primitive.name, result.aval.dtype):
                    results[k] = core.Var(result.aval)
                    (call,) = jax.make_jaxpr(hook)(result.aval).eqns
                    calls.append(call.replace(invars=[results[k]], outvars=[result]))
            parameters = {name: rewritten(value) for name, value in equation.params.items()}
            equations += [equation.replace(outvars=results, params=parameters), *calls]
        return core.ClosedJaxpr(parameter.jaxpr.replace(eqns=equations), parameter.consts)

    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = core.jaxpr_as_fun(rewritten(program))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
