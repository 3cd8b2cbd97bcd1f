"""`solve_total` and `solve_reachability` as users call them."""

from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxmdp import (
    ConvergenceWarning,
    DenseMDP,
    ModelError,
    SparseMDP,
    Status,
    action_values,
    solve_multichain,
    solve_reachability,
    solve_total,
)
from tests.oracles import finite_difference
from tests.problems import KINDS, build

RNG = np.random.default_rng(0)
P, R = RNG.dirichlet(np.ones(5), (5, 2)), RNG.normal(size=(5, 2))
INF = np.inf


def moves(targets, rewards, **options):
    """A deterministic model."""
    return DenseMDP(np.eye(len(targets))[np.array(targets)], np.array(rewards, float), **options)


def by_iteration(p, r, final):
    """`final` is NaN in the states that go on."""
    v = np.nan_to_num(final)
    for _ in range(500):
        v = np.where(np.isnan(final), (r + p / p.sum(-1, keepdims=True) @ v).max(1), final)
    return v


TOTAL, CHANCE = np.array([np.nan] * 4 + [0]), np.array([0] + [np.nan] * 3 + [1])


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model(kind):
    total, chance = (
        solve_total(build(kind, P, R), [4]),
        solve_reachability(build(kind, P, R), 4, avoid={0}),
    )
    np.testing.assert_allclose(total.values, by_iteration(P, R, TOTAL), 1e-8)
    np.testing.assert_allclose(chance.values, by_iteration(P, 0, CHANCE), 1e-8)
    assert "TotalSolution: CONVERGED" in repr(total)


def test_the_policy_arrives_where_a_greedy_one_would_not():
    mdp = moves([[0, 1], [1, 1]], [[0, 1], [0, 0]])
    s = solve_total(mdp)
    assert s.policy[0] == 1 and action_values(mdp, np.round(s.values)).argmax(-1)[0] == 0


def test_infinite_totals_are_answers():
    s = solve_total(moves([[1, 2], [1, 1], [2, 2], [2, 2]], [[0, 0], [1, 1], [-1, -1], [5, 5]]))
    assert s.converged and s.policy[0] == 0 and "gap    0 " in repr(s)
    for field in s.values, s.lower, s.upper:
        assert field.tolist() == [INF, INF, -INF, -INF]


@pytest.mark.parametrize(("win", "total"), [(0.8, INF), (0.2, 3), (0.5, None)])
def test_a_gamble_on_endless_rewards_goes_by_its_mean(win, total):
    p = np.eye(4)[[[3, 3], [1, 1], [2, 2], [3, 3]]]
    p[0, 1] = 0, win, 1 - win, 0
    mdp = DenseMDP(p, [[3, 0], [1, 1], [-1, -1], [0, 0]])
    if total is None:
        with pytest.raises(ModelError, match=r"state 0: the total may have no limit"):
            solve_total(mdp)
    else:
        assert np.isclose((s := solve_total(mdp)).values[0], total) and s.policy[0] == int(
            win > 0.5
        )


@pytest.mark.parametrize("may_rest", [False, True])
def test_a_cycle_of_rewards_and_losses(may_rest):
    def cycle(loss):
        return moves([[1, 0 if may_rest else 2], [0, 2], [2, 2]], [[1, 0], [-loss, -5], [0, 0]])

    assert solve_total(cycle(0.999)).values[0] == INF
    np.testing.assert_allclose(solve_total(cycle(1.001)).values, [0, -1.001, 0], atol=1e-6)
    with pytest.raises(
        ModelError, match=r"state 0: the total may have no limit.*solve_bias_optimal"
    ):
        solve_total(cycle(1))
    assert jax.jit(solve_total)(cycle(1)).status == Status.INVALID


def test_storms_rule():
    resting = moves([[0, 1], [1, 1]], [[0, 2], [0, 0]], minimize=True)
    assert solve_total(resting, [1]).values[0] == 0
    assert np.isclose(solve_total(resting, [1], must_arrive=True).values[0], 2)
    assert solve_total(resting.replace(minimize=False), [1], must_arrive=True).values[0] == INF
    with pytest.raises(ModelError, match=r"state 0, action 1: must_arrive needs .* not -2"):
        solve_total(resting.replace(rewards=-resting.rewards), [1], must_arrive=True)
    with pytest.raises(ValueError, match="needs a target"):
        solve_total(resting, must_arrive=True)


def test_durations_change_no_total():
    timed = DenseMDP(P, R, durations=RNG.integers(0, 3, R.shape))
    np.testing.assert_array_equal(
        solve_total(timed, [4]).values, solve_total(DenseMDP(P, R), [4]).values
    )


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ([], "is empty"),
        (np.zeros((2, 5), bool), "member 0, the target is empty"),
        ([1, 5], r"target\[1\] is 5; it must be a state, from 0 to 4"),
        (-1, "target is -1"),
        ([True, False], r"mask of shape \(2,\)"),
        ([0, 0, 0, 0, 1], "make it Boolean"),
        ([1.0], "type float64"),
        ([[1], [2]], r"shape \(2, 1\)"),
        ("goal", "Boolean mask"),
    ],
)
def test_bad_targets(target, message):
    for solver in solve_total, solve_reachability:
        with pytest.raises(ValueError, match=message):
            solver(DenseMDP(P, R), target)


def test_batches_and_transformations():
    rewards, targets = RNG.normal(size=(3, 1, 5, 2)), np.eye(5, dtype=bool)[3:]
    s = solve_total(DenseMDP(P, rewards), targets)
    np.testing.assert_allclose(s.values[2, 1], by_iteration(P, rewards[2, 0], TOTAL), 1e-7)
    inner = jax.vmap(lambda r, t: solve_total(DenseMDP(P, r), t), (None, 0))
    mapped = jax.jit(jax.vmap(inner, (0, None)))(rewards[:, 0], np.array([3, 4]))
    jax.tree.map(np.testing.assert_array_equal, mapped, s)
    rewards[1] = np.nan
    statuses = jax.jit(lambda r: solve_total(DenseMDP(P, r), [4]).status)(rewards)
    assert statuses.ravel().tolist() == [0, Status.INVALID, 0]


def test_stopping_short_warns():
    with pytest.warns(ConvergenceWarning, match="PRECISION_LIMIT"):
        solve_total(DenseMDP(P, R), [4], tol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives(kind):
    dp, dr, weights = P * RNG.normal(size=P.shape), RNG.normal(size=R.shape), RNG.normal(size=5)
    dp -= P * dp.sum(-1, keepdims=True)

    def ours(t):
        mdp = build(kind, P + t * dp, R + t * dr)
        return weights @ (
            solve_total(mdp, [4]).values + solve_reachability(mdp, [4], avoid=[0]).upper
        )

    def theirs(t):
        p = P + t * dp
        return weights @ (by_iteration(p, R + t * dr, TOTAL) + by_iteration(p, 0, CHANCE))

    np.testing.assert_allclose(jax.grad(ours)(0.0), finite_difference(theirs, 0.0, 1), 1e-6)
    if kind == "dense":
        second = (theirs(1e-4) - 2 * theirs(0) + theirs(-1e-4)) / 1e-8
        np.testing.assert_allclose(jax.jit(jax.hessian(ours))(0.0), second, 1e-4)


def test_infinite_totals_elsewhere_leave_a_gradient_finite():
    mdp = moves([[1, 2], [1, 1], [2, 2]], [[0, 3], [-1, -1], [0, 0]])
    gradient = jax.grad(lambda m: solve_total(m).values[0])(mdp)
    assert gradient.rewards.tolist() == [[0, 1], [0, 0], [0, 0]]
    assert np.isfinite(gradient.transitions).all()


NAMES = "consensus4_K4_c2 haddad100_reach haddad20_steps intercept6 manymecs1000 resource_steps"


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
@pytest.mark.parametrize("name", [*NAMES.split(), "uav_roz", "zeroconf_dl_min"])
def test_public_cases(name, shared):
    case = np.load(Path(shared, "public", "total", f"{name}.npz"))
    shape, exact = (len(case["states"]), int(case["num_states"])), case["values"]
    rows = sp.csr_array((case["data"], case["indices"], case["indptr"]), shape)
    mdp = SparseMDP(
        case["states"], case["actions"], rows, case["rewards"], minimize=case["sense"] == "min"
    )
    if case["kind"] == "reach":
        s = solve_reachability(mdp, case["target"], minimize=mdp.minimize)
    else:
        s = solve_total(mdp, case["target"], must_arrive=True)
    assert s.converged or name == "haddad100_reach"
    assert (s.lower <= exact).all() and (exact <= s.upper).all()
    np.testing.assert_allclose(s.values, exact, 1e-6)


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
@pytest.mark.parametrize("chance", [1e-12, 1e-20])
def test_an_infinite_total_is_earned_though_a_finite_one_cannot_be_proved(chance):
    """State 2 can wait for ever, or pay more for a small chance of ending."""
    p = np.eye(5)[[[1, 1], [1, 1], [3, 3], [2, 2], [4, 4]]]
    p[0], p[2, 1] = (0, 0.1, 0.9, 0, 0), (0, 0, 0, 1 - chance, chance)
    s = solve_total(DenseMDP(p, [[0, 0], [1, 1], [-1, -2], [-1, -1], [0, 0]]), [4])
    assert s.lower[0] == INF and s.policy[2] == 1 and (s.converged or chance < 1e-15)
    np.testing.assert_allclose(s.values[2], -3 / chance, 1e-6)


def test_subnormal_numbers_count_under_jit_too():
    with jax.enable_x64(False):
        mdp = DenseMDP(np.float32([[[1, 1e-40]], [[0, 1]]]), np.float32([[0], [1e-40]]))
        assert jax.jit(lambda m: solve_reachability(m, [1]))(mdp).lower[0] == 1
        assert jax.jit(solve_total)(mdp).lower[0] == INF
        assert jax.jit(solve_multichain)(mdp.replace(rewards=[[0], [1]])).gain[0] > 0.99
