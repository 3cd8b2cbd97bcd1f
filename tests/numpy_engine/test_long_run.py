"""`evaluate` on chains that all but separate, and on those that are too large to eliminate."""

from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxmdp import ConvergenceWarning, DenseMDP, evaluate
from jaxmdp._numpy_engine.chains import long_run
from tests.chains import HERE, NEARLY_SPLIT, ORDINARY, REWARDS, case, model
from tests.oracles import Exact
from tests.problems import PROBLEMS, as_chain, birth_death, from_successors, two_conventions


@pytest.mark.parametrize("name", ORDINARY | NEARLY_SPLIT)
def test_every_share_has_its_digits(name):
    P, shares = case(name)
    for mdp in (model(P), DenseMDP(P[:, None], REWARDS[:, None])):
        result = evaluate(mdp, 0 * HERE)
        np.testing.assert_allclose(np.ravel(result.occupancy), shares, rtol=1e-11, atol=1e-290)
        assert np.mean(np.array(result.gain)) == pytest.approx(shares @ REWARDS, rel=1e-12)


@pytest.mark.parametrize("name", ORDINARY | NEARLY_SPLIT)
@pytest.mark.parametrize("memory", [10**10, 0])  # with and without factorisations
def test_without_elimination_it_is_right_or_says_that_it_failed(name, memory, monkeypatch):
    monkeypatch.setattr(long_run, "_methods", lambda *_: (long_run.Refinement,))
    monkeypatch.setattr("jaxmdp._memory.available_bytes", lambda: memory)
    P, shares = case(name)
    found = long_run.long_run(sp.csr_array(P), REWARDS, np.full(len(P), 1 / len(P)))
    if found is None:
        assert name in NEARLY_SPLIT or (name, memory) == ("one cycle", 0)
    else:
        assert abs(found.frequencies - shares).sum() < 1e-6
        assert found.gain.mean() == pytest.approx(shares @ REWARDS, abs=1e-6)


@pytest.mark.parametrize("rate", [1e-15, 1e-30, 1e-270])
def test_the_gain_and_the_bias_in_exact_fractions(rate):
    P, R = PROBLEMS["rarely joined"]
    P, policy = np.where(P < 1e-5, P * 1e7 * rate, P), np.zeros(6, int)
    result, exact = evaluate(DenseMDP(P, R), policy), Exact(P, R)
    np.testing.assert_allclose(result.gain, exact.gain(policy).astype(float), rtol=1e-14)
    np.testing.assert_allclose(result.bias, exact.bias(policy).astype(float), rtol=1e-12)


@pytest.mark.parametrize("x64", [True, False])
def test_two_conventions(x64):
    rows, law = two_conventions(20, 0.001)
    with jax.enable_x64(x64):
        result = evaluate(as_chain(rows, np.arange(21) / 20), np.zeros(21, int))
    np.testing.assert_allclose(result.gain, law @ np.arange(21) / 20, rtol=1e-6)
    np.testing.assert_allclose(result.occupancy, law, rtol=1e-5, atol=1e-37)


def walk(up):
    up, down = np.append(up[:-1], [0]), np.append([0], 1 - up[1:])
    rows, law = birth_death(up, down)
    return partial(evaluate, as_chain(rows, np.arange(len(up))), np.zeros(len(up), int)), law


def test_a_shallow_well_beside_one_that_is_deeper_than_the_range_of_float64():
    run, law = walk(np.where(np.arange(100_000) < 99_990, 0.45, 0.9))
    np.testing.assert_allclose(run().occupancy, law, rtol=1e-9, atol=1e-290)


def test_two_such_wells_give_nan_and_a_warning():
    run, _ = walk(np.where(np.arange(4000) < 2000, 0.1, 0.9))
    with pytest.warns(ConvergenceWarning, match="falling apart"):
        assert np.isnan(run().gain).all()


def test_a_chain_that_would_fill_in():
    size = 50_000
    mdp = from_successors(np.random.default_rng(0).integers(size, size=(size, 1, 4)))
    gain, bias, shares = map(np.array, vars(evaluate(mdp, np.zeros(size, int))).values())
    P = mdp.transitions
    np.testing.assert_allclose(shares @ P, shares, atol=1e-15)
    np.testing.assert_allclose(gain + bias, mdp.rewards + P @ bias, atol=1e-9)
    assert shares.sum() == pytest.approx(1) and abs(shares @ bias) < 1e-9


def test_the_rounding_of_the_gain_does_not_pile_up_in_the_bias():
    P = np.array([[0.9, 0.1, 0], [0.3, 0.7, 0], [1e-15, 0, 1]])[:, None]
    assert not evaluate(DenseMDP(P, np.full((3, 1), 1000.1)), [0, 0, 0]).bias.any()
    with pytest.warns(RuntimeWarning, match="the bias is NaN"):  # state 2 earns the gain, roughly
        result = evaluate(DenseMDP(P, [[0.1], [0.5], [0.2]]), [0, 0, 0])
    assert np.isnan(result.bias).all() and np.allclose(result.gain, 0.2)


def test_a_move_survives_as_the_product_of_two_small_chances():
    P = np.array([[[1, 0], [1, 1e-170]], [[0, 1], [0, 1]]])
    mdp, policy = DenseMDP(P, [[0, 0], [1, 1]]), np.array([[1, 1e-170], [1, 0]])
    assert (evaluate(mdp, policy).gain == 1).all()
