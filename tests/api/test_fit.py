import dataclasses

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxmdp import DenseMDP, evaluate, fit_rewards, solve
from tests.problems import PROBLEMS, as_table, build

P, R = PROBLEMS["missing actions"]


def behaviour(mdp, temperature=1.0):
    policy = solve(mdp, temperature=temperature).probabilities
    return policy, evaluate(mdp, policy).occupancy


@pytest.mark.parametrize(
    ("kind", "minimize", "temperature"),
    [("dense", False, 1), ("sparse", True, 0.3), ("function", True, 2)],
)
@pytest.mark.slow
@pytest.mark.usefixtures("both_engines")
def test_the_defaults_match_the_occupancy(kind, minimize, temperature):
    rewards = -R if minimize else R
    mdp = build(kind, P, rewards, minimize)
    _, occupancy = behaviour(mdp, temperature)
    fit = fit_rewards(mdp, occupancy, temperature=temperature)
    _, fitted = behaviour(build(kind, P, as_table(fit.rewards), minimize), temperature)
    np.testing.assert_allclose(fitted, occupancy, atol=1e-3)
    assert fit.losses.shape == (500,) and fit.losses[-1] < fit.losses[0]
    np.testing.assert_array_equal(np.isinf(as_table(fit.rewards)), np.isinf(rewards))


@pytest.mark.usefixtures("both_engines")
def test_sampled_counts_are_brought_into_balance():
    mdp = DenseMDP(P, R)
    policy, occupancy = behaviour(mdp)
    counts = np.random.default_rng(0).multinomial(5000, np.ravel(occupancy)).reshape(R.shape)
    fit = fit_rewards(mdp, counts)
    np.testing.assert_allclose(
        fit.occupancy.sum(1), np.einsum("sa,sat->t", fit.occupancy, P), atol=1e-12
    )
    fitted, _ = behaviour(mdp.replace(rewards=fit.rewards))
    np.testing.assert_allclose(fitted, counts / counts.sum(1, keepdims=True), atol=2e-3)
    np.testing.assert_allclose(fitted, policy, atol=0.06)


@dataclasses.dataclass
class Linear:
    """Like most layers of a network, it can be called but not hashed."""

    features: np.ndarray

    def __call__(self, params):
        return self.features @ params["w"]


@pytest.mark.slow
@pytest.mark.usefixtures("both_engines")
def test_a_reward_function_and_a_line_search():
    features = np.random.default_rng(1).normal(size=(6, 3, 2))
    mdp = DenseMDP(PROBLEMS["periodic"][0], features @ [1.5, -0.5])
    options = {"reward_fn": Linear(features), "params": {"w": jnp.zeros(2)}}
    fit = fit_rewards(mdp, behaviour(mdp)[1], optimizer=optax.lbfgs(), num_steps=25, **options)
    np.testing.assert_allclose(fit.params["w"], [1.5, -0.5], atol=1e-2)
    shrunk = fit_rewards(mdp, behaviour(mdp)[1], regularization=1.0, **options)
    assert np.linalg.norm(shrunk.params["w"]) < 1


@pytest.mark.slow
def test_a_reward_function_is_read_anew_at_each_fit():
    mdp, scale = DenseMDP(*PROBLEMS["periodic"]), 1.0

    def rewards(params):
        return scale * params

    for scale in 1.0, 3.0:
        fit = fit_rewards(mdp, np.ones((6, 3)), reward_fn=rewards, params=mdp.rewards, num_steps=1)
        np.testing.assert_allclose(fit.rewards, scale * fit.params)


@pytest.mark.parametrize(
    ("occupancy", "options", "message"),
    [
        (np.ones((6, 3)), {}, r"occupancy\[0, 0\] is positive, but that action does not exist"),
        (np.zeros((6, 3)), {}, "all zeros"),
        (-np.ones((6, 3)), {}, "at least 0"),
        (np.ones((3, 6)), {}, r"must end in \(6, 3\)"),
        (R > 0, {"reward_fn": jnp.exp}, "pass the params"),
        (R > 0, {"params": np.zeros(2)}, "rewards to fit have shape"),
    ],
)
def test_bad_input_is_named(occupancy, options, message):
    with pytest.raises(ValueError, match=message):
        fit_rewards(DenseMDP(P, R), occupancy, **options)


def two_stages(ending):
    """State 2 ends an episode, and leads to `ending`."""
    return np.eye(3)[np.array([[1, 2], [2, 0], [ending, ending]])], np.zeros((3, 2))


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize(("at_the_end", "lost"), [(0, 100), (190, 50)])
def test_counts_in_transient_states(kind, at_the_end, lost):
    mdp = build(kind, *two_stages(ending=2))
    counts = np.reshape([90.0, 10, 72, 18, at_the_end, 0], mdp.rewards.shape)
    with pytest.warns(UserWarning, match=f"^{lost}% of the counts.* transient .* restart"):
        fit_rewards(mdp, counts, num_steps=1)


@pytest.mark.filterwarnings("error")
def test_episodes_that_restart_are_fitted():
    mdp = DenseMDP(*two_stages(ending=0))
    fit = fit_rewards(mdp, [[90, 10], [72, 18], [0, 0]])
    policy, _ = behaviour(mdp.replace(rewards=fit.rewards))
    np.testing.assert_allclose(policy[:2], [[0.9, 0.1], [0.8, 0.2]], atol=0.01)
