"""What each member's policy earns, where its chain is well conditioned: in the long run, that takes
a single closed class."""

import numpy as np
from jaxtyping import Float

from jaxmdp._answers import PolicyAnswer
from jaxmdp._numpy_engine.bellman import Bellman, PairVector, Vector
from jaxmdp._numpy_engine.blocks.linear import bordered_matrices, ending_matrices, solve_each
from jaxmdp._numpy_engine.blocks.search import Flags
from jaxmdp._numpy_engine.chains.policy import pair_weights
from jaxmdp._problem import Policy, Problem
from jaxmdp._proof.validity import is_distribution, sums_to_one
from jaxmdp._views.host import HostModel

MOST_STATES = 512  # beyond, the sparse methods for one chain are quicker

_PROBES = 2
_LARGEST_GROWTH = 1e6  # of a probe by a solve. The results then have about nine digits.
_LEAK = 2.0**-60  # below rounding, but it keeps most singular matrices from an exact zero pivot


class _Policies:
    """`accurate` says for which members the policy fits and all solves so far can be trusted."""

    def __init__(self, problem: Problem[HostModel], policy: Policy) -> None:
        self.bellman = bellman = Bellman(problem)
        weights = pair_weights(problem.model, policy)
        members = np.arange(bellman.rewards.shape[1])
        sums = bellman.actions.sum(weights)
        fits = sums_to_one(sums.astype(bellman.dtype), 64).all(0) & (weights >= 0).all(0)
        self.accurate = bellman.is_valid() & fits & ~(weights.astype(bool) > bellman.exists).any(0)
        if policy.probabilities is None:
            self.weights = weights
            self.chains = bellman.transitions.chain(bellman.actions.argmax(weights, sums), members)
        else:
            self.weights = np.where(self.accurate, weights / bellman.actions.spread(sums), 0)
            self.chains = bellman.mixed_chain(self.weights, members)

    def mean(self, pairs: PairVector) -> Vector:
        return self.bellman.actions.sum(self.weights * np.where(self.bellman.exists, pairs, 0))

    def by_pair(self, occupancy: Vector) -> Float[np.ndarray, "..."]:
        return self.bellman.model.to_user(self.weights * self.bellman.actions.spread(occupancy))


class _Chains(_Policies):
    def __init__(self, problem: Problem[HostModel], policy: Policy) -> None:
        super().__init__(problem, policy)
        bellman = self.bellman
        self.durations = np.ones((bellman.num_states, len(self.accurate)))
        if bellman.durations is not None:
            self.durations = self.mean(bellman.durations)
        self._unit = self.durations.mean(0)
        column = self.durations / self._unit
        self._matrices = bordered_matrices(self.chains, bellman.criterion, _LEAK, column)

    def solve(self, b: Vector, *, left: bool) -> Vector:
        """Random right-hand sides beside b estimate the norm of the inverse."""
        size, count = b.shape
        sides = np.empty((count, size, 1 + _PROBES))
        sides[..., 0], sides[..., 1:] = b.T, np.random.default_rng(0).normal(size=(size, _PROBES))
        x = solve_each(self._matrices.swapaxes(1, 2) if left else self._matrices, sides)
        self.accurate &= abs(x[..., 1:]).reshape(count, -1).max(1) <= _LARGEST_GROWTH
        return x[..., 0].T.copy()

    def occupancy(self) -> Vector:
        """The decisions in each state per unit of time."""
        first = np.zeros_like(self.durations)
        first[0] = 1 / self._unit
        return np.maximum(self.solve(first, left=True), 0)

    def gain_and_bias(
        self, rewards: Vector, occupancy: Vector
    ) -> tuple[Float[np.ndarray, " B"], Vector]:
        gain = (occupancy * rewards).sum(0)
        x = self.solve(rewards - gain * self.durations, left=False)
        gain = gain + x[0] / self._unit
        x[0] = 0
        return gain, x - (occupancy * self.durations * x).sum(0)


def occupancy(problem: Problem[HostModel], policy: Policy) -> tuple[Vector, Flags]:
    chains = _Chains(problem, policy)
    return chains.occupancy().astype(problem.model.dtype), chains.accurate & policy.valid


def fundamental(
    problem: Problem[HostModel], policy: Policy, b: Vector, *, left: bool
) -> tuple[Vector, Flags]:
    """As in `chains/policy.py`."""
    chains = _Chains(problem._replace(model=problem.model._replace(durations=None)), policy)
    law = chains.occupancy()
    if left:  # x (I - P) = b - b P*, and x has the sum of b
        sides = b - b.sum(0, dtype=float) * law
        sides[0] = b.sum(0, dtype=float)
        x = chains.solve(sides, left=True)
    else:
        x = np.add(*chains.gain_and_bias(b, law))
    return x.astype(b.dtype), chains.accurate & policy.valid


def evaluate(
    problem: Problem[HostModel], policy: Policy, initial: Vector | None, _: object
) -> tuple[PolicyAnswer, Flags]:
    model = problem.model
    chains = _Chains(problem, policy)
    law = chains.occupancy()
    gain, bias = chains.gain_and_bias(chains.mean(model.rewards), law)
    gain, bias = (np.broadcast_to(x, law.shape).astype(model.dtype) for x in (gain, bias))
    done = chains.accurate & np.isfinite(gain + bias).all(0)
    if initial is not None:
        done &= is_distribution(initial, model.dtype)
    invalid_states, failed = np.zeros(law.shape, bool), np.zeros_like(done)
    return PolicyAnswer(gain, bias, chains.by_pair(law), invalid_states, failed), done


def evaluate_discounted(
    problem: Problem[HostModel], policy: Policy, initial: Vector | None, _: object
) -> tuple[PolicyAnswer, Flags]:
    model = problem.model
    policies = _Policies(problem, policy)
    criterion = policies.bellman.criterion
    rewards = policies.mean(model.rewards)
    start = np.full_like(rewards, 1 / len(rewards)) if initial is None else initial.astype(float)
    # The transpose of a diagonally dominant matrix is factorised without pivoting. So no entry of
    # its inverse cancels, and small values keep their digits beside large ones.
    transposed = ending_matrices(policies.chains, criterion, 0.0, len(rewards)).swapaxes(1, 2)
    counts = solve_each(transposed, np.broadcast_to(np.eye(len(rewards)), transposed.shape))
    values = np.einsum("bji,jb->ib", counts, rewards).astype(model.dtype)
    visits = np.einsum("bji,ib->jb", counts, start / start.sum(0))
    done = policies.accurate & is_distribution(start, model.dtype) & np.isfinite(values).all(0)
    done &= criterion.ending * _LARGEST_GROWTH >= 1
    invalid_states, failed = np.zeros(values.shape, bool), np.zeros_like(done)
    return PolicyAnswer(values, None, policies.by_pair(visits), invalid_states, failed), done
