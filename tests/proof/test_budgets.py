"""The promise of `solve_constrained`, in exact fractions and against all deterministic policies."""

import functools
import itertools

import jax
import numpy as np
import pytest

from jaxmdp import DenseMDP, Status, solve_constrained
from tests.oracles import Exact, Fraction, fractions, solve_exactly
from tests.problems import awkward_models

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

COUNT = 40
P, R = awkward_models(COUNT, seed=7, states=4)
RNG = np.random.default_rng(7)
COSTS = np.where(
    RNG.random((2, COUNT, 1, 1)) < 0.5,
    RNG.integers(2, size=(2, *R.shape)),
    RNG.normal(size=(2, *R.shape)),
) * RNG.choice([1, 1, 1e-9, 1e6], (2, COUNT, 1, 1))
INITIAL = np.where(RNG.random((COUNT, 1)) < 0.5, np.eye(4)[0], RNG.dirichlet(np.ones(4), COUNT))
DURATIONS = RNG.uniform(0.1, 3, R.shape)


@functools.cache
def points(member, criterion):
    """What each policy earns, and spends of each cost."""
    exact, start = Exact(P[member], R[member]), fractions(INITIAL[member])
    tables, found = np.array([exact.R, *fractions(COSTS[:, member])]), {}
    for policy in exact.policies():
        own = tables[:, exact.states, policy].T
        if criterion == "discount":
            values = solve_exactly(
                np.eye(4, dtype=object) - Fraction(0.95) * exact.P[exact.states, policy], own
            )
        else:
            values = (limit := exact.limit(policy)) @ own
            if criterion == "durations":
                times = limit @ fractions(DURATIONS[member])[exact.states, policy]
                values = limit @ (values / times[:, None])
        found[policy] = start @ values / start.sum()
    return found


def optimum(found, budgets):
    """The best lottery's reward, by trying every vertex; None if none keeps the budgets."""
    count = len(budgets)
    rows = sorted({(-x[0], *x[1 : count + 1]) for x in found})
    rows = [
        x for k, x in enumerate(rows) if not any(all(map(Fraction.__le__, y, x)) for y in rows[:k])
    ]
    table, best = np.array(rows, object), None
    for size in range(1, count + 2):
        for chosen, binding in itertools.product(
            itertools.combinations(range(len(rows)), size),
            itertools.combinations(range(count), size - 1),
        ):
            own = table[list(chosen)]
            matrix = np.vstack([np.ones(size, object), own[:, 1:].T[list(binding)]])
            try:
                weights = solve_exactly(
                    matrix, np.array([[1], *budgets[list(binding), None]], object)
                )[:, 0]
            except StopIteration:
                continue
            if (weights >= 0).all() and (weights @ own[:, 1:] <= budgets).all():
                best = max(-weights @ own[:, 0], best) if best is not None else -weights @ own[:, 0]
    return best


@pytest.mark.parametrize(
    ("criterion", "count", "x64", "minimize", "max_steps"),
    [
        ("gain", 1, True, False, 100_000),
        ("gain", 1, False, True, 100_000),
        ("gain", 2, True, True, 100_000),
        ("gain", 1, True, False, 15),
        ("discount", 1, False, False, 100_000),
        ("durations", 1, True, False, 100_000),
        pytest.param("gain", 2, False, False, 100_000, marks=pytest.mark.slow),
        pytest.param("discount", 2, True, False, 100_000, marks=pytest.mark.slow),
        pytest.param("durations", 2, False, False, 100_000, marks=pytest.mark.slow),
    ],
)
def test_the_promise(criterion, count, x64, minimize, max_steps, request):
    if not x64 and minimize:
        request.getfixturevalue("input_not_kept")
    spending = [
        np.array([*points(k, criterion).values()], float)[:, 1 : count + 1] for k in range(COUNT)
    ]
    least, most = (np.array([end(x, 0) for x in spending]) for end in (np.min, np.max))
    budgets = least + np.array([-0.01, 0, 0.1, 0.45])[:, None, None] * (most - least)
    sign, discount = -1 if minimize else 1, 0.95 if criterion == "discount" else None
    with jax.enable_x64(x64):
        mdp = DenseMDP(
            P,
            sign * R,
            minimize=minimize,
            durations=DURATIONS if criterion == "durations" else None,
        )
        constraints = [(COSTS[k], budgets[..., k]) for k in range(count)]
        given = {"initial": INITIAL, "discount": discount, "max_steps": max_steps}
        solution = jax.tree.map(np.array, solve_constrained(mdp, constraints, **given))
    for index in np.ndindex(solution.status.shape):
        s, found = jax.tree.map(lambda x, at=index: x[at], solution), points(index[1], criterion)
        lower, upper = sorted([sign * float(s.lower), sign * float(s.upper)])
        best, weights = optimum(found.values(), fractions(budgets[index])), fractions(s.weights)
        earned = weights @ np.array([found[tuple(policy)] for policy in s.policies])
        assert s.lower <= s.value <= s.upper and (s.multipliers >= 0).all(), index
        assert weights.sum() == 1 and (weights >= 0).all()
        assert lower <= earned[0] and (earned[1 : count + 1] <= fractions(s.spent)).all(), index
        assert best is None or (best <= upper and s.status != Status.INFEASIBLE), index
        if s.converged:
            assert upper - lower <= s.tol
            has_room = optimum(
                found.values(),
                fractions(budgets[index] - 1e-3 * (abs(least) + abs(most))[index[1]] - 1e-30),
            )
            slack = (
                0
                if has_room is not None
                else np.where(budgets[index], 1e-4 * abs(budgets[index]), s.tol)
            )
            assert (s.spent <= budgets[index] + slack).all(), index
    settled = solution.converged | (solution.status == Status.INFEASIBLE)
    if max_steps > 100:
        assert settled[[0, 2, 3]].mean() >= (0.95 if x64 else 0.85)
    else:
        assert (solution.status == Status.STEP_LIMIT).any() and (solution.steps <= max_steps).all()
