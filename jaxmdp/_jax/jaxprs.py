"""Read and rewrite traced programs. Like `internals`, this may break with a new JAX."""

import hashlib
import os
from collections.abc import Callable, Sequence
from enum import Enum
from types import FunctionType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxmdp._jax.internals import is_tracer, outside_traces

_CALLBACKS = "pure_callback", "io_callback"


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


class Program(NamedTuple):
    """A traced function. It holds no tracer, and no array that its author can change."""

    closed: core.ClosedJaxpr  # its constants are None where the function closed over a tracer
    results: Any  # their structure
    fingerprint: Any  # equal for programs of the same operations on the same numbers

    @classmethod
    def trace(
        cls, function: Callable[..., PyTree], types: Sequence[Any]
    ) -> tuple["Program", list[Array]]:
        """The program, and the tracers that the function closes over."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*types)
        own, results = _with_own_arrays(closed), jax.tree.structure(shapes)
        return cls(own, results, (_fingerprint(own), results)), [*filter(is_tracer, closed.consts)]

    def has_inner_functions(self) -> bool:
        """Whether it passed `jit` or `lax` a function, other than those that `jnp` is made of."""
        return not _is_all_of_jax(self.closed.jaxpr)

    def __call__(self, arguments: Sequence[Array], captured: Sequence[Array]) -> PyTree:
        rest = iter(captured)
        constants = [next(rest) if x is None else x for x in self.closed.consts]
        return self.results.unflatten(jax.core.eval_jaxpr(self.closed.jaxpr, constants, *arguments))


def _is_all_of_jax(jaxpr: core.Jaxpr) -> bool:
    """Of its inner programs. A loop or a branch is in doubt: JAX may have wrapped a user's."""
    return all(
        equation.primitive.name.startswith(("jit", "custom_jvp_call", "scatter-"))
        and (inner.debug_info.func_filename or "").startswith(jax.__path__[0] + os.sep)
        and _is_all_of_jax(inner)
        for equation in jaxpr.eqns
        for inner in core.jaxprs_in_params(equation.params)
    )


def _with_own_arrays(x: Any) -> Any:
    """A trace shares NumPy's arrays, or else a conversion that JAX reuses while anyone holds it."""
    if type(x) in (tuple, list):
        return type(x)(map(_with_own_arrays, x))
    if isinstance(x, core.Literal) and isinstance(x.val, np.ndarray):
        return core.Literal(np.array(x.val), x.aval)
    if not isinstance(x, core.ClosedJaxpr | core.Jaxpr):
        return np.array(x) if isinstance(x, np.ndarray) else None if is_tracer(x) else x
    jaxpr: Any = getattr(x, "jaxpr", x)
    equations = [
        equation.replace(
            invars=_with_own_arrays(equation.invars),
            params={name: _with_own_arrays(value) for name, value in equation.params.items()},
        )
        for equation in jaxpr.eqns
    ]
    jaxpr = jaxpr.replace(eqns=equations, outvars=_with_own_arrays(jaxpr.outvars))
    if isinstance(x, core.ClosedJaxpr):
        return core.ClosedJaxpr(jaxpr, _with_own_arrays(x.consts))
    return jaxpr


def _fingerprint(x: Any) -> Any:
    """Of a jaxpr or a part of one. Rules for derivatives, and shardings, are left out."""
    if isinstance(x, core.ClosedJaxpr | core.Jaxpr):
        jaxpr = getattr(x, "jaxpr", x)
        made = [*jaxpr.constvars, *jaxpr.invars, *(v for e in jaxpr.eqns for v in e.outvars)]
        number = {variable: k for k, variable in enumerate(made)}

        def named(atoms: Sequence[Any]) -> list[Any]:
            return [
                _fingerprint(v.val) if isinstance(v, core.Literal) else number[v] for v in atoms
            ]

        equations = [
            (e.primitive.name, named(e.invars), _fingerprint(sorted(e.params.items())))
            for e in jaxpr.eqns
        ]
        callbacks = [
            _of_callback(e.params["callback"]) for e in jaxpr.eqns if e.primitive.name in _CALLBACKS
        ]
        constants = [str(v.aval) for v in jaxpr.constvars], _fingerprint(getattr(x, "consts", []))
        return constants, equations, callbacks, named(jaxpr.outvars)
    if isinstance(x, tuple | list):
        return [_fingerprint(part) for part in x]
    if isinstance(x, jax.Array):
        if not x.is_fully_addressable:
            return id(x)  # which no other array can take while the program holds this one
        with outside_traces():
            is_key = jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
            return str(x.dtype), _fingerprint(
                jax.device_get(jax.random.key_data(x) if is_key else x)
            )
    if isinstance(x, np.ndarray | np.generic):
        return x.dtype, x.shape, hashlib.sha256(x.tobytes()).digest()
    if isinstance(x, int | float | complex | str | np.dtype | Enum):
        return repr(x)
    return id(x) if isinstance(x, jax.Ref) else None


def _of_callback(callback: Any) -> Any:
    """A lambda is a new object at each trace, so it counts as its code and what that is given."""
    if not isinstance(f := getattr(callback, "callback_func", None), FunctionType):
        return callback
    given = [cell.cell_contents for cell in f.__closure__ or ()]
    given += [*(f.__defaults__ or ()), *(f.__kwdefaults__ or {}).values()]
    plain = int | float | str | np.ndarray | np.generic
    return f.__code__, [_fingerprint(x) if isinstance(x, plain) else id(x) for x in given]
