"""A solve of one model."""

from functools import partial

import numpy as np

from jaxmdp._answers import Bound, SearchResult
from jaxmdp._numpy_engine.bellman import Backup, Bellman, Vector
from jaxmdp._numpy_engine.certify import Proof, invalid_bounds, prove
from jaxmdp._numpy_engine.search import controller
from jaxmdp._numpy_engine.search.each_bound import proofs_for_each_bound
from jaxmdp._numpy_engine.search.steps import Report, Search, first_vector
from jaxmdp._numpy_engine.zero_durations import with_positive_durations
from jaxmdp._problem import Method, Problem, Settings
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance
from jaxmdp._views.host import HostModel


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
    if after is not None and not after.steps:
        after = None
    found = _search(bellman, settings, start, method, report, after)
    if moved_time is None:
        return found
    values = found.values - found.gain * moved_time
    return found._replace(values=(values - values[0]).astype(model.dtype))


def _invalid(problem: Problem[HostModel]) -> SearchResult:
    nan, _, *policy = invalid_bounds(problem)
    v = np.full(problem.model.num_states, nan)
    bound = problem.criterion.bound(v, nan, 1).final
    progress = nan, np.int32(Status.INVALID), np.int32(0)
    return SearchResult(bound, bound, *progress, policy[0], policy[1], nan, v)


def _try_proof(bellman: Bellman, tolerance: Tolerance, backup: Backup) -> tuple[Proof, float]:
    proof = prove(bellman, backup.v, backup)
    return proof, float(proof.excess(bellman.problem.criterion, tolerance))


def _search(
    bellman: Bellman,
    settings: Settings,
    start: Vector,
    method: Method,
    report: Report | None,
    after: SearchResult | None,
) -> SearchResult:
    unknown = bellman.dtype.type(np.inf)
    tolerance = bellman.tolerance(settings.tol)
    whole = bellman.whole
    try_proof = partial(_try_proof, bellman, tolerance)
    search = Search(bellman, whole, tolerance, int(settings.max_steps), try_proof, report)
    if after is not None:
        search.steps = int(after.steps)
        start = after.values.astype(float)
    if search.max_steps <= 0:  # all that is kept is a policy
        status = Status.STEP_LIMIT
        proof = prove(bellman, whole.pinned(start))
        proofs = [proof._replace(lower=-unknown, upper=unknown)]
    else:
        status = controller.run(search, start, method=method, swept=after is not None)
        proofs = [] if search.proof is None else [search.proof]
        if status != Status.CONVERGED:
            proofs += [prove(bellman, v) for v in search.best_vectors()]
            proofs += [] if after is None else [prove(bellman, after.values)]
    return _conclude(bellman, search, proofs, status)


def _conclude(
    bellman: Bellman, search: Search, proofs: list[Proof], status: Status
) -> SearchResult:
    """From the best of the `proofs`; at the precision limit, also from a vector for each bound."""
    closest = min(proofs, key=lambda proof: proof.upper - proof.lower)
    best = _Best(bellman, search.tolerance, closest)
    for proof in proofs:
        best.include(proof)
    if best.is_met() or status != Status.PRECISION_LIMIT or closest.upper - closest.lower == np.inf:
        return best.result(closest.v, status, search.steps)
    for proof, _ in proofs_for_each_bound(search, _as_given(bellman), closest.v):
        best.include(proof)
        if best.is_met():
            break
    status = Status.STEP_LIMIT if search.steps >= search.max_steps else status
    return best.result(best.between(), status, search.steps)


def _as_given(bellman: Bellman) -> Bellman:
    """With a float32 model's float64 input, if that has been kept. One vector in float64 then
    usually gives both bounds."""
    if bellman.temperature is not None or bellman.model.as_given is None:
        return bellman
    model, _ = with_positive_durations(bellman.model.as_given())
    return Bellman(bellman.problem._replace(model=model))


class _Best:
    """The tightest bounds so far. A vector that meets the tolerance by itself gives both."""

    def __init__(self, bellman: Bellman, tolerance: Tolerance, proof: Proof) -> None:
        self._model, self._criterion = bellman.model, bellman.problem.criterion
        self._tolerance, self._behind_policy = tolerance, proof
        self._below, self._above = self._bounds(proof)

    def include(self, proof: Proof) -> None:
        if proof is self._behind_policy or self.is_met():
            return
        below, above = self._bounds(proof)
        _, is_met = self._criterion.judge(self._tolerance, below.final, above.final)
        is_tighter = partial(self._criterion.is_tighter, self._tolerance)
        if is_met or is_tighter(below.final, self._below.final, -1):
            self._below, self._behind_policy = below, proof
        if is_met or is_tighter(above.final, self._above.final, 1):
            self._above = above

    def is_met(self) -> bool:
        return bool(self._criterion.judge(self._tolerance, self._below.final, self._above.final)[1])

    def between(self) -> Vector:
        return self._criterion.between(self._below, self._above)

    def result(self, values: Vector, status: Status, steps: int) -> SearchResult:
        policy = self._behind_policy.policy(self._model)
        progress = np.int32(status), np.int32(steps)
        return self._criterion.conclude(
            self._tolerance, self._below, self._above, values, policy, *progress
        )

    def _bounds(self, proof: Proof) -> tuple[Bound, Bound]:
        bound = partial(self._criterion.bound, proof.v)
        return bound(proof.lower, -1), bound(proof.upper, 1)
