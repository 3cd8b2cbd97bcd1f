"""`whittle_indices` on arms with ties, missing actions and huge losses, against exact solves."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmdp import DenseMDP, Status, whittle_indices
from tests.api.test_every_state import savings
from tests.oracles import advantage_curves

_FAR = 1e29  # a subsidy beyond every finite index


def tied_arms(count, size):
    """Whole rewards and at most three next states. In half of them, some states have one action."""
    rng, shape = np.random.default_rng(size), (count, size, 2)
    p = sum(
        np.eye(size)[rng.integers(size, size=shape)] * (rng.random((count, 1, 1, 1)) < chance)
        for chance in (1, 0.5, 0.3)
    )
    has_one = rng.random((count, size, 1)) < rng.choice([0, 0.3], (count, 1, 1))
    is_missing = has_one & (rng.integers(2, size=(count, size, 1)) == [0, 1])
    return p / p.sum(-1, keepdims=True), np.where(is_missing, -np.inf, rng.integers(3, size=shape))


def check(indices, indexable, r, curves, error):
    """The verdict is exact, and each index parts the subsidies for acting from the others."""
    subsidies, advantages = curves
    subsidies = subsidies.astype(float)
    subsidies = np.where(abs(subsidies) < _FAR, subsidies, np.copysign(np.inf, subsidies))
    chooses = np.isfinite(r).all(1)
    acts, rests = advantages[:, chooses] > 0, advantages[:, chooses] < 0
    assert indexable == (not (np.maximum.accumulate(rests) & acts).any())
    if not indexable:
        assert np.isnan(indices).all()
        return
    only = np.where(np.isfinite(r[~chooses, 1]), np.inf, -np.inf)
    np.testing.assert_array_equal(indices[~chooses], only)
    lowest = np.where(acts, np.r_[subsidies[1:], np.inf][:, None], -np.inf).max(0)
    highest = np.where(rests, np.r_[-np.inf, subsidies[:-1]][:, None], np.inf).min(0)
    nearest = np.clip(indices[chooses], lowest, highest)
    np.testing.assert_allclose(indices[chooses], nearest, rtol=error, atol=error)


def indices_of(p, r, discount, x64=True):
    with jax.enable_x64(x64):
        return jax.tree.map(np.asarray, whittle_indices(DenseMDP(p, r), discount=discount))


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
@pytest.mark.parametrize("discount", [None, 0.9, 0.9999])
@pytest.mark.parametrize("size", [3, 5])
def test_against_exact_solves_in_any_numbering(size, discount):
    p, r = tied_arms(150, size)
    curves = [advantage_curves(*arm, discount) for arm in zip(p, r, strict=True)]
    for x64, step in itertools.product([True, False], [1, -1]):
        found = indices_of(p[:, ::step, :, ::step], 0.1 * r[:, ::step] + 0.3, discount, x64)
        is_decided = found.status == Status.CONVERGED
        assert is_decided.all() if discount else is_decided.mean() > 0.6
        for k in np.flatnonzero(is_decided):
            if curves[k] is not None:
                indices = 10 * found.indices[k, ::step]
                check(indices, found.indexable[k], r[k], curves[k], 1e-6 if x64 else 2e-3)


def test_a_state_that_rests_at_any_subsidy():
    p = np.eye(4)[[[1, 1], [0, 0], [0, 3], [1, 1]]]
    r = np.array([[-1, 0], [0, -np.inf], [0, 0], [-1, -np.inf]])
    assert (advantage_curves(p, r, None)[1][:, 2] < 0).all()
    assert indices_of(p, r, None).indices[2] == -np.inf


def test_a_state_that_acts_again_beyond_the_last_index():
    p, r = np.eye(3)[[[1, 2], [2, 0], [0, 2]]], np.array([[0, 1], [2, 1], [-np.inf, 1]])
    found = indices_of(p, r, 0.9)
    assert not found.indexable
    check(found.indices, found.indexable, r, advantage_curves(p, r, 0.9), 0)


def test_tied_indices_in_every_numbering():
    p = np.array([[[1, 0, 0], [0, 1, 0]], [[1 / 3] * 3, [1, 0, 0]], [[0, 0.5, 0.5], [0, 0, 1]]])
    r = -np.array([[0.1, 0.3], [0.1, 0.3], [0.2, 0.3]])
    first = indices_of(p, r, 0.99)
    for order in map(list, itertools.permutations(range(3))):
        found = indices_of(p[order][..., order], r[order], 0.99)
        assert found.indexable
        np.testing.assert_allclose(found.indices, first.indices[order])


def test_an_index_of_zero_at_the_advised_discount():
    p, r = np.eye(3)[[[1, 2], [1, 1], [1, 2]]], np.array([[2.0, 1], [1, 1], [2, 1]])
    np.testing.assert_allclose(indices_of(p, r, 0.9999).indices, [-1, 0, -1], atol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
@pytest.mark.parametrize(("loss", "decided"), [(5e7, 1), (1e20, 0.8)])
def test_a_state_with_a_huge_loss_hides_nothing_in_the_others(loss, decided):
    p, r = tied_arms(100, 6)
    r[:, 2] = -loss, -np.inf
    p[::2, ..., 3] += p[::2, ..., 2]  # in these, nothing leads there
    p[::2, ..., 2] = 0
    curves = [advantage_curves(*arm, 0.96) for arm in zip(p, r, strict=True)]
    for x64 in True, False:
        found = indices_of(p, r, 0.96, x64)
        assert (found.status == Status.CONVERGED).mean() >= decided
        for k in np.flatnonzero(found.status == Status.CONVERGED):
            check(found.indices[k], found.indexable[k], r[k], curves[k], 1e-6 if x64 else 2e-3)


@pytest.mark.parametrize("x64", [True, False])
def test_savings_whose_poorest_state_dwarfs_the_others(x64):
    """To rest is to keep one's assets, and to act is to spend a step of them."""
    p, r = savings(5, 0.01, 8)
    here = np.arange(16)[:, None]
    actions = np.maximum(here // 2 - [0, 1], 0)
    p, r = p[here, actions], r[here, actions]
    found = indices_of(p, r, 0.96, x64)
    assert found.status == Status.CONVERGED
    check(found.indices, found.indexable, r, advantage_curves(p, r, 0.96), 1e-8 if x64 else 1e-4)


def test_float32_derivatives_near_a_discount_of_1():
    """An index is linear in the scale of the rewards, so that derivative is the index itself."""
    p, r = tied_arms(60, 3)
    p[0], r[0] = np.eye(3)[[[1, 0], [0, 1], [1, 0]]], [[0, 5], [4, 9], [3, 9]]
    exists = np.isfinite(r)

    def indices(scales):
        rewards = scales[:, None, None] * np.where(exists, r, 0).astype("f4")
        return whittle_indices(DenseMDP(p, rewards, exists), discount=0.9999).indices

    expected = indices_of(p, r, 0.9999).indices
    expected = np.where(np.isfinite(expected), expected, 0)
    assert expected[0, 2] == pytest.approx(-29991, rel=1e-4)
    with jax.enable_x64(False):
        forward = jax.jvp(indices, (jnp.ones(60),), (jnp.ones(60),))[1]
        backward = jax.vjp(indices, jnp.ones(60))[1](jnp.ones((60, 3)))[0]
    np.testing.assert_allclose(forward, expected, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(backward, expected.sum(1), rtol=1e-3, atol=1e-2)
