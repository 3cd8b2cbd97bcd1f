"""`evaluate` for one model and one policy."""

import numpy as np
from jaxtyping import Int

from jaxmdp._answers import PolicyAnswer
from jaxmdp._numpy_engine.bellman import Bellman, PairVector, Vector
from jaxmdp._numpy_engine.chains.long_run import long_run
from jaxmdp._numpy_engine.chains.policy import (
    discounted_visits,
    pair_weights,
    policy_chain,
    transition_matrix,
)
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._numpy_engine.zero_durations import refuse_stopped_time
from jaxmdp._problem import Policy, Problem
from jaxmdp._proof.validity import is_distribution, sums_to_one
from jaxmdp._views.host import HostModel

_Earnings = tuple[Vector, Vector | None, Vector]  # the estimate, any bias, each state's occupancy


def evaluate(
    problem: Problem[HostModel],
    policy: Policy,
    initial: Vector | None,
    pair_states: Int[np.ndarray, " pairs"],
) -> PolicyAnswer:
    """`pair_states` gives the state of each pair, missing ones too, in the user's order."""
    model, bellman = problem.model, Bellman(problem)
    size = model.num_states
    nan, invalid = np.full(size, np.nan, model.dtype), np.zeros(size, bool)
    is_discounted = problem.criterion.restarts
    no_pairs = np.full(model.pair_shape, nan[0])
    blank = PolicyAnswer(nan, None if is_discounted else nan, no_pairs, invalid, np.False_)
    start = np.full(size, 1 / size) if initial is None else initial.astype(float)
    if not (bellman.is_valid() and is_distribution(start, model.dtype)):
        return blank

    weights = pair_weights(model, policy)
    if policy.probabilities is not None:
        misplaced = policy.probabilities != model.to_user(np.maximum(weights, 0))
        invalid[np.asarray(pair_states)[misplaced.ravel()]] = True
    sums = bellman.actions.sum(weights)
    if (invalid := invalid | ~sums_to_one(sums.astype(model.dtype), 64)).any():
        return blank._replace(invalid_states=invalid)

    weights /= bellman.actions.spread(sums)
    rewards = bellman.actions.sum(weights * model.rewards)
    earnings = _discounted if is_discounted else _long_run
    if (found := earnings(bellman, weights, rewards, start / start.sum())) is not None:
        estimate, bias, frequencies = found
        estimate = estimate.astype(model.dtype)
        occupancy = model.to_user(weights * bellman.actions.spread(frequencies))
        if np.isfinite(estimate).all() and np.isfinite(occupancy).all():
            return PolicyAnswer(estimate, bias, occupancy, invalid, np.False_)
    return blank._replace(failed=np.True_)


def _discounted(bellman: Bellman, weights: PairVector, rewards: Vector, start: Vector) -> _Earnings:
    visits = discounted_visits(bellman, transition_matrix(bellman, weights))
    values = visits.times(rewards, left=False)
    return values, None, np.maximum(visits.times(start, left=True), 0)


def _long_run(
    bellman: Bellman, weights: PairVector, rewards: Vector, start: Vector
) -> _Earnings | None:
    chain, sojourns = policy_chain(bellman, weights)
    if sojourns is not None:
        instant = np.flatnonzero(sojourns == 0)
        refuse_stopped_time(instant, sparse_rows(chain)[instant], "the policy stops")
    if (found := long_run(chain, rewards, start, sojourns)) is None:
        return None
    bias = found.bias.astype(bellman.dtype)
    if not np.isfinite(bias).all():
        bias[:] = np.nan
    return found.gain, bias, found.frequencies
