"""`log_probabilities`, against Newton's method in NumPy and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp, softmax

import jaxmdp
from jaxmdp import DenseMDP
from tests.problems import KINDS, PROBLEMS, as_table, build, random_model

COLD = 0.002  # at this temperature most probabilities of the problems underflow in float64 too


def logit(P, R, discount, temperature=1.0):
    """The logarithms of the soft policy; a discount of 1 stands for the average reward."""
    v = np.zeros(len(R))
    for _ in range(100):
        q = (R + discount * P @ v) / temperature
        matrix = np.eye(len(R)) - discount * (softmax(q, 1)[..., None] * P).sum(1)
        matrix[:, 0] = 1
        step = np.linalg.solve(matrix, temperature * logsumexp(q, 1) - v)
        v[1:] += step[1:]
    return log_softmax(q, 1)


def soft_solution(mdp, discount, **options):
    if discount == 1:
        return jaxmdp.solve(mdp, **options)
    return jaxmdp.solve_discounted(mdp, discount, **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("discount", [1, 0.9])
@pytest.mark.slow_on_jax
def test_they_are_exact_where_the_probabilities_underflow(kind, discount, engine):
    P, R = PROBLEMS["missing actions"]
    for sign in (1, -1) if engine == "numpy" else (1,):
        mdp = build(kind, P, sign * R, minimize=sign < 0)
        found = soft_solution(mdp, discount, temperature=COLD, tol=1e-10, engine=engine)
        logarithms = as_table(found.log_probabilities)
        assert (as_table(found.probabilities)[np.isfinite(R)] == 0).any()
        np.testing.assert_allclose(logarithms, logit(P, R, discount, COLD), rtol=1e-7, atol=1e-7)
        np.testing.assert_allclose(np.exp(logarithms), as_table(found.probabilities), atol=1e-15)


def test_there_are_none_without_a_temperature():
    mdp = DenseMDP(*random_model())
    results = jaxmdp.solve(mdp), jaxmdp.solve_finite_horizon(mdp, 2), jaxmdp.certify(mdp, [0.0] * 6)
    assert all(result.log_probabilities is None for result in results)


def test_a_batch_and_an_invalid_member():
    P, R = random_model(batch=(8,))
    R[3, 0, 0] = np.nan
    solve = jax.jit(lambda R: jaxmdp.solve(DenseMDP(P, R), temperature=COLD, engine="numpy"))
    found = np.asarray(solve(R).log_probabilities)
    assert np.isnan(found[3]).all()
    for k in 0, 7:
        np.testing.assert_allclose(found[k], logit(P[k], R[k], 1, COLD), rtol=1e-4, atol=1e-3)


def test_the_stages_of_a_finite_horizon_and_a_certificate(both_engines):
    P, R = PROBLEMS["missing actions"]
    mdp, terminal = DenseMDP(P, R), np.arange(6.0)
    plan = jaxmdp.solve_finite_horizon(mdp, 3, terminal=terminal, temperature=COLD)
    for stage in range(3):
        expected = log_softmax((R + P @ np.asarray(plan.values[stage + 1])) / COLD, 1)
        np.testing.assert_allclose(plan.log_probabilities[stage], expected, atol=1e-9)
    certificate = jaxmdp.certify(mdp, terminal, temperature=COLD)
    np.testing.assert_allclose(certificate.log_probabilities, expected, atol=1e-9)


def test_the_worst_case_of_an_uncertain_model():
    P, R = random_model()
    mdp = jaxmdp.UncertainMDP(DenseMDP(P, R), radius=0.3)
    found = jaxmdp.solve(mdp, temperature=COLD, tol=1e-10)
    expected = log_softmax(np.asarray(jaxmdp.action_values(mdp, found.values)) / COLD, 1)
    assert (np.asarray(found.probabilities) == 0).any()
    np.testing.assert_allclose(found.log_probabilities, expected, atol=1e-6)


def test_a_penalty_beyond_the_range_of_the_numbers_stays_finite(both_engines):
    stay = np.ones((1, 2, 1), np.float32)

    def second(reward, temperature):
        mdp = DenseMDP(stay, jnp.stack([0 * reward, reward])[None])
        return jaxmdp.solve_finite_horizon(mdp, 1, temperature=temperature).log_probabilities[0, 0]

    given = np.float32(-1e36), np.float32(1e-4)
    assert np.isfinite(second(*given)).all() and second(*given)[1] < -1e38
    assert np.array_equal(jax.grad(lambda *x: second(*x)[0], (0, 1))(*given), [0, 0])


def test_a_lottery_has_them_too():
    mdp = DenseMDP(np.ones((1, 3, 1)), [[0.0, 1.0, -5.0]])
    found = jaxmdp.solve_constrained(mdp, [([[0.0, 1.0, 1.0]], 0.25)])
    np.testing.assert_allclose(found.log_probabilities[0], [np.log(0.75), np.log(0.25), -np.inf])


BUS_STATES = 90


def bus_transitions():
    later = [np.eye(BUS_STATES)[np.minimum(np.arange(BUS_STATES) + k, 89)] for k in range(3)]
    keep = np.tensordot([0.39, 0.6, 0.01], later, 1)
    return np.stack([keep, keep[[0] * BUS_STATES]], 1)


def bus_rewards(x, xp=np):
    mileage = xp.arange(BUS_STATES, dtype=x.dtype)
    return xp.stack([-1e-3 * x[1] * mileage, -x[0] + 0 * mileage], 1)


@pytest.mark.slow_on_jax
def test_the_bus_engine_at_a_replacement_cost_of_110_has_two_derivatives_in_float32(engine):
    P, counts = bus_transitions(), np.random.default_rng(0).poisson((9, 1), (BUS_STATES, 2))

    def likelihood(x):
        mdp = DenseMDP(P.astype("f4"), bus_rewards(x, jnp))
        found = jaxmdp.solve_discounted(mdp, 0.99, temperature=1.0, engine=engine)
        return (counts.astype("f4") * found.log_probabilities).sum(), found.probabilities

    def exact(x):
        return (counts * logit(P, bus_rewards(x), 0.99)).sum()

    def differences(function, x):
        return np.array([function(x + step) - function(x - step) for step in np.eye(2) / 100]) * 50

    def gradient_and_all(x):
        (value, probabilities), gradient = jax.value_and_grad(likelihood, has_aux=True)(x)
        return gradient, (value, probabilities, gradient)

    # The second point is one where the policy, and so the second derivative, is not degenerate.
    derivatives = jax.jit(jax.jacfwd(gradient_and_all, has_aux=True))
    for x in np.array([[110.0, 2.3], [110.0, 30.0]]):
        hessian, (value, probabilities, gradient) = derivatives(x.astype("f4"))
        assert probabilities[0, 1] == 0
        np.testing.assert_allclose(value, exact(x), rtol=1e-3)
        np.testing.assert_allclose(gradient, differences(exact, x), rtol=1e-2)
        expected = differences(lambda x: differences(exact, x), x)
        np.testing.assert_allclose(hessian, expected, rtol=2e-2, atol=1e-3)


@pytest.mark.parametrize("call", ["horizon", "certify"])
def test_two_derivatives_beside_a_missing_action(call):
    """One state, where the logarithms are log_softmax(rewards / temperature)."""

    def unlikely(x):
        mdp = DenseMDP(np.ones((1, 3, 1)), jnp.array([[0, x[0], -jnp.inf]]))
        if call == "certify":
            return jaxmdp.certify(mdp, [0.0], temperature=x[1]).log_probabilities[0, 1]
        return jaxmdp.solve_finite_horizon(mdp, 1, temperature=x[1]).log_probabilities[0, 0, 1]

    hessian = jax.hessian(unlikely)(jnp.array([-4000.0, 2.0]))
    np.testing.assert_allclose(hessian, [[0, -1 / 4], [-1 / 4, -1000]])


def test_a_ruinous_state_0_costs_the_others_no_digits_in_float32(engine):
    moves = np.eye(3, dtype="f4")[[[0, 0, 0], [1, 2, 0], [2, 2, 2]]]
    mdp = DenseMDP(moves, np.array([[-1e8] * 3, [0, -130, 0], [2, 2, 2]], "f4"))
    found = jaxmdp.solve_discounted(mdp, 0.9, temperature=1.0, engine=engine)
    np.testing.assert_allclose(found.log_probabilities[1, 1], -130 + 9 * (2 + np.log(3)), 1e-4)
