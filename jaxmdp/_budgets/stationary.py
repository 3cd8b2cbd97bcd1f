"""A stationary randomised policy that has the same occupancy as a lottery."""

import numpy as np
from jaxtyping import Float

from jaxmdp._budgets.policies import Found, Policies
from jaxmdp._budgets.totals import TotalPolicies
from jaxmdp._numpy_engine.bellman import PairVector, Vector
from jaxmdp._numpy_engine.chains.long_run import until_exit
from jaxmdp._numpy_engine.chains.policy import policy_chain, visits
from jaxmdp._numpy_engine.graphs.digraphs import closed_classes, reachable
from jaxmdp._numpy_engine.totals.infinite import is_transient
from jaxmdp._numpy_engine.transitions import sparse_rows

_SAME = 1e-7  # of each quantity's size, and of the whole occupancy


def occupancy_and_probabilities(
    policies: Policies, chosen: list[Found], weights: Float[np.ndarray, " n"]
) -> tuple[PairVector, PairVector]:
    """The probabilities are NaN if that policy would settle elsewhere than the lottery does.

    The `weights` fall. Those that matter to no quantity, as at a corner, may be left out of it.
    """
    occupancy, probabilities = _of_lottery(policies, chosen, weights)
    parts = np.cumsum([w * np.r_[1, p.sizes] for w, p in zip(weights, chosen, strict=True)], 0)
    is_enough = (parts >= (1 - float(policies.tolerance.fraction) / 16) * parts[-1]).all(1)
    if np.isnan(probabilities).any() and 0 < (count := is_enough.argmax() + 1) < len(chosen):
        _, probabilities = _of_lottery(policies, chosen[:count], weights[:count])
    return occupancy, probabilities


def _of_lottery(
    policies: Policies, chosen: list[Found], weights: Float[np.ndarray, " n"]
) -> tuple[PairVector, PairVector]:
    bellman = policies.bellman
    size = policies.model.num_states

    def mixed(by_state: list[Vector]) -> PairVector:
        pairs = np.zeros(len(policies.model.states))
        for policy, weight, x in zip(chosen, weights, by_state, strict=True):
            pairs[policy.choice] += weight * x
        return pairs

    def shares(*tiers: PairVector) -> PairVector:
        """In each state, in proportion to the first of the tiers that is not zero there."""
        pairs = mixed([np.ones(size)] * len(chosen))
        for tier in reversed(tiers):
            totals = bellman.actions.spread(bellman.actions.sum(tier))
            pairs = np.where(totals == 0, pairs, tier / totals)
        return pairs

    occupancy = mixed([policy.visits for policy in chosen])
    if (
        len(chosen) == 1
        or policies.criterion.restarts
        or not (bellman.actions.sum(occupancy) == 0).any()
    ):
        on_the_way = occupancy
    else:
        on_the_way = mixed([np.isin(np.arange(size), policies.reached(p.choice)) for p in chosen])
    probabilities = shares(occupancy, on_the_way)
    if len(chosen) == 1 or policies.criterion.restarts:
        return occupancy, probabilities
    if isinstance(policies, TotalPolicies):
        # A stationary policy that may leave a state is sure to, so it cannot also stop there.
        is_stop = np.any([policies.stops(policy) for policy in chosen], 0)
        may_leave = occupancy[is_stop[policies.model.states]].any()
        return occupancy, np.full(len(occupancy), np.nan) if may_leave else probabilities
    chain, _ = policy_chain(bellman, probabilities)
    chain = sparse_rows(chain)
    reached = reachable(chain, policies.initial > 0)
    recurrent, classes = closed_classes(chain[reached][:, reached])
    if (
        classes.count == 1
        and np.isin(policies.model.states[occupancy > 0], reached[recurrent]).all()
    ):
        return occupancy, probabilities

    # After Hordijk and Kallenberg: the visits before a closed class decide which one it is.
    probabilities = shares(
        occupancy, mixed([_transient_visits(policies, p) for p in chosen]), on_the_way
    )
    if np.isfinite(probabilities).all():
        chain, sojourns = policy_chain(bellman, probabilities)
        own = probabilities * bellman.actions.spread(
            visits(bellman, chain, policies.initial, sojourns)
        )
        sizes = np.vstack([np.ones(len(own)), abs(policies.pairs)])
        if (sizes @ abs(own - occupancy) <= _SAME * (sizes @ occupancy)).all():
            return occupancy, probabilities
    return occupancy, np.full(len(occupancy), np.nan)


def _transient_visits(policies: Policies, policy: Found) -> Vector:
    chain = policies.bellman.transitions.chain(policy.choice)
    inside = is_transient(sparse_rows(chain))
    return np.maximum(until_exit(chain, inside, policies.initial, left=True), 0) * inside
