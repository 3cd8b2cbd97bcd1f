import json
import re
import signal
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmdp
from jaxmdp._cli.terminal import interruptible
from tests.cli.conftest import MACHINE, assert_refused, read_rows, write
from tests.compiling import quick_environment

TWO_ROOMS = """state,action,next_state,probability,reward
hall,left,poor,1,0
hall,right,rich,1,0
poor,stay,poor,1,1
rich,stay,rich,1,3
"""


def test_the_summary_has_the_gain_its_bounds_and_the_policy_by_name(cli, machine):
    status, out, err = cli("solve", machine)
    lines = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line}
    assert (status, err) == (0, "")
    assert float(lines["gain"][0]) == pytest.approx(8, rel=1e-6)
    lower, upper = (Fraction(word.strip("[],")) for word in lines["bounds"][:2])
    assert lower < 8 < upper
    assert lines["status"][0] == "CONVERGED"
    assert (lines["up"], lines["down"]) == (["care"], ["repair"])


def test_solving_a_file_compiles_nothing(cli, compilations):
    rooms = write("rooms.csv", TWO_ROOMS + "".join(f"wing {k},go,hall,1,0\n" for k in range(76)))
    for file in (write("machine.csv", MACHINE), rooms):
        assert cli("solve", file, "--out", "policy.csv").status == 0
    assert compilations == []


def test_json_is_alone_on_stdout(cli, machine):
    status, out, err = cli("solve", machine, "--json", "--minimize", "--out", "out/policy.csv")
    answer = json.loads(out)
    assert (status, answer["status"], answer["multichain"]) == (0, "CONVERGED", False)
    assert answer["lower"] <= 6 <= answer["upper"]  # two days of 10 for each of -2
    policy = dict(zip(answer["states"], answer["policy"], strict=True))
    assert policy == {"up": "push", "down": "repair"}
    assert {row["state"]: row["action"] for row in read_rows("out/policy.csv")} == policy
    assert "policy.csv" in err


def test_a_gain_that_varies_is_solved_for_each_state(cli):
    rooms = write("rooms.csv", TWO_ROOMS)
    status, out, _ = cli("solve", rooms, "--json", "--out", "policy.csv")
    answer = json.loads(out)
    assert (status, answer["multichain"], answer["states"]) == (0, True, ["hall", "poor", "rich"])
    np.testing.assert_allclose(answer["gain"], [3, 1, 3], rtol=1e-6)
    assert answer["policy"][0] == "right"
    assert [float(row["gain"]) for row in read_rows("policy.csv")] == answer["gain"]
    assert "depending on the state" in cli("solve", rooms).out
    assert cli("run", rooms).status == 0
    (row,) = read_rows("results/rooms/gains.csv")
    assert (float(row["lower"]), float(row["upper"])) == pytest.approx((1, 3), rel=1e-6)


@pytest.mark.parametrize(
    ("initial", "first"),
    [([1], "1 from the initial state poor"), ([0, 2], "3 from the 2 initial states")],
)
def test_the_gain_of_an_initial_state_comes_first(cli, initial, first):
    labels = jaxmdp.Labels(["hall", "poor", "rich"], initial=initial)
    jaxmdp.save("rooms.npz", jaxmdp.load(write("rooms.csv", TWO_ROOMS)), labels=labels)
    gain, bounds, overall = cli("solve", "rooms.npz").out.splitlines()[1:4]
    assert (gain, overall) == (f"gain     {first}", "overall  1 to 3, depending on the state")
    lower, upper = json.loads(bounds.removeprefix("bounds"))
    assert lower <= int(first[0]) <= upper < lower + 1e-5
    assert json.loads(cli("solve", "rooms.npz", "--json").out)["initial"] == initial


@pytest.mark.parametrize("options", [[], ["--float32"]])
@pytest.mark.parametrize("rich", ["0", "3"])
def test_bounds_on_a_zero_gain_are_readable_and_hold(cli, rich, options):
    text = TWO_ROOMS.replace("1,1", "1,0").replace("1,3", f"1,{rich}")
    out = cli("solve", write("rooms.csv", text), *options).out
    assert not re.search(r"e-(3\d|\d\d\d)", out)
    lower, upper = json.loads(re.search(r"(?:bounds|poor) .*(\[.*\])", out)[1])
    assert lower <= 0 <= upper < lower + 1e-5


def test_a_policy_is_marked_as_utf_8_only_if_excel_needs_that(cli, machine):
    accented = write("accented.csv", MACHINE.replace("repair", "réparer"))
    for file, opening in ((machine, b"state,"), (accented, b"\xef\xbb\xbfstate,")):
        cli("solve", file, "--out", "policy.csv")
        assert Path("policy.csv").read_bytes().startswith(opening)
    assert read_rows("policy.csv")[1]["action"] == "réparer"


def test_the_sense_of_a_file_holds_unless_an_option_overrules_it(cli):
    np.savez("costs.npz", transitions=[[[1], [1]]], rewards=[[1, 9]], minimize=True)
    for options, gain in (([], 1), (["--maximize"], 9)):
        answer = json.loads(cli("solve", "costs.npz", "--json", *options).out)
        assert answer["gain"] == pytest.approx(gain)


def test_a_gain_in_continuous_time_is_per_unit_of_time(cli):
    file = write("m.csv", "state,next_state,rate,reward\nup,down,1,1\ndown,up,9,0\n")
    _, gain, unit = cli("solve", file).out.splitlines()[1].split(maxsplit=2)
    assert (float(gain), unit) == (pytest.approx(0.9), "per unit of time")
    assert json.loads(cli("solve", file, "--json").out)["per_unit_of_time"]
    assert_refused(cli("convert", file, "m.drn"), "durations", ".npz")


@pytest.mark.parametrize("name", ["tandem_c15", "cluster_N8", "ftwc_N4", "polling_N2_Q3"])
def test_continuous_time_benchmarks_match_storm(cli, shared, name):
    case = json.loads((shared / "public/continuous.json").read_text())[name]
    file = shared / "public" / case["file"]
    command, storm = ("solve", file, "--rewards", case["reward_model"], "--json"), case["value"]
    status, out, err = cli(*command)
    answer = json.loads(out)
    assert (status, err, answer["initial"]) == (0, "", [case["initial_state"]])
    assert answer["lower"] <= storm * (1 + 1e-6) and storm * (1 - 1e-6) <= answer["upper"]
    # For a gain as small as ftwc's, the default tolerance is its floor, which is above Storm's.
    answer = json.loads(cli(*command, "--tol", 1e-7 * storm).out)
    assert (answer["status"], answer["gain"]) == ("CONVERGED", pytest.approx(storm, rel=1.1e-6))


def test_stopping_short_gives_status_1_with_true_bounds(cli, machine):
    status, out, err = cli("solve", machine, "--max-steps", 1, "--json")
    answer = json.loads(out)
    assert (status, answer["status"]) == (1, "STEP_LIMIT")
    assert answer["lower"] <= 8 <= answer["upper"]
    assert err == "not converged: STEP_LIMIT: raise max_steps or tol\n"


def test_float32_is_used_only_when_asked_for_and_settings_are_put_back(cli, machine):
    before = dict(jax.config.values)
    assert cli("solve", machine, "--tol", 1e-9).status == 0
    status, out, err = cli("solve", machine, "--tol", 1e-9, "--float32")
    assert (status, "PRECISION_LIMIT" in out, "leave out float32" in err) == (1, True, True)
    assert dict(jax.config.values) == before


def test_numbers_in_the_file_are_numbers_in_json(cli):
    text = MACHINE.replace("up", "1").replace("down", "5").replace("push", "2")
    numbered = write("numbered.csv", text.replace("care", "4").replace("repair", "9"))
    answer = json.loads(cli("solve", numbered, "--json").out)
    assert (answer["states"], answer["policy"]) == ([1, 5], [4, 9])


def test_progress_shows_on_a_terminal_and_stays_off_stdout(cli, machine, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    _, out, err = cli("solve", machine, "--json")
    assert json.loads(out)["status"] == "CONVERGED"
    assert "done" in err


def test_ctrl_c_is_left_to_the_system_only_while_computing(ctrl_c):
    with interruptible():
        inside = signal.getsignal(signal.SIGINT)
    after = signal.getsignal(signal.SIGINT)
    assert (inside, after) == (signal.SIG_DFL, signal.default_int_handler)


def test_rows_that_miss_one_need_normalize(cli):
    rounded = write("rounded.csv", MACHINE.replace("0.5", "0.499"))
    assert_refused(cli("solve", rounded), "rounded.csv", "0.998", "--normalize")
    assert json.loads(cli("solve", rounded, "--normalize", "--json").out)["gain"] == pytest.approx(
        8
    )


def test_names_stay_text(cli):
    names = MACHINE.replace("up", "=SUM(A1)").replace("care", "[bold]").replace("down", "a\x1b[2Jb")
    _, out, _ = cli("solve", write("names.csv", names), "--out", "policy.csv")
    assert ["=SUM(A1)", "[bold]"] in [line.split() for line in out.splitlines()]
    assert "\x1b" not in out
    assert read_rows("policy.csv")[0]["state"] == "'=SUM(A1)"


def test_a_long_policy_is_shortened(cli):
    _, out, _ = cli("solve", write("shop.toml", 'example = "weekly_inventory"'))
    assert "... 71 more states" in out
    assert len(out.splitlines()) < 30


@pytest.mark.parametrize("command", [("solve", "--out"), ("convert",), ("compare", "--plot")])
def test_an_output_never_replaces_an_input(cli, machine, command):
    name, *option = command
    assert_refused(cli(name, machine, *option, machine.resolve()), "would replace the input")
    assert machine.read_text() == MACHINE


def test_outputs_that_cannot_be_written_are_refused(cli, machine):
    assert_refused(cli("solve", machine, "--out", "policy.xlsx"), "ends in .csv")
    assert_refused(cli("solve", machine, "--out", machine / "policy.csv"), "another folder")
    assert_refused(cli("convert", machine, "model.doc"), "model.doc")


def test_convert_keeps_the_model_and_its_names(cli, machine):
    for source, target in [(machine, "a.npz"), ("a.npz", "b.csv")]:
        assert cli("convert", source, target, "--minimize").status == 0
    expected = cli("solve", machine, "--json", "--minimize")
    assert cli("solve", "b.csv", "--json") == expected


def test_convert_exports_an_example(cli):
    assert cli("convert", write("cab.toml", 'example = "taxicab"'), "cab.drn").status == 0
    assert jaxmdp.solve(jaxmdp.load("cab.drn")).gain == pytest.approx(1588 / 119, rel=1e-6)


def test_a_reward_model_is_chosen_by_name(cli, shared):
    robot = shared / "formats" / "storm_drn" / "robot.drn"
    expected = json.loads((shared / "formats" / "expected.json").read_text())
    assert_refused(cli("solve", robot), "energy", "move")
    answer = json.loads(cli("solve", robot, "--rewards", "energy", "--json").out)
    gains = expected["storm_drn/robot.drn"]["rewards"]["energy"]["max"]
    np.testing.assert_allclose(answer["gain"], gains, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["solve", "--help"]])
def test_help_and_version_do_not_import_jax(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "jaxmdp", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "jaxmdp" in done.stdout
    assert "typer" in imported
    assert "jax" not in imported


@pytest.mark.slow
def test_a_second_run_compiles_nothing_new(monkeypatch, tmp_path):
    job = write(
        "job.toml", 'example = "taxicab"\nsolve.method = "anchored"\ngrid.stand_fee = [0, 1]'
    )
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    for name, value in (quick_environment() | {"JAX_LOG_COMPILES": "1"}).items():
        monkeypatch.setenv(name, value)
    runs = []
    for _ in range(2):
        command = [sys.executable, "-m", "jaxmdp", "run", job]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        runs.append((sorted(Path("cache/jaxmdp").iterdir()), "cache hit" in done.stderr))
    assert runs[1] == (runs[0][0], True)
