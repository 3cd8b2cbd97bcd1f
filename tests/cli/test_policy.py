"""Evaluating a given policy, and simulating."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from tests.cli.conftest import JOBS, MACHINE, assert_refused, read_rows, solved, write

PUSH = "state,action\nup,push\ndown,repair\n"


@pytest.fixture(autouse=True)
def _policy_file(_scratch_folders):
    write("push.csv", PUSH)


@pytest.mark.parametrize(
    ("options", "key", "expected"),
    [
        ([], "gain", 6),
        (["--discount", 0.5], "value", [15.2, 5.6]),
        (["--bias-optimal"], "bias", [8 / 3, -16 / 3]),
    ],
)
def test_a_policy_is_evaluated_by_any_criterion(cli, machine, options, key, expected):
    answer = solved(cli, machine, "--policy", "push.csv", *options)
    assert answer["policy"] == ["push", "repair"]
    assert answer[key] == pytest.approx(expected, rel=1e-5)


def test_a_written_policy_reads_back_whatever_its_names(cli):
    names = write("names.csv", MACHINE.replace("up", "=é").replace("care", '"a, b"'))
    best = solved(cli, names, "--out", "best.csv")
    again = solved(cli, names, "--policy", "best.csv")
    assert (again["policy"], again["gain"]) == (best["policy"], pytest.approx(8))
    assert_refused(cli("solve", names, "--policy", "best.csv", "--out", "best.csv"), "the input")


def test_a_policy_may_come_from_a_spreadsheet(cli, machine):
    write("own.csv", "My plan;;\r\nnote;Action;State\r\n;repair; down\r\n;;\r\nx;push;up\r\n")
    assert solved(cli, machine, "--policy", "own.csv")["gain"] == pytest.approx(6)


def test_a_policy_whose_gain_varies_is_evaluated_in_each_state(cli):
    write("m.csv", MACHINE + "down,scrap,down,1,1\n")
    write("p.csv", "state,action\nup,care\ndown,scrap\n")
    answer = solved(cli, "m.csv", "--policy", "p.csv")
    assert (answer["gain"], answer["policy"]) == (pytest.approx([8, 1]), ["care", "scrap"])


def test_a_config_evaluates_one_policy_over_a_grid(cli):
    write("jobs/stands.csv", "state,action\n0,1\n1,1\n2,1\n")
    text = 'example = "taxicab"\ngrid.stand_fee = [0, 99]\nsolve.policy = "stands.csv"'
    assert cli("run", write("jobs/cab.toml", text), "--out", "o").status == 0
    gains = [float(row["gain"]) for row in read_rows("o/gains.csv")]
    assert gains == pytest.approx([1588 / 119, 1588 / 119 - 99], rel=1e-6)
    assert {row["action"] for row in read_rows("o/policies.csv")} == {"1"}
    write("jobs/stands.csv", "state,action\n0,1\n1,2\n2,1\n")
    assert_refused(cli("run", "jobs/cab.toml"), "stands.csv", "state 1", "does not exist")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PUSH.replace("push", "repair"), "line 2: unknown action 'repair' in state 'up'; choose"),
        (PUSH.replace("down", "dwon"), "line 3: unknown state 'dwon'; did you mean 'down'?"),
        (PUSH + "up,care\n", "line 4: state 'up' is given twice"),
        ("state,action\nup,push\n", "has no row for state 'down'"),
        ("up,push\n", "needs the columns state and action"),
        ("", "needs the columns state and action"),
    ],
)
def test_a_faulty_policy_is_refused_by_place(cli, machine, text, words):
    assert_refused(cli("solve", machine, "--policy", write("p.csv", text)), "p.csv", words)


def test_a_path_follows_the_policy_and_depends_on_the_seed_alone(cli, machine):
    options = "--policy", "push.csv", "--initial-state", "down", "--num-steps", 4000
    status, out, _ = cli("simulate", machine, *options, "--seed", 1)
    rows = read_rows("results/machine/path.csv")
    assert (status, len(rows), rows[0]["state"]) == (0, 4000, "down")
    assert all(row["next_state"] == after["state"] for row, after in pairwise(rows))
    assert {(row["state"], row["action"]) for row in rows} == {("up", "push"), ("down", "repair")}
    mean = np.mean([float(row["reward"]) for row in rows])
    assert float(out.split()[-1]) == pytest.approx(mean) == pytest.approx(6, abs=0.2)
    keys = 'policy = "push.csv"\ninitial_state = "down"\nnum_steps = 4000\nseed = 1'
    assert cli("run", write("job.toml", f'file = "machine.csv"\n[simulate]\n{keys}')).status == 0
    assert read_rows("results/job/path.csv") == rows
    assert cli("simulate", "job.toml", "--seed", 2).status == 0
    assert read_rows("results/job/path.csv") != rows


def test_a_path_with_durations_has_its_average_per_unit_of_time(cli):
    out = cli("simulate", write("jobs.csv", JOBS), "--num-steps", 4, "--out", "path.csv").out
    assert out.splitlines()[-1] == "average  3 per unit of time"
    assert "expected reward, not that of the move made" in out
    assert [float(row["duration"]) for row in read_rows("path.csv")] == [0, 1, 0, 1]


def test_a_path_needs_a_state_that_exists(cli, machine):
    assert_refused(cli("simulate", machine, "--initial-state", "of"), "'of'; choose from up, down")
    assert not Path("results").exists()
