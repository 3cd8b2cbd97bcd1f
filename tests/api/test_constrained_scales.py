"""Budgets where rewards tie, are zero, or differ by many powers of ten."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmdp import ConvergenceWarning, DenseMDP, Status, pareto_front, solve_constrained
from tests.api.test_every_state import savings
from tests.oracles import lp_within_budgets


def one_state(rewards, **options):
    return DenseMDP(np.ones((1, len(rewards), 1)), [rewards], **options)


def totals(p, table, policy, discount):
    """From each state."""
    here = np.arange(len(p))
    return np.linalg.solve(np.eye(len(p)) - discount * p[here, policy], table[here, policy])


def test_the_gradient_where_rewards_differ_by_less_than_the_tolerance():
    def solution(budget):
        return solve_constrained(one_state([10_000.0, 10_001]), [(np.array([[0.0, 1]]), budget)])

    with jax.enable_x64(False):
        np.testing.assert_allclose(solution(0.75).weights, [0.75, 0.25], atol=1e-5)
        assert jax.grad(lambda b: solution(b).value)(0.75) == pytest.approx(1, abs=0.01)


def test_spending_follows_a_budget_that_has_no_price():
    def spent(budget):
        costs = np.array([[2, 0.5, 0]])
        return solve_constrained(one_state([1.0, 1, 0]), [(costs, budget)]).spent[0]

    np.testing.assert_allclose(jax.grad(spent)(1.0), (spent(1.01) - spent(0.99)) / 0.02, atol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
@pytest.mark.parametrize(("count", "offset", "x64"), [(1, 1e4, False), (2, 0, True)])
def test_the_gradient_is_that_of_the_returned_lottery(count, offset, x64):
    rng, shape = np.random.default_rng(0), (25, 3, 3)
    p = np.eye(3)[rng.integers(3, size=(2, *shape))].mean(0)
    r, costs = (
        rng.integers(3, size=shape) + float(offset),
        rng.integers(4, size=(count, *shape)) / 2,
    )
    budgets, change = rng.uniform(5, 10, (count, 25)), rng.normal(size=(count, 25))

    def solution(budgets):
        return solve_constrained(DenseMDP(p, r), [*zip(costs, budgets, strict=True)], discount=0.9)

    with jax.enable_x64(x64):
        both = jax.jvp(solution, (jnp.asarray(budgets),), (jnp.asarray(change),))
        np.testing.assert_array_equal(both[0].weights, solution(budgets).weights)
    found, slopes = jax.tree.map(np.asarray, both)
    assert (found.converged | (found.status == Status.INFEASIBLE)).all()
    assert found.converged.sum() > 15
    for k in np.flatnonzero(found.converged):
        is_drawn, tables = found.weights[k] > 0, [r[k], *costs[:, k]]
        policies = found.policies[k, is_drawn]
        each = np.array([[totals(p[k], x, policy, 0.9)[0] for policy in policies] for x in tables])
        binds = abs(each[1:] @ found.weights[k, is_drawn] - budgets[:, k]) < 1e-4
        equations = np.vstack([np.ones(len(policies)), each[1:][binds]])
        weights = np.linalg.solve(equations, np.r_[0, change[binds, k]])
        ours = np.r_[slopes.weights[k, is_drawn], slopes.value[k], slopes.spent[k]]
        expected = np.r_[weights, each @ weights]
        np.testing.assert_allclose(ours, expected, *[1e-6 if x64 else 1e-2] * 2)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("unit", [1, 1e-9, 0])
def test_a_value_of_zero_that_just_keeps_its_budgets(unit, discount, x64):
    steps = 1 if discount is None else 10
    constraints = [(np.array([[0.0, 1]]), steps), (np.array([[0, 0.2]]), 0.2 * steps)]
    with jax.enable_x64(x64):
        mdp = one_state([float(unit), 0], minimize=True)
        for own in constraints[:1], constraints:
            found = solve_constrained(mdp, own, discount=discount)
            assert found.converged and found.lower <= 0 <= found.upper
            assert float(found.upper) <= unit * steps * (1e-10 if x64 else 1e-5) + 1e-30


@pytest.mark.parametrize("x64", [True, False])
def test_budgets_of_zero_without_any_reward(x64):
    costs = np.array([[0.3, -0.7]])
    with jax.enable_x64(x64):
        found = solve_constrained(one_state([0.0, 0]), [(costs, 0), (-costs, 0)])
    assert found.converged
    np.testing.assert_allclose(found.occupancy, [[0.7, 0.3]], atol=1e-5)


@pytest.mark.filterwarnings("error::jaxmdp.ConvergenceWarning")
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("discount", [None, 0.5])
@pytest.mark.parametrize(
    ("rewards", "costs", "corners"),
    [
        ([1, 2], [0, 0], [[0, 2]]),
        ([0, 0], [0, 0], [[0, 0]]),
        ([0, 0], [1, 0], [[0, 0]]),
        ([0, -1], [1, 0], [[0, -1], [1, 0]]),
    ],
)
def test_a_front_of_zeros(rewards, costs, corners, discount, x64):
    with jax.enable_x64(x64):
        mdp = one_state(np.array(rewards, float))
        front = pareto_front(mdp, np.array([costs], float), discount=discount)
    np.testing.assert_allclose(np.c_[front.spent, front.value] * (discount or 1), corners)


def test_a_huge_cost_does_not_hide_the_cheapest_policy():
    p = np.eye(3)[[[0, 1], [1, 2], [2, 2]]]
    r, costs = np.array([[1.0, 1], [0, 0], [-1, 5]]), np.array([[2, 2], [1.5, 3], [1, 1e15]])
    front = pareto_front(DenseMDP(p, r), costs, discount=0.9)
    assert front.spent[0] == pytest.approx(totals(p, costs, [1, 1, 0], 0.9)[0])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_rounding_of_a_float32_discount_counts_at_each_step_to_a_late_reward(sign):
    p = np.eye(61)[np.minimum(np.arange(1, 62), 60), None]
    r = sign * 2.0**52 * np.eye(61)[:, 59:60]
    with jax.enable_x64(False):
        found = solve_constrained(DenseMDP(p, r), [], discount=0.55, tol=1e-3)
    assert found.converged
    assert float(found.lower) <= sign * 2.0**52 * 0.55**59 <= float(found.upper)


def savings_with_costs(size):
    """The cost is what is put aside, and the first state is the richest."""
    p, r = savings(5, 0.01, size)
    return p, r, np.tile(np.linspace(0, 20, size), (2 * size, 1)), 2 * size - 1


def priced_bound(p, r, costs, budget, price, state):
    """No policy within the budget earns more, by plain policy iteration."""
    priced, policy = r - price * costs, np.zeros(len(r), int)
    for _ in range(100):
        values = totals(p, priced, policy, 0.96)
        policy, last = (priced + 0.96 * p @ values).argmax(1), policy
        if (policy == last).all():
            break
    return values[state] + price * budget


@pytest.mark.parametrize("precision", ["float64", "float32", "float32, not kept"])
def test_savings_from_a_rich_state(precision, request):
    """The poorest state is worth -5e7, and the richest -1.19."""
    if "not kept" in precision:
        request.getfixturevalue("input_not_kept")
    p, r, costs, rich = savings_with_costs(100)
    budgets, fraction = np.array([1000.0, 200]), 1e-6 if precision == "float64" else 1e-4
    with jax.enable_x64(precision == "float64"):
        found = solve_constrained(DenseMDP(p, r), [(costs, budgets)], initial=rich, discount=0.96)
    found = jax.tree.map(lambda x: np.asarray(x).tolist(), found)
    assert all(found.converged) and found.value[0] == pytest.approx(-1.1925, abs=1e-4)
    for k, budget in enumerate(budgets):
        each = [[totals(p, x, f, 0.96)[rich] for f in found.policies[k]] for x in (r, costs)]
        earned, spent = np.array(each) @ found.weights[k]
        most = priced_bound(p, r, costs, budget, found.multipliers[k][0], rich)
        assert spent <= budget and found.lower[k] <= earned <= found.upper[k]
        assert max(found.tol[k], most - earned) <= 1.001 * fraction * abs(earned)


@pytest.mark.parametrize("x64", [True, False])
def test_the_front_of_savings_from_a_rich_state(x64):
    p, r, costs, rich = savings_with_costs(12)
    # Float32 cannot prove the steep stretch that begins at -5e7, where nothing is put aside.
    steep = pytest.warns(ConvergenceWarning, match=r"for budgets from 0 to 45\.5, so")
    with jax.enable_x64(x64), contextlib.nullcontext() if x64 else steep:
        front = pareto_front(DenseMDP(p, r), costs, initial=rich, discount=0.96)
    for budget in 100, 200, 300, 400, 500:
        expected = lp_within_budgets(p, r, [costs], [budget], np.eye(len(r))[rich], 0.96)
        found = np.interp(budget, front.spent, front.value)
        assert found == pytest.approx(expected, rel=2e-6 if x64 else 1e-4)
