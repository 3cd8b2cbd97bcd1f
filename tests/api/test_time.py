"""Durations and rates: closed forms, derivatives, and what refuses them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmdp
from jaxmdp import DenseMDP, ModelError, SparseMDP, Status, evaluate, solve, solve_multichain
from tests.oracles import Exact, finite_difference, fractions, lp_gain, stationary_law, within
from tests.problems import PROBLEMS, build, build_from_rates, random_model

P, R = random_model(2)
DURATIONS = np.random.default_rng(2).uniform(0.2, 5, R.shape)


def stiff_queue(places, ratio):
    """A queue whose server flips between two modes `ratio` times faster than anything else."""
    length, mode, action = np.unravel_index(np.arange(4 * places), (places, 2, 2))
    state = 2 * length + mode
    rates = [
        1.0 * (length < places - 1),
        (0.6 + action + mode) * (length > 0),
        ratio * (length % 2),
    ]
    targets = np.clip([state + 2, state - 2, state ^ 1], 0, 2 * places - 1)
    matrix = sp.coo_array((np.ravel(rates), (np.tile(np.arange(len(state)), 3), targets.ravel())))
    return state, action, matrix.tocsr(), -(length + 3.0 * action)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_machine_that_is_up_and_down(kind):
    rates = np.array([[[-0.1, 0.1]], [[2.0, -2.0]]])  # a generator
    mdp = build_from_rates(kind, rates, np.array([[1.0], [0]]), np.array([[0], [-3.0]]))
    np.testing.assert_allclose(np.ravel(mdp.durations), [10, 0.5])
    solution = solve(mdp)
    assert solution.converged and solution.lower <= 7 / 10.5 <= solution.upper


def test_a_positive_diagonal_is_a_jump_and_a_pair_with_no_rate_stays():
    mdp = DenseMDP.from_rates([[[4.0, 0]], [[0, 0]]], [[1.0], [2]], lump_rewards=[[0.5], [9]])
    np.testing.assert_allclose(solve_multichain(mdp).gain, [3, 2])


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_the_gain_is_that_of_the_uniformized_model(kind):
    mdp = build(kind, P, R, durations=DURATIONS)
    exact = Exact(P, R).uniformize(fractions(DURATIONS))
    gain = lp_gain(exact.P.astype(float), exact.R.astype(float))[0]
    timed, uniform = solve(mdp, tol=1e-11), solve(mdp.uniformized(), tol=1e-11)
    assert mdp.uniformized().durations is None
    np.testing.assert_allclose([timed.gain, uniform.gain], gain, rtol=1e-7)
    np.testing.assert_array_equal(timed.policy, uniform.policy)
    np.testing.assert_allclose(timed.values, uniform.values * DURATIONS.min(), atol=1e-8)
    assert solve(mdp, method="anchored").converged


def test_rates_that_differ_by_a_million(engine):
    states, actions, rates, rewards = stiff_queue(50, 1e6)
    solution = solve(SparseMDP.from_rates(states, actions, rates, rewards), engine=engine)
    assert solution.converged and solution.steps < 100
    taken = np.flatnonzero(actions == np.array(solution.policy)[states])
    generator = rates[taken].toarray()
    np.fill_diagonal(generator, 0)
    earned = stationary_law(generator) @ rewards[taken]
    assert float(solution.lower) - 1e-12 <= earned <= float(solution.upper) + 1e-12


@pytest.mark.parametrize("name", ["random", "two classes of one gain", "transient"])
def test_evaluate(name, engine):
    p, r = PROBLEMS[name]
    policy = np.array([1, 0, 2, 1, 0, 2])
    exact = Exact(p, r).uniformize(fractions(DURATIONS))
    found = evaluate(DenseMDP(p, r, durations=DURATIONS), policy, engine=engine)
    np.testing.assert_allclose(found.gain, exact.gain(policy).astype(float), atol=1e-12)
    bias = exact.bias(policy).astype(float) * DURATIONS.min()
    np.testing.assert_allclose(found.bias, bias, atol=1e-11)
    time = (np.array(found.occupancy) * DURATIONS).sum(1)
    np.testing.assert_allclose(time, exact.limit(policy).astype(float).mean(0), atol=1e-12)


def test_derivatives_in_rates_and_rewards():
    def results(rates, rewards, lumps, kind="dense", **options):
        s = solve(build_from_rates(kind, rates, rewards, lumps), tol=1e-12, **options)
        return jnp.array([s.gain, s.values[3]])

    given = P / DURATIONS[..., None], R, R[::-1] / 4
    jacobians = jax.jit(jax.jacrev(results, (0, 1, 2)))(*given)
    for k, (x, jacobian) in enumerate(zip(given, jacobians, strict=True)):
        direction = x * np.random.default_rng(k).normal(size=x.shape)
        expected = finite_difference(
            lambda y, k=k: results(*given[:k], y, *given[k + 1 :]), x, direction
        )
        np.testing.assert_allclose(np.tensordot(jacobian, direction, x.ndim), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["random", "two classes of one gain"])
def test_the_gradient_is_the_occupancy(name):
    p, r = PROBLEMS[name]
    r = r * DURATIONS
    by_reward, by_duration = _gradients(p, r, DURATIONS)
    mdp = build("sparse", p, r, durations=DURATIONS)
    solution = solve(mdp, engine="jax")
    occupancy = np.reshape(evaluate(mdp, solution.policy).occupancy, r.shape)
    np.testing.assert_allclose(by_reward, occupancy, atol=1e-9)
    np.testing.assert_allclose(by_duration, -float(solution.gain) * occupancy, atol=1e-6)


@jax.jit
def _gradients(p, r, durations):
    return jax.grad(lambda r, d: solve(build("sparse", p, r, durations=d)).gain, (0, 1))(
        r, durations
    )


@pytest.mark.slow
def test_second_derivatives_in_the_durations():
    slope = jax.jit(jax.grad(lambda d: solve(DenseMDP(P, R, durations=d), tol=1e-12).gain))
    direction = np.random.default_rng(0).normal(size=R.shape)
    found = jax.jvp(slope, (DURATIONS,), (direction,))[1]
    np.testing.assert_allclose(found, finite_difference(slope, DURATIONS, direction), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "axis"), [("dense", "state"), ("sparse", "state"), ("dense", "batch")]
)
def test_shards_keep_durations(kind, axis):
    mdp = build(kind, P, R, durations=np.stack([DURATIONS, 2 * DURATIONS]))
    split = jaxmdp.shard(mdp, axis=axis)
    np.testing.assert_array_equal(split.durations, mdp.durations)
    np.testing.assert_allclose(solve(split).gain, solve(mdp, engine="numpy").gain, rtol=2e-6)


def test_zero_durations_give_a_ratio_of_totals():
    counted = np.where(np.arange(6)[:, None] % 2, DURATIONS, 0)
    mdp = DenseMDP(P, np.stack([R, 2 * R]), durations=counted)
    s, exact = solve(mdp, tol=1e-10), Exact(P, R)
    ratio = exact.ratio(s.policy[0], fractions(counted))
    assert s.converged.all() and within(s.lower[1], 2 * ratio, s.upper[1])
    v = np.array(s.values[0])
    backup = (R - float(ratio[0]) * counted + P @ v).max(1)
    np.testing.assert_allclose(backup, v, atol=1e-8)
    np.testing.assert_allclose(evaluate(mdp, s.policy).gain[0], ratio.astype(float))
    for refused in (
        lambda: solve(mdp, engine="jax"),
        lambda: jaxmdp.certify(mdp, v),
        mdp.uniformized,
    ):
        with pytest.raises(ModelError, match="zero"):
            refused()


def test_stopping_time_is_refused_by_member_and_state():
    durations = np.ones((2, 2, 2))
    durations[1, 1, 0] = 0
    mdp = DenseMDP(np.eye(2)[[[0, 1], [1, 0]]], np.ones((2, 2)), durations=durations)
    for solver in (solve, solve_multichain):
        with pytest.raises(ModelError, match="member 1, state 1: a policy can stop time"):
            solver(mdp)
    with pytest.raises(ModelError, match="member 1, state 1: the policy stops time"):
        evaluate(mdp, [0, 0])


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("value", [-1, np.inf, np.nan])
def test_a_bad_duration_or_rate_is_refused_by_place(kind, value):
    durations, rates = DURATIONS.copy(), P.copy()
    durations[4, 1] = rates[4, 1, 2] = value
    with pytest.raises(ModelError, match=r"state 4, action 1.*the duration is"):
        build(kind, P, R, durations=durations)
    with pytest.raises(ModelError, match=r"state 4, action 1.*next state 2: the rate is"):
        build_from_rates(kind, rates, R, R)
    rewards = R.copy()
    rewards[4, 1] = -np.inf  # then they are ignored
    assert solve(build(kind, P, rewards, durations=durations)).converged
    assert solve(build_from_rates(kind, rates, rewards, R)).converged


def test_a_traced_bad_duration_makes_its_member_invalid():
    durations = np.repeat(DURATIONS[None], 5, 0)
    durations[1:, 4, 1] = [0, -1, np.inf, np.nan]
    s = jax.jit(lambda d: solve(DenseMDP(P, R, durations=d), method="anchored"))(durations)
    assert s.status.tolist() == [Status.CONVERGED] + 4 * [Status.INVALID]


@pytest.mark.parametrize(
    "call",
    [
        lambda m: solve(m, temperature=1.0),
        lambda m: jaxmdp.certify(m, np.zeros(6), temperature=1.0),
        lambda m: jaxmdp.iterate(m, 3),
        lambda m: jaxmdp.solve_discounted(m, 0.9),
        lambda m: jaxmdp.solve_finite_horizon(m, 3),
        jaxmdp.solve_bias_optimal,
        lambda m: jaxmdp.action_values(m, np.zeros(6)),
        lambda m: jaxmdp.fit_rewards(m, np.ones((6, 3))),
        lambda m: jaxmdp.compare.run(m, 3),
        lambda m: jaxmdp.compare.value_iteration(m, 3),
    ],
)
def test_nothing_ignores_durations(call):
    with pytest.raises(ModelError, match=r"uniformized\(\)|continuous time is not supported"):
        call(DenseMDP(P, R, durations=DURATIONS))


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_replace_keeps_durations(kind):
    mdp = build_from_rates(kind, P, R, R)
    doubled = mdp.replace(rewards=2 * mdp.rewards)
    np.testing.assert_allclose(solve(doubled).gain, 2 * solve(mdp).gain, rtol=2e-6)
    assert mdp.replace(durations=None).durations is None
    assert solve(mdp.replace(durations=None)).converged


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
def test_a_gain_that_overflows_has_not_converged():
    one = np.ones((1, 1), np.float32)
    mdp = DenseMDP(one[None], 1e30 * one, durations=1e-10 * one)
    for solution in (solve(mdp), solve(mdp, engine="jax"), solve_multichain(mdp)):
        assert not solution.converged


@pytest.mark.parametrize("sign", [1, -1])
def test_uniformized_keeps_an_action_whose_penalty_overflows(sign):
    rewards, durations = np.float32([[-sign * 1e30, 1]]), np.float32([[1e-10, 1]])
    mdp = DenseMDP(np.ones((1, 2, 1), np.float32), rewards, durations=durations, minimize=sign < 0)
    assert np.isfinite(mdp.uniformized().rewards).all()


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize(
    ("rates", "reward"), [([0, 1e-320], 1), ([1e308] * 2, 1), ([0, 1e-200], 1e200)]
)
def test_rates_out_of_range_are_refused_by_place(kind, rates, reward):
    with pytest.raises(ModelError, match=r"state 0, action 0.*rates sum to.*another unit"):
        build_from_rates(kind, np.array([[rates], [[1.0, 0]]]), np.full((2, 1), float(reward)))
