"""`whittle_indices`, against bisection, closed forms and markovianbandit-pkg."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp
from jaxmdp import ConvergenceWarning, DenseMDP, ModelError, Status, whittle_indices
from tests.oracles import finite_difference
from tests.problems import KINDS, build, random_model

P, R = random_model(0, 5, 2, (12,))


def advantages(p, r, subsidy, discount):
    """Of acting under an optimal policy, by plain policy iteration."""
    size, factor = len(r), discount or 1
    r, policy = r + np.array([subsidy, 0]), np.isfinite(r[:, 1]).astype(int)
    for _ in range(100):
        matrix = np.eye(size) - factor * p[np.arange(size), policy] + 1
        q = r + factor * p @ np.linalg.solve(matrix, r[np.arange(size), policy])
        if (q.max(1) <= q[np.arange(size), policy] + 1e-13).all():
            break
        policy = q.argmax(1)
    return q[:, 1] - q[:, 0]


def by_bisection(p, r, state, discount):
    low, high = -1e3, 1e3
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if advantages(p, r, middle, discount)[state] > 0 else (low, middle)
        )
    return low


def banded_arms(count, size):
    """Some of these are not indexable."""
    rng, here = np.random.default_rng(1), np.arange(size)
    p = rng.exponential(size=(count, size, 2, size)) * (abs(here[:, None] - here) <= 1)[:, None]
    return p / p.sum(-1, keepdims=True), rng.random((count, size, 2))


@pytest.mark.parametrize("discount", [None, 0.9])
def test_against_bisection(discount):
    found = whittle_indices(DenseMDP(P, R), discount=discount)
    assert found.indexable.all()
    expected = [[by_bisection(P[k], R[k], s, discount) for s in range(5)] for k in range(4)]
    np.testing.assert_allclose(found.indices[:4], expected, atol=1e-10)
    for kind in KINDS:
        alone = whittle_indices(build(kind, P[3], -R[3], minimize=True), discount=discount)
        np.testing.assert_allclose(alone.indices, expected[3], atol=1e-10)
    in_blocks = whittle_indices(build("sparse", P, R), discount=discount)
    np.testing.assert_allclose(in_blocks.indices, found.indices)


@pytest.mark.parametrize("discount", [None, 0.99])
def test_an_arm_is_flagged_just_if_a_resting_state_acts_again(discount):
    p, r = banded_arms(30, 8)
    found = whittle_indices(DenseMDP(p, r), discount=discount)
    assert 0 < found.indexable.sum() < 30 and not found.status.any()
    np.testing.assert_array_equal(np.isnan(found.indices).all(1), ~found.indexable)
    for k, indices in enumerate(np.sort(found.indices)):
        if found.indexable[k]:
            for subsidy in (indices[1:] + indices[:-1]) / 2:
                acts = advantages(p[k], r[k], subsidy, discount) > 0
                np.testing.assert_array_equal(acts, found.indices[k] > subsidy)
        else:
            acts = [advantages(p[k], r[k], w, discount) > 0 for w in np.linspace(-2, 2, 600)]
            assert (np.diff(np.array(acts, int), axis=0) > 0).any()


@pytest.mark.slow
@pytest.mark.parametrize("discount", [None, 0.9])
def test_against_markovianbandit(discount):
    peer, (p, r) = pytest.importorskip("markovianbandit"), banded_arms(100, 10)
    found = whittle_indices(DenseMDP(p, r), discount=discount)
    for k in range(100):
        arm = peer.restless_bandit_from_P0P1_R0R1(*p[k].swapaxes(0, 1).copy(), *r[k].T.copy())
        expected = arm.whittle_indices(discount=discount or 1)
        assert bool(found.indexable[k]) == arm.is_indexable(discount or 1)
        if found.indexable[k]:
            np.testing.assert_allclose(found.indices[k], expected, rtol=1e-6)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("chance", [1.0, 0.8])
def test_the_age_of_information_has_its_published_index(chance, x64):
    def outcomes(age, send):
        return [(send * chance, 1, age), (1 - send * chance, min(age + 1, 40), age)]

    with jax.enable_x64(x64):
        mdp, labels = jaxmdp.build(1, lambda _: [0, 1], outcomes, minimize=True)
        table = labels.table(whittle_indices(mdp))
    age = table["state"][:15]
    np.testing.assert_allclose(table["indices"][:15], chance * age * (age - 1) / 2 + age, rtol=1e-5)


def test_several_closed_classes_get_a_warning_and_with_a_discount_gittins_indices():
    p, r = np.stack([np.eye(5), P[0, :, 1]], 1), R[0] * np.array([[0, 1]])
    with pytest.warns(ConvergenceWarning, match="several closed classes.*Pass a discount"):
        found = whittle_indices(DenseMDP(np.stack([p, p[:, ::-1], *P[:4]]), r))
    assert found.status.tolist() == [Status.PRECISION_LIMIT] * 2 + [0] * 4
    assert np.isnan(found.indices[:2]).all() and not found.indexable[:2].any()
    gittins = whittle_indices(DenseMDP(p, r), discount=0.9999).indices
    np.testing.assert_allclose(
        gittins, [by_bisection(p, r, s, 0.9999) for s in range(5)], atol=1e-7
    )
    assert gittins.max() == pytest.approx(r[:, 1].max())


def test_a_state_that_has_only_one_action():
    r = R[0].copy()
    r[0, 1] = r[3, 0] = -np.inf
    indices = whittle_indices(DenseMDP(P[0], r)).indices
    assert (indices[0], indices[3]) == (-np.inf, np.inf)
    for state in 1, 2, 4:
        assert indices[state] == pytest.approx(by_bisection(P[0], r, state, None))


def test_what_is_no_arm_is_refused():
    with pytest.raises(ModelError, match="this one has 3"):
        whittle_indices(DenseMDP(*random_model()))
    with pytest.raises(ModelError, match="has durations"):
        whittle_indices(DenseMDP(P, R, durations=np.ones((5, 2))))
    found = jax.jit(lambda r: whittle_indices(DenseMDP(P[0], r)))(jnp.stack([R[0], np.nan * R[0]]))
    assert found.status.tolist() == [0, Status.INVALID] and np.isnan(found.indices[1]).all()


@pytest.mark.parametrize(("kind", "discount"), [("dense", None), ("sparse", 0.8)])
def test_derivatives(kind, discount):
    wave = np.cos(np.arange(50)).reshape(1, 5, 2, 5)

    def indices(x):
        p = P[:2] * jnp.exp(x[0] * wave)
        mdp = build(kind, p / p.sum(-1, keepdims=True), x[1] * wave[..., 0] - R[:2], minimize=True)
        return whittle_indices(mdp, discount=discount and discount + x[2]).indices

    x, direction = jnp.zeros(3), jnp.array([1, 0.5, 0.2])
    gradient = jax.grad(lambda x: indices(x)[1].sum())
    expected = finite_difference(indices, x, direction)
    np.testing.assert_allclose(jax.jvp(indices, (x,), (direction,))[1], expected, atol=1e-8)
    assert gradient(x) @ direction == pytest.approx(expected[1].sum())


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("action", [0, 1])
@pytest.mark.parametrize("penalty", [1e6, 1e12, 1e30])
def test_a_penalty_changes_no_other_index_or_verdict(penalty, action, x64):
    p, r = banded_arms(60, 6)
    huge, missing = r.copy(), r.copy()
    huge[:, 2, action], missing[:, 2, action] = -penalty, -np.inf
    expected = whittle_indices(DenseMDP(p, missing), discount=0.95)
    with jax.enable_x64(x64):
        found = whittle_indices(DenseMDP(p, huge), discount=0.95)
    known = np.asarray(found.indexable)
    assert known.sum() > 40 and np.asarray(expected.indexable)[known].all()
    ours, others = (np.delete(np.asarray(x.indices), 2, 1)[known] for x in (found, expected))
    np.testing.assert_allclose(ours[np.isfinite(others)], others[np.isfinite(others)], atol=1e-4)
