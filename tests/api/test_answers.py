"""`with_policy`, `action_values` and `simulate`."""

import jax
import numpy as np
import pytest

from jaxmdp import DenseMDP, SparseMDP, Status, action_values, evaluate, shard, simulate, solve
from tests.oracles import Exact, within
from tests.problems import KINDS, KINDS_BY_ROW, PROBLEMS, as_table, build

P, R = PROBLEMS["missing actions"]
POLICY = np.array([1, 0, 2, 2, 1, 0])
MISSING = np.array([1, 0, 2, 0, 1, 0])  # in state 3
KEY = jax.random.key(0)


@pytest.mark.parametrize("kind", KINDS)
def test_with_policy_gives_bounds_on_a_policy(kind):
    mdp = build(kind, P, R)
    chain = mdp.with_policy(POLICY)
    s = solve(chain, engine="numpy")
    assert chain.num_actions == 1 and within(s.lower, Exact(P, R).gain(POLICY), s.upper)
    for wrong in (MISSING, np.where(np.arange(6) == 3, 2**32 + 1, POLICY)):
        with pytest.raises(ValueError, match=r"state 3: the policy takes action \d+, which"):
            mdp.with_policy(wrong)
    with pytest.raises(ValueError, match="must be integers"):
        mdp.with_policy(np.full((6, 4), 1 / 4))


@pytest.mark.parametrize("kind", KINDS)
def test_with_policy_under_jit_and_vmap(kind):
    def bounds(mdp, policy):
        s = solve(mdp.with_policy(policy), method="anchored")
        return s.lower, s.upper, s.status

    policies = np.stack([POLICY, MISSING, POLICY + 3])
    lower, upper, status = jax.jit(jax.vmap(bounds, (None, 0)))(build(kind, P, R), policies)
    assert within(lower[0], Exact(P, R).gain(POLICY), upper[0])
    assert status.tolist() == [Status.CONVERGED, Status.INVALID, Status.INVALID]


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_with_a_batch_of_policies_and_durations(kind):
    mdp = build(kind, P, R, durations=np.arange(1.0, 19).reshape(6, 3))
    for policies in (POLICY, np.stack([POLICY, np.argmax(R, 1)])):
        gains = solve(mdp.with_policy(policies), engine="numpy").gain
        np.testing.assert_allclose(
            gains, evaluate(mdp, policies, engine="numpy").gain[..., 0], 1e-6
        )


@pytest.mark.parametrize("kind", KINDS)
def test_action_values(kind):
    values = np.random.default_rng(0).normal(size=(2, 6))
    mdp = build(kind, P, -R, minimize=True)
    found = jax.jit(jax.vmap(lambda v: action_values(mdp, v, discount=0.5)))(values)
    for q, v in zip(found, values, strict=True):
        np.testing.assert_allclose(as_table(q), -R + 0.5 * P @ v, atol=1e-14)


@pytest.mark.parametrize("kind", KINDS)
def test_a_path_has_the_frequencies_of_its_policy(kind):
    mdp = build(kind, P, R)
    policy = np.where(-np.inf < R, np.arange(1.0, 4), 0)
    policy /= policy.sum(1, keepdims=True)
    given = policy.ravel() if kind == "sparse" else policy
    path = jax.tree.map(np.array, simulate(mdp, given, 40_000, KEY, initial_state=4))
    assert path.states[0] == 4 and path.durations is None
    np.testing.assert_array_equal(path.rewards, R[path.states[:-1], path.actions])
    counts = np.zeros_like(P)
    np.add.at(counts, (path.states[:-1], path.actions, path.states[1:]), 1)
    expected = (
        40_000 * np.array(as_table(evaluate(mdp, given, engine="numpy").occupancy))[..., None] * P
    )
    assert (abs(counts - expected) <= 5 * np.sqrt(expected)).all()


def test_paths_in_batches_and_under_transformations():
    mdp = DenseMDP(P, np.stack([R, R]), durations=np.arange(18.0).reshape(6, 3))
    paths = simulate(mdp, POLICY, 50, KEY)
    assert paths.states.shape == (2, 51) and (paths.states[0] != paths.states[1]).any()
    np.testing.assert_array_equal(paths.actions, POLICY[paths.states[:, :-1]])
    np.testing.assert_array_equal(paths.durations, 3 * paths.states[:, :-1] + paths.actions)
    np.testing.assert_array_equal(
        simulate(mdp, POLICY, 50, jax.random.PRNGKey(0)).states, paths.states
    )

    one, keys = DenseMDP(P, R), jax.random.split(KEY, 3)
    run = jax.jit(jax.vmap(lambda f, key, start: simulate(one, f, 50, key, initial_state=start)))
    mapped = run(np.stack([POLICY, MISSING, POLICY]), keys, np.array([0, 0, 6]))
    np.testing.assert_array_equal(mapped.states[0], simulate(one, POLICY, 50, keys).states[0])
    assert (mapped.states[1:] == -1).all() and np.isnan(mapped.rewards[1:]).all()


def test_a_sparse_model_in_any_order_is_simulated():
    rows = np.eye(3)[[0, 2, 1, 0]]
    mdp = SparseMDP([2, 1, 0, 1], [7, 5, 3, 0], rows, [2.0, 1, 0, -1])
    path = simulate(mdp, [3, 5, 7], 4, KEY)
    assert path.states.tolist() == [0, 1, 2, 0, 1] and path.rewards.tolist() == [0, 1, 2, 0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS_BY_ROW)
def test_a_sharded_model_gives_the_same_answers(kind):
    mdp = build(kind, P, R)
    split, values = shard(mdp), np.arange(6.0)
    np.testing.assert_array_equal(*(simulate(m, POLICY, 20, KEY).states for m in (mdp, split)))
    np.testing.assert_allclose(action_values(split, values), action_values(mdp, values))
    s = solve(split.with_policy(POLICY), method="anchored")
    assert within(s.lower, Exact(P, R).gain(POLICY), s.upper)


def test_bad_arguments_to_simulate():
    mdp = DenseMDP(P, R)
    with pytest.raises(ValueError, match="state 3: the policy takes action 0"):
        simulate(mdp, MISSING, 5, KEY)
    with pytest.raises(ValueError, match="initial_state is 6; it must be a state, from 0 to 5"):
        simulate(mdp, POLICY, 5, KEY, initial_state=6)
    with pytest.raises(TypeError, match=r"jax.random.key\(0\)"):
        simulate(mdp, POLICY, 5, 0)
