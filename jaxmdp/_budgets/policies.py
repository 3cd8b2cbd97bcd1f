"""The deterministic policies that a search has found, with what each earns and spends.

Spending is a negative reward here, so every quantity is one to maximise. Quantity 0 is the reward,
and quantity k is minus cost k.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._budgets.solver import GainOrDiscountSolver, Solver
from jaxmdp._criteria.gain import Gain
from jaxmdp._numpy_engine.bellman import Bellman, Choice, PairVector, Vector
from jaxmdp._numpy_engine.chains.policy import visits
from jaxmdp._numpy_engine.graphs.digraphs import closed_classes, reachable
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._numpy_engine.zero_durations import with_positive_durations
from jaxmdp._problem import Problem
from jaxmdp._proof import margins
from jaxmdp._proof.tolerance import Tolerance, typical_reward
from jaxmdp._proof.validity import is_distribution
from jaxmdp._views.host import HostModel, Rows

Quantities = Float[np.ndarray, " K+1"]
Budgets = Float[np.ndarray, " K"]

_PRECISION = {4: 2e-6, 8: 1e-11}  # by the model's bytes: the relative gap asked of an evaluation
_DENSE_STATES = 128  # up to here, a chain is eliminated faster as a dense one
_EVALUATION_STEPS = 100_000


@dataclasses.dataclass(eq=False)
class Found:
    """A policy. Its `earns` are estimates at first, and lower bounds once it `is_proved`."""

    choice: Choice
    visits: Vector
    earns: Quantities
    sizes: Quantities  # what it would earn of each quantity's absolute value
    is_proved: bool = False

    @property
    def reward(self) -> float:
        return self.earns[0]

    @property
    def spent(self) -> Budgets:
        return 0 - self.earns[1:]


class Bound(NamedTuple):
    """No policy earns more than `upper` of the quantities with these `weights`."""

    upper: float
    weights: Quantities


class Priced(NamedTuple):
    """The best policy found for some weights, and the bound for them."""

    policy: Found
    upper: float
    steps: int


def is_valid(problem: Problem[HostModel], costs: list[PairVector], initial: Vector) -> bool:
    model = problem.model
    return bool(
        Bellman(problem).is_valid()
        and all(np.isfinite(x.ravel()[model.places]).all() for x in costs)
        and is_distribution(initial, initial.dtype)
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


class PairQuantities(NamedTuple):
    """What each pair earns of each quantity."""

    model: HostModel  # it maximises quantity 0
    pairs: Float[np.ndarray, "K+1 L"]
    errors: Float[np.ndarray, "K+1 L"]  # of each, also as a term of a weighted sum

    @classmethod
    def of(
        cls, stored: HostModel, costs: list[PairVector], *, counts_time: bool = True
    ) -> "PairQuantities":
        """The `costs` have the shape of the user's rewards."""
        model = stored.most_precise()
        if counts_time:
            model, _ = with_positive_durations(model)
        rewards = -model.rewards if model.minimize else model.rewards
        model = model._replace(rewards=rewards, minimize=False, as_given=None)
        pairs = np.array([rewards, *(-x.ravel()[model.places] for x in costs)], float)
        errors = margins.weighted_reward_errors(stored.dtype, pairs)
        if model.reward_errors is not None:
            errors[0] += model.reward_errors
        return cls(model, pairs, errors)


class Policies:
    """For a problem that `is_valid`, under the gain or a discount."""

    def __init__(
        self, problem: Problem[HostModel], quantities: PairQuantities, initial: Vector
    ) -> None:
        self.criterion = problem.criterion
        self.dtype = problem.model.dtype
        self.sign = -1 if problem.model.minimize else 1
        self.tolerance = _default_tolerance(problem.model)
        self.initial = initial.astype(float) / initial.sum(dtype=float)
        self.model, self.pairs, self._errors = quantities
        self.bellman = Bellman(Problem(self.model, self.criterion))
        self.precision = _PRECISION[self.model.dtype.itemsize]
        self._solve = self._optimiser()
        self.found: list[Found] = []
        self.bounds: list[Bound] = []

    def finite_budgets(self, budgets: Budgets) -> Budgets:
        """The same policies keep them."""
        most = abs(self.pairs[1:]).max(1) / self.bellman.shortest / self.bellman.criterion.unit
        return np.minimum(budgets, 2 * most + 1)

    def optimise(self, weights: Quantities, tol: float, max_steps: int) -> Priced:
        """The best policy for the weighted sum of the quantities."""
        # As a part of the rewards, an error counts only as often as its pair is used.
        best = self._solve(weights @ self.pairs + weights @ self._errors, tol, max_steps, side=1)
        self.bounds.append(Bound(best.bound, weights))
        same = (old for old in self.found if np.array_equal(old.choice, best.choice))
        return Priced(next(same, None) or self._evaluated(best.choice), best.bound, best.steps)

    def reached(self, choice: Choice) -> Int[np.ndarray, " n"]:
        return reachable(sparse_rows(self.model.rows)[choice], self.initial > 0)

    def prove(self, policy: Found, tol: float) -> None:
        """Bound what it earns, by a solve of its chain for each quantity."""
        states = self.reached(policy.choice)
        pairs = policy.choice[states]
        chain = self.model.of_pairs(pairs)
        if len(states) < self.model.num_states:
            chain = chain._replace(rows=chain.rows[:, states], states=np.arange(len(states)))
        solver = self._evaluator(chain, self.initial[states])
        counts = np.full(len(states), not isinstance(self.criterion, Gain))
        recurrent, _ = closed_classes(sparse_rows(chain.rows))
        counts[recurrent] = True  # a gain ignores the other states
        for k, size in enumerate(policy.sizes):
            own = self.pairs[k, pairs] * counts
            errors = self._errors[k, pairs] * counts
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

    def _optimiser(self) -> Solver:
        return self._evaluator(self.model, self.initial)

    def _evaluator(self, chain: HostModel, initial: Vector) -> Solver:
        return GainOrDiscountSolver(chain, self.criterion, initial, self.dtype)

    def _evaluated(self, choice: Choice) -> Found:
        law = self._visits(choice)
        own = self.pairs[:, choice]
        policy = Found(choice, law, own @ law, abs(own) @ law)
        self.found.append(policy)
        if np.isnan(law).any():
            policy.sizes = abs(own).mean(1)
            self.prove(policy, np.inf)
        return policy

    def _visits(self, choice: Choice) -> Vector:
        durations = self.bellman.durations
        sojourns = None if durations is None else durations[choice]
        return visits(self.bellman, self._chain(choice), self.initial, sojourns)

    def _chain(self, choice: Choice) -> Rows:
        chain = self.bellman.transitions.chain(choice)
        if not isinstance(chain, np.ndarray) and len(choice) <= _DENSE_STATES:
            return chain.toarray()
        return chain
