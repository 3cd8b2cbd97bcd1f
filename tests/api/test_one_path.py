"""A problem goes into either engine, and an answer comes out whose bounds a vector proves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmdp import DenseMDP, Status, solve, solve_discounted
from jaxmdp._answers import Bound
from jaxmdp._api import arguments
from jaxmdp._api.solve import answer_of
from jaxmdp._criteria.base import Criterion
from jaxmdp._problem import Problem
from jaxmdp._proof.arrays import namespace
from tests.oracles import Exact, finite_difference, fractions, within
from tests.problems import PROBLEMS, awkward_models, build, random_model
from tests.proof.shapes import revealed


def exact_residual(exact, v, discount=1):
    q = exact.R + discount * (exact.P @ fractions(v))
    return np.where(exact.exists, q, -np.inf).max(1) - fractions(v)


@pytest.mark.parametrize("minimize", [False, True])
def test_each_bound_comes_with_its_vector(engine, minimize, one_by_one):
    P, R = awkward_models(30, seed=1)
    sign, differ = -1 if minimize else 1, 0
    mdp = DenseMDP(P, sign * R, minimize=minimize)
    for max_steps in 2, 3, 4, 6, 7, 9, 12, 1000:
        low, high = (revealed(mdp, engine, max_steps, side * sign) for side in (-1, 1))
        for k in range(len(P)):
            exact = Exact(P[k], R[k])
            below, above = (sign * exact_residual(exact, sign * x.values[k]) for x in (low, high))
            assert low.lower[k] <= below.min() and above.max() <= high.upper[k]
            assert low.gain[k] or not low.converged[k]  # one vector gives both
            differ += (low.values[k] != high.values[k]).any()
    assert differ


class _TotalFields(NamedTuple):
    is_target: jax.Array  # one absorbing state that earns nothing
    longest: jax.Array  # a bound on the expected number of steps to it


class Total(_TotalFields, Criterion):
    """The total reward until a target is reached, without margins for its last formula."""

    core_ndims = (1, 0)

    @property
    def unit(self):
        return 1 / self.longest

    def estimate(self, gain, values):
        xp = namespace(values)
        is_target = xp.broadcast_to(self.is_target, values.shape)
        return values - xp.where(is_target, values, 0).sum(-1, keepdims=True)

    def bound(self, v, residual, side):
        xp = namespace(v)
        return Bound(
            v, residual, v - xp.where(self.is_target, v, 0).sum(0) + self.longest * residual
        )

    def is_tighter(self, tolerance, new, old, side):
        return (side * new <= side * old).all(0)

    def judge(self, tolerance, lower, upper):
        return tolerance.floor, (upper - lower <= tolerance.floor).all(0)


def test_a_new_criterion_needs_no_edit_to_an_engine(engine):
    P, R = random_model(batch=(2,))
    P = 0.8 * P + 0.2 * np.eye(6)[5]
    P[:, 5], R[:, 5] = np.eye(6)[5], 0

    def totals(rewards):
        mdp, criterion = DenseMDP(P, rewards), Total(jnp.arange(6) == 5, jnp.array(5.0))
        return answer_of(Problem(mdp, criterion), arguments.settings(mdp, 1e-9, 500), engine=engine)

    answer = jax.tree.map(np.asarray, totals(R))
    assert (answer.status == Status.CONVERGED).all() and (answer.upper - answer.lower < 2e-9).all()
    gradient = jax.grad(lambda r: totals(r).lower[:, 0].sum())(R)
    for k, policy in enumerate(answer.policy):
        exact = Exact(P[k], R[k])
        exact.P[5] = 0
        assert within(answer.lower[k], exact.optimal_discounted(policy, 1), answer.upper[k])
        visits = np.linalg.inv(np.eye(5) - P[k, range(5), policy[:5], :5])[0]
        np.testing.assert_allclose(gradient[k, :5].sum(1), visits, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "name", "criterion"),
    [
        ("dense", "missing actions", "soft"),
        ("dense", "transient", "durations"),
        ("sparse", "periodic", "gain"),
        ("sparse", "cycle", "discount"),
    ],
)
def test_grad_alone_takes_the_numpy_engine(kind, name, criterion, monkeypatch):
    monkeypatch.setattr("jaxmdp._jax_engine.solve.solve", None)
    monkeypatch.setattr("jaxmdp._jax_engine.chains.long_run.LongRun", None)
    P, R = PROBLEMS[name]
    wave = np.cos(np.arange(P.size)).reshape(P.shape)

    def results(x):
        weights = P * jnp.exp(x[0] * wave)
        p = weights / jnp.where(-np.inf < R, weights.sum(-1), 1)[..., None]
        durations = 2 + x[2] * wave[..., 1] if criterion == "durations" else None
        mdp = build(kind, p, -(R + x[1] * wave[..., 0]), minimize=True, durations=durations)
        if criterion == "discount":
            return solve_discounted(mdp, x[2], tol=1e-12).upper
        s = solve(mdp, tol=1e-12, temperature=x[2] if criterion == "soft" else None)
        return jnp.concatenate(
            [y.ravel() for y in jax.tree.leaves((s.gain, s.values, s.probabilities))]
        )

    x = np.array([0.1, 0.2, 0.7])
    expected = np.transpose([finite_difference(results, x, e) for e in np.eye(3)])
    for mode in jax.jacfwd, jax.jacrev:
        np.testing.assert_allclose(mode(results)(x), expected, atol=1e-6)


def test_the_numpy_engines_gradient_is_the_occupancy():
    for name, (p, r) in PROBLEMS.items():
        gradient = jax.grad(lambda r, p=p: solve(DenseMDP(p, r)).gain)(r)
        policy = np.array(solve(DenseMDP(p, r)).policy)
        expected = np.eye(3)[policy] * Exact(p, r).limit(policy).mean(0).astype(float)[:, None]
        np.testing.assert_allclose(gradient, expected, atol=1e-12, err_msg=name)
