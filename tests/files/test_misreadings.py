"""Inputs that could give a wrong number without a word, or a misleading refusal."""

import struct
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxmdp
from jaxmdp import ModelError, interop, load, solve
from jaxmdp._memory import in_gigabytes
from tests.files.helpers import CTMC, ROWS, TABLE, assert_refused, put, workbook

HEADER = "state,action,next_state,probability,reward"
MAT_HEADER = b"MATLAB 5.0".ljust(124) + b"\0\1IM"


def gain(*source, **options):
    return pytest.approx(float(solve(load(*source, **options), tol=1e-9).gain))


@pytest.mark.parametrize("slip", ["dwon", "don", "downn", "dowm"])
def test_a_state_that_nothing_enters_and_that_looks_like_another(tmp_path, slip):
    rows = f"state,next_state,rate,reward\nup,down,1,1\ndown,up,9,0\n{slip},up,3,0\n"
    with pytest.warns(UserWarning, match=f"line 4.*{slip}.*nothing enters.*'down'"):
        load(put(tmp_path, {"m.csv": rows}))


@pytest.mark.parametrize(
    ("slip", "name"),
    [
        ("DWON", "DOWN"),
        ("in_repair", "in repair"),
        ("borkne", "broken"),
        ("badd", "bad"),
        ("orking", "working"),
    ],
)
def test_other_slips(tmp_path, slip, name):
    with pytest.warns(UserWarning, match="nothing enters"):
        load(put(tmp_path, {"m.csv": f"{HEADER}\n{name},go,{name},1,1\n{slip},go,{name},1,1\n"}))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "names",
    [
        ("level1", "level2"),
        ("stateA", "stateB"),
        ("on", "no"),
        ("statea", "stateb"),
        ("hhht", "hhhh"),
    ],
)
def test_names_that_are_alike_on_purpose(tmp_path, names):
    rows = "".join(f"{name},go,{names[1]},1,2\n" for name in names)
    assert gain(put(tmp_path, {"m.csv": f"{HEADER}\n{rows}"})) == 2


def test_prism_loses_the_transition_rewards_of_a_chain(tmp_path):
    with pytest.warns(UserWarning, match=r"transition rewards.*\.umb"):
        load(put(tmp_path, {"m.drn": "// Exported by prism\n" + CTMC}))


def test_a_cell_beyond_the_last_column_that_is_read(tmp_path):
    rows = [[*row, *[None] * 1020, "2" if k else "duration"] for k, row in enumerate(ROWS)]
    assert_refused(workbook(tmp_path / "m.xlsx", model=rows), "limit of 1,024 columns")


@pytest.mark.filterwarnings("error")
def test_far_cells_that_are_blank_or_on_another_sheet(tmp_path):
    rows, far = [[*row, *[None] * 1500, " "] for row in ROWS], [[*[None] * 1500, "a note"]]
    assert load(workbook(tmp_path / "m.xlsx", model=rows, notes=far)).num_states == 3


def test_rates_that_repeat_for_each_value_of_an_unused_column(tmp_path):
    rows = "".join(
        f"{name},up,go,down,{rate},1\n{name},down,go,up,9,0\n"
        for name, rate in (("lo", 1), ("hi", 5))
    )
    with pytest.warns(UserWarning, match="each value of the column 'scenario'"):
        load(put(tmp_path, {"m.csv": "scenario,state,action,next_state,rate,reward\n" + rows}))


@pytest.mark.parametrize("units", ["-,,-,-,-,-", "-,-,-,-,EUR,h", "[-],[-],[-],[-],[$],[h]"])
def test_a_row_of_dashes_under_the_header(tmp_path, units):
    rows = f"{HEADER},duration\n{units}\n1,run,1,1,6,2\n"
    assert gain(put(tmp_path, {"m.csv": rows})) == 3


def test_rows_that_repeat_for_each_value_of_an_unused_column(tmp_path):
    rows = [f"{line},{period}\n" for period in (1, 2) for line in TABLE.splitlines()[1:]]
    path = put(tmp_path, {"m.csv": f"{HEADER},period\n" + "".join(rows)})
    assert_refused(path, "repeat for each value of the column 'period'")
    with pytest.warns(UserWarning, match="'period'"):
        load(path, normalize=True)


def test_a_cell_that_is_too_long(tmp_path):
    path = put(tmp_path, {"m.csv": f"{HEADER}\n{'a' * 140_000},go,a,1,1\n"})
    assert_refused(path, "line 2", "more than 131,072 characters")


def test_a_square_matrix_without_names_for_its_rows(tmp_path):
    with pytest.warns(UserWarning, match="every reward is 0"):
        mdp = load(put(tmp_path, {"m.csv": "up,down\n0.9,0.1\n0.5,0.5\n"}))
    np.testing.assert_array_equal(mdp.transitions.toarray(), [[0.9, 0.1], [0.5, 0.5]])


def test_amounts_of_memory_never_read_the_same():
    assert in_gigabytes(25.31e9, 25.30e9) == ("25.4", "25.3")


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def array(code, shape, content, name=b""):
    sizes = struct.pack(f"<{len(shape)}i", *shape)
    opening = element(6, struct.pack("<II", code, 0)) + element(5, sizes) + element(1, name)
    return element(14, opening + content)


ONE = array(6, (1, 1), element(9, struct.pack("<d", 1)))


def nested(levels):
    opening = array(1, (1, 1), b"")[8:]
    sizes = (k * (8 + len(opening)) + len(opening) + len(ONE) for k in reversed(range(levels)))
    return b"".join(struct.pack("<II", 14, size) + opening for size in sizes) + ONE


@pytest.mark.parametrize(
    ("shape", "content", "cause"),
    [
        ((1, 1), nested(20_000), "nested"),
        ((1, 10**7), ONE, "claims the shape"),
        ((1, 1), array(6, (10**4, 10**4), element(9, bytes(8))), "claims the shape"),
        ((1, 1), array(1, (1, 10**8), ONE), "nested"),
        ((1, 1), array(6, (1, 1), element(14, bytes(8))), "claims the shape"),
        ((1, 1), array(6, (1, 1), element(9, bytes(8)) + nested(20_000)), "claims the shape"),
        ((1, 1), array(6 | 0x800, (1, 1), element(9, bytes(8))), "real numbers"),
        ((1, 1), array(6, (0, 0, 10**9), element(9, b"")), "claims the shape"),
        (
            (1, 1),
            array(
                5,
                (2, 2),
                element(5, bytes(4))
                + element(5, struct.pack("<3i", 0, 10**9, 0))
                + element(9, bytes(8)),
            ),
            "claims the shape",
        ),
    ],
    ids=[
        "nesting",
        "cells",
        "numbers",
        "inner cells",
        "type",
        "surplus",
        "complex",
        "empty",
        "columns",
    ],
)
def test_a_mat_file_is_checked_before_scipy_reads_it(tmp_path, shape, content, cause):
    path = put(tmp_path, {"m.mat": MAT_HEADER + array(1, shape, content, b"P")})
    tracemalloc.start()
    try:
        assert_refused(path, cause)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_other_variables_of_a_mat_file_are_not_read(tmp_path):
    assert gain(Path(__file__).with_name("string_beside.mat")) == 3.24
    scipy.io.savemat(path := tmp_path / "m.mat", {"P": np.ones((1, 1)), "R": 2.0})
    path.write_bytes(path.read_bytes() + array(1, (1, 1), nested(20_000), b"history"))
    with warnings.catch_warnings(action="error"):
        assert gain(path) == 2


def test_the_temporary_file_of_a_killed_process_is_removed(tmp_path):
    code = f"""import os
from jaxmdp._files.atomic import atomic_write
with atomic_write({str(tmp_path / "a.csv")!r}):
    os._exit(9)"""
    subprocess.run([sys.executable, "-c", code])
    assert len(list(tmp_path.iterdir())) == 1
    jaxmdp.save(tmp_path / "b.npz", jaxmdp.DenseMDP([[[1.0]]], [[0.0]]))
    assert [path.name for path in tmp_path.iterdir()] == ["b.npz"]


def test_frames_whose_states_are_equal_but_of_other_types():
    pd = pytest.importorskip("pandas")
    rest = {"probability": 1.0, "reward": [1.0, 2]}
    tuples = {"state": [(0, 0), (1, 0)], "next_state": [(np.int64(1), 0), (0, 0)]}
    assert gain(pd.DataFrame(tuples | rest)) == 1.5
    flags = pd.DataFrame({"state": [True, False], "next_state": [False, True]} | rest)
    assert gain(flags.astype({"state": "category"})) == 1.5


def test_rewards_as_a_series():
    pd, names = pytest.importorskip("pandas"), ["up", "down"]
    chain = pd.DataFrame([[0.9, 0.1], [0.5, 0.5]], names, names)
    assert gain(chain, rewards=pd.Series([0, 1.0], names[::-1])) == 5 / 6


def test_a_polars_column_of_wide_integers():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"state": [0, 1], "next_state": [1, 0], "p": 1, "reward": [1, 2]})
    assert gain(frame.cast({"state": pl.Int128})) == 1.5
    with pytest.raises(ModelError, match="not a list"):
        load([1, 2])


def test_rewards_as_a_toolbox_solver_keeps_them():
    by_action = np.array([1.0, 2, 3]), np.array([4.0, 5, 6])
    mdp = interop.from_toolbox(np.full((2, 3, 3), 1 / 3), by_action)
    np.testing.assert_array_equal(mdp.rewards, np.transpose(by_action))
    with pytest.warns(UserWarning, match=r"np.transpose\(R\)"):
        interop.from_toolbox(np.full((2, 2, 2), 0.5), tuple(x[:2] for x in by_action))
