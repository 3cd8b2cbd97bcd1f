"""A block of totals or multichain gains is one model, in which each member gets its own answer."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmdp import (
    DenseMDP,
    FunctionMDP,
    ModelError,
    Status,
    solve,
    solve_multichain,
    solve_reachability,
    solve_total,
)
from jaxmdp._host.jobs import Run
from tests.oracles import Exact, within
from tests.problems import awkward_models, build, corridor, random_model
from tests.proof.test_totals import check, ending_in, episodes, total_of, x64  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

SOLVERS = {
    "total": lambda mdp, **given: solve_total(mdp, [0], **given),
    "reachability": lambda mdp, **given: solve_reachability(mdp, [0], avoid=[1], **given),
    "multichain": solve_multichain,
}


@pytest.fixture
def alone(monkeypatch):
    """A list that gets the number of each member that no block has finished."""
    numbers, member = [], Run._member

    def noted(run, index, **options):
        numbers.extend([index] if run.batch else [])
        return member(run, index, **options)

    monkeypatch.setattr(Run, "_member", noted)
    return numbers


def member(solution, k):
    return jax.tree.map(lambda x: np.array(x)[k], solution)


def scaled(R):
    """Every third member is huge. Others are as small as 1e-12."""
    is_huge = (np.arange(len(R)) % 3 == 0) & (abs(np.nan_to_num(R, neginf=0)) < 1e4).all((1, 2))
    return R * np.where(is_huge, 1e26, 1)[:, None, None]


def batch_of_episodes(seed, *signs):
    P, R, targets = map(np.stack, zip(*(x for s in signs for x in episodes(seed, s)), strict=True))
    targets[:, 0] |= ~targets.any(1)
    return P[::2], scaled(R[::2]), targets[::2]


def test_totals_of_both_signs_and_all_scales(x64, alone):  # noqa: F811
    P, R, targets = batch_of_episodes(6, "+", "-", "both")
    with jax.enable_x64(x64):
        is_valid = jax.jit(solve_total)(DenseMDP(P, R), targets).status != Status.INVALID
        P, R, targets = (x[np.array(is_valid)] for x in (P, R, targets))
        alone.clear()
        found = solve_total(build("sparse", P, R), targets)
    assert len(alone) < 8 and len(P) > 140 and found.converged.sum() >= len(P) - 1
    for k, (p, r, target) in enumerate(zip(P, R, targets, strict=True)):
        exact = ending_in(Exact(p, r), target)
        check([member(found, k)], {f: total_of(exact, f) for f in exact.policies()})


@pytest.mark.parametrize("sign", [1, -1])
def test_storms_rule_and_probabilities(sign, x64, alone):  # noqa: F811
    P, R, targets = batch_of_episodes(7, "+")
    avoid = np.roll(targets, 1, 0)
    with jax.enable_x64(x64):
        mdp = DenseMDP(P, np.where(np.isinf(R), sign * R, R), minimize=sign < 0)
        totals = solve_total(mdp, targets, must_arrive=True)
        chances = solve_reachability(mdp, targets, avoid=avoid, minimize=sign < 0)
    assert len(alone) < 4
    for k, (p, r, target) in enumerate(zip(P, R, targets, strict=True)):
        exact = ending_in(Exact(p, np.where(np.isinf(r), r, sign * r)), target)
        earned = {f: total_of(exact, f, (target, sign * np.inf)) for f in exact.policies()}
        assert check([member(totals, k)], earned, sign)
        exact = ending_in(Exact(p, r), target | avoid[k])
        reached = {f: sign * exact.limit(f) @ (1 * target) for f in exact.policies()}
        assert check([member(chances, k)], reached, sign)


def test_gains_of_all_scales(x64, alone):  # noqa: F811
    P, R = awkward_models(90, 8)
    with jax.enable_x64(x64):
        found = solve_multichain(DenseMDP(P, R := scaled(R)))
    assert len(alone) < 5 and found.converged.sum() >= 88
    for k, (p, r) in enumerate(zip(P, R, strict=True)):
        s, exact = member(found, k), Exact(p, r)
        assert within(s.lower, exact.optimal_gain(s.policy), s.upper)
        assert within(s.lower, exact.gain(s.policy), np.inf)
        assert not s.converged or (s.upper - s.lower <= s.tol).all()


@pytest.mark.parametrize("name", SOLVERS)
def test_each_member_has_its_own_tolerance_status_and_steps(name, alone):
    P, R = awkward_models(24, 9, states=9)
    R = scaled(np.where(np.isfinite(R), -abs(R), R))
    max_steps = np.resize([100_000, 100_000, 100_000, 0, 2], 24)
    for tol in None, np.resize([1e-3, 1e20, 0, 1e-9], 24):
        found = SOLVERS[name](DenseMDP(P, R), tol=tol, max_steps=max_steps)
        for k in range(24):
            own = {"tol": None if tol is None else tol[k], "max_steps": max_steps[k]}
            s, expected = member(found, k), SOLVERS[name](DenseMDP(P[k], R[k]), **own)
            assert s.status == expected.status and s.steps <= max_steps[k]
            np.testing.assert_allclose(s.tol, expected.tol, rtol=1e-5)
            assert name == "multichain" or s.steps == expected.steps
    assert len(alone) < 30


def test_the_default_tolerance_follows_each_members_signs(alone):
    P = np.broadcast_to(np.eye(3)[[0, 0, 0], None], (4, 3, 1, 3))
    R = np.array([[0, 1e-12, 1], [0, -1e-12, 1], [0, -1e-12, -1], [0, 1e18, -1e30]])
    found = solve_total(DenseMDP(P, R[..., None]), [0])
    gaps = np.array(found.upper - found.lower)
    assert not alone and (gaps[[0, 2], 1] <= 1e-18).all()
    np.testing.assert_allclose(found.tol, [1e-6, 1e-6, 1e-6, 1e24], rtol=1e-6)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_slow_member_adds_no_steps_to_the_others(name):
    P, R = random_model(3, states=40, actions=2, batch=(6,))
    before = SOLVERS[name](DenseMDP(P, R := -abs(R)))
    P[2], R[2] = 0.6 * corridor(40)[0] + 0.4 * corridor(40)[0][:, ::-1], 1e30 * R[2]
    after = SOLVERS[name](DenseMDP(P, R))
    assert after.converged.all() and after.steps[2] != before.steps[2]
    np.testing.assert_array_equal(np.delete(after.steps, 2), np.delete(before.steps, 2))


@pytest.mark.parametrize("name", SOLVERS)
def test_only_the_invalid_members_leave_the_block(name, alone):
    P, R = random_model(4, batch=(8,))
    R, tol = -abs(R), np.full(8, 1e-6)
    run = jax.jit(lambda p, r, tol: SOLVERS[name](DenseMDP(p, r), tol=tol, max_steps=2**31 - 1))
    before = run(P, R, tol)
    assert before.converged.all() and not alone
    P[0, 3], R[2, 1, 1], R[3, 4], tol[5] = -P[0, 3], np.nan, -np.inf, np.nan
    after = run(P, R, tol)
    assert np.flatnonzero(after.status == Status.INVALID).tolist() == alone == [0, 2, 3, 5]
    np.testing.assert_allclose(np.delete(after.lower, alone, 0), np.delete(before.lower, alone, 0))
    assert (run(P, np.nan * R, tol).status == Status.INVALID).all()


def test_an_error_names_the_member_and_its_own_state(alone):
    P = np.broadcast_to(np.eye(3)[[0, 2, 1], None], (6, 3, 1, 3))
    R = np.ones((6, 3, 1))
    R[4, 2] = -1
    with pytest.raises(ModelError, match=r"member 4, state 1: the total may have no limit"):
        solve_total(DenseMDP(P, R), [0])
    with pytest.raises(ModelError, match=r"member 4, state 2, action 0: must_arrive needs"):
        solve_total(DenseMDP(P, R), [0], must_arrive=True)
    with pytest.raises(ModelError, match=r"member 4, state 1: a policy can stop time"):
        solve_multichain(DenseMDP(P, R, durations=np.where(R[:, [0, 2, 2]] < 0, 0, 1.0)))
    assert alone == [4, 4, 4]


def ring(stride, cost=1.0, size=12):
    """Take a stride, or stay. Two of the three events repeat each other's next state."""

    def step(params, state, action, event):
        following = jnp.where((action == 0) & (event > 0), (state + params[0]) % size, state)
        return following, 1 / 3, params[1] * (1 + state.astype(float) * (action == 1).astype(float))

    sizes = {"num_states": size, "num_actions": 2, "num_events": 3}
    return FunctionMDP(step, (stride, cost), **sizes, minimize=True)


def test_mapped_next_states_go_in_blocks(alone):
    def total(cost, stride):
        values = solve_total(ring(stride, cost), [0]).values
        return values[6], values

    strides, costs = np.arange(12), np.array([1.0, 3])
    run = jax.vmap(jax.vmap(jax.grad(total, has_aux=True), (None, 0)), (0, None))
    slopes, values = jax.jit(run)(costs, strides)
    arrives = (np.arange(12)[:, None] + np.arange(12) * strides[:, None, None]) % 12 == 0
    expected = np.where(arrives.any(-1), 1.5 * arrives.argmax(-1), np.inf)
    np.testing.assert_allclose(values, costs[:, None, None] * expected, rtol=1e-6)
    is_finite = np.isfinite(expected[:, 6])
    np.testing.assert_allclose(slopes[1, is_finite], expected[is_finite, 6], rtol=1e-6)
    alone.clear()
    for solver in solve_multichain, lambda mdp: solve(mdp, engine="numpy"):
        gains = jax.jit(jax.vmap(lambda k: solver(ring(k)).gain))(strides)  # noqa: B023
        np.testing.assert_allclose(gains, 1, rtol=1e-6)
    assert jax.vmap(lambda k: total(1.0, k)[0])(strides)[1] == pytest.approx(9) and not alone


def test_members_that_share_their_rows_and_have_one_state(alone):
    R = np.arange(10.0).reshape(5, 1, 2)
    found = solve_multichain(DenseMDP(np.ones((1, 2, 1)), R, durations=np.array([[1.0, 2]])))
    np.testing.assert_allclose(found.gain, (R / np.array([[[1, 2]]])).max(-1))
    assert not alone


def test_large_members_go_one_by_one(alone):
    assert solve_total(DenseMDP(*random_model(5, 80, 3, batch=(4,))), [0]).converged.all()
    assert alone == [0, 1, 2, 3]


def test_memory_does_not_grow_with_the_batch(monkeypatch):
    monkeypatch.setattr("jaxmdp._host.jobs._BLOCK_BYTES", (2**19, 2**19))
    monkeypatch.setattr("jaxmdp._threads.cores", lambda: 1)
    P, R = random_model(6, 20, 3)
    peaks = []
    for count in 20, 200:
        mdp = DenseMDP(P, np.linspace(1, 2, count)[:, None, None] * R)
        tracemalloc.start()
        solve_total(mdp, [0])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]
