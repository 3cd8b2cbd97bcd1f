"""The bounds that one vector proves, in the model's type."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmdp._answers import VectorBounds
from jaxmdp._models.host import HostModel
from jaxmdp._numpy_engine.bellman import Backup, Bellman, Vector
from jaxmdp._numpy_engine.bounds import Bounds, bounds, round_down, round_up
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._problem import Problem

Scalar = Float[np.ndarray, ""]


class Proof(NamedTuple):
    """The extremes of `Bounds`, for maximised rewards."""

    v: Vector
    bounds: Bounds
    lower: Scalar
    upper: Scalar
    outer_lower: Scalar
    outer_upper: Scalar

    def policy(self, model: HostModel) -> tuple[np.ndarray, np.ndarray | None]:
        """The greedy actions and, with a temperature, their probabilities."""
        choice, weights = self.bounds.choice, self.bounds.weights
        probabilities = None if weights is None else model.to_user(weights)
        return model.actions[choice].astype(np.int32), probabilities


def prove(bellman: Bellman, whole: Segments, v: Vector, backup: Backup | None = None) -> Proof:
    """From `v` rounded to the model's type. `whole` is one segment of all states."""
    if not np.isfinite(v := v.astype(bellman.dtype, copy=False)).all():
        v, backup = np.zeros_like(v), None
    if backup is None or bellman.dtype != np.float64:
        backup = bellman(v.astype(float, copy=False))
    found = bounds(bellman, backup, whole)
    lower = round_down(np.array([found.low.min(), found.outer_low.min()]), bellman.dtype)
    upper = round_up(np.array([found.high.max(), found.outer_high.max()]), bellman.dtype)
    return Proof(v, found, lower[0], upper[0], lower[1], upper[1])


def invalid_bounds(problem: Problem[HostModel]) -> VectorBounds:
    model = problem.model
    nan = model.dtype.type(np.nan)
    probabilities = None if problem.temperature is None else np.full(model.pair_shape, nan)
    return VectorBounds(nan, nan, np.full(model.num_states, -1, np.int32), probabilities)


def certify(problem: Problem[HostModel], values: Vector) -> VectorBounds:
    bellman = Bellman(problem)
    if not (bellman.is_valid() and np.isfinite(values).all()):
        return invalid_bounds(problem)
    proof = prove(bellman, Segments(np.array([len(values)])), bellman.sign * values)
    ends = (-proof.upper, -proof.lower) if problem.model.minimize else (proof.lower, proof.upper)
    return VectorBounds(*ends, *proof.policy(problem.model))
