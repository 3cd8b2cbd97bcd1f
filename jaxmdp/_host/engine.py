"""The NumPy engine on concrete batches, with the signatures of the JAX engine."""

import itertools
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._answers import (
    Answer,
    BiasAnswer,
    MultichainAnswer,
    PolicyAnswer,
    VectorBounds,
    Vectors,
)
from jaxmdp._batched import Batched
from jaxmdp._host.members import map_members
from jaxmdp._iteration.methods import Method, Report
from jaxmdp._models.base import MDP
from jaxmdp._models.host import HostModel
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._numpy_engine.certify import certify as certify_one
from jaxmdp._numpy_engine.chains import policy as chains
from jaxmdp._numpy_engine.evaluate import evaluate as evaluate_one
from jaxmdp._numpy_engine.multichain import bias_optimal
from jaxmdp._numpy_engine.multichain import solve as multichain
from jaxmdp._numpy_engine.solve import solve as solve_one
from jaxmdp._problem import Policy, Problem, Settings
from jaxmdp._proof.arrays import AnyArray


def solve(
    problem: Problem[MDP], settings: Settings, *, method: Method, report: Report | None
) -> Answer:
    counter = itertools.count()

    def solve_member(problem: Problem[HostModel], settings: Settings) -> Answer:
        done = next(counter)
        answer = solve_one(
            problem, settings, method=method, report=report and partial(report, done)
        )
        if report:
            report(done + 1, int(answer.steps), float(np.max(answer.upper - answer.lower)))
        return answer

    return map_members(solve_member, problem, settings.marked())


def solve_multichain(problem: Problem[MDP], settings: Settings) -> MultichainAnswer:
    return map_members(
        lambda p, s: multichain.solve_multichain(p.model, s), problem, settings.marked()
    )


def solve_bias_optimal(problem: Problem[MDP], settings: Settings) -> BiasAnswer:
    return map_members(
        lambda p, s: bias_optimal.solve_bias_optimal(p.model, s), problem, settings.marked()
    )


def certify(problem: Problem[MDP], values: Float[AnyArray, "*#batch S"]) -> VectorBounds:
    return map_members(certify_one, problem, Batched(values, 1))


def evaluate(
    mdp: MDP, policy: Policy, initial: Float[AnyArray, "*#batch S"] | None
) -> PolicyAnswer:
    given = policy.marked(mdp._pair_shape), Batched(initial, 1), _pair_states(mdp._whole())
    return map_members(lambda p, *rest: evaluate_one(p.model, *rest), Problem(mdp), *given)


def _pair_states(mdp: MDP) -> Int[np.ndarray, "..."]:
    """The state of each pair, in the shape of the rewards."""
    if isinstance(mdp, SparseMDP):
        return np.asarray(mdp.states)
    return np.broadcast_to(np.arange(mdp.num_states)[:, None], mdp._pair_shape)


def occupancy(problem: Problem[MDP], policy: Policy) -> Vectors:
    return map_members(chains.occupancy, problem, policy.marked(problem.model._pair_shape))


def fundamental(problem: Problem[MDP], policy: Policy, b: Vectors, *, left: bool) -> Vectors:
    given = policy.marked(problem.model._pair_shape), Batched(b, 1)
    return map_members(partial(chains.fundamental, left=left), problem, *given)
