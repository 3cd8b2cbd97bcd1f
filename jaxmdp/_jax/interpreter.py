"""Evaluate a program from `jax.make_jaxpr`, with hooks on its constants and on its results."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.extend import core
from jaxtyping import Array

Program = Any  # its class differs between versions of JAX

_CALLS = "jit", "checkpoint", "remat2"  # primitives that only call their program


class Interpreter(NamedTuple):
    """The hooks also apply in branches, loops and functions with a derivative of their own."""

    on_constant: Callable[[Any], Any] = lambda x: x
    on_result: Callable[[str, Array], Array] = lambda primitive, x: x

    def evaluate(self, program: Program, *arguments: Any) -> list[Array]:
        constants = map(self.on_constant, getattr(program, "consts", ()))
        values = dict(
            zip([*program.constvars, *program.invars], [*constants, *arguments], strict=True)
        )

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [
                self.on_constant(x.val) if isinstance(x, core.Literal) else values[x] for x in atoms
            ]

        for equation in program.eqns:
            results = self._apply(equation.primitive, equation.params, read(equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return read(program.outvars)

    def _apply(
        self, primitive: core.Primitive, params: dict[str, Any], inputs: list
    ) -> list[Array]:
        if primitive.name in _CALLS:
            return self.evaluate(params["jaxpr"], *inputs)
        if not primitive.name.startswith(
            ("scatter", "reduce")
        ):  # XLA must recognise their combiners
            params = {name: self._retraced(value) for name, value in params.items()}
        results = primitive.bind(*inputs, **primitive.get_bind_params(params))
        results = results if primitive.multiple_results else [results]
        return [self.on_result(primitive.name, x) for x in results]

    def _retraced(self, value: Any) -> Any:
        """A parameter of a primitive, with the hooks applied to any programs in it."""
        if isinstance(value, tuple) and any(hasattr(x, "consts") for x in value):
            return getattr(value, "_make", tuple)(map(self._retraced, value))
        if not hasattr(value, "consts"):
            return value
        return jax.make_jaxpr(partial(self.evaluate, value))(*value.in_avals)


def equations(program: Program) -> Iterator[Any]:
    """At every depth."""
    for equation in program.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def has_inner_program(equation: Any) -> bool:
    return any(True for _ in core.jaxprs_in_params(equation.params))
