"""The deterministic policies that a search has found, with what each earns and spends.

Spending is a negative reward here, so every quantity is one to maximise. Quantity 0 is the reward,
and quantity k is minus cost k.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._budgets.solver import Solver
from jaxmdp._numpy_engine.bellman import Bellman, Choice, PairVector, Vector
from jaxmdp._numpy_engine.chains.policy import visits
from jaxmdp._numpy_engine.graphs.digraphs import closed_classes, reachable
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._numpy_engine.zero_durations import with_positive_durations
from jaxmdp._problem import Problem
from jaxmdp._proof import margins
from jaxmdp._proof.tolerance import Tolerance, typical_reward
from jaxmdp._proof.validity import sums_to_one
from jaxmdp._views.host import HostModel

Quantities = Float[np.ndarray, " K+1"]

_PRECISION = {4: 2e-6, 8: 1e-11}  # by the model's bytes: the relative gap asked of an evaluation
_DENSE_STATES = 128  # up to here, a chain is eliminated faster as a dense one
_EVALUATION_STEPS = 100_000


class Found:
    """A policy. Its `earns` are estimates at first, and lower bounds once it `is_proved`."""

    def __init__(
        self, choice: Choice, visits: Vector, earns: Quantities, sizes: Quantities
    ) -> None:
        self.choice, self.visits, self.earns = choice, visits, earns
        self.sizes = sizes  # what it would earn of each quantity's absolute value
        self.is_proved = False


class Bound(NamedTuple):
    """No policy earns more than `upper` of the quantities with these `weights`."""

    upper: float
    weights: Quantities


def is_valid(problem: Problem[HostModel], costs: list[PairVector], initial: Vector) -> bool:
    model = problem.model
    return bool(
        Bellman(problem).is_valid()
        and all(np.isfinite(x.ravel()[model.places]).all() for x in costs)
        and sums_to_one(initial.sum(), len(initial))
        and initial.min() >= 0
    )


def typical_size(numbers: Float[np.ndarray, " L"]) -> float:
    """The median size of those that are not zero, which no penalty inflates; 1 if all are zero."""
    sizes = np.sort(abs(numbers[numbers != 0]))
    if not len(sizes):
        return 1.0
    return float(typical_reward(sizes[(len(sizes) - 1) // 2], -sizes[0], sizes[0], None))


def _default_tolerance(model: HostModel) -> Tolerance:
    """That of `solve`, unless all best rewards are zero: a budget may force the others."""
    bellman = Bellman(Problem(model))
    if (abs(bellman.actions.max(bellman.rewards)) >= np.finfo(model.dtype).tiny).any():
        return bellman.tolerance(None)
    longest = 1 if model.durations is None else model.durations.max()
    return Tolerance.default(model.dtype.type(typical_size(model.rewards / longest)))


class Policies:
    """For a problem that `is_valid`. The `costs` have the shape of the user's rewards."""

    def __init__(
        self, problem: Problem[HostModel], costs: list[PairVector], initial: Vector
    ) -> None:
        stored, self.criterion = problem.model, problem.criterion
        self.dtype, self.initial = stored.dtype, initial.astype(float) / initial.sum(dtype=float)
        self.tolerance = _default_tolerance(stored)
        model = with_positive_durations(stored.most_precise())[0]
        self.sign = -1 if model.minimize else 1
        rewards = self.sign * model.rewards
        self.model = model = model._replace(rewards=rewards, minimize=False, as_given=None)
        self.bellman = Bellman(Problem(model, self.criterion))
        self.precision = _PRECISION[model.dtype.itemsize]
        self.pairs = np.array([rewards, *(-x.ravel()[model.places] for x in costs)], float)
        self._errors = margins.weighted_reward_errors(self.dtype, self.pairs)
        if model.reward_errors is not None:
            self._errors[0] += model.reward_errors
        self._solve = Solver(model, self.criterion, self.initial, self.dtype)
        self.found: list[Found] = []
        self.bounds: list[Bound] = []

    def optimise(self, weights: Quantities, tol: float, max_steps: int) -> tuple[Found, Bound, int]:
        """The best policy for the weighted sum of the quantities, its bound, and the steps."""
        # As a part of the rewards, an error counts only as often as its pair is used.
        best = self._solve(weights @ self.pairs + weights @ self._errors, tol, max_steps, side=1)
        self.bounds.append(bound := Bound(best.bound, weights))
        same = (old for old in self.found if np.array_equal(old.choice, best.choice))
        return next(same, None) or self._evaluated(best.choice), bound, best.steps

    def _evaluated(self, choice: Choice) -> Found:
        chain, durations = self.bellman.transitions.chain(choice), self.bellman.durations
        if not isinstance(chain, np.ndarray) and len(choice) <= _DENSE_STATES:
            chain = chain.toarray()
        sojourns = None if durations is None else durations[choice]
        law, own = visits(self.bellman, chain, self.initial, sojourns), self.pairs[:, choice]
        self.found.append(policy := Found(choice, law, own @ law, abs(own) @ law))
        if np.isnan(law).any():
            policy.sizes = abs(own).mean(1)
            self.prove(policy, np.inf)
        return policy

    def reached(self, policy: Found) -> Int[np.ndarray, " n"]:
        return reachable(sparse_rows(self.model.rows)[policy.choice], self.initial > 0)

    def prove(self, policy: Found, tol: float) -> None:
        """Bound what it earns, by a solve of its chain for each quantity."""
        states = self.reached(policy)
        chain = self.model.of_pairs(pairs := policy.choice[states])
        if len(states) < self.model.num_states:
            chain = chain._replace(rows=chain.rows[:, states], states=np.arange(len(states)))
        solver = Solver(chain, self.criterion, self.initial[states], self.dtype)
        counts = np.full(len(states), self.criterion.restarts)
        counts[closed_classes(sparse_rows(chain.rows))[0]] = True  # a gain ignores the other states
        for k, size in enumerate(policy.sizes):
            own, errors = self.pairs[k, pairs] * counts, self._errors[k, pairs] * counts
            if own.any() or (k == 0 and self.model.reward_errors is not None):
                aim = min(tol, self.precision * (size or abs(own).max()))
                solver.forget()
                policy.earns[k] = solver(own - errors, aim, _EVALUATION_STEPS, side=-1).bound
            else:
                policy.earns[k] = 0
        policy.is_proved = True

    def tol_at(self, value: float) -> float:
        """The default tolerance for a value of this size."""
        fraction, floor = map(float, self.tolerance)
        return max(fraction * abs(value), floor / float(self.bellman.criterion.unit))
