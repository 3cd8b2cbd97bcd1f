"""A solve of one model."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxmdp._answers import Answer, SearchResult
from jaxmdp._iteration.methods import Method
from jaxmdp._models.host import HostModel
from jaxmdp._numpy_engine.bellman import Backup, Bellman, Vector
from jaxmdp._numpy_engine.certify import Proof, invalid_bounds, prove
from jaxmdp._numpy_engine.search import controller
from jaxmdp._numpy_engine.search.steps import Search
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._numpy_engine.zero_durations import with_positive_durations
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance

Report = Callable[[int, float], None]  # takes the steps and the gap


def solve(
    problem: Problem[HostModel], settings: Settings, *, method: Method, report: Report | None = None
) -> Answer:
    model, moved_time = with_positive_durations(problem.model)
    bellman, init = Bellman(problem._replace(model=model)), settings.init
    start = np.zeros(model.num_states) if init is None else bellman.sign * init.astype(float)
    tol_is_valid = settings.tol is None or settings.tol >= 0
    if bellman.is_valid() and np.isfinite(start).all() and tol_is_valid:
        found = _search(bellman, settings, start, method, report)
    else:
        found = _invalid(problem)
    answer = found.as_answer(model.minimize)
    if moved_time is not None:  # `lower_values` and `upper_values` stay those of the changed model
        values = answer.values - answer.gain * moved_time
        answer = answer._replace(values=(values - values[0]).astype(model.dtype))
    return problem.criterion.conclude(answer, settings.tol)


def _invalid(problem: Problem[HostModel]) -> SearchResult:
    nan, _, *policy = invalid_bounds(problem)
    progress = Tolerance(nan, nan), np.int32(Status.INVALID), np.int32(0)
    v = np.full(problem.model.num_states, nan)
    return SearchResult(nan, nan, nan, *progress, policy[0], policy[1], v, v, v, np.False_)


def _try_proof(
    bellman: Bellman, whole: Segments, tolerance: Tolerance, backup: Backup
) -> tuple[Proof, float]:
    proof = prove(bellman, whole, backup.v, backup)
    lower, upper = proof.outer_lower, proof.outer_upper
    applied = bellman.criterion.raised_tolerance(tolerance, proof.v, lower, upper)
    return proof, float(upper - lower) - float(applied.at(lower, upper))


def _search(
    bellman: Bellman, settings: Settings, start: Vector, method: Method, report: Report | None
) -> SearchResult:
    criterion, unknown = bellman.criterion, bellman.dtype.type(np.inf)
    tolerance, whole = bellman.tolerance(settings.tol), Segments(np.array([len(start)]))
    try_proof = partial(_try_proof, bellman, whole, tolerance)
    search = Search(bellman, whole, tolerance, int(settings.max_steps), try_proof, report)
    if search.max_steps <= 0:  # all that is kept is a policy
        status, proof = Status.STEP_LIMIT, prove(bellman, whole, whole.pinned(start))
        proofs = [proof._replace(lower=-unknown, upper=unknown)]
    else:
        status = controller.run(search, start, method=method)
        proofs = [] if search.proof is None else [search.proof]
        if status != Status.CONVERGED:
            proofs += [prove(bellman, whole, v) for v in search.best_vectors()]

    closest = highest = lowest = min(proofs, key=lambda proof: proof.upper - proof.lower)
    if criterion.bounds_combine:
        highest = max(proofs, key=lambda proof: proof.lower)
        lowest = min(proofs, key=lambda proof: proof.upper)
    return SearchResult(
        highest.lower,
        lowest.upper,
        lowest.upper if status == Status.CONVERGED else unknown,
        criterion.raised_tolerance(tolerance, closest.v, closest.lower, closest.upper),
        np.int32(status),
        np.int32(search.steps),
        *highest.policy(bellman.model),
        values=closest.v,
        lower_values=highest.v,
        upper_values=lowest.v,
        slow=np.True_,
    )
