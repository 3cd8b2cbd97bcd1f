"""`evaluate` and `fit_rewards` with a discount, against NumPy's inverse and simulated episodes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import jaxmdp
from jaxmdp import DenseMDP, ModelError, evaluate, fit_rewards
from tests.problems import KINDS, PROBLEMS, as_chain, as_table, build, random_model

RNG = np.random.default_rng(0)
INITIAL = np.array([0.5, 0, 0.25, 0, 0, 0.25])


def exact(P, R, policy, discount, initial, xp=np):
    counts = xp.linalg.inv(xp.eye(len(R)) - discount * (policy[..., None] * P).sum(1))
    earned = (policy * xp.where(policy > 0, R, 0)).sum(1)
    return counts @ earned, (initial @ counts)[:, None] * policy


def random_policy(R):
    weights = RNG.random(R.shape) * np.isfinite(R)
    return weights / weights.sum(-1, keepdims=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow_on_jax
def test_values_and_occupancy(kind, engine):
    for name in "random", "cycle", "transient", "rare moves", "missing actions":
        P, R = PROBLEMS[name]
        mdp, policy = build(kind, P, R), random_policy(R)
        given = policy.reshape(mdp._pair_shape)
        for discount in 0.0, 0.5, 0.9999:
            found = evaluate(mdp, given, discount=discount, initial=INITIAL, engine=engine)
            values, occupancy = exact(P, R, policy, discount, INITIAL)
            assert isinstance(found, jaxmdp.DiscountedEvaluation)
            np.testing.assert_allclose(found.values, values, rtol=1e-9, atol=1e-12)
            np.testing.assert_allclose(as_table(found.occupancy), occupancy, rtol=1e-9, atol=1e-10)


def test_a_batch_of_models_and_discounts_with_costs_and_a_uniform_start(engine):
    (P, R), discounts = random_model(batch=(5,)), np.array([[0.3], [1 - 1e-7]])
    actions = RNG.integers(3, size=(5, 6))
    found = evaluate(DenseMDP(P, R, minimize=True), actions, discount=discounts, engine=engine)
    for i, k in np.ndindex(2, 5):
        policy = np.eye(3)[actions[k]]
        values, occupancy = exact(P[k], R[k], policy, discounts[i, 0], np.full(6, 1 / 6))
        np.testing.assert_allclose(found.values[i, k], values, rtol=1e-7)
        np.testing.assert_allclose(found.occupancy[i, k], occupancy, rtol=1e-7)


def test_a_vast_post_decision_model_is_not_written_out(factored_path):
    P, R = random_model()
    policy = random_policy(R)
    found = evaluate(build("post-decision", P, R), policy, discount=0.9, initial=2)
    values, occupancy = exact(P, R, policy, 0.9, np.eye(6)[2])
    np.testing.assert_allclose(found.values, values, rtol=1e-9)
    np.testing.assert_allclose(found.occupancy, occupancy, rtol=1e-9)


@pytest.mark.parametrize("size", [60, pytest.param(3000, marks=pytest.mark.slow)])
def test_small_values_keep_their_digits_in_float32(size, engine):
    """A walk down to state 0, which pays once."""
    rows, discount = np.eye(size + 1, k=-1, dtype="f4"), 10 ** (-8 / size)
    rows[0, -1], rows[-1, -2:] = 1, (0, 1)
    mdp, rest = as_chain(rows, np.eye(size + 1, dtype="f4")[0]), np.zeros(size + 1, int)
    found = evaluate(mdp, rest, discount=discount, initial=size - 1, engine=engine)
    assert found.values.dtype == np.float32
    np.testing.assert_allclose(found.values[:-1], discount ** np.arange(size), rtol=1e-3)
    np.testing.assert_allclose(found.occupancy[:-1], discount ** np.arange(size)[::-1], atol=1e-4)
    assert found.occupancy.min() >= 0


@pytest.mark.slow_on_jax
def test_derivatives_in_everything(engine):
    P, R = random_model()
    weights = RNG.random((6, 3))

    def total(method, P, R, policy, discount, initial):
        P, policy, initial = (x / x.sum(-1, keepdims=True) for x in (P, policy, initial))
        values, occupancy = method(P, R, policy, discount, initial)
        return (values**2).sum() + (weights * occupancy).sum()

    def ours(P, R, policy, discount, initial):
        found = evaluate(DenseMDP(P, R), policy, discount=discount, initial=initial, engine=engine)
        return found.values, found.occupancy

    gradient = jax.jit(jax.grad(total, (1, 2, 3, 4, 5)), static_argnums=0)
    given = P, R, random_policy(R), 0.9, INITIAL
    expected = gradient(lambda *x: exact(*x, xp=jnp), *given)
    for found, right in zip(gradient(ours, *given), expected, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("function", [evaluate, fit_rewards])
def test_bad_arguments(function):
    P, R = random_model()
    mdp, policy = DenseMDP(P, R), random_policy(R)
    with pytest.raises(ValueError, match=r"discount\[1\] is 1.0; it must be at least 0 and less"):
        function(mdp, policy, discount=[0.5, 1.0])
    with pytest.raises(ValueError, match=r"initial must have shape \[..., 6\]"):
        function(mdp, policy, discount=0.5, initial=[0.5, 0.5])
    with pytest.raises(ValueError, match="initial is 6; it must be a state from 0 to 5"):
        function(mdp, policy, discount=0.5, initial=6)
    with pytest.raises(ModelError, match="takes a model in discrete time"):
        function(mdp.replace(durations=np.ones((6, 3))), policy, discount=0.5)


def corridor(length=6):
    """Step left, stay or step right, and slip with the chance 0.1. The last state ends the run."""
    here = np.arange(length)[:, None]
    P = (
        0.9 * np.eye(length)[np.clip(here + np.arange(-1, 2), 0, length - 1)]
        + 0.1 * np.eye(length)[here]
    )
    P[-1] = np.eye(length)[-1]
    features = np.stack(np.broadcast_arrays(-1.0, -0.2 * here * [1, 0, 1]), -1)
    features[-1] = 0
    return P, features


def episodes(mdp, probabilities, count=40_000):
    """How often each pair was taken before the end."""
    paths = jaxmdp.simulate(mdp, probabilities, 80, jax.random.split(jax.random.key(0), count))
    assert (paths.states[:, -1] == mdp.num_states - 1).all()
    counts = np.zeros(probabilities.shape)
    np.add.at(counts, (np.asarray(paths.states[:, :-1]), np.asarray(paths.actions)), 1)
    counts[-1] = 0
    return counts


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "discount"), [("f4", 0.95), ("f8", 0.99)])
def test_a_fit_recovers_a_soft_policy_from_episodes_that_end(dtype, discount):
    (P, features), weights = corridor(), np.array([0.8, 1.0])
    mdp = DenseMDP(P.astype(dtype), (features @ weights).astype(dtype))
    policy = jaxmdp.solve_discounted(mdp, discount, temperature=1.0).probabilities
    counts = episodes(mdp, policy)

    free = fit_rewards(mdp, counts, discount=discount)
    fitted = jaxmdp.solve_discounted(mdp.replace(rewards=free.rewards), discount, temperature=1.0)
    np.testing.assert_allclose(fitted.probabilities, policy, atol=0.02)
    assert free.occupancy.sum() == pytest.approx(1 / (1 - discount), rel=1e-5)

    linear = {"reward_fn": lambda x: features.astype(dtype) @ x, "params": np.zeros(2, dtype)}
    # From these episodes the second weight has a standard error of about 0.025.
    for observed, error in (counts, 0.08), (policy, 0.002):
        fit = fit_rewards(mdp, observed, discount=discount, initial=0, **linear)
        np.testing.assert_allclose(fit.params, weights, atol=error)


def test_counts_that_a_fit_ignores_are_named_with_their_remedy():
    P, features = corridor()
    mdp, forwards = DenseMDP(P, features.sum(-1)), np.tile([0.0, 1.0, 1.0], (6, 1))
    with pytest.warns(UserWarning, match="transient states.*pass a discount"):
        fit_rewards(mdp, forwards, num_steps=1)
    with pytest.warns(UserWarning, match=r"50% of the counts.*\[0, 1\].*leave initial out"):
        fit_rewards(mdp, forwards, discount=0.9, initial=3, num_steps=1)


def test_a_fit_warns_of_a_discount_that_float32_cannot_serve():
    P, features = corridor()
    mdp = DenseMDP(P.astype("f4"), features.sum(-1).astype("f4"))
    with pytest.warns(UserWarning) as caught:
        fit_rewards(mdp, np.ones((6, 3)), discount=1 - 1e-7, num_steps=1)
    assert "too close to 1 for a fit in float32" in str(caught[0].message)


def test_one_table_is_fitted_to_a_batch_of_temperatures():
    """With one state, the best rewards make the mean of the agents' policies the observed one."""
    mdp, temperatures = DenseMDP(np.ones((1, 2, 1)), np.zeros((1, 2))), np.array([0.5, 2.0])
    fit = fit_rewards(mdp, [[1, 3]], temperature=temperatures, discount=0.5)
    policies = softmax(np.asarray(fit.rewards) / temperatures[:, None], 1)
    np.testing.assert_allclose(policies.mean(0), [0.25, 0.75], atol=1e-4)


def test_the_gradient_of_the_values_at_a_discount_near_1_in_float32():
    P, R = (x.astype("f4") for x in random_model())
    actions, discount = np.zeros(6, int), 1 - 1e-7

    def first_value(R):
        return evaluate(DenseMDP(P, R), actions, discount=discount, engine="jax").values[0]

    rows = P / P.sum(-1, keepdims=True, dtype=float)
    _, occupancy = exact(rows, R, np.eye(3)[actions], discount, np.eye(6)[0])
    np.testing.assert_allclose(jax.grad(first_value)(R), occupancy, rtol=1e-4)


def test_the_values_go_into_a_table():
    mdp, labels = jaxmdp.build("here", lambda _: ["stay"], lambda *_: [(1, "here", 1.0)])
    assert labels.table(evaluate(mdp, [0], discount=0.5))["values"].tolist() == [2]
