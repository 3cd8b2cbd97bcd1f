"""Searches in a graph that is too large to list. Each step is one product with its matrix."""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse.linalg import LinearOperator

from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._views.factored import FactoredRows

States = Bool[np.ndarray, " S"]
Step = Callable[[States], States]  # the states that are one move away from any of these


def step_of(matrix: LinearOperator) -> Step:
    """Against the direction of the moves, unless the matrix is transposed."""
    large = 1e290  # so that a rare move does not underflow
    return lambda states: matrix @ (large * states) > 0


def levels(step: Step, first: States) -> Iterator[States]:
    """The states at the distance 0, 1, 2 and so on."""
    reached, level = first, first
    while level.any():
        yield level
        level = step(level) & ~reached
        reached = reached | level


def closed_classes(chain: LinearOperator) -> tuple[Int[np.ndarray, " m"], Segments]:
    """The recurrent states, class by class. A chain that is no `FactoredRows` has restarts."""
    states = np.arange(chain.shape[0], dtype=np.int32)
    root = np.zeros_like(states)
    is_root = states == 0
    if isinstance(chain, FactoredRows):  # a class's root is its highest state
        root = _highest_within_reach(chain, states)
        is_root = (root == states) & (root == -_highest_within_reach(chain, -root))
    recurrent = np.flatnonzero(reduce(np.logical_or, levels(step_of(chain.T), is_root)))
    recurrent = recurrent[np.argsort(root[recurrent], kind="stable")]
    return recurrent, Segments.of(root[recurrent])


def _highest_within_reach(chain: FactoredRows, x: Int[np.ndarray, " S"]) -> Int[np.ndarray, " S"]:
    while ((new := np.maximum(x, chain.highest(x))) != x).any():
        x = new
    return x
