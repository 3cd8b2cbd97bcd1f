"""A solve of one model."""

from functools import partial

import numpy as np

from jaxmdp._answers import SearchResult
from jaxmdp._iteration.methods import Method
from jaxmdp._models.host import HostModel
from jaxmdp._numpy_engine.bellman import Backup, Bellman, Vector
from jaxmdp._numpy_engine.certify import Proof, invalid_bounds, prove, prove_unrounded
from jaxmdp._numpy_engine.search import controller
from jaxmdp._numpy_engine.search.more_digits import vectors_in_float64
from jaxmdp._numpy_engine.search.steps import Report, Search, first_vector
from jaxmdp._numpy_engine.zero_durations import with_positive_durations
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance, midpoint


def solve(
    problem: Problem[HostModel],
    settings: Settings,
    *,
    method: Method,
    report: Report | None = None,
    after: SearchResult | None = None,
) -> SearchResult:
    """`after` is what the search of a block has found for this member. This carries on from it."""
    model, moved_time = with_positive_durations(problem.model)
    bellman = Bellman(problem._replace(model=model))
    start, valid = first_vector(bellman, settings)
    if not valid:
        return _invalid(problem)
    found = _search(
        bellman, settings, start, method, report, after if after and after.steps else None
    )
    if moved_time is None:
        return found
    # `lower_values` and `upper_values` remain those of the model with positive durations.
    values = found.values - midpoint(found.lower, found.upper) * moved_time
    return found._replace(values=(values - values[0]).astype(model.dtype))


def _invalid(problem: Problem[HostModel]) -> SearchResult:
    nan, _, *policy = invalid_bounds(problem)
    progress = Tolerance(nan, nan), np.int32(Status.INVALID), np.int32(0)
    v = np.full(problem.model.num_states, nan)
    return SearchResult(nan, nan, *progress, policy[0], policy[1], v, v, v)


def _try_proof(bellman: Bellman, tolerance: Tolerance, backup: Backup) -> tuple[Proof, float]:
    proof = prove(bellman, backup.v, backup)
    return proof, float(proof.excess(bellman, tolerance))


def _search(
    bellman: Bellman,
    settings: Settings,
    start: Vector,
    method: Method,
    report: Report | None,
    after: SearchResult | None,
) -> SearchResult:
    unknown = bellman.dtype.type(np.inf)
    tolerance, whole = bellman.tolerance(settings.tol), bellman.whole
    try_proof = partial(_try_proof, bellman, tolerance)
    search = Search(bellman, whole, tolerance, int(settings.max_steps), try_proof, report)
    if after is not None:
        search.steps, start = int(after.steps), after.values.astype(float)
    if search.max_steps <= 0:  # all that is kept is a policy
        status, proof = Status.STEP_LIMIT, prove(bellman, whole.pinned(start))
        proofs = [proof._replace(lower=-unknown, upper=unknown)]
    else:
        status = controller.run(search, start, method=method, swept=after is not None)
        proofs = [] if search.proof is None else [search.proof]
        if status != Status.CONVERGED:
            proofs += [prove(bellman, v) for v in search.best_vectors()]
            proofs += [] if after is None else [prove(bellman, after.values)]
    found = _result(search, proofs, status)
    if status == Status.PRECISION_LIMIT and not found.is_met():
        for operator, v in vectors_in_float64(search):
            proofs.append(prove_unrounded(operator, v, bellman.dtype))
            if (found := _result(search, proofs, status)).is_met():
                break
    return found


def _result(search: Search, proofs: list[Proof], status: Status) -> SearchResult:
    criterion = search.bellman.problem.criterion
    closest = highest = lowest = min(proofs, key=lambda proof: proof.upper - proof.lower)
    if criterion.bounds_combine and not search.tolerance.is_met(closest.lower, closest.upper):
        highest = max(proofs, key=lambda proof: proof.lower)
        lowest = min(proofs, key=lambda proof: proof.upper)
    return SearchResult(
        highest.lower,
        lowest.upper,
        criterion.raised_tolerance(search.tolerance, closest.v, closest.lower, closest.upper),
        np.int32(status),
        np.int32(search.steps),
        *highest.policy(search.bellman.model),
        values=closest.v,
        lower_values=highest.v,
        upper_values=lowest.v,
    )
