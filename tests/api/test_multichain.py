import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jaxmdp import (
    ConvergenceWarning,
    DenseMDP,
    FunctionMDP,
    SparseMDP,
    Status,
    evaluate,
    solve_multichain,
)
from tests.oracles import Exact, lp_gain, within
from tests.problems import KINDS, PROBLEMS, awkward_models, build, load_case


def side_by_side(P, R, minimize=False):
    """Many small models as one sparse model, which needs one compilation and not one each."""
    members, states, actions = np.nonzero(-np.inf != R)
    rows = sp.block_diag([sp.coo_array(p[r != -np.inf]) for p, r in zip(P, R, strict=True)])
    rewards = R[members, states, actions] * (-1 if minimize else 1)
    return SparseMDP(members * R.shape[1] + states, actions, rows, rewards, minimize=minimize)


def with_traps(count, seed):
    """Awkward models in which some states are absorbing, so that most are multichain."""
    P, R = awkward_models(count, seed, states=6)
    traps = np.random.default_rng(seed).random((count, 6)) < 0.3
    return np.where(traps[..., None, None], np.eye(6)[:, None], P), R


@pytest.mark.parametrize(
    ("x64", "minimize", "max_steps"), [(True, False, 10**5), (False, True, 3000), (True, False, 3)]
)
def test_the_promise_holds_in_exact_fractions(x64, minimize, max_steps):
    P, R = with_traps(400, seed=3)
    with jax.enable_x64(x64), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        s = jax.tree.map(
            np.array, solve_multichain(side_by_side(P, R, minimize), max_steps=max_steps)
        )
    lower, upper = (-s.upper, -s.lower) if minimize else (s.lower, s.upper)
    assert s.steps <= max_steps and s.converged == (upper - lower <= s.tol).all()
    for k, (low, high, policy) in enumerate(
        zip(*(x.reshape(-1, 6) for x in (lower, upper, s.policy)), strict=True)
    ):
        exact = Exact(P[k], R[k])
        assert within(low, exact.optimal_gain(policy), high), k
        assert within(low, exact.gain(policy), np.inf), k


def test_it_converges_to_the_linear_program_and_the_policy_earns_it():
    P, R = with_traps(300, seed=4)
    ordinary = ~((P > 0) & (P < 0.01)).any((1, 2, 3)) & ~(R == -1e30).any((1, 2))
    P, R = (P / P.sum(-1, keepdims=True))[ordinary], R[ordinary]
    solution = solve_multichain(side_by_side(P, R), tol=1e-8)
    gains = np.array([lp_gain(p, r) for p, r in zip(P, R, strict=True)])
    assert (np.ptp(gains, axis=1) > 1e-3).sum() > 50
    np.testing.assert_allclose(solution.gain, gains.ravel(), atol=1e-7)
    earned = evaluate(DenseMDP(P, R), solution.policy.reshape(-1, 6)).gain
    np.testing.assert_allclose(earned, gains, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_the_policy_travels_to_the_exit(kind):
    # On a line of states that pay 1 for staying, only the last can go on to one that pays 2.
    targets = np.array([[0, 0, 1], [1, 0, 2], [2, 1, 3], [3, 2, 4], [4, 4, 4], [5, 5, 5]])
    rewards = np.array([[1.0, 0, 0]] * 4 + [[2, 2, 2], [-1e30, 0, 0]])
    solution = solve_multichain(build(kind, np.eye(6)[targets], rewards))
    assert solution.policy.tolist() == [2, 2, 2, 2, 0, 1]
    np.testing.assert_allclose(solution.gain, [2, 2, 2, 2, 2, 0], atol=1e-12)


def test_a_gamblers_ruin_of_small_components():
    """Each level is an end component of two states, which a search must peel off one by one."""
    levels = 3000
    states = np.arange(2 * levels)
    inside = states[2:-2]
    swaps = sp.csr_array((np.ones(len(states)), (states, states ^ 1)))
    bets = sp.diags_array([0.5, 0.5], offsets=[0, 4], shape=(len(inside), len(states)))
    rewards = np.append(
        np.where(states >= 2 * levels - 2, 1.0, np.where(states < 2, 0.0, -1.0)), 0 * inside
    )
    actions = np.append(0 * states, 1 + 0 * inside)
    solution = solve_multichain(
        SparseMDP(np.append(states, inside), actions, sp.vstack([swaps, bets]), rewards)
    )
    chance = (states // 2) / (levels - 1)
    assert (solution.lower <= chance).all() and (chance <= solution.upper).all()


def test_outside_models(shared):
    for name in ("puterman_multichain", "consensus_multichain", "puterman_queue_1000"):
        mdp, gain = load_case(shared / "cases" / f"{name}.npz")
        solution = solve_multichain(mdp)
        assert solution.status == Status.CONVERGED
        assert (solution.lower <= gain).all() and (gain <= solution.upper).all()
        np.testing.assert_allclose(evaluate(mdp, solution.policy).gain, gain, atol=1e-6)


def test_a_batch_is_solved_member_by_member_also_under_jit_and_vmap():
    P, R = with_traps(6, seed=1)
    P, R = P.reshape(2, 3, 6, 3, 6), R.reshape(2, 3, 6, 3)
    solution = solve_multichain(DenseMDP(P, R), tol=[1e-3, 1e-5, 1e-7])
    assert solution.gain.shape == (2, 3, 6) and "6 CONVERGED" in repr(solution)
    for k in np.ndindex(2, 3):
        assert solution.tol[k] == [1e-3, 1e-5, 1e-7][k[1]]
        assert within(solution.lower[k], Exact(P[k], R[k]).optimal_gain(), solution.upper[k])
    run = jax.jit(jax.vmap(lambda mdp: solve_multichain(mdp, tol=[1e-3, 1e-5, 1e-7])))
    jax.tree.map(np.testing.assert_array_equal, run(DenseMDP(P, R)), solution)


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("tol", [None, 1e-10, 1e-14, 1e-300, 0])
def test_tied_actions_are_not_chased_at_any_tolerance(tol, x64):
    """Every bet is fair, so all policies tie, and rounding favours a different one each time."""
    size, rng = 300, np.random.default_rng(0)
    here = np.repeat(np.arange(size), 4)
    loss, win = (
        np.minimum(rng.integers(1, 40, len(here)), room) for room in (here, size - 1 - here)
    )
    loss, win = loss * (win > 0), win * (loss > 0)
    chance = np.where(win > 0, loss / np.maximum(loss + win, 1), 0.5)
    at = np.tile(np.arange(len(here)), 2), np.append(here + win, here - loss)
    rows = sp.coo_array((np.append(chance, 1 - chance), at))
    with jax.enable_x64(x64):
        mdp = SparseMDP(here, np.arange(len(here)) % 4, rows, 1.0 * (here == size - 1))
        solution = jax.tree.map(np.array, solve_multichain(mdp, tol=tol))
    assert solution.steps < 500 and (solution.converged or tol is not None)
    gain = np.arange(size) / (size - 1)
    assert (solution.lower <= gain).all() and (gain <= solution.upper).all()
    assert (solution.upper - solution.lower).max() <= max(solution.tol, 1e-10 if x64 else 1e-4)


def test_a_component_that_rounding_blocks_does_not_hold_up_the_others():
    P, R = (np.stack([x, x]) for x in PROBLEMS["periodic"])
    R[0] *= 1e20
    with pytest.warns(ConvergenceWarning, match="PRECISION_LIMIT"):
        solution = solve_multichain(side_by_side(P, R), tol=1e-9)
    assert (solution.upper - solution.lower)[6:].max() <= 1e-9


def test_many_events_with_one_outcome_are_added_without_loss():
    def step(_, state, action, event):
        return jnp.where(state > 0, state, jnp.where(event < 6000, 1, 2)), 1 / 20_000, state == 1

    with jax.enable_x64(False):
        solution = solve_multichain(
            FunctionMDP(step, (), num_states=3, num_actions=1, num_events=20_000)
        )
    assert float(solution.lower[0]) <= 0.3 <= float(solution.upper[0])
