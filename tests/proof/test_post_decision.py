"""The promise for a post-decision model, in exact fractions and for the factors as given."""

import functools
from fractions import Fraction

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxmdp import ConvergenceWarning, PostDecisionMDP, Status, certify, solve, solve_discounted
from jaxmdp._proof import margins
from tests.oracles import Exact, fractions, within

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

COUNT, STATES = 60, 12
RNG = np.random.default_rng(35)


def awkward_rows(*shape):
    """With zeros, rare moves, and sums that are not quite 1."""
    rows = RNG.random(shape) * (RNG.random(shape) < 0.6) * 10.0 ** -RNG.choice([0, 0, 0, 7], shape)
    np.put_along_axis(rows, RNG.integers(shape[-1], size=(*shape[:-1], 1)), 0.3, -1)
    return rows / rows.sum(-1, keepdims=True) * RNG.choice([1, 1 + 9e-6], (*shape[:-1], 1))


FIRST, LAST = awkward_rows(COUNT, 4, 3), awkward_rows(3, 2)
AFTER = RNG.integers(24, size=(COUNT, STATES, 2))
R = (RNG.normal(size=AFTER.shape) + RNG.choice([0, 1e3], (COUNT, 1, 1))) * 10.0 ** (
    RNG.integers(0, 7, (COUNT, STATES, 1)) * RNG.integers(2, size=(COUNT, 1, 1))
)
R[..., 1][RNG.random((COUNT, STATES)) < 0.2] = -np.inf
DISCOUNTS = RNG.choice([0.1, 0.9, 0.999], COUNT)
EARLY = RNG.integers(1, 8, COUNT)
# Nearly flat vectors show the rounding of the values, and the others that of their differences.
VECTORS = 10.0 ** RNG.integers(-3, 9, (COUNT, 1)) * (
    RNG.normal(size=(COUNT, STATES)) + RNG.choice([0, 1e5], (COUNT, 1))
)


def model():
    return PostDecisionMDP(AFTER, (FIRST, 2, sp.csr_array(LAST)), R)


@functools.cache
def exact(member):
    rows = functools.reduce(np.kron, map(fractions, (FIRST[member], np.eye(2), LAST)))
    found = Exact(np.ones((STATES, 2, STATES)), R[member])
    found.P = (rows / rows.sum(1, keepdims=True))[AFTER[member]]
    return found


def false_certificates(x64, engine):
    with jax.enable_x64(x64):
        vectors = VECTORS.astype("f8" if x64 else "f4")
        found = jax.tree.map(np.array, certify(model(), vectors, engine=engine))
    count = 0
    for k, v in enumerate(map(fractions, vectors)):
        q = np.where(exact(k).exists, exact(k).R + exact(k).P @ v - v[:, None], -np.inf)
        earned = q[np.arange(STATES), found.policy[k]]
        count += not (found.lower[k].item() <= earned.min() and q.max() <= found.upper[k].item())
    return count


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow_on_jax
def test_the_bounds_of_any_vector(x64, engine, factored_path):
    assert false_certificates(x64, engine) == 0


@pytest.mark.parametrize("factored_path", ["by products"], indirect=True)
def test_without_the_margin_of_the_factors_they_fail(factored_path, monkeypatch):
    monkeypatch.setattr(margins, "factored_drift_terms", lambda *given: (0 * given[-1],) * 2)
    assert false_certificates(True, "numpy") > 5


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow_on_jax
def test_the_gain(x64, engine, factored_path):
    with jax.enable_x64(x64):
        limits = np.full(COUNT, 300), EARLY
        runs = [solve(model(), tol=0, max_steps=steps, engine=engine) for steps in limits]
    for s in jax.tree.map(np.array, runs):
        for k, policy in enumerate(s.policy):
            assert within(s.lower[k], exact(k).optimal_gain(policy), s.upper[k])
            assert within(s.lower[k], exact(k).gain(policy), np.inf)
            assert s.status[k] != Status.GAIN_VARIES or len(set(exact(k).optimal_gain())) > 1
    gains = np.array([exact(k).optimal_gain() for k in range(COUNT)], float)
    varies = np.ptp(gains, axis=1) > 1e-2 * abs(gains).max(1)
    assert varies.any() and (not x64 or np.all(runs[0].status[varies] == Status.GAIN_VARIES))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow_on_jax
def test_a_discount(x64, engine, factored_path):
    with jax.enable_x64(x64):
        runs = [solve_discounted(model(), DISCOUNTS, tol=tol, engine=engine) for tol in (None, 0)]
    for s in jax.tree.map(np.array, runs):
        for k, policy in enumerate(s.policy):
            discount = Fraction(DISCOUNTS[k])
            assert within(s.lower[k], exact(k).optimal_discounted(policy, discount), s.upper[k])
            assert within(s.lower[k], exact(k).discounted(policy, discount), np.inf)
    assert np.asarray(runs[0].converged)[(DISCOUNTS < 0.99) | x64].all()


def assert_a_gain_of_zero_is_within_the_bounds(mdp):
    with pytest.warns(ConvergenceWarning, match="PRECISION_LIMIT"):
        found = solve(mdp, tol=1e-16, engine="numpy")
    assert found.lower <= 0 <= found.upper


@pytest.mark.parametrize(("width", "miss"), [(64, 2.0**-47), (1024, 2.0**-43), (3000, 1e-7)])
def test_a_mixture_of_rows_whose_sums_miss_one(width, miss):
    """State 0 tosses a coin between a row of states that earn 1 and a row of ones that earn -1."""
    rewards = np.concatenate([[0], np.ones(width), -np.ones(width)])
    rows = np.stack(
        [(1 + miss) * (rewards > 0), (1 - miss) * (rewards < 0), width * (rewards == 0)]
    )
    after = np.where(rewards[:, None] == 0, [0, 1], 2)
    mdp = PostDecisionMDP(after, sp.csr_array(rows / width), np.stack([rewards] * 2, 1))
    assert_a_gain_of_zero_is_within_the_bounds(mdp.with_policy(np.full(after.shape, 0.5)))


def test_a_mixture_of_thousands_of_actions_that_lead_to_one_state():
    count, after = 3000, np.zeros((3, 3001), int)
    after[0], policy = [1] * count + [2], np.tile(np.eye(count + 1)[0], (3, 1))
    policy[0] = [0.5 / count] * count + [0.5]
    mdp = PostDecisionMDP(after, np.eye(3), np.tile([[0.0], [1], [-1]], count + 1))
    assert_a_gain_of_zero_is_within_the_bounds(mdp.with_policy(policy))
