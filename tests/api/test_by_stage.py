"""`by_stage=True`, against backward induction in NumPy and against a list of the same models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp

import jaxmdp
from jaxmdp import DenseMDP, ModelError, simulate, solve_finite_horizon
from tests.problems import build, random_model

STAGES = 4
KEY = jax.random.key(0)
BATCHED_KINDS = "dense", "sparse", "post-decision"


def induction(P, R, terminal, discount, xp=np):
    values = [terminal]
    for rows, rewards in zip(P[::-1], R[::-1], strict=True):
        values.append((rewards + discount * (rows @ values[-1])).max(1))
    return xp.stack(values[::-1])


@pytest.mark.parametrize("kind", BATCHED_KINDS)
def test_the_rows_change_by_stage_and_the_rewards_by_member_too(kind, both_engines):
    P, R = random_model(batch=(2, STAGES))
    terminal, discounts = np.arange(6.0), np.array([0.9, 1.0])
    mdp = build(kind, P[0], R)
    plan = solve_finite_horizon(mdp, terminal=terminal, discount=discounts, by_stage=True)
    assert plan.policy.shape == (2, STAGES, 6)
    for k in range(2):
        values = induction(P[0], R[k], terminal, discounts[k])
        np.testing.assert_allclose(plan.values[k], values, rtol=1e-12)
        q = R[k] + discounts[k] * np.einsum("nsaj,nj->nsa", P[0], values[1:])
        np.testing.assert_array_equal(plan.policy[k], q.argmax(-1))


def test_a_temperature_costs_and_an_axis_of_one_for_what_stays(both_engines):
    (P, _), (_, R) = random_model(batch=(2, 1)), random_model(batch=(STAGES,))
    plan = solve_finite_horizon(DenseMDP(P, -R, minimize=True), temperature=0.5, by_stage=True)
    v = np.zeros(6)
    for stage in reversed(range(STAGES)):
        q = (R[stage] + P[1, 0] @ v) / 0.5
        v = 0.5 * logsumexp(q, 1)
        np.testing.assert_allclose(plan.values[1, stage], -v, rtol=1e-12)
        np.testing.assert_allclose(plan.log_probabilities[1, stage], log_softmax(q, 1), atol=1e-12)


def test_masks_a_forbidden_end_and_uncertain_rows_are_as_in_a_list(both_engines):
    moves = np.eye(6)[(np.arange(6)[:, None] + [-1, 0, 1]) % 6]
    (P, R), terminal = random_model(batch=(STAGES,)), np.array([0, 0] + [-np.inf] * 4)
    mask = np.arange(3) != np.arange(STAGES)[:, None, None] + np.zeros((6, 1))
    for model, end in (
        (lambda k: DenseMDP(moves, R[k], mask[k]), terminal),
        (lambda k: jaxmdp.UncertainMDP(DenseMDP(P[k], R[k]), radius=0.2), None),
    ):
        plan = solve_finite_horizon(model(...), terminal=end, by_stage=True)
        listed = solve_finite_horizon([model(k) for k in range(STAGES)], terminal=end)
        np.testing.assert_allclose(plan.values, listed.values, rtol=1e-12)
        np.testing.assert_array_equal(plan.policy, listed.policy)


def test_a_single_stage(both_engines):
    P, R = random_model(batch=(1,))
    plan = solve_finite_horizon(mdp := DenseMDP(P, R), 1, by_stage=True)
    np.testing.assert_allclose(plan.values[0], R[0].max(1))
    assert simulate(mdp, plan, 1, KEY, by_stage=True).rewards[0] == R[0, 0].max()


def test_the_gradient_under_jit_in_float32():
    P, R = (x.astype("f4") for x in random_model(batch=(STAGES,)))

    def ours(R, discount):
        plan = solve_finite_horizon(DenseMDP(P, R), discount=discount, by_stage=True)
        return plan.values[0, 0]

    def by_hand(R, discount):
        return induction(P, R, jnp.zeros(6, "f4"), discount, jnp)[0, 0]

    gradients = (jax.jit(jax.grad(f, (0, 1)))(R, np.float32(0.9)) for f in (ours, by_hand))
    for found, right in zip(*gradients, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-7)


def test_one_invalid_stage_makes_only_its_member_invalid():
    P, R = random_model(batch=(2, STAGES))
    P[1, 2, 0, 0] *= 2
    plan = jax.jit(lambda P: solve_finite_horizon(DenseMDP(P, R), by_stage=True))(P)
    assert np.isfinite(plan.values[0]).all() and np.isnan(plan.values[1]).all()


def test_the_size_of_the_program_does_not_depend_on_the_horizon():
    def program(P, R):
        plan = solve_finite_horizon(mdp := DenseMDP(P, R), by_stage=True)
        return simulate(mdp, plan, len(R), KEY, by_stage=True)

    texts = (jax.jit(program).lower(*random_model(batch=(n,))).as_text() for n in (5, 75))
    assert len({text.count("\n") for text in texts}) == 1


@pytest.mark.parametrize("kind", BATCHED_KINDS)
def test_paths_earn_what_the_plan_says(kind):
    mdp = build(kind, *random_model(batch=(STAGES,)))
    plan = solve_finite_horizon(mdp, by_stage=True)
    paths = simulate(mdp, plan, STAGES, jax.random.split(KEY, 4000), initial_state=2, by_stage=True)
    stages, states = np.arange(STAGES), np.asarray(paths.states)[:, :-1]
    np.testing.assert_array_equal(paths.actions, np.asarray(plan.policy)[stages, states])
    totals = np.asarray(paths.rewards).sum(1)
    assert abs(totals.mean() - plan.values[0, 2]) < 4 * totals.std() / 4000**0.5


def test_a_stationary_policy_meets_each_stages_rows_and_durations():
    steps = np.array([1, 3, 0, 1])
    P = np.stack([np.roll(np.eye(6), k, 1)[:, None] for k in steps])
    durations = np.broadcast_to(1.0 + steps[:, None, None], (STAGES, 6, 1))
    mdp = DenseMDP(P, np.arange(6.0)[:, None], durations=durations)
    path = simulate(mdp, np.zeros(6, int), STAGES, KEY, by_stage=True)
    assert path.states.tolist() == [0, 1, 4, 4, 5] and path.rewards.tolist() == [0, 1, 4, 4]
    assert path.durations.tolist() == [2, 4, 1, 2]


def test_refusals_name_the_place():
    P, R = random_model(batch=(STAGES,))
    mdp, one, rest = DenseMDP(P, R), DenseMDP(P[0], R[0]), np.zeros(6, int)
    with pytest.raises(ModelError, match="this DenseMDP has no batch axis"):
        solve_finite_horizon(one, 3, by_stage=True)
    with pytest.raises(ModelError, match="this FunctionMDP has no batch axis"):
        simulate(build("function", P[0], R[0]), rest, 3, KEY, by_stage=True)
    with pytest.raises(TypeError, match="leave by_stage out"):
        solve_finite_horizon([one, one], by_stage=True)
    with pytest.raises(ValueError, match="it has 4 stages, but horizon is 5"):
        solve_finite_horizon(mdp, 5, by_stage=True)
    with pytest.raises(ValueError, match="it has 4 stages, but num_steps is 5"):
        simulate(mdp, rest, 5, KEY, by_stage=True)
    with pytest.raises(ValueError, match=r"discount is 1\.5; it must be from 0 to 1"):
        solve_finite_horizon(mdp, discount=1.5, by_stage=True)
    with pytest.raises(ValueError, match=r"terminal must have shape \[..., 6\]"):
        solve_finite_horizon(mdp, terminal=np.zeros(4), by_stage=True)
    R[2, 5, 0] = -np.inf
    with pytest.raises(ValueError, match="stage 2, state 5: the policy takes an action that does"):
        simulate(DenseMDP(P, R), rest, STAGES, KEY, by_stage=True)


def test_an_argument_that_looks_meant_for_the_stages_is_named():
    mdp = DenseMDP(*random_model(batch=(STAGES,)))
    with pytest.warns(UserWarning, match="discount has a batch axis of length 4, as many as"):
        solve_finite_horizon(mdp, discount=np.linspace(1, 0.5, STAGES), by_stage=True)
    with pytest.warns(UserWarning, match="terminal has a batch axis of length 4"):
        solve_finite_horizon(mdp, terminal=np.zeros((STAGES, 6)), by_stage=True)
    with pytest.warns(UserWarning, match="pass the FiniteHorizonSolution itself"):
        simulate(mdp, np.zeros((STAGES, 6), int), STAGES, KEY, by_stage=True)
