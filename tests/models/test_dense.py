from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmdp import DenseMDP, ModelError, iterate
from tests.problems import random_model

P, R = random_model()


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize("convert", [lambda x: x, np.array, jnp.array])
def test_lists_and_integer_arrays_are_accepted(convert):
    mdp = DenseMDP(convert([[[0, 1]], [[1, 0]]]), convert([[1], [3]]), convert([[1], [1]]))
    assert (mdp.num_states, mdp.num_actions, mdp.batch_shape, mdp.dtype) == (2, 1, (), np.float64)
    assert iterate(mdp, 2).g[-1] == 1 + 0.5 * 2


def test_fractions_are_accepted():
    third = Fraction(1, 3)
    assert DenseMDP([[[third] * 3]] * 3, [[third]] * 3).rewards[0, 0] == 1 / 3


def test_inputs_are_neither_changed_nor_aliased():
    p, r = P * (1 + 5e-6), changed(R, (0, 0), -np.inf)
    before = p.copy(), r.copy()
    mdp = DenseMDP(p, r)
    iterate(mdp, 2)
    np.testing.assert_equal((p, r), before)
    p[:], r[:] = 0, 0
    np.testing.assert_equal((np.array(mdp.transitions), np.array(mdp.rewards)), before)


def test_the_dtype_follows_the_arrays_and_the_setting():
    single = P.astype(np.float32)
    assert DenseMDP(single, R.tolist()).dtype == np.float32
    assert DenseMDP(single, R).dtype == np.float64
    with jax.enable_x64(False):
        assert DenseMDP(P, R).dtype == np.float32
        with pytest.raises(ModelError, match=r"state 1, action 2.*fit in float32"):
            DenseMDP(P, changed(R, (1, 2), -1e300))


FAULTS = {
    "state 2, action 1: the probabilities sum to 0.5": (changed(P, (2, 1), P[2, 1] / 2), R),
    "state 2, action 1: the probabilities sum to 1.00002": (
        changed(P, (2, 1), P[2, 1] * 1.00002),
        R,
    ),
    "state 2, action 1: a probability is -0.5": (changed(P, (2, 1), [-0.5, 1.5, 0, 0, 0, 0]), R),
    "state 0, action 2: a probability is nan": (changed(P, (0, 2, 3), np.nan), R),
    "state 4, action 0: the reward is nan": (P, changed(R, (4, 0), np.nan)),
    "state 4, action 0: the reward is inf": (P, changed(R, (4, 0), np.inf)),
    "member 1, state 4, action 0: the reward": (P, np.stack([R, changed(R, (4, 0), np.inf)])),
    "state 3 has no action": (P, changed(R, 3, -np.inf)),
    "state 5 has no action": (P, R, changed(R == R, 5, False)),
    "state 5, action 0: the mask is 2": (P, R, changed(np.ones(R.shape, int), (5, 0), 2)),
    "swapaxes": (P.swapaxes(0, 1), R),
    "Markov chain": (P[:, 0], R[:, 0]),
    r"rewards must have shape .*6, 3\]": (P, R.T),
    "mask must have shape": (P, R, np.ones(6, bool)),
    "do not broadcast": (np.stack([P, P]), np.stack([R, R, R])),
    "rectangular": ([[[1.0]], [[0.5, 0.5]]], R),
    "real numbers": (P, R + 1j),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_inside_jit_too(message):
    with pytest.raises(ModelError, match=message):
        DenseMDP(*FAULTS[message])
    with pytest.raises(ModelError, match=message):
        jax.jit(lambda: DenseMDP(*FAULTS[message]))()


def test_concrete_transitions_are_checked_beside_traced_rewards():
    with pytest.raises(ModelError, match="state 2, action 1"):
        jax.jit(lambda r: DenseMDP(changed(P, (2, 1), P[2, 1] / 2), r))(R)


def test_the_row_of_a_missing_action_is_ignored():
    garbage, mask = changed(P, (0, 0), np.nan), changed(R == R, (0, 0), False)
    expected = iterate(DenseMDP(P, changed(R, (0, 0), -1e9)), 5).y
    np.testing.assert_allclose(
        iterate(DenseMDP(garbage, changed(R, (0, 0), np.nan), mask), 5).y, expected
    )
    traced = jax.jit(lambda r: iterate(DenseMDP(garbage, r), 5).y)(changed(R, (0, 0), -np.inf))
    np.testing.assert_allclose(traced, expected)
    costs = DenseMDP(garbage, changed(-R, (0, 0), np.inf), minimize=True)
    np.testing.assert_allclose(iterate(costs, 5).y, -expected)


def test_new_rewards_cannot_revive_a_faulty_row():
    mdp = DenseMDP(changed(P, (0, 0), 7), changed(R, (0, 0), -np.inf))
    with pytest.raises(ModelError, match="state 0, action 0: the probabilities sum to 42"):
        mdp.replace(rewards=R)


def test_a_row_stands_for_itself_divided_by_its_sum():
    scaled = iterate(DenseMDP(P * (1 + 9e-6), R), 5)
    np.testing.assert_allclose(scaled.y, iterate(DenseMDP(P, R), 5).y, rtol=1e-13)


def test_a_model_is_an_immutable_pytree():
    mdp = DenseMDP(P, R, minimize=True)
    with pytest.raises(AttributeError, match="replace"):
        mdp.rewards = R
    with pytest.raises(TypeError, match="no field 'reward'"):
        mdp.replace(reward=R)
    with pytest.raises(ModelError, match="nan"):
        mdp.replace(rewards=R * np.nan)
    assert mdp.replace(rewards=np.ones((4, 1, 6, 3))).batch_shape == (4, 1)
    odd = jax.tree.map(lambda _: "leaf", mdp)
    assert (odd.rewards, odd.minimize, repr(odd)) == ("leaf", True, "DenseMDP(minimize=True)")
