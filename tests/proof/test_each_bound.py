"""Bounds that come from a vector each, in exact fractions."""

import functools
from fractions import Fraction

import jax
import numpy as np
import pytest

from jaxmdp import Status, certify, solve, solve_discounted
from jaxmdp._criteria.discount import Discount
from jaxmdp._criteria.gain import Gain
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.bounds import sharp_bounds
from jaxmdp._problem import Problem
from tests.oracles import Exact, fractions, within
from tests.problems import awkward_models, build

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

COUNT, STATES = 100, 10  # rows this long are proved without their zeros
RNG = np.random.default_rng(33)
DISCOUNTS = RNG.choice([0.5, 0.9, 0.99, 0.999], COUNT)


@functools.cache
def steep_models(x64):
    """The rewards grow from state to state by more digits than the type has, and the states with
    large ones are seldom visited or never."""
    P, R = awkward_models(COUNT, seed=33, states=STATES, actions=2)
    rng, rank = np.random.default_rng(0), np.arange(STATES)
    growth = 10 ** (rng.uniform(0.5, 1, (COUNT, 1, 1)) * (2 if x64 else 1))
    upwards = np.maximum(rank - rank[:, None, None], 0)
    P = P * rng.choice([0, 0.1], (COUNT, 1, 1, 1)) ** (upwards > 0) / growth[..., None] ** upwards
    P[..., 0] += 0.05
    P, R = P / P.sum(-1, keepdims=True), np.where(R > -1e20, -abs(R) - 1e-13, R)
    order = rng.permutation(STATES)
    return P[:, order][..., order], (R * growth ** rank[:, None])[:, order]


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow_on_jax
def test_the_gain(x64, engine):
    P, R = steep_models(x64)
    with jax.enable_x64(x64):
        mdp = build("dense", P, R)
        s = jax.tree.map(np.array, solve(mdp, engine=engine))
        one = jax.tree.map(np.array, certify(mdp, s.values, engine="numpy"))
    for k, policy in enumerate(s.policy):
        exact = Exact(P[k], R[k])
        assert within(s.lower[k], exact.optimal_gain(policy), s.upper[k])
        assert within(s.lower[k], exact.gain(policy), np.inf)
    assert (s.status == Status.CONVERGED).all()
    assert (one.upper - one.lower > s.tol).sum() > COUNT // 2  # so one vector would not do


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow_on_jax
def test_a_discount(x64, engine):
    P, R = steep_models(x64)
    with jax.enable_x64(x64):
        s = solve_discounted(build("dense", P, -R, minimize=True), DISCOUNTS, engine=engine)
    s = jax.tree.map(np.array, s)
    for k, policy in enumerate(s.policy):
        exact, discount = Exact(P[k], R[k]), Fraction(DISCOUNTS[k])
        assert within(-s.upper[k], exact.optimal_discounted(policy, discount), -s.lower[k])
        assert within(-s.upper[k], exact.discounted(policy, discount), np.inf)
    assert s.converged.all()
    gaps = s.upper - s.lower
    assert (gaps.min(1) < 1e-3 * gaps.max(1)).sum() > COUNT // 3  # one vector has one gap


@pytest.mark.parametrize("discount", [None, 0.875])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_vector_with_a_tail(dtype, discount):
    """The vectors are large and nearly flat, so that the tail decides the residual."""
    P, R = awkward_models(COUNT, seed=34, states=STATES, actions=2)
    rng, eps = np.random.default_rng(1), np.finfo(dtype).eps
    spread = 10.0 ** rng.integers(0, 8, (COUNT, 1)) * eps
    v = (1 + spread * rng.normal(size=(COUNT, STATES))) * 10.0 ** rng.integers(-9, 9, (COUNT, 1))
    tail = (v * eps / 2.001 * rng.choice([-1, 1, 0.3], v.shape)).astype(dtype)
    v = v.astype(dtype)
    criterion = Gain() if discount is None else Discount(dtype(discount), dtype(1 - discount))

    def prove(p, r, v, tail):
        bellman = Bellman(Problem(build("dense", p, r), criterion, None))
        return sharp_bounds(bellman.at(v, with_errors=True), v, tail=tail)

    def holds(k, bounds):
        exact, x = Exact(P[k], R[k]), fractions(v[k]) + fractions(tail[k])
        q = exact.R + Fraction(discount or 1) * (exact.P @ x) - x[:, None]
        best = np.where(exact.exists, q, -np.inf).max(1)
        chosen = q[exact.states, bounds.policy[k]]
        return within(-np.inf, best, bounds.high[k]) and within(bounds.low[k], chosen, np.inf)

    with jax.enable_x64(dtype == np.float64):
        run = functools.partial(jax.jit(jax.vmap(prove)), P.astype(dtype), R.astype(dtype), v)
        with_tail, without = jax.tree.map(np.array, (run(tail), run(0 * tail)))
    assert all(holds(k, with_tail) for k in range(COUNT))
    assert discount or sum(not holds(k, without) for k in range(COUNT)) > COUNT // 4
