"""Searches in a graph that is too large to list. Each step is one product with its matrix."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.linalg import LinearOperator

from jaxmdp._numpy_engine.segments import Segments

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


def closed_classes(
    chain: LinearOperator, guess: Float[np.ndarray, " S"]
) -> tuple[Int[np.ndarray, " m"], Segments]:
    """The recurrent states, class by class. The search begins where `guess` is largest."""
    forwards, backwards, states = step_of(chain.T), step_of(chain), np.arange(len(guess))
    classes, undecided, start = [], np.ones(len(guess), bool), guess.argmax()
    while undecided.any():
        distances = np.full(len(guess), -1)
        for k, level in enumerate(levels(forwards, states == start)):
            distances[level] = k
        for level in levels(backwards, states == start):
            undecided &= ~level
        if ((distances >= 0) & undecided).any():  # the start is transient, so try far from it
            start = np.where(undecided, distances, -1).argmax()
        else:
            classes.append(np.flatnonzero(distances >= 0))
            start = np.where(undecided, guess, -np.inf).argmax()
    return np.concatenate(classes), Segments(np.array([len(x) for x in classes]))
