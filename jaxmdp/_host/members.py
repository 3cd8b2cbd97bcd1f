"""Run a function of one `HostModel` on each member of a concrete batch."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmdp._errors import ModelError
from jaxmdp._jax.operands import Operands
from jaxmdp._models.base import MDP
from jaxmdp._models.host import HostModel, member_of
from jaxmdp._models.inputs import member_prefix
from jaxmdp._problem import Problem

T = TypeVar("T")


def batch_shape(problem: Problem[MDP], *arguments: PyTree) -> tuple[int, ...]:
    operands, leaves = Operands.of(problem.marked(), *arguments)
    return operands.batch_shape(leaves, problem.model.batch_shape)


def map_members(function: Callable[..., T], problem: Problem[MDP], *arguments: PyTree) -> T:
    """`function(a member's problem, *arguments)`, stacked as NumPy arrays."""
    operands, leaves = Operands.of(problem.marked(), *arguments)
    batch, mdp = operands.batch_shape(leaves, problem.model.batch_shape), problem.model._whole()

    def run(model: HostModel, select: Callable[[Any, int], np.ndarray]) -> T:
        pairs = zip(leaves, operands.core_ndims, strict=True)
        own = [x if core_ndim is None else select(x, core_ndim) for x, core_ndim in pairs]
        others, *rest = operands.structure.unflatten(own)
        return function(Problem(model, *others), *rest)

    def run_member(index: tuple[int, ...]) -> T:
        try:
            return run(mdp._on_host(index), lambda x, core_ndim: member_of(x, core_ndim, index))
        except ModelError as error:
            raise ModelError(f"{member_prefix(index)}{error}") from None

    with np.errstate(all="ignore"):  # the results are checked for overflow
        if 0 in batch:  # an invalid model gives the shapes and types of the results
            example = run(_without_pairs(mdp), _zeros)
            return jax.tree.map(lambda x: np.empty(batch + x.shape, x.dtype), example)
        results = [run_member(index) for index in np.ndindex(batch)]
    if not batch:
        return results[0]
    return jax.tree.map(lambda *xs: np.stack(xs).reshape(batch + xs[0].shape), *results)


def _zeros(array: np.ndarray, core_ndim: int) -> np.ndarray:
    return np.zeros(array.shape[array.ndim - core_ndim :], array.dtype)


def _without_pairs(mdp: MDP) -> HostModel:
    none, rows = np.zeros(0, int), np.zeros((0, mdp.num_states), mdp.dtype)
    return HostModel(none, none, rows, rows[:, 0], mdp.minimize, 1, none, mdp._pair_shape)
