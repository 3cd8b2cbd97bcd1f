"""The bounds that one vector proves, in the model's type."""

from typing import NamedTuple

import numpy as np

from jaxmdp._answers import VectorBounds
from jaxmdp._models.host import HostModel
from jaxmdp._numpy_engine.bellman import Backup, Bellman, Scalar, Vector
from jaxmdp._numpy_engine.bounds import Bounds, bounds, round_down, round_up
from jaxmdp._problem import Problem
from jaxmdp._proof import margins
from jaxmdp._proof.tolerance import Tolerance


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

    def excess(self, bellman: Bellman, tolerance: Tolerance) -> Scalar:
        """By how much the outer bounds miss the tolerance. The solve has converged if at most 0."""
        lower, upper = self.outer_lower, self.outer_upper
        applied = bellman.problem.criterion.raised_tolerance(tolerance, self.v, lower, upper)
        return np.float64(upper - lower) - applied.at(lower, upper)


def prove(bellman: Bellman, v: Vector, backup: Backup | None = None) -> Proof:
    """From `v` rounded to the model's type. `backup` is that of `v`, if it is at hand."""
    stored = v.astype(bellman.dtype, copy=False)
    if not (finite := np.isfinite(stored).all(0)).all():
        stored = np.where(finite, stored, 0)
    if backup is None or not (backup.v == stored).all():
        backup = bellman(stored.astype(float, copy=False))
    return _proof(bellman, backup, stored, 0.0)


def prove_unrounded(bellman: Bellman, v: Vector, dtype: np.dtype) -> Proof:
    """From `v` itself, so that `certify` cannot confirm it. The results are in `dtype`."""
    room = margins.unrounded_proof_error(dtype, bellman.criterion.ending, abs(v).max())
    return _proof(bellman, bellman(v), v.astype(dtype), room)


def _proof(bellman: Bellman, backup: Backup, stored: Vector, room: Scalar | float) -> Proof:
    found = bounds(bellman, backup, bellman.whole)
    lower = round_down(np.array([found.low.min(0), found.outer_low.min(0)]) - room, stored.dtype)
    upper = round_up(np.array([found.high.max(0), found.outer_high.max(0)]) + room, stored.dtype)
    return Proof(stored, found, lower[0], upper[0], lower[1], upper[1])


def invalid_bounds(problem: Problem[HostModel]) -> VectorBounds:
    model = problem.model
    nan = model.dtype.type(np.nan)
    probabilities = None if problem.temperature is None else np.full(model.pair_shape, nan)
    return VectorBounds(nan, nan, np.full(model.num_states, -1, np.int32), probabilities)


def certify(problem: Problem[HostModel], values: Vector) -> VectorBounds:
    bellman = Bellman(problem)
    if not (bellman.is_valid() and np.isfinite(values).all()):
        return invalid_bounds(problem)
    return _vector_bounds(bellman, values)


def certify_block(problem: Problem[HostModel], values: Vector) -> tuple[VectorBounds, np.ndarray]:
    """The bounds, and the members that are valid."""
    bellman = Bellman(problem)
    return _vector_bounds(bellman, values), bellman.is_valid() & np.isfinite(values).all(0)


def _vector_bounds(bellman: Bellman, values: Vector) -> VectorBounds:
    proof, model = prove(bellman, bellman.sign * values), bellman.model
    ends = (-proof.upper, -proof.lower) if model.minimize else (proof.lower, proof.upper)
    return VectorBounds(*ends, *proof.policy(model))
