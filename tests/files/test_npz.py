import io
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxmdp
from jaxmdp import DenseMDP, Labels, SparseMDP
from jaxmdp._files import read
from tests.files.helpers import REWARDS, P, assert_model, assert_refused, put

SPARSE = {
    "states": [0, 1, 1, 2],
    "actions": [0, 0, 1, 1],
    "rewards": REWARDS,
    "indptr": [0, 2, 4, 5, 6],
    "indices": [0, 1, 1, 2, 0, 0],
    "data": [0.75, 0.25, 0.5, 0.5, 1, 1],
    "num_states": 3,
}
DENSE = {
    "transitions": [[P[0], [0, 0, 0]], P[1:3], [[0, 0, 0], P[3]]],
    "rewards": [[REWARDS[0], 0], REWARDS[1:3], [0, REWARDS[3]]],
    "mask": [[1, 0], [1, 1], [0, 1]],
}
TIMED = SPARSE | {"format_version": 2, "durations": [1, 2, 0, 4]}


def archive(folder, arrays):
    np.savez(folder / "m.npz", **{k: v for k, v in arrays.items() if v is not None})
    return folder / "m.npz"


def test_reference_models_load_as_they_are(shared):
    paths = sorted((shared / "cases").glob("*.npz"))
    assert paths
    for path in paths:
        mdp, stored = jaxmdp.load(path), np.load(path)
        _, actions, matrix, rewards = mdp._pairs()
        assert mdp.minimize == (stored["sense"] == "min")
        np.testing.assert_array_equal(actions, stored["actions"])
        np.testing.assert_array_equal(rewards, stored["rewards"])
        np.testing.assert_array_equal(matrix.indices, stored["indices"])
        np.testing.assert_allclose(matrix.data, stored["data"], rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "kind", "actions"),
    [
        ("dense", DenseMDP, ["run", "repair"]),
        ("sparse", SparseMDP, [["run"], ["run", "repair"], ["scrap", "repair"]]),
    ],
)
def test_files_of_version_1_stay_readable(name, kind, actions):
    """Never write these two files again: they stand for the ones that users have kept."""
    mdp, labels, *_ = read(Path(__file__).with_name(f"version_1_{name}.npz"))
    assert isinstance(mdp, kind)
    assert mdp.minimize
    assert_model(mdp)
    assert labels == Labels(["good", "worn", "broken"], actions)


def test_a_file_of_version_2_stays_readable():
    """Never write this file again. It holds a model from rates, whose totals are 4, 2, 1 and 8."""
    mdp, labels, *_ = read(Path(__file__).with_name("version_2_sparse.npz"))
    durations = 1 / np.array([4, 2, 1, 8])
    assert_model(mdp, P, durations * REWARDS)
    assert mdp.minimize and labels.initial == (1,)
    np.testing.assert_array_equal(mdp.durations, durations)
    for errors in map(np.asarray, (mdp._duration_errors, mdp._reward_errors)):
        assert errors.shape == (4,) and errors.min() > 0 and errors.max() < 1e-12


@pytest.mark.parametrize(
    ("keys", "minimize"),
    [({"minimize": True}, True), ({"maximise": 0}, True), ({"minimize": False}, False)],
)
def test_a_flag_may_give_the_sense(tmp_path, keys, minimize):
    assert jaxmdp.load(archive(tmp_path, DENSE | keys)).minimize == minimize


@pytest.mark.parametrize(
    "keys",
    [
        {"minimize": "yes"},
        {"sense": "max", "minimize": True},
        {"initial_states": [7]},
        {"durations": [1.5, 2.5]},
        {"durations": "long"},
    ],
)
def test_keys_that_may_mean_something_else_are_ignored_with_a_warning(tmp_path, keys):
    with pytest.warns(UserWarning, match=list(keys)[-1]):
        mdp, labels, *_ = read(archive(tmp_path, DENSE | keys))
    assert (mdp.minimize, mdp.durations, labels.initial) == (False, None, ())


@pytest.mark.parametrize("arrays", [DENSE, SPARSE])
def test_sense_is_obeyed_and_other_keys_are_never_read(tmp_path, arrays):
    path = archive(tmp_path, arrays | {"sense": b"min", "notes": np.array({}, object)})
    assert_model(jaxmdp.load(path))
    assert jaxmdp.load(path).minimize
    assert not jaxmdp.load(path, minimize=False).minimize
    assert jaxmdp.load_labels(path) == Labels("012", "01")


@pytest.mark.parametrize(("arrays", "key"), [(DENSE, "transitions"), (SPARSE, "data")])
def test_normalize(tmp_path, arrays, key):
    path = archive(tmp_path, arrays | {key: 0.999 * np.array(arrays[key], ">f8")})
    assert_refused(path, "0.999", "--normalize")
    assert_model(jaxmdp.load(path, normalize=True))


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"format_version": 3}, "format version 3"),
        (TIMED | {"durations": [1, 2]}, "durations must have shape"),
        (TIMED | {"durations": ["1 day"] * 4}, "durations holds"),
        (TIMED | {"durations": [1, 2, -3, 4]}, "state 1, action 1: the duration is -3"),
        (TIMED | {"reward_errors": np.zeros((2, 4))}, "reward_errors must hold"),
        (TIMED | {"duration_errors": [0, 0, -1, 0]}, "duration_errors must hold"),
        (DENSE | {"rewards": None, "reward": 1}, "lacks 'rewards'; its keys are"),
        (DENSE | {"rewards": np.array([{}], object)}, "never unpickled"),
        (DENSE | {"rewards": np.ones((3, 2), complex)}, "complex"),
        (DENSE | {"transitions": np.full((2, 3, 3), 1 / 3)}, "(2, 3, 3)"),
        (DENSE | {"sense": "least"}, "'least'"),
        (DENSE | {"state_names": ["a"]}, "1 state_names for 3"),
        (SPARSE | {"num_states": 10**11}, "claims 100000000000 states"),
        (SPARSE | {"indptr": None}, "lacks 'indptr'"),
        (SPARSE | {"indptr": [0, 4, 2, 5, 6]}, "indptr must rise"),
        (SPARSE | {"indices": [0, 1, 1, 2, 0, 3]}, "from 0 to 2"),
        (SPARSE | {"data": [1.0]}, "shapes"),
        (SPARSE | {"action_names": list("abc"), "action_name_counts": [1, 1, 1]}, "does not fit"),
    ],
)
def test_faults(tmp_path, arrays, cause):
    assert_refused(archive(tmp_path, arrays), cause)


def test_a_header_cannot_claim_more_than_the_archive_holds(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**11, 2, 10**11)}
    )
    path = archive(tmp_path, {"rewards": [[1]]})
    with zipfile.ZipFile(path, "a") as file:
        file.writestr("transitions.npy", header.getvalue())
    assert_refused(path, "claims the shape")


@pytest.mark.parametrize("suffix", ["npz", "csv", "drn"])
def test_a_function_model_is_saved_as_its_pairs(tmp_path, suffix):
    def step(params, state, action, event):
        return (state + event) % 2, 0.5, params * event.astype(float)

    mdp = jaxmdp.FunctionMDP(step, 3.0, num_states=2, num_actions=1, num_events=2)
    jaxmdp.save(tmp_path / f"m.{suffix}", mdp)
    assert_model(jaxmdp.load(tmp_path / f"m.{suffix}"), np.full((2, 2), 0.5), [1.5, 1.5])


def test_what_is_not_an_archive(tmp_path):
    assert_refused(put(tmp_path, {"m.npz": "state,action"}), "not an .npz archive")


@pytest.mark.parametrize(("arrays", "key"), [(DENSE, "transitions"), (SPARSE, "data")])
@pytest.mark.parametrize("batched", ["rewards", "probabilities"])
def test_batches_round_trip_without_copies(tmp_path, arrays, key, batched):
    key = "rewards" if batched == "rewards" else key
    stacked = np.stack([arrays[key]] * 5)
    mdp = jaxmdp.load(archive(tmp_path, arrays | {key: stacked}))
    assert mdp.batch_shape == (5,)
    jaxmdp.save(tmp_path / "out.npz", mdp)
    saved = np.load(tmp_path / "out.npz")
    assert saved["format_version"] == 1
    for name, array in (arrays | {key: stacked}).items():
        assert saved[name].shape == np.shape(array)
    assert jaxmdp.load(tmp_path / "out.npz").batch_shape == (5,)
    with pytest.raises(jaxmdp.ModelError, match="not a batch"):
        jaxmdp.save(tmp_path / "out.csv", mdp)


@pytest.mark.parametrize("key", ["costs", "duration"])
def test_a_key_that_would_change_the_answer_is_named(tmp_path, key):
    arrays = {"transitions": np.ones((1, 2, 1)), "rewards": [[1, 9]], key: [[1, 20]]}
    np.savez(tmp_path / "m.npz", **arrays)
    with pytest.warns(UserWarning, match=f"'{key}' is not used"):
        assert_model(jaxmdp.load(tmp_path / "m.npz"), [[1], [1]], [1, 9])
