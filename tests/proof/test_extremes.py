"""The promise at the ends of the floating types, and on thousands of actions or entries."""

from fractions import Fraction
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmdp
from jaxmdp import (
    DenseMDP,
    FunctionMDP,
    SparseMDP,
    Status,
    certify,
    iterate,
    solve,
    solve_multichain,
)
from tests.oracles import Exact, within
from tests.problems import KINDS, awkward_models, build
from tests.proof.shapes import in_common_shape

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::jaxmdp.ConvergenceWarning"
)

COUNT = 150


def extreme_models(dtype):
    """Awkward models scaled to near overflow or underflow, or with the largest penalty or prize."""
    P, R = awkward_models(COUNT, seed=5)
    rng, info = np.random.default_rng(5), np.finfo(dtype)
    exists, largest = -np.inf != R, float(info.max)
    R = np.where(R > -1e20, R, 0)
    R /= np.maximum(np.abs(R).max((1, 2), keepdims=True), 1e-99)
    scales = [
        largest,
        largest / 15,
        largest / 17,
        largest / 1000,
        1,
        1,
        float(info.tiny),
        100 * float(info.tiny),
    ]
    R *= rng.choice(scales, (COUNT, 1, 1))
    R = np.where(rng.random(R.shape) < rng.choice([0, 0.2], (COUNT, 1, 1)), -largest, R)
    R = np.where(rng.random(R.shape) < 0.005, largest, R)
    values = rng.uniform(-1, 1, (COUNT, 5)) * rng.choice(scales, (COUNT, 1))
    return P, np.where(exists, R, -np.inf), values


def check(result, exacts):
    result = jax.tree.map(np.array, result)
    for k, exact in enumerate(exacts):
        assert within(result.lower[k], exact.optimal_gain(result.policy[k]), result.upper[k]), k
        assert within(result.lower[k], exact.gain(result.policy[k]), np.inf), k
        if getattr(result, "status", np.zeros(COUNT))[k] == Status.GAIN_VARIES:
            assert len(set(exact.optimal_gain())) > 1, k
    return result


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.slow_on_jax
def test_extreme_magnitudes(kind, x64, engine):
    with jax.enable_x64(x64):
        P, R, values = extreme_models(jnp.result_type(float))
        mdp, exacts = build(kind, P, R), list(map(Exact, P, R))

        def run(call, **arrays):
            if kind == "dense":
                return in_common_shape(call, P, R, engine=engine, **arrays)
            return call(mdp, engine=engine, **arrays)

        check(run(certify, values=values), exacts)
        if kind == "dense" or engine == "numpy":
            solution = check(run(partial(solve, max_steps=300)), exacts)
            assert (
                solution.converged.sum() > 30 and (solution.status == Status.STEP_LIMIT).sum() < 5
            )
        if engine == "numpy":
            assert check(solve_multichain(mdp), exacts).converged.sum() > 30


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_the_largest_penalty_is_an_action_like_any_other(kind, x64):
    """From state 0 it is the only way to the prize. State 2, which pays it for ever, is avoided."""
    with jax.enable_x64(x64):
        least = float(np.finfo(jnp.result_type(float)).min)
        P = np.eye(3)[[[0, 1, 2], [1, 1, 1], [2, 2, 2]]] * 1.000009
        R = np.array([[0, least, 0], [1, least, 1], [least] * 3])
        solution = jax.tree.map(np.array, solve_multichain(build(kind, P, R)))
    assert solution.policy[0] == 1 and within(
        solution.lower, Exact(P, R).optimal_gain(), solution.upper
    )
    assert (solution.upper[:2] - solution.lower[:2] < 1e-5).all()


@pytest.mark.parametrize("x64", [True, False])
def test_an_overflow_among_thousands_of_actions_is_not_overlooked(x64, engine):
    """XLA's maximum drops a NaN on long axes, and a stored zero times infinity is one."""
    size, count = 3, 5000
    states, actions = np.divmod(np.arange(size * count), count)
    columns = np.stack([states, np.where(states < 2, 2, 0)], 1)  # stay; and a stored zero
    columns[count + 1, 1] = 0
    at = np.repeat(np.arange(len(states)), 2), columns.ravel()
    rows = sp.csr_array((np.tile([1.0, 0.0], len(states)), at))
    rewards = np.random.default_rng(0).random(len(states))
    rewards[count + 1] = 1e6
    with jax.enable_x64(x64):
        mdp = SparseMDP(states, actions, rows, rewards)
        gains = np.array(list(map(Fraction, rewards.reshape(size, count).max(1))))
        for share in (0.6, 1 / 17, 0):
            values = share * float(np.finfo(mdp.dtype).max) * np.array([-1, 1, 0])
            certificate = certify(mdp, values, engine=engine)
            assert within(np.array(certificate.lower), gains, np.array(certificate.upper))
    assert certificate.upper < 1.001e6


def test_the_bounds_of_a_trace_are_infinite_after_an_overflow():
    size = 5000
    rewards = np.where(np.arange(size) == 7, 3e38, 0).astype(np.float32)
    mdp = SparseMDP(np.arange(size), np.zeros(size), sp.eye_array(size, dtype="f"), rewards)
    assert (iterate(mdp, 6).upper == np.inf).all()


def test_a_soft_loss_that_overflows(engine):
    with jax.enable_x64(False):
        mdp = DenseMDP(np.ones((1, 2, 1)), np.array([[2e38, -2e38]]))
        certificate = certify(mdp, [0.0], temperature=5e37, engine=engine)
        solution = solve(mdp, temperature=5e37, engine=engine)
    for result in (certificate, solution):
        assert float(result.lower) <= 2e38 + 5e37 * np.log1p(np.exp(-8)) <= float(result.upper)
        assert np.isfinite(result.probabilities).all()


def test_a_subnormal_chance_of_a_penalty(engine):
    def step(table, state, action, event):
        return table[2][event], table[0][event], table[1][event]

    p, r = np.float32([1, 1e-38]), np.float32([0, -1e30])
    sizes = {"num_states": 1, "num_actions": 1, "num_events": 2}
    with jax.enable_x64(False):
        certificate = certify(
            FunctionMDP(step, (p, r, np.array([0, 0])), **sizes), [0], engine=engine
        )
        with pytest.raises(jaxmdp.ModelError, match=r"next state 5 .* out of range"):
            FunctionMDP(step, (p, r, np.array([0, 5])), **sizes)
    assert float(certificate.lower) <= -1e-8 <= float(certificate.upper)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("traced", [False, True])
def test_widening_keeps_a_subnormal_move(kind, traced):
    P = np.float32([[[1, 1e-40]], [[0, 1]]])
    mdp = DenseMDP(P, np.float32([[1], [0]]))
    if kind == "sparse":
        mdp = SparseMDP([0, 1], [0, 0], sp.csr_array(P[:, 0]), np.float32([1, 0]))

    def widened(mdp, rewards):
        return mdp.replace(rewards=rewards)

    wide = (jax.jit(widened) if traced else widened)(mdp, np.array(mdp.rewards, float))
    assert wide.dtype == np.float64 and wide._pairs().transitions[0, 1] == float(P[0, 0, 1])
    assert (solve_multichain(wide).upper < 1e-9).all()


@pytest.mark.parametrize("source", ["matrix", "file"])
def test_many_repeated_entries_cost_one_rounding(source, tmp_path):
    count = 10**6 if source == "matrix" else 10**4
    share = 0.5 / count
    if source == "matrix":
        at = np.r_[np.zeros(count, int), 0, 1, 1], np.r_[np.ones(count, int), 0, 0, 1]
        rows = sp.coo_array((np.r_[np.full(count, share), 0.5, 0.5, 0.5], at))
        mdp = SparseMDP([0, 1], [0, 0], rows, [1.0, -1.0])
    else:
        lines = ["state,action,next_state,probability,reward", *[f"0,0,1,{share!r},1"] * count]
        lines += ["0,0,0,0.5,1", "1,0,0,0.5,-1", "1,0,1,0.5,-1"]
        (tmp_path / "model.csv").write_text("\n".join(lines))
        mdp = jaxmdp.load(tmp_path / "model.csv")
    total = Fraction(share) * count
    assert mdp.transitions[0, 1] == float(total)
    leaving = total / (total + Fraction(1, 2))
    for engine in ("numpy", "jax"):
        certificate = certify(mdp, [0, -2], engine=engine)
        assert (
            float(certificate.lower)
            <= (1 - 2 * leaving) / (1 + 2 * leaving)
            <= float(certificate.upper)
        )
