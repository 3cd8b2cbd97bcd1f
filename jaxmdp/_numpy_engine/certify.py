"""The bounds that one vector proves, in the model's type."""

from typing import NamedTuple

import numpy as np

from jaxmdp._answers import VectorBounds
from jaxmdp._criteria.base import Criterion
from jaxmdp._numpy_engine.bellman import Backup, Bellman, Scalar, Vector
from jaxmdp._numpy_engine.bounds import (
    Bounds,
    bounds,
    coarse_margin,
    round_down,
    round_up,
    sharpened,
)
from jaxmdp._problem import Problem
from jaxmdp._proof import margins
from jaxmdp._proof.tolerance import Tolerance
from jaxmdp._views.host import HostModel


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

    def excess(self, criterion: Criterion, tolerance: Tolerance) -> Scalar:
        """About the span of the residual by which the outer bounds miss the tolerance, or 0."""
        lower, upper = self.outer_lower, self.outer_upper
        below, above = criterion.bound(self.v, lower, -1), criterion.bound(self.v, upper, 1)
        _, is_met = criterion.judge(tolerance, below.final, above.final)
        width = np.float64(upper - lower)
        excess = width - criterion.aim(tolerance, self.v, lower, upper)
        return np.where(is_met, 0, np.where(excess > 0, excess, np.inf))


def prove(bellman: Bellman, v: Vector, backup: Backup | None = None) -> Proof:
    """From `v` rounded to the model's type. `backup` is that of `v`, if it is at hand."""
    stored = v.astype(bellman.dtype, copy=False)
    if not (finite := np.isfinite(stored).all(0)).all():
        stored = np.where(finite, stored, 0)
    if backup is None or not (backup.v == stored).all():
        backup = bellman(stored.astype(float, copy=False))
    return _proof(bounds(bellman, backup, bellman.whole), stored)


def prove_unrounded(bellman: Bellman, v: Vector, dtype: np.dtype) -> tuple[Proof, Backup]:
    """From `v` itself, so that `certify` cannot confirm it. The results are in `dtype`, in which
    the discount was stored. The margins, and the backup, are sharp in every state."""
    bellman = bellman.at(v, with_errors=True)
    if bellman.criterion.restarts and bellman.dtype != dtype:
        ahead = bellman.transitions.expect(v)
        model = bellman.model
        errors = margins.discount_error(dtype, bellman.criterion.ending, ahead)
        errors += 0 if model.reward_errors is None else model.reward_errors
        errors = np.where(bellman.exists, errors, 0)
        bellman = Bellman(bellman.problem._replace(model=model._replace(reward_errors=errors)))
    plain = bellman(v)
    backup = sharpened(bellman, plain, coarse_margin(bellman, plain, float))
    return _proof(bounds(bellman, plain), v.astype(dtype)), backup


def _proof(found: Bounds, stored: Vector) -> Proof:
    lows = np.array([found.low.min(0), found.outer_low.min(0)])
    highs = np.array([found.high.max(0), found.outer_high.max(0)])
    lower, outer_lower = round_down(lows, stored.dtype)
    upper, outer_upper = round_up(highs, stored.dtype)
    return Proof(stored, found, lower, upper, outer_lower, outer_upper)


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
    proof = prove(bellman, bellman.sign * values)
    model = bellman.model
    ends = (-proof.upper, -proof.lower) if model.minimize else (proof.lower, proof.upper)
    return VectorBounds(*ends, *proof.policy(model))
