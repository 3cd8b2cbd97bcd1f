"""The claims of Hordijk and Tijms' Theorems 1 to 3."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxmdp import DenseMDP, iterate, schedules
from tests.oracles import Exact, lp_gain
from tests.problems import PERIODIC_P, PERIODIC_R, PROBLEMS, awkward_models, load_case

NAMES = ["random", "periodic", "cycle", "deterministic", "transient", "two classes of one gain"]
STEPS = 100_000


@pytest.fixture(scope="module", params=itertools.product(NAMES, [0.75, 1.0]), ids=str)
def run(request):
    name, b = request.param
    P, R = PROBLEMS[name]
    trace = iterate(DenseMDP(P, R), STEPS, schedule=schedules.power(b))
    return Exact(P, R), lp_gain(P, R)[0], trace, 20 * STEPS**-b


def test_theorem_1_the_gain_is_the_limit_of_g(run):
    _, gain, trace, tolerance = run
    assert abs(trace.g[-1] - gain) < tolerance


def test_theorem_2_y_tends_to_the_bias_and_v_solves_the_optimality_equation(run):
    exact, _, trace, tolerance = run
    P, R = exact.P.astype(float), exact.R.astype(float)
    # A policy that is optimal for a discount factor near 1, by policy iteration.
    policy = np.zeros(6, int)
    for _ in range(20):
        chosen = exact.states, policy
        policy = (
            R + 0.99999 * P @ np.linalg.solve(np.eye(6) - 0.99999 * P[chosen], R[chosen])
        ).argmax(1)
    gain, u = float(exact.optimal_gain()[0]), exact.bias(policy).astype(float)
    np.testing.assert_allclose(trace.y[-1] - trace.gamma[-1] * gain, u, atol=tolerance)
    v = np.array(trace.v[-1])
    np.testing.assert_allclose(v, u - u[0], atol=tolerance)
    np.testing.assert_allclose((R + P @ v).max(1), gain + v, atol=tolerance)


def test_theorem_3b_the_bounds_meet_and_the_policies_become_optimal(run):
    exact, gain, trace, tolerance = run
    np.testing.assert_allclose([trace.lower[-1], trace.upper[-1]], gain, atol=tolerance)
    for policy in np.unique(trace.policy[STEPS // 10 :], axis=0):
        assert (exact.gain(policy) == exact.optimal_gain()).all()


def test_theorem_3a_holds_for_any_alphas_and_any_chain_structure():
    P, R = awkward_models(60, seed=1)
    rng = np.random.default_rng(0)
    alphas = jnp.array(rng.uniform(-1, 1.5, 12))
    trace = iterate(DenseMDP(P, R), 12, schedule=lambda n: alphas[n - 1], y0=rng.normal(size=5))
    lower, upper, policies, v = map(np.array, (trace.lower, trace.upper, trace.policy, trace.v))
    varying = 0
    for k in range(60):
        exact = Exact(P[k], R[k])
        gain, rounding = (
            exact.optimal_gain(),
            1e-13 * (1 + np.abs(v[k]).max() + np.abs(upper[k]).max()),
        )
        varying += len(set(gain)) > 1
        for n in range(12):
            assert lower[k, n] - rounding <= min(exact.gain(policies[k, n]))
            assert max(gain) <= upper[k, n] + rounding
    assert varying >= 3


def test_classic_value_iteration_fails_where_the_paper_succeeds():
    mdp = DenseMDP(PERIODIC_P, PERIODIC_R)
    classic, paper = iterate(mdp, STEPS, schedule=schedules.constant(1)), iterate(mdp, STEPS)
    assert classic.upper[-1] - classic.lower[-1] > 2
    u = paper.y[-1] - paper.gamma[-1] * 43 / 120
    np.testing.assert_allclose(u, [0.37361, 1.20694, 0.43194, -1.90139], atol=1e-4)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_outside_models_lie_within_their_bounds_at_every_step(shared):
    paths = sorted((shared / "cases").glob("*.npz"))
    assert paths
    for path in paths:
        mdp, gain = load_case(path)
        trace = iterate(mdp, 500, keep_vectors=False)
        rounding = 1e-13 * (np.abs(trace.v).max() + np.abs(gain).max())
        assert (trace.lower <= gain.min() + rounding).all(), path.name
        assert (trace.upper >= gain.max() - rounding).all(), path.name
