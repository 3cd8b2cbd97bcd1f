"""Horizons with a model for each stage or forbidden ends, their paths, and randomised policies."""

import jax
import numpy as np
import pytest

from jaxmdp import (
    DenseMDP,
    ModelError,
    SparseMDP,
    action_values,
    evaluate,
    simulate,
    solve,
    solve_discounted,
    solve_finite_horizon,
    solve_multichain,
)
from tests.oracles import finite_difference
from tests.problems import KINDS, build

RNG = np.random.default_rng(0)
P, R = RNG.dirichlet(np.ones(4), (3, 4, 2)), RNG.normal(size=(3, 4, 2))
KEY = jax.random.key(0)
FARM = DenseMDP([[[1, 0], [0, 1]], [[1, 0], [1, 0]]], [[1.0, 0], [5, 5]])  # sell or sow; reap


def induction(stages, terminal):
    values = [np.asarray(terminal, float)]
    for p, r in reversed(stages):
        with np.errstate(invalid="ignore"):
            values.append((r + np.where(p > 0, p * values[-1], 0).sum(-1)).max(-1))
    return np.array(values[::-1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_for_each_stage(kind, both_engines):
    first, second, third = (build(kind, p, r) for p, r in zip(P, R, strict=True))
    plan = solve_finite_horizon([first, second, second, third], terminal=np.arange(4))
    expected = induction([(P[k], R[k]) for k in (0, 1, 1, 2)], np.arange(4))
    np.testing.assert_allclose(plan.values, expected, 1e-12)
    np.testing.assert_array_equal(plan.policy[0], (R[0] + P[0] @ expected[1]).argmax(-1))


def test_stages_broadcast_and_have_derivatives():
    def value(r):
        stages = [DenseMDP(P[0], R[0]), DenseMDP(P[1], r), DenseMDP(P[2], R[2])]
        return solve_finite_horizon(stages, 3, temperature=0.5)

    plan = value(R[:2])
    assert plan.values.shape == (2, 4, 4) and plan.probabilities.shape == (2, 3, 4, 2)
    np.testing.assert_allclose(jax.jit(value)(R[1]).values, plan.values[1], 1e-12)
    gradient = jax.grad(lambda r: value(r).values[0, 0])(R[1])
    slope = finite_difference(lambda r: value(r).values[0, 0], R[1], R[2])
    np.testing.assert_allclose((gradient * R[2]).sum(), slope, 1e-6)


def test_stages_that_do_not_fit():
    with pytest.raises(ValueError, match="2 models, but horizon is 3"):
        solve_finite_horizon([FARM, FARM], 3)
    with pytest.raises(ModelError, match="stage 1: num_states is 4, but 2 in stage 0"):
        solve_finite_horizon([FARM, DenseMDP(P[0], R[0])])
    with pytest.raises(ValueError, match="horizon must be an integer"):
        solve_finite_horizon(FARM)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", KINDS)
def test_forbidden_final_states(kind, sign, both_engines):
    p = np.eye(4)[[[0, 1], [1, 2], [3, 0], [3, 3]]]
    p[1, 1] = 0, 0, 1 - 1e-300, 1e-300
    terminal = np.array([0, -np.inf, 1, -np.inf])
    mdp = build(kind, p, sign * R[0], minimize=sign < 0)
    plan = solve_finite_horizon(mdp, 3, terminal=sign * terminal)
    np.testing.assert_allclose(sign * plan.values, induction([(p, R[0])] * 3, terminal), 1e-12)
    assert (plan.policy[:, 2] == 1).all() and (plan.policy >= 0).all()
    with pytest.raises(ValueError, match=r"terminal\[1\] is .*to forbid"):
        solve_finite_horizon(mdp, 3, terminal=-sign * terminal)


def test_forbidden_final_states_in_a_batch_and_under_grad():
    rewards = RNG.normal(size=(8, 2, 2))

    def values(r):
        return solve_finite_horizon(
            FARM.replace(rewards=r), 2, terminal=[0, -np.inf], temperature=1
        ).values

    np.testing.assert_allclose(values(rewards), jax.jit(values)(rewards), 1e-12)
    uses = jax.grad(lambda r: values(r)[0, 0])(rewards[0])
    assert np.isclose(uses.sum(), 2) and np.isclose(uses[0, 1], uses[1].sum())


def test_a_plan_is_followed_stage_by_stage():
    plan = solve_finite_horizon(FARM, 3)
    assert simulate(FARM, plan, 3, KEY).rewards.sum() == 6 == plan.values[0, 0]
    with pytest.raises(ValueError, match="the plan has 3 stages"):
        simulate(FARM, plan, 4, KEY)
    with pytest.raises(ValueError, match=r"stage \d, state 0: the plan takes"):
        simulate(FARM.replace(mask=[[1, 0], [1, 1]]), plan, 3, KEY)


@pytest.mark.parametrize("temperature", [None, 1e-3])
def test_paths_through_stages_earn_the_plans_value(temperature):
    stages = [DenseMDP(p, r) for p, r in zip(P, R, strict=True)]
    plan = solve_finite_horizon(stages, temperature=temperature)
    path = simulate(stages, plan, 3, jax.random.split(KEY, 20_000), initial_state=2)
    assert path.states.shape == (20_000, 4) and (path.states[:, 0] == 2).all()
    assert abs(path.rewards.sum(-1).mean() - plan.values[0, 2]) < 0.04


@pytest.mark.parametrize("kind", KINDS)
def test_with_a_randomised_policy(kind):
    rewards, policy = R[0].copy(), RNG.dirichlet(np.ones(2), 4)
    rewards[3, 1], policy[3] = -np.inf, (1, 0)
    mdp = build(kind, P[0] * (1 + 5e-6 * np.arange(2)[:, None]), rewards)

    def values(policy):
        return solve_discounted(
            mdp.with_policy(policy.reshape(mdp._pair_shape)), 0.9, tol=1e-11
        ).values

    def exact(policy):
        chain = np.einsum("sa,sat->st", policy, P[0])
        return np.linalg.solve(np.eye(4) - 0.9 * chain, (policy * R[0]).sum(1))

    np.testing.assert_allclose(values(policy), exact(policy), atol=1e-10)
    direction = np.array([[1.0, -1]] * 3 + [[0, 0]])
    slope = jax.jvp(values, (policy,), (direction,))[1]
    np.testing.assert_allclose(slope, finite_difference(exact, policy, direction), atol=1e-7)
    for wrong in (0.5, 0.5), (0.9, 0), (np.nan, 0):
        policy[3] = wrong
        with pytest.raises(ValueError, match="state 3: the policy's probabilities"):
            values(policy)
    assert np.isnan(jax.jit(values)(policy)).all()


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_batch_of_randomised_policies_with_durations(kind):
    mdp = build(kind, P[0], R[0], durations=RNG.uniform(1, 3, (4, 2)))
    policies = RNG.dirichlet(np.ones(2), (3, 4)).reshape(3, *mdp._pair_shape)
    gains = solve(mdp.with_policy(policies), tol=1e-10).gain
    np.testing.assert_allclose(gains, evaluate(mdp, policies).gain[:, 0], atol=1e-9)


def test_continuous_time_is_refused_without_advice_that_would_mislead():
    mdp = DenseMDP.from_rates([[[-2.0, 2]], [[0, 0]]], [[1.0], [0]])
    for call in (
        solve_finite_horizon,
        lambda m, _: solve_discounted(m, 0.5),
        lambda m, _: action_values(m, [0, 0]),
    ):
        with pytest.raises(ModelError, match="in continuous time is not supported") as error:
            call(mdp, 1)
        assert "uniformized" not in str(error.value)


@pytest.mark.parametrize("is_kept", [True, False])
@pytest.mark.parametrize("kind", [DenseMDP, lambda p, r: SparseMDP([0, 0], [0, 1], p[0], r[0])])
def test_rewards_that_cancel_under_a_randomised_policy_in_float32(kind, is_kept):
    """The bounds are for the input if that was kept, and else for the stored means."""
    rewards = np.array([[1000.07, -999.93]], float if is_kept else "f4")
    with jax.enable_x64(False):
        mdp = kind(np.ones((1, 2, 1)), rewards)
        chain = mdp.with_policy(np.full(mdp.rewards.shape, 0.5))
        s = solve_multichain(chain)
    exact = rewards.mean() if is_kept else chain.rewards.item()
    assert s.converged and s.lower.item() <= exact <= s.upper.item()
