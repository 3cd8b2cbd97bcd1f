"""Time and the other criteria on well-known problems, against answers found in other ways."""

import itertools
from fractions import Fraction

import jax
import numpy as np
import pytest
from scipy import optimize, special

import jaxmdp
from jaxmdp import examples, interop


@pytest.mark.parametrize(("cap", "revenue"), [(75, 0.370773), (20, 0.370419)])
def test_the_revenue_of_selfish_mining(cap, revenue):
    solution = jaxmdp.solve(examples.selfish_mining(cap=cap, alpha=0.35, gamma=0))
    assert solution.gain == pytest.approx(revenue, abs=5e-7)


def best_ratio_of_blocks(cap, alpha, gamma):
    """A program over occupancies that counts whole blocks, and may adopt in every state."""
    states = list(itertools.product(range(cap + 1), range(cap + 1), ["own", "other", "race"]))
    flows, own_blocks = [], []

    def offer(state, own, others, *moves):
        flow = np.append(np.eye(len(states))[states.index(state)], own + others)
        for chance, *target in moves:
            flow[states.index(tuple(target))] -= chance
        flows.append(flow)
        own_blocks.append(own)

    def mining(a, h):
        return (alpha, a + 1, h, "own"), (1 - alpha, a, h + 1, "other")

    for state in states:
        a, h, last = state
        offer(state, 0, h, *mining(0, 0))
        if a > h:
            offer(state, h + 1, 0, *mining(a - h - 1, 0))
        if max(a, h) < cap:
            offer(state, 0, 0, *mining(a, h))
        if 0 < h <= a < cap and last != "own":
            won = gamma * (1 - alpha)
            lost = 1 - alpha - won, a, h + 1, "other"
            offer(state, won * h, 0, (alpha, a + 1, h, "race"), (won, a - h, 1, "other"), lost)
    unit_time = np.eye(len(states) + 1)[-1]
    return -optimize.linprog(-np.array(own_blocks), A_eq=np.transpose(flows), b_eq=unit_time).fun


def test_a_batch_of_miners_against_a_linear_program():
    alphas, gammas = [0.1, 0.3, 0.45], [0, 0.5, 1]
    batch = examples.selfish_mining(cap=5, alpha=alphas, gamma=np.c_[gammas])
    expected = [[best_ratio_of_blocks(5, alpha, gamma) for alpha in alphas] for gamma in gammas]
    np.testing.assert_allclose(jaxmdp.solve(batch, engine="numpy").gain, expected, rtol=1e-6)


def test_a_traced_miner_has_the_same_numbers_and_their_slopes():
    def numbers(x):
        mdp = examples.selfish_mining(cap=3, alpha=x[0], gamma=x[1])
        return mdp.probabilities, mdp.rewards

    point, step = np.array([0.3, 0.6]), np.array([0.01, -0.02])
    traced, slopes = jax.jit(lambda x: jax.jvp(numbers, (x,), (step,)))(point)
    concrete = (numbers(point + k * step) for k in (0, 1, -1))
    for value, slope, here, ahead, behind in zip(traced, slopes, *concrete, strict=True):
        np.testing.assert_allclose(value, here, atol=1e-15)
        np.testing.assert_allclose(slope, np.subtract(ahead, behind) / 2, atol=1e-15)


def queue_cost(policy, arrival=3, rejection=50):
    """Of the default queue, in fractions, by detailed balance."""
    weights = [Fraction(1)]
    for speed in policy[1:]:
        weights.append(weights[-1] * arrival / (2, 4, 8)[speed])
    costs = [length + (0, 4, 20)[speed] for length, speed in enumerate(policy)]
    costs[-1] += arrival * rejection
    return np.dot(weights, costs) / sum(weights)


def test_a_batch_of_queues_against_all_policies():
    batch = examples.continuous_queue(capacity=4, arrival_rate=[[1], [3]], rejection_cost=[0, 50])
    solution = jaxmdp.solve(batch, engine="numpy")
    for (i, arrival), (j, rejection) in itertools.product(enumerate([1, 3]), enumerate([0, 50])):
        policies = itertools.product(range(3), repeat=5)
        best = min(queue_cost(policy, arrival, rejection) for policy in policies)
        assert float(solution.lower[i, j]) <= best <= float(solution.upper[i, j])
        assert queue_cost(solution.policy[i, j].tolist(), arrival, rejection) == best


def test_the_default_queue_against_all_thresholds():
    thresholds = itertools.combinations_with_replacement(range(22), 2)
    best = min(queue_cost([0] * i + [1] * (j - i) + [2] * (21 - j)) for i, j in thresholds)
    solution = jaxmdp.solve(examples.continuous_queue())
    assert float(solution.lower) <= best <= float(solution.upper)
    assert float(best) == pytest.approx(5.27959, abs=5e-6)


@pytest.mark.slow
def test_one_speed_has_the_length_and_slope_of_an_mm1_queue():
    def length(arrival):
        mdp = examples.continuous_queue(arrival_rate=arrival, service_rate=5, service_cost=0)
        return jaxmdp.solve(mdp, tol=1e-10).gain

    expected = 1 / (5 - 1), 5 / (5 - 1) ** 2
    assert jax.jit(jax.value_and_grad(length))(1.0) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("build", "gain"), [(examples.continuous_queue, 5.27959), (examples.selfish_mining, 0.370419)]
)
def test_models_with_durations_follow_the_dtype_setting(build, gain):
    with jax.enable_x64(False):
        solution = jaxmdp.solve(build(), tol=1e-3 * gain)
    assert solution.gain.dtype == np.float32
    assert float(solution.lower) <= gain <= float(solution.upper)


def test_the_logit_choices_of_the_bus_engine_solve_rusts_equation():
    """His unknown is the expected value of keeping an engine of each mileage."""
    mileage, discount = np.arange(90), 0.9999
    reached = np.minimum(mileage[:, None] + np.arange(3), 89)

    def utilities(expected):
        keep = -0.002293 * mileage + discount * expected
        return np.stack([keep, np.full(90, keep[0] - 10.075)], -1)

    def residual(expected):
        return special.logsumexp(utilities(expected), -1)[reached] @ law - expected

    law = np.array([0.3919, 0.5953, 0.0128])
    expected = optimize.root(residual, np.zeros(90), method="lm", tol=1e-14).x
    solution = jaxmdp.solve_discounted(examples.bus_engine(), discount, temperature=1.0, tol=1e-6)
    np.testing.assert_allclose(-solution.values, special.logsumexp(utilities(expected), -1), 1e-8)
    choices = special.softmax(utilities(expected), -1)
    np.testing.assert_allclose(solution.probabilities, choices, rtol=1e-6)


def test_the_best_total_of_cliff_walking_is_minus_13():
    env = pytest.importorskip("gymnasium").make("CliffWalking-v1")
    solution = jaxmdp.solve_bias_optimal(interop.from_gymnasium(env, episodic=True))
    assert (solution.gain[36], solution.bias[36]) == pytest.approx((0, -13), abs=1e-9)


@pytest.fixture
def forest():
    return pytest.importorskip("mdptoolbox.example").forest(S=7, r1=4, r2=9, p=0.2)


@pytest.mark.parametrize("discount", [0.5, 0.96, 0.9999])
def test_discounted_values_agree_with_pymdptoolbox(forest, discount):
    theirs = pytest.importorskip("mdptoolbox.mdp").PolicyIteration(*forest, discount)
    theirs.run()
    solution = jaxmdp.solve_discounted(interop.from_toolbox(*forest), discount)
    np.testing.assert_allclose(solution.values, theirs.V, atol=1e-6 * max(theirs.V))
    assert tuple(solution.policy.tolist()) == theirs.policy


@pytest.mark.parametrize("discount", [0.9, 1.0])
@pytest.mark.usefixtures("both_engines")
def test_a_finite_horizon_agrees_with_pymdptoolbox(forest, discount):
    terminal = np.sqrt(np.arange(7.0))
    theirs = pytest.importorskip("mdptoolbox.mdp").FiniteHorizon(*forest, discount, 6, terminal)
    theirs.run()
    mdp = interop.from_toolbox(*forest)
    solution = jaxmdp.solve_finite_horizon(mdp, 6, terminal=terminal, discount=discount)
    np.testing.assert_allclose(solution.values, theirs.V.T, rtol=1e-12)
    np.testing.assert_array_equal(solution.policy, theirs.policy.T)
