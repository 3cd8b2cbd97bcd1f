"""`solve`, `solve_discounted` and `certify` for one model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmdp._iteration.methods import Method
from jaxmdp._models.host import HostModel
from jaxmdp._numpy_engine.bellman import Backup, Bellman, Vector
from jaxmdp._numpy_engine.bounds import Bounds, bounds, round_down, round_up
from jaxmdp._numpy_engine.search import controller
from jaxmdp._numpy_engine.search.steps import Search
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._numpy_engine.zero_durations import with_positive_durations
from jaxmdp._proof.discounting import Discount, discounted_fields, raised_tolerance
from jaxmdp._proof.status import Status, reported_upper
from jaxmdp._proof.tolerance import midpoint

Scalar = Float[np.ndarray, ""]
Fields = dict[str, Any]  # of a result, as NumPy arrays


class _Proof(NamedTuple):
    """The bounds from one vector, all in the model's type."""

    v: Vector
    bounds: Bounds
    lower: Scalar
    upper: Scalar
    outer_lower: Scalar
    outer_upper: Scalar


def _proof(bellman: Bellman, whole: Segments, v: Vector, backup: Backup | None = None) -> _Proof:
    if not np.isfinite(v := v.astype(bellman.dtype, copy=False)).all():
        v, backup = np.zeros_like(v), None
    if backup is None or bellman.dtype != np.float64:
        backup = bellman(v.astype(float, copy=False))
    found = bounds(bellman, backup, whole)
    lower = round_down(np.array([found.low.min(), found.outer_low.min()]), bellman.dtype)
    upper = round_up(np.array([found.high.max(), found.outer_high.max()]), bellman.dtype)
    return _Proof(v, found, lower[0], upper[0], lower[1], upper[1])


def _certificate(bellman: Bellman, lower: Scalar, upper: Scalar, found: Bounds) -> Fields:
    model = bellman.model
    return {
        "lower": -upper if model.minimize else lower,
        "upper": -lower if model.minimize else upper,
        "policy": model.actions[found.choice].astype(np.int32),
        "probabilities": None if found.weights is None else model.to_user(found.weights),
    }


def invalid_certificate(model: HostModel, soft: bool) -> Fields:
    nan = model.dtype.type(np.nan)
    return {
        "lower": nan,
        "upper": nan,
        "policy": np.full(model.num_states, -1, np.int32),
        "probabilities": np.full(model.pair_shape, nan) if soft else None,
    }


def status_fields(status: Status, steps: int, lower: np.ndarray, upper: np.ndarray) -> Fields:
    return {
        "gain": midpoint(lower, upper),
        "status": np.int32(status),
        "converged": np.bool_(status == Status.CONVERGED),
        "steps": np.int32(steps),
    }


def certify(model: HostModel, values: Vector, temperature: Scalar | None) -> Fields:
    bellman = Bellman(model, None if temperature is None else float(temperature))
    if not (bellman.is_valid() and np.isfinite(values).all()):
        return invalid_certificate(model, temperature is not None)
    proof = _proof(bellman, Segments(np.array([len(values)])), bellman.sign * values)
    return _certificate(bellman, proof.lower, proof.upper, proof.bounds)


def solve(
    model: HostModel,
    tol: Scalar | None,
    max_steps: int,
    init: Vector | None,
    temperature: Scalar | None,
    discount: Discount | None,
    *,
    method: Method,
    report: Callable[[int, float], None] | None = None,
) -> Fields:
    """The fields of a `Solution`, or with a discount those of a `DiscountedSolution`."""
    model, moved_time = with_positive_durations(model)
    bellman = Bellman(model, None if temperature is None else float(temperature), discount)
    fields = _solve(bellman, tol, max_steps, init, method, report)
    if moved_time is not None:
        values = fields["values"] - fields["gain"] * moved_time
        fields["values"] = (values - values[0]).astype(model.dtype)
    return fields if discount is None else discounted_fields(fields, discount, tol)


def _solve(
    bellman: Bellman,
    tol: Scalar | None,
    max_steps: int,
    init: Vector | None,
    method: Method,
    report: Callable[[int, float], None] | None,
) -> Fields:
    model, discount = bellman.model, bellman.discount
    start = np.zeros(model.num_states) if init is None else bellman.sign * init.astype(float)
    if not (bellman.is_valid() and np.isfinite(start).all()):
        fields = invalid_certificate(model, bellman.temperature is not None)
        nan = fields["lower"]
        fields |= {"tol": nan, "values": np.full(model.num_states, nan)}
        return fields | status_fields(Status.INVALID, 0, nan, nan)

    tolerance, whole = bellman.tolerance(tol), Segments(np.array([model.num_states]))
    proofs: list[_Proof] = []

    def prove(backup: Backup) -> float:
        proofs[:] = [_proof(bellman, whole, backup.v, backup)]
        lower, upper = proofs[0].outer_lower, proofs[0].outer_upper
        applied = raised_tolerance(tolerance, discount, proofs[0].v, lower, upper)
        return float(upper - lower) - float(applied.at(lower, upper))

    search = Search(bellman, whole, tolerance, int(max_steps), prove, report)
    if max_steps == 0:  # all that is kept is a policy
        status, unknown = Status.STEP_LIMIT, model.dtype.type(np.inf)
        proofs = [
            _proof(bellman, whole, whole.pinned(start))._replace(lower=-unknown, upper=unknown)
        ]
    elif (status := controller.run(search, start, method=method)) != Status.CONVERGED:
        proofs += [_proof(bellman, whole, v) for v in search.best_vectors()]

    closest = min(proofs, key=lambda proof: proof.upper - proof.lower)
    if discount is not None:  # then bounds hold only with their own vector
        proofs = [closest]
        tolerance = raised_tolerance(tolerance, discount, closest.v, closest.lower, closest.upper)
    highest = max(proofs, key=lambda proof: proof.lower)
    lower, upper = highest.lower, min(proof.upper for proof in proofs)
    if status != Status.CONVERGED:
        upper = reported_upper(tolerance, lower, model.dtype.type(np.inf), upper)
    fields = _certificate(bellman, lower, upper, highest.bounds)
    fields["values"] = 0 - closest.v if model.minimize else closest.v
    fields["tol"] = tolerance.at(lower, upper)
    return fields | status_fields(status, search.steps, fields["lower"], fields["upper"])
