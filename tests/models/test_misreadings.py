"""Input that would give the right answer to another question."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import jaxmdp
from jaxmdp import (
    DenseMDP,
    ModelError,
    SparseMDP,
    certify,
    evaluate,
    interop,
    solve,
    solve_multichain,
)
from tests.problems import random_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

P = np.array([[[0.7, 0.3], [1, 0]], [[0.4, 0.6], [1, 0]]])
BY_TRANSITION = np.array([[[4.0, 2], [1, 0]], [[-3, 4], [0, 0]]])
R = (P * BY_TRANSITION).sum(-1)
PAIRS = [0, 0, 1, 1], [0, 1, 0, 1]
MASKED = np.ma.array(R, mask=[[0, 1], [0, 0]])
NAMES = ["up", "down"]


def frame(x, index=NAMES, columns=NAMES):
    return pd.DataFrame(x, index, columns)


@pytest.mark.parametrize(
    "call",
    [
        lambda: DenseMDP(P, MASKED),
        lambda: DenseMDP(P, list(MASKED)),
        lambda: DenseMDP(np.ma.masked_equal(P, 0), R),
        lambda: DenseMDP(P, R).replace(rewards=MASKED),
        lambda: SparseMDP(*PAIRS, P.reshape(4, 2), MASKED.ravel()),
        lambda: interop.from_toolbox(P.swapaxes(0, 1), MASKED),
        lambda: certify(DenseMDP(P, R), MASKED[0]),
    ],
)
def test_a_mask_is_not_ignored_in_silence(call):
    with pytest.warns(UserWarning, match=r"masked array.*\.filled") as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "call",
    [
        lambda: interop.from_toolbox([frame(P[:, 0], columns=NAMES[::-1])], R[:, 0]),
        lambda: interop.from_toolbox([frame(P[:, 0])], pd.Series(R[:, 0], NAMES[::-1])),
        lambda: DenseMDP(P, frame(R, columns=["a", "b"]), frame(R < 9, columns=["b", "a"])),
        lambda: DenseMDP(P, frame(R, [1, 0], [0, 1])),
        lambda: SparseMDP(*PAIRS, frame(P.reshape(4, 2), None, [2, 1]), R.ravel()),
        lambda: SparseMDP(
            pd.Series(PAIRS[0]), PAIRS[1], P.reshape(4, 2), pd.Series(R.ravel())[::-1]
        ),
        lambda: SparseMDP(*PAIRS, P.reshape(4, 2), pd.Series(R.ravel()).sort_values()),
        lambda: SparseMDP(*PAIRS, P.reshape(4, 2), R.ravel()).replace(
            rewards=pd.Series(R.ravel())[::-1]
        ),
        lambda: DenseMDP(P, frame(R, ["1", "0"])),
        lambda: evaluate(DenseMDP(P, R), pd.Series([0, 1], [1, 0])),
        lambda: solve(DenseMDP(P, R), init=pd.Series([0, 1], [1, 0])),
    ],
)
def test_labels_out_of_order_are_not_ignored_in_silence(call):
    with pytest.warns(UserWarning, match="read by position"):
        call()


def test_labels_in_order_and_an_empty_mask_pass():
    table = pd.DataFrame({"s": PAIRS[0], "a": PAIRS[1], "r": R.ravel()}).iloc[[2, 0, 3, 1]]
    for mdp in (
        interop.from_toolbox([frame(P[:, 0]), frame(P[:, 1])], frame(R, columns=["a", "b"])),
        SparseMDP(table.s, table.a, P[table.s, table.a], table.r),
        DenseMDP(P, np.ma.array(R)),
    ):
        assert solve(mdp).gain == pytest.approx(34 / 13)


def test_rewards_for_each_transition():
    with pytest.warns(
        UserWarning, match=r"\(transitions \* rewards\).sum\(-1\).*transitions\[None\]"
    ):
        assert DenseMDP(P, BY_TRANSITION).batch_shape == (2,)
    assert DenseMDP(P[None], BY_TRANSITION).batch_shape == (2,)
    for p in (random_model()[0], np.stack([P] * 3)):
        with pytest.raises(ModelError, match=r"\(transitions \* rewards\).sum\(-1\)"):
            DenseMDP(p, p)
    rows = sp.csr_array(P.reshape(4, 2))
    with pytest.raises(ModelError, match=r"transitions.multiply\(rewards\).sum\(axis=1\)"):
        SparseMDP(*PAIRS, rows, BY_TRANSITION.reshape(4, 2))
    np.testing.assert_allclose(rows.multiply(BY_TRANSITION.reshape(4, 2)).sum(axis=1), R.ravel())
    with pytest.warns(UserWarning, match="for each transition"):
        SparseMDP([0, 1], [0, 0], P[:, 0], BY_TRANSITION[:, 0].tolist())
    with pytest.warns(UserWarning, match="for each transition"):
        DenseMDP(P, R).replace(rewards=BY_TRANSITION)


def test_a_batch_that_the_library_made_gets_no_such_warning(tmp_path):
    mdp = jaxmdp.examples.taxicab(stand_fee=np.arange(3.0))
    jaxmdp.save(tmp_path / "taxis.npz", mdp)
    assert jaxmdp.load(tmp_path / "taxis.npz").rewards.shape == mdp.transitions.shape


def test_transposed_matrices_are_recognised():
    p, r = random_model()
    columns = p.swapaxes(0, 2)
    for build in (
        lambda: DenseMDP(columns, r),
        lambda: SparseMDP(*np.divmod(np.arange(18), 3), columns.reshape(18, 6), r.ravel()),
        lambda: interop.from_toolbox([sp.csr_array(p[:, a].T) for a in range(3)], r),
    ):
        with pytest.raises(ModelError, match=r"columns .* do sum to 1, so transpose"):
            build()
    with pytest.raises(ModelError, match=r"swapaxes\(-2, -1\)"):
        DenseMDP(P.swapaxes(1, 2), R)


def test_rewards_as_a_numpy_matrix():
    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        matrices = [np.asmatrix(P[:, a]) for a in (0, 1)]
        assert solve(interop.from_toolbox(matrices, np.asmatrix(R))).gain == pytest.approx(34 / 13)
        for vector in (np.asmatrix([1, 0]), np.asmatrix([1, 0]).T):
            assert solve(interop.from_toolbox(matrices, vector)).gain == pytest.approx(1)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("excess", [1e-5, -1e-5, 1.005e-5])
def test_a_row_that_was_accepted_is_never_refused(kind, excess, tmp_path):
    p, r = np.array([[[0.5, 0.5 + excess]], [[0.5, 0.5]]]), np.array([[1.0], [0]])
    with jax.enable_x64(False):
        mdp = DenseMDP(p, r) if kind == "dense" else SparseMDP([0, 1], [0, 0], p[:, 0], r[:, 0])
    models = [mdp.replace(minimize=True), mdp.replace(rewards=np.array(mdp.rewards, float))]
    models.append(mdp.replace(transitions=mdp.transitions))
    for suffix in (".npz", ".csv", ".drn"):
        jaxmdp.save(tmp_path / f"model{suffix}", mdp)
        models.append(jaxmdp.load(tmp_path / f"model{suffix}"))
    for model in models:
        assert solve_multichain(model).converged
        assert certify(model, [0, -1], engine="jax").upper == pytest.approx(0.5, abs=1e-4)
    with pytest.raises(ModelError, match="sum to"):
        DenseMDP(p + np.array([0, 0.1 * excess]), r)
