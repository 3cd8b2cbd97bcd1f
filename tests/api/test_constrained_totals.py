"""Budgets on totals and chances, against closed forms and the linear program of occupancies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmdp import (
    ConvergenceWarning,
    DenseMDP,
    ModelError,
    Status,
    pareto_front,
    solve_constrained,
    solve_total,
)
from tests.budgets_on_totals import Episodes, grid_world, random_episodes
from tests.oracles import finite_difference
from tests.problems import KINDS, build, build_from_rates

# A quick way and a careful one, from the start to success or failure.
WAYS = np.array([[[0, 0.6, 0.4], [0, 0.9, 0.1]], [[0, 1, 0]] * 2, [[0, 0, 1]] * 2])
TIMES = np.array([[1.0, 4], [0, 0], [0, 0]])
RISKS = np.array([[0.4, 0.1], [0, 0], [0, 0]])
TRIP = DenseMDP(WAYS, TIMES, minimize=True)


def waiting_room(waiting, leaving):
    """State 0 can wait or go to the target 1. The arguments are each action's (reward, cost)."""
    rewards, costs = np.array([[waiting, leaving], [(0, 0), (0, 0)]], float).transpose(2, 0, 1)
    return DenseMDP(np.eye(2)[[[0, 1], [1, 1]]], rewards), costs


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ending", [{"target": [1]}, {"target": {1, 2}}, {"discount": 1}])
def test_the_quick_way_and_the_careful_one(kind, ending):
    mdp = build(kind, WAYS, TIMES, minimize=True)
    solution = solve_constrained(mdp, [(RISKS.reshape(mdp._pair_shape), 0.2)], **ending)
    assert solution.converged and solution.lower <= 3 <= solution.upper
    assert solution.multipliers[0] == pytest.approx(10) and solution.spent[0] <= 0.2
    np.testing.assert_allclose(solution.occupancy.ravel(), [1 / 3, 2 / 3, 0, 0, 0, 0])
    np.testing.assert_allclose(solution.probabilities.ravel()[:2], [1 / 3, 2 / 3])


def test_durations_and_what_the_target_pays_change_nothing():
    paid = TRIP.replace(
        rewards=TIMES + np.array([[0], [7], [-7]]), durations=[[0, 2], [0, 0], [1, 1]]
    )
    from_rates = build_from_rates("dense", 3 * WAYS, 0 * TIMES, -TIMES)
    for mdp, value in (paid, 3), (from_rates, -3):
        solution = solve_constrained(mdp, [(WAYS[..., 2], 0.2)], target=[1, 2])
        assert solution.value == pytest.approx(value)


@pytest.mark.filterwarnings("ignore:INFEASIBLE")
@pytest.mark.parametrize("count", [1, 2, 3])
def test_against_a_linear_program(count):
    statuses = []
    for seed in range(16):
        case, sign = random_episodes(seed, count=count), (-1) ** seed
        unlimited = np.full(count, np.inf)
        given = {"initial": case.initial, "target": case.target}
        if case.has_a_useful_cycle() or case.least(unlimited) == np.inf:
            with pytest.raises(ModelError, match=r"state \d"):
                solve_constrained(case.model(sign), [(c, 1) for c in case.costs[1:]], **given)
            continue
        least = np.array([case.least(unlimited, k + 1) for k in range(count)])
        budgets = least + np.array([[-0.01], [0.1], [1.5]])
        constraints = [*zip(case.costs[1:], budgets.T, strict=True)]
        solution = solve_constrained(case.model(sign), constraints, **given)
        expected = [case.least(own) for own in budgets]
        np.testing.assert_allclose(sign * solution.value, expected, 1e-6, 1e-8)
        statuses += solution.status.tolist()
        for row in np.flatnonzero(solution.converged):
            check_the_occupancy(case, solution.occupancy[row], solution.probabilities[row])
            totals = np.tensordot(case.costs, solution.occupancy[row])
            np.testing.assert_allclose(totals, [expected[row], *solution.spent[row]], 1e-6, 1e-8)
    assert set(statuses) == {Status.CONVERGED, Status.INFEASIBLE}


def check_the_occupancy(case, occupancy, probabilities):
    """It is that of the stationary policy."""
    occupancy, probabilities = np.asarray(occupancy), np.asarray(probabilities)
    inside = occupancy.any(1)
    if np.isnan(probabilities).any():
        assert (inside & case.free_states()).any()
        return
    chain = np.einsum("sa,sat->st", probabilities, case.P)[inside][:, inside]
    visits = np.linalg.solve(np.eye(len(chain)) - chain.T, case.initial[inside])
    np.testing.assert_allclose(visits[:, None] * probabilities[inside], occupancy[inside], 1e-9)


def as_episodes(mdp, costs, goal):
    size = mdp.num_states
    rows = mdp._on_host().rows.toarray().reshape(size, 4, size)
    tables = np.reshape(costs, (-1, size, 4))
    return Episodes(rows, tables, np.arange(size) == goal, np.eye(size)[0])


@pytest.mark.parametrize("precision", ["float64", "float32", "float32 with its input"])
@pytest.mark.parametrize("slip", [0, 0.2])
def test_a_grid_world_in_which_a_policy_may_never_end(slip, precision, request):
    mdp, risks, goal = grid_world(8, slip, holes=0.1, seed=1)
    times = np.asarray(mdp.rewards)
    case = as_episodes(mdp, [times, risks], goal)
    swapped = case._replace(costs=case.costs[::-1])
    if precision == "float32":
        request.getfixturevalue("input_not_kept")
    with jax.enable_x64(precision == "float64"):
        mdp = grid_world(8, slip, holes=0.1, seed=1)[0]
        quickest = solve_constrained(
            mdp, [(risks, np.array([0, 0.05, 0.2, np.inf]))], target=[goal]
        )
        safest = solve_constrained(mdp.replace(rewards=risks), [(times, 12)], target=[goal])
    digits = 2e-6 if precision == "float64" else 2e-4
    expected = [case.least([budget]) for budget in (0, 0.05, 0.2, np.inf)]
    np.testing.assert_allclose(quickest.value, expected, digits)
    np.testing.assert_allclose(safest.value, swapped.least([12]), digits)


def test_the_front_of_a_grid_world():
    mdp, risks, goal = grid_world(6, 0.2, holes=0.1, seed=1)
    case = as_episodes(mdp, [mdp.rewards, risks], goal)
    front = pareto_front(mdp, risks, target=[goal])
    assert len(front.spent) > 5 and front.spent[0] == pytest.approx(case.least([np.inf], 1))
    for budget in np.linspace(front.spent[0] + 1e-9, 1, 12):
        value = np.interp(budget, front.spent, front.value)
        assert value == pytest.approx(case.least([budget]), rel=2e-6)


def test_at_least_a_chance_and_no_constraint():
    solution = solve_constrained(TRIP, [(-WAYS[..., 1], -0.8)], target=[1, 2])
    assert solution.value == pytest.approx(3)
    mdp, _, goal = grid_world(5)
    expected = float(solve_total(mdp, [goal]).values[0])
    assert solve_constrained(mdp, [], target=[goal]).value == pytest.approx(expected)


def test_waiting_for_ever_counts_only_if_all_its_totals_are_finite():
    mdp, costs = waiting_room(waiting=(0, 1), leaving=(-2, 1))
    assert solve_constrained(mdp, [(costs, 1e9)], target=[1]).value == pytest.approx(-2)
    with pytest.raises(ModelError, match="constraint 0: the budget is inf"):
        solve_constrained(mdp, [(costs, np.inf)], target=[1])

    mdp, costs = waiting_room(waiting=(-1, 0), leaving=(-2, 1))
    with pytest.warns(ConvergenceWarning, match="no policy with finite totals .* could be is 1"):
        solution = solve_constrained(mdp, [(costs, 0.5)], target=[1])
    assert solution.status == Status.INFEASIBLE and solution.value == -np.inf

    mdp, costs = waiting_room(waiting=(0, 0), leaving=(2, 1))
    solution = solve_constrained(mdp, [(costs, 0.25)], target=[1])
    np.testing.assert_allclose(solution.occupancy, [[0, 0.25], [0, 0]])
    assert solution.value == pytest.approx(0.5) and np.isnan(solution.probabilities).all()


@pytest.mark.parametrize(
    ("waiting", "name"), [((1, 1), "the value"), ((-1, -1), "the total of constraint 0")]
)
def test_a_cycle_that_helps_is_refused_if_the_start_can_reach_it(waiting, name):
    mdp, costs = waiting_room(waiting, leaving=(0, 0))

    def solve(budget, initial=0):
        return solve_constrained(mdp, [(costs, budget)], target=[1], initial=initial)

    with pytest.raises(ModelError, match=f"state 0: {name} may be infinite"):
        solve(5.0)
    with pytest.warns(ConvergenceWarning, match=f"INVALID: state 0: {name}"):
        assert jax.jit(solve)(5.0).status == Status.INVALID
    assert solve(5.0, initial=1).value == 0


def test_a_cost_of_both_signs_must_lose_on_each_cycle():
    mdp = DenseMDP(np.eye(3)[[[1, 2], [0, 2], [2, 2]]], [[1.0, 5], [1, 1], [0, 0]], minimize=True)
    charging = np.array([[0.3, 0], [-0.1, 1], [0, 0]])
    assert solve_constrained(mdp, [(charging, 0.65)], target=[2]).value == pytest.approx(3.5)
    with pytest.raises(ModelError, match="constraint 0 may be infinite or have no limit"):
        solve_constrained(mdp, [(charging - [[0.2, 0], [0, 0], [0, 0]], 0.65)], target=[2])


def test_a_trap_is_avoided_or_named():
    trapped = TRIP.replace(rewards=TIMES + np.array([[0], [0], [1]]))
    with pytest.raises(ModelError, match="state 2: the value adds up for ever"):
        solve_constrained(trapped, [(RISKS, 0.2)], target=[1])
    sure = WAYS.copy()
    sure[0, 1] = [0, 1, 0]
    avoidable = DenseMDP(sure, trapped.rewards, minimize=True)
    assert solve_constrained(avoidable, [(RISKS, 1)], target=[1]).value == pytest.approx(4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"target": [1], "discount": 0.9}, "discount is 0.9; it must be 1, or left out"),
        ({"discount": [0.9, 1]}, r"discount\[1\] is 1.0; .* 1 in every member"),
        ({"discount": 1.5}, "discount is 1.5"),
        ({"target": [3]}, r"target\[0\] is 3"),
        ({"target": np.ones(2, bool)}, r"target is a mask of shape \(2,\)"),
        ({"target": []}, "the target is empty"),
    ],
)
def test_bad_arguments(given, message):
    with pytest.raises(ValueError, match=message):
        solve_constrained(TRIP, [(RISKS, 0.2)], **given)
    with pytest.raises(ValueError, match=message):
        pareto_front(TRIP, RISKS, **given)


def test_batches_of_models_targets_and_budgets():
    scales, budgets = np.array([1.0, 2]), np.array([0.2, 0.3, 0.5])
    targets = np.array([[False, True, False], [True, False, False]])
    expected = scales[:, None, None] * np.array([[3, 2, 1], [0, 0, 0]])

    def value(scale, target, budget):
        mdp = DenseMDP(WAYS, scale * TIMES[(None,) * (jnp.ndim(scale) - 2)], minimize=True)
        return solve_constrained(mdp, [(RISKS, budget)], target=target).value

    np.testing.assert_allclose(
        value(scales.reshape(2, 1, 1, 1, 1), targets[:, None], budgets), expected
    )
    mapped = jax.vmap(jax.vmap(value, (None, 0, None)), (0, None, None))
    np.testing.assert_allclose(jax.jit(mapped)(scales, targets, budgets), expected)
    assert solve_constrained(TRIP, [(RISKS, 0.2)], discount=np.ones(2)).value.shape == (2,)
    with pytest.raises(ModelError, match="not a batch"):
        pareto_front(TRIP, RISKS, target=targets)
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda x: solve_constrained(TRIP, [], discount=x, target=[1]))(1.0)


def test_the_slopes_of_the_trip_in_float32():
    def value(times, risks, budget):
        mdp = DenseMDP(WAYS, times, minimize=True)
        return solve_constrained(mdp, [(risks, budget)], target=[1]).value

    with jax.enable_x64(False):
        in_times, in_risks, in_budget = jax.jit(jax.grad(value, (0, 1, 2)))(TIMES, RISKS, 0.2)
    uses = np.array([[1 / 3, 2 / 3], [0, 0], [0, 0]])
    np.testing.assert_allclose(in_times, uses, 1e-4)
    np.testing.assert_allclose(in_risks, 10 * uses, 1e-4)
    np.testing.assert_allclose(in_budget, -10, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_derivatives_against_finite_differences(kind):
    rng = np.random.default_rng(0)
    weights = rng.random((5, 3, 5))
    weights[3] = np.eye(5)[3]  # a failure outside the target
    weights[0, 2] = np.eye(5)[0]  # a wall
    tables = rng.random((3, 5, 3)) * (np.arange(5) != 3)[:, None]
    point = weights, tables, np.array([1.1, 0.5]), rng.dirichlet(np.ones(5))
    direction = [x * rng.normal(size=x.shape) for x in point]

    def fields(step):
        weights, tables, budgets, start = (
            x + step * d for x, d in zip(point, direction, strict=True)
        )
        mdp = build(kind, weights / weights.sum(-1, keepdims=True), tables[0], minimize=True)
        constraints = [*zip(tables[1:].reshape(2, *mdp._pair_shape), budgets, strict=True)]
        s = solve_constrained(mdp, constraints, initial=start / start.sum(), target=[4], tol=1e-9)
        return jnp.hstack([s.value, s.multipliers, s.spent, s.weights, s.occupancy.ravel()])

    assert (fields(0.0)[1:3] > 0).all()
    expected = finite_difference(fields, 0.0, 1.0)
    np.testing.assert_allclose(jax.jacfwd(fields)(0.0), expected, atol=1e-5)
    slope = jax.jit(jax.grad(lambda step: fields(step)[0]))
    np.testing.assert_allclose(slope(0.0), expected[0], atol=1e-5)
    np.testing.assert_allclose(jax.grad(slope)(0.0), finite_difference(slope, 0.0, 1.0), atol=1e-4)


def ladder(rungs, dtype):
    """Climb with the chance 0.1, 0.5 or 0.9 for an energy of 0, 1 or 4, or slip by one rung."""
    eye, here, up = np.eye(rungs + 1), np.arange(rungs + 1), np.array([0.1, 0.5, 0.9])[:, None]
    P = up * eye[np.minimum(here + 1, rungs), None] + (1 - up) * eye[np.maximum(here - 1, 0), None]
    P[-1] = eye[-1]
    times = np.tile(here[:, None] < rungs, 3)
    return P.astype(dtype), times.astype(dtype), (times * [0, 1, 4]).astype(dtype)


@pytest.mark.parametrize(("rungs", "budget", "dtype"), [(18, 1, "f4"), (100, 400, "f4")])
def test_an_infinite_gap_has_not_converged(rungs, budget, dtype):
    """With little energy a run lasts too long to be bounded."""
    P, times, energy = ladder(rungs, dtype)
    mdp = DenseMDP(P, times, minimize=True)
    with pytest.warns(ConvergenceWarning, match="PRECISION_LIMIT"):
        solution = solve_constrained(mdp, [(energy, budget)], target=[rungs])
    assert solution.upper == np.inf and not solution.converged


@pytest.mark.parametrize("rungs", [50, 100])
def test_a_price_below_the_range_of_float32(rungs):
    """The free policy takes about 9 ** rungs steps."""
    values = []
    for dtype in "f4", "f8":
        P, times, energy = ladder(rungs, dtype)
        mdp = DenseMDP(P, energy, minimize=True)
        values.append(solve_constrained(mdp, [(times, 10 * rungs)], target=[rungs]).value)
    np.testing.assert_allclose(*values, rtol=1e-4)


@pytest.mark.parametrize("large", [1.4e6, 1.4e12])
def test_two_budgets_that_force_a_value_far_from_the_free_one(large):
    ending, nothing = np.eye(2)[np.ones((2, 3), int)], [0, 0, 0]
    mdp = DenseMDP(ending, [[0, large, 0.67], nothing], minimize=True)
    limits = [([[9.27, large, 0.7], nothing], 0.7 * large), ([[17, 0, 1.4], nothing], 0.65)]
    solution = solve_constrained(mdp, limits, target=[1])
    assert float(solution.value) == pytest.approx(large * 0.75 / 1.4, rel=1e-5)


def test_states_out_of_reach_leave_the_gradient_finite():
    rungs, times, _ = ladder(400, "f8")
    P, risks = np.zeros((402, 3, 402)), np.zeros((402, 3))
    P[1:, :, 1:], P[0, :, -1], risks[0] = rungs, 1, (0.4, 0.1, 0.1)

    def value(costs):
        mdp = DenseMDP(P, costs, minimize=True)
        return solve_constrained(mdp, [(risks, 0.2)], target=[401]).value

    gradient = np.asarray(jax.grad(value)(np.vstack([[1.0, 4, 9], times])))
    assert np.allclose(gradient[0], [1 / 3, 2 / 3, 0]) and not gradient[1:].any()


def test_a_front_warns_where_rounding_may_hide_a_corner():
    mdp = DenseMDP(np.eye(2)[np.ones((2, 3), int)], [[4e12, 3, 0], [0, 0, 0]], minimize=True)
    with pytest.warns(ConvergenceWarning, match="a corner may be missing"):
        pareto_front(mdp, [[-3e12, 4, 9], [0, 0, 0]], target=[1], tol=1e-3)
