"""Limits on what is read, and care in what is written."""

import csv
import tracemalloc

import numpy as np
import pytest

import jaxmdp
from jaxmdp import Labels, ModelError
from jaxmdp._files.atomic import atomic_write, check_output
from tests.files.helpers import ROWS, TABLE, assert_refused, put, workbook


@pytest.fixture
def mdp(tmp_path):
    return jaxmdp.load(put(tmp_path, {"m.csv": TABLE}))


def test_what_exceeds_memory_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "m.npz", transitions=np.zeros((2000, 1, 2000)), rewards=0)
    workbook(tmp_path / "m.xlsx", Model=ROWS + [[f"{i:030000}"] for i in range(20)])
    put(tmp_path, {"m.csv": TABLE + "\n" * 10**6})
    monkeypatch.setattr("jaxmdp._memory.available_bytes", lambda: 10**6)
    tracemalloc.start()
    for name in ("m.npz", "m.xlsx", "m.csv"):
        assert_refused(tmp_path / name, "GB of memory")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


def test_paths_that_hold_no_model(tmp_path):
    (tmp_path / "folder.csv").mkdir()
    assert_refused(tmp_path / "absent.csv", "no such file")
    assert_refused(tmp_path / "folder.csv", "folder or a device")
    assert_refused(put(tmp_path, {"m.xls": ""}), ".xlsx")
    assert_refused(put(tmp_path, {"m.xlsx": TABLE}), "not a workbook")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = put(tmp_path, {"out.csv": "old"})
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write("new")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_write_follows_a_link_and_keeps_permissions(tmp_path):
    path, link = put(tmp_path, {"out.csv": "old"}), tmp_path / "link.csv"
    path.chmod(0o640)
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write("new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)


def test_an_output_never_replaces_an_input(tmp_path, mdp):
    (tmp_path / "link.csv").symlink_to(tmp_path / "m.csv")
    for name in ("m.csv", "link.csv"):
        with pytest.raises(ModelError, match="would replace the input"):
            check_output(tmp_path / name, [tmp_path / "absent", tmp_path / "m.csv"])
    assert (tmp_path / "m.csv").read_text() == TABLE


@pytest.mark.parametrize(
    ("name", "labels", "cause"),
    [
        ("out.xlsx", None, "must end in"),
        ("absent/out.csv", None, "folder does not exist"),
        ("out.csv", Labels("ab"), "2 names for 3 states"),
        ("out.csv", Labels("aba"), "'a' is blank, repeated"),
        ("out.csv", Labels(["1", "1.0", "2"]), "'1.0' is blank, repeated"),
        ("out.npz", Labels("abc", "x"), "1 names for 2 actions"),
        ("out.drn", Labels("abc", [["x"], ["x"], ["x", "y"]]), "actions of state 1"),
        ("out.drn", Labels("abc", [["x"]]), "actions of 1 states"),
    ],
)
def test_what_cannot_be_saved(tmp_path, mdp, name, labels, cause):
    with pytest.raises(ModelError, match=cause):
        jaxmdp.save(tmp_path / name, mdp, labels=labels)
    assert not (tmp_path / name).exists()


def test_names_stay_text_in_a_spreadsheet(tmp_path, mdp):
    labels, path = Labels(["=SUM(A1)", "'=x", "-3"], ["@home", "+é"]), tmp_path / "out.csv"
    jaxmdp.save(path, mdp, labels=labels)
    assert path.read_text("utf-8").startswith("\ufeff")
    rows = list(csv.reader(path.read_text("utf-8").splitlines()))[1:]
    assert {cell for row in rows for cell in row[:3]} == {
        "'=SUM(A1)",
        "''=x",
        "-3",
        "'@home",
        "'+é",
    }
    assert jaxmdp.load_labels(path) == labels


def test_labels_fall_back_on_numbers():
    assert Labels().state_name(np.int32(4)) == "4"
    assert Labels("ab").action_name(1, 7) == "7"
    assert Labels("ab", "xy").action_name(1, -1) == "-1"
