"""The promise of budgets on totals, in exact fractions and against all deterministic policies."""

import jax
import numpy as np
import pytest

from jaxmdp import DenseMDP, ModelError, Status, solve_constrained
from tests.oracles import Exact, fractions, solve_exactly
from tests.problems import awkward_models
from tests.proof.test_budgets import optimum
from tests.proof.test_totals import ending_in, x64  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

STATES = 4


def cases(seed, count, models):
    """With rewards and costs of odd scales, many of them zero and a few of the helpful sign."""
    rng = np.random.default_rng(seed)
    for p, r in zip(*awkward_models(models, seed, STATES, actions=2), strict=True):
        costs = rng.random((count, *r.shape)) * rng.choice([1, 1, 1e-9, 1e6], (count, 1, 1))
        tables = np.array([-abs(np.where(np.isfinite(r), r, 0)), *costs])
        tables *= rng.choice([0, 1, -0.1], tables.shape, p=[0.3, 0.65, 0.05])
        tables[0, ~np.isfinite(r)] = -np.inf
        target = np.arange(STATES) == rng.integers(1, STATES)
        spread = rng.dirichlet(np.ones(STATES))
        yield p, tables, target, np.eye(STATES)[0] if rng.random() < 0.7 else spread


def finite_totals(p, tables, target, initial):
    """The reward and the costs of each policy for which all are finite."""
    exact = ending_in(Exact(p, tables[0]), target)
    quantities = fractions(np.where(np.isfinite(tables) & ~target[:, None], tables, 0))
    start = fractions(initial) / fractions(initial).sum()
    found = {}
    for policy in exact.policies():
        own, limit = quantities[:, exact.states, policy], exact.limit(policy)
        if not (abs(own) @ (start @ limit)).any():
            matrix = np.eye(STATES, dtype=object) - exact.P[exact.states, policy] + limit
            found[policy] = start @ solve_exactly(matrix, own.T)
    return found


def check(solution, found, budgets, sign):
    bounds = sign * float(solution.lower), sign * float(solution.upper)
    lower, upper = sorted(bounds)
    best = optimum(found.values(), fractions(budgets))
    assert best is None or (best <= upper and solution.status != Status.INFEASIBLE)
    weights = fractions(solution.weights)
    earned = weights @ np.array([found[tuple(policy)] for policy in solution.policies])
    assert weights.sum() == 1 and lower <= earned[0]
    assert all(x <= float(most) for x, most in zip(earned[1:], solution.spent, strict=True))
    if solution.converged:
        assert upper - lower <= solution.tol
        allowance = np.where(budgets, 1e-4 * abs(budgets), solution.tol)
        assert (solution.spent <= budgets + allowance).all()


def statuses(seed, count, models, max_steps=100_000):
    """Of the budgets that do not equal the least cost. All are checked."""
    seen = []
    for k, (p, tables, target, initial) in enumerate(cases(seed, count, models)):
        found, sign = finite_totals(p, tables, target, initial), (-1) ** k
        spending = np.array([*found.values()] or [[0] * (count + 1)], float)[:, 1:]
        budgets = spending.min(0) + np.array([[0], [-0.01], [0.1], [0.45]]) * np.ptp(spending, 0)
        mdp = DenseMDP(p, sign * tables[0], minimize=sign < 0)
        constraints = [*zip(tables[1:], budgets.T, strict=True)]
        given = {"initial": initial, "target": target, "max_steps": max_steps}
        try:
            solution = solve_constrained(mdp, constraints, **given)
        except ModelError as error:
            assert not found or "go round for ever" in str(error)
            continue
        for row, own in enumerate(budgets):
            check(jax.tree.map(lambda x, at=row: np.asarray(x)[at], solution), found, own, sign)
        seen += solution.status[1:].tolist()
    return np.array(seen)


@pytest.mark.parametrize("count", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_promise(count, x64):  # noqa: F811
    with jax.enable_x64(x64):
        seen = statuses(count, count, models=30)
    assert len(seen) >= 45 and (seen == Status.INFEASIBLE).any()
    assert np.isin(seen, [Status.CONVERGED, Status.INFEASIBLE]).mean() >= (0.95 if x64 else 0.85)


def test_the_bounds_hold_when_the_steps_run_out():
    assert (statuses(3, 1, models=20, max_steps=3) == Status.STEP_LIMIT).any()
