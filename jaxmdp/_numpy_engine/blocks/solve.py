"""A solve of a block: plain sweeps, then policy steps, then one proof."""

import numpy as np

from jaxmdp._answers import SearchResult
from jaxmdp._iteration.methods import Method
from jaxmdp._models.host import HostModel
from jaxmdp._numpy_engine.bellman import Bellman
from jaxmdp._numpy_engine.blocks.policy_iteration import policy_steps
from jaxmdp._numpy_engine.blocks.search import BlockSearch, Flags
from jaxmdp._numpy_engine.blocks.value_iteration import plain_sweeps, restarted_iteration
from jaxmdp._numpy_engine.certify import prove
from jaxmdp._numpy_engine.search.steps import Report
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.status import Status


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
    proof, swept = prove(bellman, search.best, search.backup), search.steps > 0
    converged = swept & (proof.excess(bellman, search.tolerance) <= 0)
    lower, upper = np.where(swept, proof.lower, -np.inf), np.where(swept, proof.upper, np.inf)
    found = SearchResult(
        lower,
        upper,
        problem.criterion.raised_tolerance(search.tolerance, proof.v, lower, upper),
        np.where(converged, np.int32(Status.CONVERGED), np.int32(Status.STEP_LIMIT)),
        search.steps,
        *proof.policy(problem.model),
        values=proof.v,
        lower_values=proof.v,
        upper_values=proof.v,
    )
    return found, search.valid & (converged | (search.steps >= search.max_steps))
