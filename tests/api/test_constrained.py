"""`solve_constrained` and `pareto_front`, against linear programs and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib import pyplot

import jaxmdp
from jaxmdp import (
    ConvergenceWarning,
    DenseMDP,
    ModelError,
    SparseMDP,
    Status,
    evaluate,
    pareto_front,
    solve_constrained,
)
from tests.oracles import finite_difference, lp_within_budgets
from tests.problems import KINDS, PROBLEMS, build, random_model, speed_queue

P, R = random_model(3)
COSTS = np.random.default_rng(3).random((3, *R.shape)) + 0.3 * R
FIRST = np.eye(6)[0]


def age_of_information(top=60):
    def outcomes(age, send):
        return [(send / 2, 1, age), (1 - send / 2, min(age + 1, top), age)]

    return jaxmdp.build(1, lambda _: [0, 1], outcomes, minimize=True)


def test_age_of_information():
    mdp, labels = age_of_information()
    solution = solve_constrained(mdp, [(mdp.actions, 0.35)])
    assert solution.converged and solution.spent[0] <= 0.35
    assert (solution.value, solution.multipliers[0]) == pytest.approx((3.55, 7), abs=1e-8)
    stationary = evaluate(mdp, solution.probabilities)
    np.testing.assert_allclose(stationary.occupancy, solution.occupancy, atol=1e-12)
    assert solution.occupancy @ np.asarray(mdp.actions, float) == pytest.approx(0.35)
    assert "multipliers [7.]" in repr(solution)
    table = labels.table(solution)
    thresholds = [
        table["state"][(table["policy"] == k) & (table["action"] == 1)][0] for k in (0, 1)
    ]
    assert thresholds == [5, 4] and table["weight"][[0, -1]] == pytest.approx([0.75, 0.25])
    assert labels.plot(solution, "state").axes[0].get_ylabel() == "action"
    pyplot.close("all")


@pytest.mark.parametrize("name", ["client_server4", "philosophers4"])
def test_public_cases(shared, name):
    case = np.load(shared / "public" / "constrained" / f"{name}.npz")
    rows = sp.csr_array((case["data"], case["indices"], case["indptr"]))
    mdp = SparseMDP(case["states"], case["actions"], rows, case["rewards"][0])
    constraints = [*zip(-case["rewards"][1:], -case["thresholds"][1:], strict=True)]
    solution = solve_constrained(mdp, constraints, initial=int(case["initial"]))
    assert solution.converged and (solution.multipliers > 0).all()
    assert solution.value == pytest.approx(float(case["lp_value"]), rel=1e-6)


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize(
    "name", ["random", "periodic", "deterministic", "missing actions", "transient"]
)
def test_any_number_of_budgets_against_a_linear_program(name, discount):
    (p, r), unit = PROBLEMS[name], 1 if discount is None else 10
    start = np.arange(1, 7) / 21
    uniform = np.isfinite(r) / np.isfinite(r).sum(1, keepdims=True)
    usual = evaluate(DenseMDP(p, r), uniform, initial=start).occupancy
    for count, kind in zip((1, 2, 3, 2), KINDS, strict=True):
        budgets = unit * (COSTS[:count] * np.asarray(usual)[None]).sum((1, 2)) * 1.05
        mdp = build(kind, p, r)
        costs = COSTS[:count].reshape(count, *mdp._pair_shape)
        solution = solve_constrained(
            mdp, [*zip(costs, budgets, strict=True)], initial=start, discount=discount
        )
        expected = lp_within_budgets(p, r, COSTS[:count], budgets, start, discount)
        assert (
            solution.value == pytest.approx(expected, rel=1e-6)
            and (solution.spent <= budgets).all()
        )
        used = np.reshape(solution.occupancy, r.shape)
        assert (used * np.where(used > 0, r, 0)).sum() == pytest.approx(expected, rel=1e-6)
    assert solve_constrained(DenseMDP(p, r), []).value == pytest.approx(
        float(jaxmdp.solve(DenseMDP(p, r)).gain), rel=2e-6
    )


def two_rooms(may_return):
    """From a hall, go to a room that pays and costs 1, or to one that does neither."""

    def outcomes(state, action):
        return [
            (1, state if action == "stay" else action, 1.0 * (state == "rich" and action == "stay"))
        ]

    def actions(state):
        return ["poor", "rich"] if state == "hall" else ["stay", "hall"][: 1 + may_return]

    return jaxmdp.build("hall", actions, outcomes)[0]


def test_a_stationary_policy_chooses_its_closed_class_at_random():
    mdp = two_rooms(may_return=False)
    solution = solve_constrained(mdp, [(mdp.rewards, 0.3)])
    np.testing.assert_allclose(solution.probabilities, [0.7, 0.3, 1, 1])
    from_the_room = solve_constrained(mdp, [(mdp.rewards, 0.3)], initial=1)
    assert from_the_room.converged and from_the_room.value == pytest.approx(0, abs=1e-12)


def test_where_no_stationary_policy_has_the_occupancy():
    mdp = two_rooms(may_return=True)
    leaving = np.asarray(mdp.actions) != 2  # the moves between the rooms cost much
    solution = solve_constrained(mdp, [(mdp.rewards + 9.0 * leaving, 0.3)], initial=1)
    assert solution.value == pytest.approx(0.3) and np.isnan(solution.probabilities).all()


def test_with_durations_both_are_per_unit_of_time():
    durations = np.random.default_rng(0).uniform(0.5, 2, R.shape) * (np.arange(6) > 0)[:, None]
    p = P * (1 - np.eye(6))[:, None] / (P * (1 - np.eye(6))[:, None]).sum(-1, keepdims=True)
    solution = solve_constrained(mdp := DenseMDP(p, R, durations=durations), [(COSTS[0], 0.7)])
    used = np.asarray(evaluate(mdp, solution.probabilities).occupancy)
    totals = [(used * x).sum() for x in (durations, COSTS[0], R)]
    np.testing.assert_allclose(totals, [1, 0.7, solution.value], rtol=1e-6)
    with pytest.raises(ModelError, match="discount or a horizon in continuous time"):
        solve_constrained(mdp, [(COSTS[0], 0.7)], discount=0.9)


def test_budgets_that_leave_no_room():
    mdp, _ = age_of_information(8)
    sends = np.asarray(mdp.actions)
    never = solve_constrained(mdp, [(sends, 0)])
    assert never.converged and never.value == pytest.approx(8) and never.spent[0] <= never.tol
    exactly = solve_constrained(mdp, [(sends, 0.4), (-sends, -0.4), (mdp.rewards, np.inf)])
    assert exactly.converged and exactly.multipliers[2] == 0
    assert exactly.value == pytest.approx(solve_constrained(mdp, [(sends, 0.4)]).value)


def test_budgets_that_cannot_be_kept_are_named():
    mdp, _ = age_of_information()
    cause = r"INFEASIBLE in 1 of 2 .*constraint 1 has the budget 1.5, and the least .* is 2\."
    with pytest.warns(ConvergenceWarning, match=cause):
        solution = solve_constrained(mdp, [(mdp.actions, 1), (mdp.rewards, [1.5, 3])])
    assert solution.status.tolist() == [Status.INFEASIBLE, Status.CONVERGED] == [5, 0]
    assert solution.value[0] == solution.lower[0] == np.inf
    with pytest.warns(ConvergenceWarning, match="not together: constraint 0 .*; constraint 1 "):
        solve_constrained(mdp, [(mdp.actions, 0.35), (mdp.rewards, 3.5)])


@pytest.mark.parametrize(
    ("constraints", "options", "cause"),
    [
        ((COSTS[0], 1), {}, r"constraints\[0\] must be a pair"),
        ([(COSTS[0].T, 1)], {}, r"constraint 0: costs must have shape \[..., 6, 3\]"),
        (
            [(R, 9), (np.where(R[4, 1] == R, np.nan, R), 1)],
            {},
            r"constraint 1: costs\[4, 1\] is nan",
        ),
        ([(R, [1, np.nan])], {}, r"constraint 0: budget\[1\] is nan"),
        ([(COSTS, [1, 2])], {}, "do not broadcast"),
        ([(R, 9)], {"initial": 6}, "a state from 0 to 5"),
        ([(R, 9)], {"initial": np.ones(6)}, "initial sums to 6"),
    ],
)
def test_faults_are_refused_by_place(constraints, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        solve_constrained(DenseMDP(P, R), constraints, **options)


def test_the_cost_of_a_missing_action_is_ignored():
    mdp = DenseMDP(*PROBLEMS["missing actions"])
    costs = np.where(np.isfinite(mdp.rewards), COSTS[0], np.nan)
    assert solve_constrained(mdp, [(costs, 9)]).converged


def test_batch_axes_broadcast_and_each_member_is_solved_as_by_itself():
    rewards, budgets = np.stack([R, 2 * R, R + 1])[:, None], np.array([[[0.7, 0.8]], [[0.75, 0.9]]])
    together = solve_constrained(DenseMDP(P, rewards), [(COSTS[0], budgets)])
    assert together.policies.shape == (2, 3, 2, 2, 6)
    for i, j, k in np.ndindex(2, 3, 2):
        alone = solve_constrained(DenseMDP(P, rewards[j, 0]), [(COSTS[0], budgets[i, 0, k])])
        np.testing.assert_allclose(together.occupancy[i, j, k], alone.occupancy, atol=1e-8)


def test_under_jit_and_vmap_an_invalid_member_spoils_no_other():
    def run(budget, initial):
        return solve_constrained(DenseMDP(P, R), [(COSTS[0], budget)], initial=initial)

    mapped = jax.jit(jax.vmap(run))(jnp.array([0.7, np.nan, -9, 0.7]), jnp.array([1, 1, 1, 6]))
    assert mapped.status.tolist() == [0, Status.INVALID, Status.INFEASIBLE, Status.INVALID]
    assert mapped.value[0] == pytest.approx(lp_within_budgets(P, R, COSTS[:1], [0.7], FIRST))


@pytest.mark.parametrize(
    ("kind", "discount"),
    [("dense", None), ("sparse", 0.8), pytest.param("function", None, marks=pytest.mark.slow)],
)
def test_derivatives_in_everything(kind, discount):
    wave = np.cos(np.arange(P.size)).reshape(P.shape)

    def fields(x):
        p = P * jnp.exp(x[0] * wave)
        mdp = build(kind, p / p.sum(-1, keepdims=True), -R - x[1] * wave[..., 0], minimize=True)
        costs = (COSTS[:2] + x[2] * wave[None, ..., 1]).reshape(2, *mdp._pair_shape)
        unit, factor = (1, None) if discount is None else (5, discount + x[1] / 10)
        constraints = [(costs[0], unit * (0.8 + x[3])), (costs[1], unit * 0.8)]
        s = solve_constrained(mdp, constraints, discount=factor, tol=1e-9)
        return jnp.r_[s.value, s.multipliers, s.spent, s.occupancy.ravel()]

    x, direction = jnp.zeros(4), jnp.array([0.3, -1, 0.5, 0.7])
    assert (fields(x)[1:3] > 0).all()
    change = jax.jvp(fields, (x,), (direction,))[1]
    np.testing.assert_allclose(change, finite_difference(fields, x, direction, 1e-4), atol=1e-5)
    gradient = jax.grad(lambda x: fields(x)[0])
    assert gradient(x) @ direction == pytest.approx(change[0])


@pytest.mark.slow
def test_a_second_derivative():
    def value(x):
        return solve_constrained(
            DenseMDP(P, R + x * COSTS[1]), [(COSTS[0] + x * COSTS[2], 0.75)]
        ).value

    expected = float(finite_difference(jax.grad(value), 0.0, 1.0, 1e-4))
    assert abs(expected) > 0.01 and jax.hessian(value)(0.0) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("name", ["random", "deterministic", "tied", "penalty"])
def test_the_front_is_the_linear_programs_at_every_budget(name, discount):
    p, r = PROBLEMS[name]
    costs = np.round(COSTS[0]) if name == "deterministic" else COSTS[0]
    front = jax.tree.map(np.asarray, pareto_front(DenseMDP(p, r), costs, discount=discount))
    spent, value = (x[front.value > -1e20] for x in (front.spent, front.value))
    assert (np.diff(spent) > 0).all() and (np.diff(np.diff(value) / np.diff(spent)) < 0).all()
    allowed = np.where(r > -1e20, r, -np.inf)
    assert lp_within_budgets(p, allowed, [costs], [spent[0] - 1e-5], FIRST, discount) is None
    for budget in np.linspace(spent[0] + 1e-7, spent[-1] + 0.1, 12):
        expected = lp_within_budgets(p, allowed, [costs], [budget], FIRST, discount)
        assert np.interp(budget, spent, value) == pytest.approx(expected, rel=2e-6)
    if discount is None:
        earned = evaluate(DenseMDP(p, costs), front.policies).gain[:, 0]
        np.testing.assert_allclose(earned, front.spent, atol=1e-12)


def test_the_front_of_the_age_of_information_has_a_corner_for_each_threshold():
    mdp, _ = age_of_information()
    front = pareto_front(mdp, mdp.actions)
    np.testing.assert_allclose(front.spent[:-7:-1], 2 / np.arange(2, 8))
    assert front.spent[0] == 0 and (np.diff(front.value) < 0).all()
    assert len(pareto_front(mdp, mdp.actions, tol=0.5).spent) < len(front.spent) / 2
    np.testing.assert_array_equal(front.plot().axes[0].lines[0].get_xdata(), front.spent)
    pyplot.close("all")
    with pytest.raises(ModelError, match="one model, not a batch"):
        pareto_front(DenseMDP(P, R), COSTS)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(pareto_front)(DenseMDP(P, R), R)


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_budget_for_a_rare_event_is_never_exceeded_in_float32(is_kept, request):
    if not is_kept:
        request.getfixturevalue("input_not_kept")
    solutions = {}
    for x64 in False, True:
        with jax.enable_x64(x64):
            mdp = speed_queue(100)
            mdp = mdp.replace(rewards=np.array([100.0, 101, 104])[np.asarray(mdp.actions)])
            is_full = np.asarray(mdp.states) == 100
            solutions[x64] = jax.tree.map(np.asarray, solve_constrained(mdp, [(is_full, 1e-9)]))
    found = solutions[False]
    assert found.converged and found.lower <= solutions[True].value <= found.upper
    spent = found.weights @ (np.asarray(evaluate(mdp, found.policies).occupancy) @ is_full)
    assert spent <= float(found.spent[0]) <= 1e-9


def test_a_budget_on_a_corner_has_the_policy_of_that_corner():
    p = np.eye(3)[[[2, 1], [2, 1], [0, 2]]]
    r, costs = np.array([[0, 2], [2, 0], [0, 2.0]]), np.array([[2, 0], [2, 0], [1, 1.0]])
    solution = solve_constrained(DenseMDP(p, r), [(costs, 1.0)])
    assert evaluate(DenseMDP(p, r), solution.probabilities).gain[0] == pytest.approx(2)


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
def test_an_infeasible_member_has_no_derivative_and_spoils_no_other():
    def values(r, budgets):
        return solve_constrained(DenseMDP(P, r), [(COSTS[0], budgets)]).value

    in_rewards, in_budgets = jax.jacrev(values, (0, 1))(R, jnp.array([-1, 0.7]))
    assert not in_rewards[0].any() and not in_budgets[0].any()
    assert in_rewards[1].sum() == pytest.approx(1)
