"""The NumPy engine for any batch, traced or not, with the signatures of the JAX engine."""

import math
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxmdp._answers import (
    Answer,
    BiasAnswer,
    ConstrainedAnswer,
    IndexAnswer,
    MultichainAnswer,
    Numbers,
    PairNumbers,
    PolicyAnswer,
    SearchResult,
    TotalAnswer,
    VectorBounds,
    Vectors,
)
from jaxmdp._batched import Batched
from jaxmdp._budgets import arms, constrained, whittle
from jaxmdp._budgets import totals as budgets_on_totals
from jaxmdp._criteria.total import States, Total
from jaxmdp._host.callback import run_job
from jaxmdp._host.jobs import Job
from jaxmdp._jax.operands import Operands
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models.base import MDP
from jaxmdp._models.inputs import broadcast_batch, namespace_for
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._numpy_engine import certify as certifying
from jaxmdp._numpy_engine import evaluate as evaluating
from jaxmdp._numpy_engine import finite_horizon
from jaxmdp._numpy_engine import solve as solving
from jaxmdp._numpy_engine.blocks import chains as block_chains
from jaxmdp._numpy_engine.blocks.linear import DENSE_STATES
from jaxmdp._numpy_engine.blocks.solve import solve_block
from jaxmdp._numpy_engine.chains import policy as chains
from jaxmdp._numpy_engine.joining import solve_joined
from jaxmdp._numpy_engine.log_probabilities import log_probabilities
from jaxmdp._numpy_engine.multichain import bias_optimal
from jaxmdp._numpy_engine.multichain import solve as multichain
from jaxmdp._numpy_engine.totals import solve as totals
from jaxmdp._problem import Method, Policy, Problem, Report, Settings
from jaxmdp._proof.arrays import AnyArray


def solve(
    problem: Problem[MDP], settings: Settings, *, method: Method, report: Report | None
) -> Answer:
    size = problem.model.num_states
    workspace = 8 * size * min(size, DENSE_STATES) // 4
    job = Job(solving.solve, solve_block, (("method", method),), True, workspace, _conclude)
    job = job._replace(takes_factors=True)
    answer = run_job(job, problem, settings.marked(), report=report)
    if report:
        gap = np.fmax.reduce(answer.upper - answer.lower, None, initial=0)
        report(answer.steps.size, int(answer.steps.max(initial=0)), float(gap))
    logarithms = _log_probabilities(problem, answer.values, answer.probabilities)
    return answer._replace(log_probabilities=logarithms)


def _conclude(found: SearchResult, minimize: bool, *_: Any) -> Answer:
    return found.as_answer(minimize)


def _joining(solver: Any) -> Job:
    return Job(solver, partial(solve_joined, solver), joins=True)


_MULTICHAIN = _joining(multichain.solve_multichain)
_TOTAL = _joining(totals.solve_total)


def solve_multichain(problem: Problem[MDP], settings: Settings) -> MultichainAnswer:
    return run_job(_MULTICHAIN, problem, settings.marked())


def solve_bias_optimal(problem: Problem[MDP], settings: Settings) -> BiasAnswer:
    return run_job(Job(bias_optimal.solve_bias_optimal), problem, settings.marked())


def solve_total(
    problem: Problem[MDP], settings: Settings, *, minimize: bool, must_arrive: bool
) -> TotalAnswer:
    options = ("minimize", minimize), ("must_arrive", must_arrive)
    return run_job(_TOTAL._replace(options=options), problem, settings.marked())


def solve_constrained(
    problem: Problem[MDP],
    costs: list[PairNumbers],
    budgets: list[Numbers],
    initial: Vectors,
    settings: Settings,
) -> ConstrainedAnswer:
    """Members that differ only in their budgets are solved together."""
    marked = Batched(costs, len(problem.model._pair_shape)), Batched(initial, 1), settings.marked()
    operands, leaves = Operands.of(problem.marked(), *marked)
    own = operands.batch_shape(leaves, problem.model.batch_shape)
    batch = broadcast_batch(model=own, **{f"budget {k}": x.shape for k, x in enumerate(budgets)})
    own = (1,) * (len(batch) - len(own)) + own
    shared = [axis for axis, size in enumerate(own) if size == 1]
    last, xp = range(len(batch) - len(shared), len(batch)), namespace_for(budgets)
    columns = [xp.broadcast_to(x, batch) for x in budgets]
    table = xp.stack(columns, -1) if budgets else np.zeros((*batch, 0), problem.model.dtype)
    table = xp.moveaxis(table, shared, last)
    moved, count = table.shape[:-1], math.prod(batch[axis] for axis in shared)
    table = Batched(table.reshape(*own, count, len(budgets)), 2)
    warns = isinstance(problem.criterion, Total) and is_traced(
        (problem.model._stored(), leaves, budgets)
    )
    job = Job(constrained.solve_or_warn if warns else constrained.solve_constrained)
    answer = run_job(job, problem, marked[0], table, *marked[1:])
    parts = (x.reshape(moved + x.shape[len(own) + 1 :]) for x in answer)
    return answer._make(namespace_for(x).moveaxis(x, last, shared) for x in parts)


def transient_states(problem: Problem[MDP], policy: Policy, initial: Vectors) -> States:
    marked = policy.marked(problem.model._pair_shape)
    return run_job(Job(budgets_on_totals.transient_states), problem, marked, Batched(initial, 1))


def whittle_indices(problem: Problem[MDP]) -> IndexAnswer:
    workspace = whittle.BYTES_PER_ENTRY * problem.model.num_states**2
    return run_job(
        Job(whittle.indices_of_member, whittle.indices_of_block, workspace=workspace), problem
    )


def certify(problem: Problem[MDP], values: Vectors) -> VectorBounds:
    job = Job(certifying.certify, certifying.certify_block, takes_factors=True)
    found = run_job(job, problem, Batched(values, 1))
    logarithms = _log_probabilities(problem, values, found.probabilities)
    return found._replace(log_probabilities=logarithms)


def _on_chains(
    member: Any, block: Any, problem: Problem[MDP], policy: Policy, *arguments: Any, **options: Any
) -> Any:
    mdp = problem.model
    block = block if mdp.num_states <= block_chains.MOST_STATES else None
    job = Job(member, block, tuple(options.items()), workspace=8 * mdp.num_states**2)
    job = job._replace(takes_factors=member is not chains.transient_solve)
    return run_job(job, problem, policy.marked(mdp._pair_shape), *arguments)


def evaluate(problem: Problem[MDP], policy: Policy, initial: Vectors | None) -> PolicyAnswer:
    if isinstance(mdp := problem.model._whole(), SparseMDP):
        states: Any = mdp.states
    else:
        states = np.repeat(np.arange(mdp.num_states, dtype=np.int32), mdp.num_actions)
    given = problem, policy, Batched(initial, 1), states
    block = (
        block_chains.evaluate_discounted if problem.criterion.restarts else block_chains.evaluate
    )
    return _on_chains(evaluating.evaluate, block, *given)


def occupancy(problem: Problem[MDP], policy: Policy) -> Vectors:
    return _on_chains(chains.occupancy, block_chains.occupancy, problem, policy)


def fundamental(problem: Problem[MDP], policy: Policy, b: Vectors, *, left: bool) -> Vectors:
    given = problem, policy, Batched(b, 1)
    return _on_chains(chains.fundamental, block_chains.fundamental, *given, left=left)


def transient_solve(
    problem: Problem[MDP], policy: Policy, inside: States, b: Vectors, *, left: bool
) -> Vectors:
    given = problem, policy, Batched(inside, 1), Batched(b, 1)
    return _on_chains(chains.transient_solve, None, *given, left=left)


def _without_validity(function: Any, *arguments: Any, **options: Any) -> Any:
    return function(*arguments, **options)[0]


_STAGES = partial(_without_validity, finite_horizon.stages)
_ACTION_VALUES = partial(_without_validity, finite_horizon.action_values)
_LOG_PROBABILITIES = partial(_without_validity, log_probabilities)


def _log_probabilities(
    problem: Problem[MDP], values: Vectors, probabilities: PairNumbers | None
) -> PairNumbers | None:
    if probabilities is None:
        return None
    if isinstance(probabilities, np.ndarray) and probabilities.all():
        return np.log(probabilities)
    job = Job(_LOG_PROBABILITIES, log_probabilities, takes_factors=True)
    pairs = Batched(probabilities, len(problem.model._pair_shape))
    return run_job(job, problem, Batched(values, 1), pairs)


def stages(problem: Problem[MDP], terminal: Batched, horizon: int) -> finite_horizon.Stages:
    workspace = 12 * horizon * problem.model.num_states // 8
    job = Job(_STAGES, finite_horizon.stages, (("horizon", horizon),), workspace=workspace)
    return run_job(job._replace(takes_factors=True), problem, terminal)


def action_values(problem: Problem[MDP], values: Batched) -> Float[np.ndarray, "..."]:
    job = Job(_ACTION_VALUES, finite_horizon.action_values, takes_factors=True)
    return run_job(job, problem, values)


_EQUATIONS = partial(_without_validity, arms.solve_equations)


def index_equations(
    problem: Problem[MDP],
    rests: Bool[AnyArray, "*batch S S"],
    is_finite: States,
    b: Float[AnyArray, "*batch S S+1"],
    *,
    left: bool,
) -> Float[AnyArray, "*batch S S+1"]:
    workspace = arms.equations_bytes(problem.model.num_states)
    job = Job(_EQUATIONS, arms.solve_equations, (("left", left),), workspace=workspace)
    return run_job(job, problem, Batched(rests, 2), Batched(is_finite, 1), Batched(b, 2))
