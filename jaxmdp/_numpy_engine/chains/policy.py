"""The chain of a policy, and what the derivative rule asks about it."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxmdp._numpy_engine.bellman import Bellman, PairVector, Vector
from jaxmdp._numpy_engine.chains.long_run import UntilExit, on_rooted_chain, until_exit
from jaxmdp._numpy_engine.chains.power_method import quick_law
from jaxmdp._numpy_engine.linear.elimination import Elimination, Unsolvable
from jaxmdp._numpy_engine.linear.solver import without_diagonal
from jaxmdp._problem import Policy, Problem
from jaxmdp._views.factored import FactoredRows
from jaxmdp._views.host import HostModel, Rows

_POWER_STATES = 256  # from here on, the power method is worth a try
_TINY = float(np.finfo(float).tiny)


def pair_weights(model: HostModel, policy: Policy) -> PairVector:
    """The probability with which the policy takes each pair."""
    if policy.probabilities is not None:
        return policy.probabilities.reshape(-1, *model.rewards.shape[1:])[model.places].astype(
            float
        )
    assert policy.actions is not None
    return 1.0 * (model.actions == policy.actions[model.states].T).T


def transition_matrix(bellman: Bellman, weights: PairVector) -> Rows:
    """Of the policy that takes each pair with these probabilities."""
    if len(taken := np.flatnonzero(weights)) == bellman.num_states:
        chain = bellman.transitions.chain(taken)
    else:
        chain = bellman.mixed_chain(weights)
        if not isinstance(chain, FactoredRows):  # no edge may vanish as a product of small numbers
            chain = chain + _TINY * (bellman.mixed_chain(np.sign(weights)) > 0)
    if isinstance(chain, FactoredRows) and (
        chain.can_be_factorised or chain.is_quicker_written_out
    ):
        return chain.written_out()
    return chain


def policy_chain(bellman: Bellman, weights: PairVector) -> tuple[Rows, Vector | None]:
    """The transition matrix, with the criterion's restarts, and each state's mean duration."""
    size, durations = bellman.num_states, bellman.durations
    chain = transition_matrix(bellman, weights)

    def restarts() -> Rows:
        rows = sp.csr_array((np.ones(size), np.zeros(size, "i4"), np.arange(size + 1)), chain.shape)
        if isinstance(chain, LinearOperator):
            return aslinearoperator(rows)
        return rows if sp.issparse(chain) else rows.toarray()

    sojourns = None if durations is None else bellman.actions.sum(weights * durations)
    return bellman.criterion.with_restarts(chain, restarts), sojourns


def _chain_of(problem: Problem[HostModel], policy: Policy) -> tuple[Rows, Vector | None]:
    bellman, weights = Bellman(problem), pair_weights(problem.model, policy)
    return policy_chain(bellman, weights / bellman.actions.spread(bellman.actions.sum(weights)))


def occupancy(problem: Problem[HostModel], policy: Policy) -> Vector:
    """The decisions in each state per unit of time, from a uniform start; NaN if that fails."""
    size, dtype = problem.model.num_states, problem.model.dtype
    if not policy.valid:
        return np.full(size, np.nan, dtype)
    return _long_run_visits(*_chain_of(problem, policy), np.full(size, 1 / size)).astype(dtype)


def visits(bellman: Bellman, chain: Rows, initial: Vector, sojourns: Vector | None) -> Vector:
    """How much each state's reward counts in the value of `initial`; NaN if that is not found.

    The `chain` is without the criterion's restarts.
    """
    if not bellman.criterion.restarts:
        return _long_run_visits(chain, sojourns, initial)
    return np.maximum(discounted_visits(bellman, chain).times(initial, left=True), 0)


def discounted_visits(bellman: Bellman, chain: Rows) -> UntilExit:
    """The matrix (I - discount * chain)^-1."""
    criterion = bellman.criterion
    everywhere = np.ones(bellman.num_states, bool)
    return UntilExit(criterion.scale(chain), everywhere, float(criterion.ending))


def _long_run_visits(chain: Rows, sojourns: Vector | None, initial: Vector) -> Vector:
    sojourns = np.ones(len(initial)) if sojourns is None else sojourns
    if len(initial) >= _POWER_STATES and (law := quick_law(chain)) is not None:
        return law / (law @ sojourns)
    found = on_rooted_chain(chain, lambda rooted: rooted.occupancy(initial, sojourns))
    if found is None and not isinstance(chain, LinearOperator):
        with suppress(Unsolvable):
            found = _by_rare_endings(chain, initial, sojourns)
    return np.full(len(initial), np.nan) if found is None else found


def _by_rare_endings(chain: Rows, initial: Vector, sojourns: Vector) -> Vector:
    """For parts that are joined too rarely for float64. If the chain ends at a rate near the least
    that float64 holds, every state is transient, and the expected visits give the occupancy."""
    visits = Elimination(without_diagonal(chain)[0], _TINY**0.75 * sojourns).solve_left(initial)
    return visits / (visits @ sojourns)


def fundamental(problem: Problem[HostModel], policy: Policy, b: Vector, *, left: bool) -> Vector:
    """Z b, or b Z, for the fundamental matrix Z = (I - P + P*)^-1. NaN if that fails."""
    found = None
    if not b.any():
        return b
    if policy.valid:
        chain = _chain_of(problem, policy)[0]
        found = on_rooted_chain(chain, lambda rooted: rooted.fundamental(b.astype(float), left))
    return (np.full(len(b), np.nan) if found is None else found).astype(b.dtype)


def transient_solve(
    problem: Problem[HostModel],
    policy: Policy,
    inside: Bool[np.ndarray, " S"],
    b: Vector,
    *,
    left: bool,
) -> Vector:
    """`until_exit` for a policy's chain."""
    if not policy.valid:
        return np.full_like(b, np.nan)
    return until_exit(_chain_of(problem, policy)[0], inside, b, left=left).astype(b.dtype)
