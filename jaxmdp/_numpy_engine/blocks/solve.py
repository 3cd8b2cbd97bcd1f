"""A solve of a block: plain sweeps, then policy steps, then one proof."""

import numpy as np

from jaxmdp._answers import SearchResult
from jaxmdp._numpy_engine.bellman import Bellman
from jaxmdp._numpy_engine.blocks.policy_iteration import policy_steps
from jaxmdp._numpy_engine.blocks.search import BlockSearch, Flags
from jaxmdp._numpy_engine.blocks.value_iteration import plain_sweeps, restarted_iteration
from jaxmdp._numpy_engine.certify import prove
from jaxmdp._numpy_engine.search.steps import Report
from jaxmdp._problem import Method, Problem, Settings
from jaxmdp._proof.status import Status
from jaxmdp._views.host import HostModel


def solve_block(
    problem: Problem[HostModel], settings: Settings, *, method: Method, report: Report | None = None
) -> tuple[SearchResult, Flags]:
    """The results, and the members that have converged or have used up their steps."""
    bellman = Bellman(problem)
    search = BlockSearch(bellman, settings, report)
    if method == "auto":
        plain_sweeps(search)
        policy_steps(search)
    else:
        restarted_iteration(search)
    proof = prove(bellman, search.best, search.backup)
    swept = search.steps > 0
    criterion, tolerance = problem.criterion, search.tolerance
    converged = swept & (proof.excess(criterion, tolerance) <= 0)
    below = criterion.bound(proof.v, np.where(swept, proof.lower, -np.inf), -1)
    above = criterion.bound(proof.v, np.where(swept, proof.upper, np.inf), 1)
    status = np.full_like(search.steps, Status.STEP_LIMIT)  # unless the bounds meet the tolerance
    policy = proof.policy(problem.model)
    found = criterion.conclude(tolerance, below, above, proof.v, policy, status, search.steps)
    return found, search.valid & (converged | (search.steps >= search.max_steps))
