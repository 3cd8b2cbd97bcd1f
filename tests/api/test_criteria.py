"""A discount, a finite horizon and the bias."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import logsumexp, softmax

import jaxmdp
from jaxmdp import DenseMDP, Status, solve_bias_optimal, solve_discounted, solve_finite_horizon
from tests.oracles import Exact, finite_difference
from tests.problems import (
    KINDS,
    PROBLEMS,
    awkward_models,
    build,
    random_model,
    speed_queue,
)

P, R = random_model(3)


def backward_induction(p, r, horizon, terminal, discount, temperature=None):
    values = [terminal]
    for _ in range(horizon):
        q = r + discount * p @ values[0]
        values.insert(0, temperature * logsumexp(q / temperature, 1) if temperature else q.max(1))
    return np.array(values)


def test_discounted_values_solve_the_linear_program():
    rows = 0.95 * P.reshape(-1, 6) - np.repeat(np.eye(6), 3, 0)
    values = linprog(np.ones(6), rows, -R.ravel(), bounds=(None, None)).x
    np.testing.assert_allclose(solve_discounted(DenseMDP(P, R), 0.95).values, values, rtol=1e-6)


@pytest.mark.usefixtures("both_engines")
def test_they_agree_with_quantecon():
    quantecon = pytest.importorskip("quantecon")
    ddp = quantecon.markov.DiscreteDP(R, P, 0.99)
    theirs, ours = ddp.solve("pi"), solve_discounted(DenseMDP(P, R), 0.99)
    np.testing.assert_allclose(ours.values, theirs.v, rtol=1e-6)
    np.testing.assert_array_equal(ours.policy, theirs.sigma)
    values, policy = quantecon.markov.backward_induction(ddp, 7)
    ours = solve_finite_horizon(DenseMDP(P, R), 7, discount=0.99)
    np.testing.assert_allclose(ours.values, values)
    np.testing.assert_array_equal(ours.policy, policy)


@pytest.mark.parametrize("places", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_discount_near_one_takes_tens_of_steps(engine, places):
    solution = solve_discounted(speed_queue(places), 0.9999, engine=engine)
    assert solution.converged and solution.steps < 100


def test_soft_discounted_values(engine):
    s = solve_discounted(DenseMDP(P, R), 0.9, temperature=0.5, engine=engine)
    values = backward_induction(P, R, 400, np.zeros(6), 0.9, 0.5)[0]
    assert s.converged and (s.lower <= values).all() and (values <= s.upper).all()
    np.testing.assert_allclose(s.probabilities, softmax((R + 0.9 * P @ values) / 0.5, 1), atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "temperature", "krylov"),
    [
        ("dense", 0.5, False),
        pytest.param("sparse", None, True, marks=pytest.mark.slow),
        pytest.param("function", None, False, marks=pytest.mark.slow),
    ],
)
def test_discounted_derivatives(kind, temperature, krylov, use_krylov):
    def results(p, r, discount, t=None, engine="auto"):
        mdp = build(kind, p / p.sum(-1, keepdims=True), r)
        s = solve_discounted(mdp, discount, temperature=t, tol=1e-11, engine=engine)
        return jnp.concatenate([s.values, s.lower, *([] if t is None else [s.probabilities[2]])])

    if krylov:
        use_krylov()
    given = (P, R, np.array(0.9), *([np.array(temperature)] if temperature else []))
    jacobians = jax.jit(jax.jacrev(results, range(len(given))))(*given)
    for k, (x, jacobian) in enumerate(zip(given, jacobians, strict=True)):
        direction = x * np.random.default_rng(k).normal(size=x.shape)
        expected = finite_difference(
            lambda y, k=k: results(*given[:k], y, *given[k + 1 :], engine="numpy"), x, direction
        )
        found = np.tensordot(jacobian, direction, x.ndim)
        np.testing.assert_allclose(found, expected, atol=1e-5, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("both_engines")
def test_second_derivative_in_the_discount():
    mdp = DenseMDP([[[0, 1.0]], [[1.0, 0]]], [[1.0], [0]])  # V(0) = 1 / (1 - discount^2)
    found = jax.grad(jax.grad(lambda b: solve_discounted(mdp, b, tol=1e-12).values[0]))(0.5)
    np.testing.assert_allclose(found, (2 + 6 * 0.25) / 0.75**3)


def test_bad_discounts():
    mdp = DenseMDP(P, R)
    with pytest.raises(ValueError, match=r"discount is 1.*use solve .* solve_bias_optimal"):
        solve_discounted(mdp, 1)
    for solver in (solve_discounted, lambda m, b: solve_finite_horizon(m, 2, discount=b)):
        with pytest.raises(ValueError, match=r"discount\[1\] is -0.1"):
            solver(mdp, [0.5, -0.1])
    s = jax.jit(solve_discounted)(mdp, np.array([0.5, 1, -0.1, np.nan]))
    assert s.status.tolist() == [Status.CONVERGED] + 3 * [Status.INVALID]
    assert np.isnan(s.upper[1:]).all() and (s.policy[1:] == -1).all()


def test_a_discounted_solve_that_stops_early_warns_and_prints(capsys):
    with pytest.warns(jaxmdp.ConvergenceWarning, match="STEP_LIMIT"):
        s = solve_discounted(DenseMDP(P, R), 0.9, max_steps=2, progress=True)
    assert "STEP_LIMIT" in repr(s) and "gap" in capsys.readouterr().err


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("both_engines")
def test_finite_horizon(kind):
    p, r = PROBLEMS["missing actions"]
    terminal, discounts = np.arange(6.0), np.array([1, 0.5, 0])
    mdp = build(kind, p, -r, minimize=True)
    s = solve_finite_horizon(mdp, 5, terminal=-terminal, discount=discounts)
    assert s.values.shape == (3, 6, 6) and s.policy.shape == (3, 5, 6) and s.probabilities is None
    for k, discount in enumerate(discounts):
        values = backward_induction(p, r, 5, terminal, discount)
        np.testing.assert_allclose(s.values[k], -values, atol=1e-12)
        np.testing.assert_array_equal(
            s.policy[k], [(r + discount * p @ v).argmax(1) for v in values[1:]]
        )


def test_a_soft_finite_horizon_and_its_gradient():
    def first_value(r):
        s = solve_finite_horizon(DenseMDP(P, r), 70, temperature=0.5)
        return s.values[0, 0], s.probabilities

    (value, policy), gradient = jax.value_and_grad(first_value, has_aux=True)(R)
    np.testing.assert_allclose(value, backward_induction(P, R, 70, np.zeros(6), 1, 0.5)[0, 0])
    visits, here = np.zeros_like(R), np.eye(6)[0]
    for stage in np.array(policy):
        visits += here[:, None] * stage
        here = np.einsum("s,sa,sat->t", here, stage, P)
    np.testing.assert_allclose(gradient, visits, atol=1e-10)


@pytest.mark.usefixtures("both_engines")
def test_the_edges_of_a_horizon():
    mdp = DenseMDP(P, R)
    s = solve_finite_horizon(mdp, 0, terminal=np.ones(6))
    assert s.values.tolist() == [[1] * 6] and s.policy.shape == (0, 6)
    for horizon in (-1, 2.5, np.inf):
        with pytest.raises(ValueError, match="horizon must be an integer from 0"):
            solve_finite_horizon(mdp, horizon)
    with pytest.raises(MemoryError, match="terminal="):
        solve_finite_horizon(mdp, 10**13)


def tied_models(count, seed):
    """Whole rewards and chances of a half, so that ties are exact."""
    rng = np.random.default_rng(seed)
    p = np.eye(4)[rng.integers(4, size=(2, count, 4, 3))]
    p = np.where(rng.random((count, 4, 3, 1)) < 0.3, p.mean(0), p[0])
    p[: count // 2, [0, 3]] = np.eye(4)[[0, 3], None]
    return p, rng.choice([-1.0, 0, 0, 1], (count, 4, 3))


@pytest.mark.parametrize(("x64", "minimize"), [(True, False), (False, True)])
def test_the_bias_is_the_best_of_all_policies(x64, minimize):
    p, r = tied_models(30, seed=x64)
    sign = -1 if minimize else 1
    with jax.enable_x64(x64):
        s = jax.tree.map(np.array, solve_bias_optimal(DenseMDP(p, sign * r, minimize=minimize)))
    assert s.converged.all()
    for k in range(len(p)):
        exact = Exact(p[k], r[k])
        gain = exact.optimal_gain()
        best = np.max([exact.bias(f) for f in exact.policies() if (exact.gain(f) == gain).all()], 0)
        assert (exact.gain(s.policy[k]) == gain).all() and (exact.bias(s.policy[k]) == best).all()
        found = sign * np.array([s.gain[k], s.bias[k]])
        np.testing.assert_allclose(
            found, np.array([gain, best], float), atol=1e-12 if x64 else 1e-5
        )


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
def test_near_ties_cost_no_gain():
    p, r = awkward_models(150, seed=6)
    s = jax.tree.map(np.array, solve_bias_optimal(DenseMDP(p, r)))
    tol = np.array(jaxmdp.solve_multichain(DenseMDP(p, r)).tol)
    assert s.converged.mean() > 0.95
    for k in np.flatnonzero(s.converged):
        exact = Exact(p[k], r[k])
        assert (exact.optimal_gain(s.policy[k]) - exact.gain(s.policy[k]) <= 2 * tol[k]).all()


def test_theorem_2_from_both_sides():
    mdp = DenseMDP(*(x[30:] for x in tied_models(60, seed=2)))
    s = solve_bias_optimal(mdp)
    trace = jaxmdp.iterate(mdp, 200_000, schedule=jaxmdp.schedules.power(0.75), keep_vectors=False)
    limit = trace.y[:, -1] - trace.gamma[:, -1:] * s.gain
    np.testing.assert_allclose(limit, s.bias, atol=5e-3)


def test_a_solution_of_the_optimality_equation_may_hide_the_best_bias():
    mdp = DenseMDP(np.eye(3)[[[0, 0], [1, 1], [1, 0]]], [[0.0, 0], [0, 0], [0, 5]])
    s = solve_bias_optimal(mdp)
    assert s.bias.tolist() == [0, 0, 5] and s.policy[2] == 1 and "bias   0 to 5" in repr(s)
    assert jax.jit(solve_bias_optimal)(mdp).bias.tolist() == [0, 0, 5]
    with pytest.warns(jaxmdp.ConvergenceWarning, match="STEP_LIMIT"):
        solve_bias_optimal(DenseMDP(P, R), max_steps=1)


def test_a_bias_that_the_rounding_of_the_model_decides_has_not_converged():
    """Two closed classes have the same gain, and in float32 the one of lower bias is 8e-6 ahead."""
    weights = np.array(
        [
            [[0, 0, 0, 1, 0], [0, 0, 1, 1000, 0]],
            [[0, 0, 1, 0, 0], [0, 0, 0, 0, 1]],
            [[0, 0, 1, 1, 0], [0, 1, 2, 0, 0]],
            [[0, 0, 0, 2000, 1], [0, 1, 0, 0, 1000]],
            [[1000, 1, 0, 0, 1], [1, 0, 0, 0, 1000]],
        ]
    )
    p = weights / weights.sum(-1, keepdims=True)
    costs = [2000 / 3, 1999000 / 3003, -1000, -1000 / 3, 500, 1000 / 3, -1000 / 6003, -1e6 / 3003]
    costs = np.reshape([*costs, -55500 / 167, 1e6 / 3003], (5, 2))
    assert solve_bias_optimal(DenseMDP(p, costs, minimize=True)).converged
    with pytest.warns(jaxmdp.ConvergenceWarning, match="rounding hides"):
        solve_bias_optimal(DenseMDP(np.float32(p), np.float32(costs), minimize=True))
