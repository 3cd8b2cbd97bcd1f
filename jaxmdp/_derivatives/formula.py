"""Give an engine's answer the derivative of a formula for it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jaxtyping import Array, PyTree

from jaxmdp._jax.host import to_jax
from jaxmdp._jax.tracing import is_traced, jvp_of_leaves, nonzero_tangents, zero_tangent
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem

# Of (answer, problem, *arguments): some of the answer's fields, by name. It may read only the
# answer's integers, which of its numbers are finite, and fields to which it gives a derivative.
Formula = Callable[..., dict[str, PyTree]]


def with_derivative_of(
    formula: Formula, compute: Callable[..., Any], problem: Problem[MDP], *arguments: PyTree
) -> Any:
    """The named tuple `compute(problem, *arguments)`."""
    if not is_traced((problem.model._stored(), problem[1:], arguments)):
        return compute(problem, *arguments)
    return _compute(formula, compute, (problem, *arguments))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _compute(formula: Formula, compute: Callable[..., Any], inputs: tuple) -> Any:
    return to_jax(compute(*inputs), inputs)


@partial(_compute.defjvp, symbolic_zeros=True)
def _(formula: Formula, compute: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple:
    answer = _compute(formula, compute, *primals)
    change = jax.tree.map(zero_tangent, answer)
    if moving := nonzero_tangents(tangents):
        change = change._replace(**_tangents(formula, answer, *primals, moving))
    return answer, change


@partial(jax.jit, static_argnums=0)
def _tangents(formula: Formula, answer: Any, inputs: tuple, moving: dict[int, Array]) -> PyTree:
    return jvp_of_leaves(lambda inputs: formula(answer, *inputs), inputs, moving)[1]
