import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from jaxmdp._cli import work
from jaxmdp._cli.checkpoint import Checkpoint
from tests.cli.conftest import MACHINE, read_rows, write
from tests.compiling import quick_environment

SLOW = 'example = "cycle"\nparameters.num_states = 700\nsolve.method = "anchored"'
BATCH = 'example = "taxicab"\ngrid.stand_fee = [0, -1, -2, -3, -4]'
PLAIN = 'example = "cycle"\niterate.num_steps = 41'


def checkpoints():
    return sorted(Path("o").glob("checkpoint-*.npz"))


def tables(folder):
    return [read_rows(Path(folder, name)) for name in ("gains.csv", "policies.csv")]


@pytest.fixture
def interrupted(cli, monkeypatch):
    """Starts a run in small pieces, and presses Ctrl-C after its first checkpoint."""
    monkeypatch.setattr(work, "_GROUP_MEMBERS", 3)
    monkeypatch.setattr(work, "_LEG_STEPS", (20, 20))
    save = Checkpoint.save_if_due

    def save_and_stop(checkpoint, results):
        save(checkpoint, results)
        raise KeyboardInterrupt

    def run(config):
        with monkeypatch.context() as patch:
            patch.setattr(Checkpoint, "save_if_due", save_and_stop)
            assert cli("run", config, "--out", "o", "--checkpoint-every", 0).status == 130

    return run


@pytest.mark.slow
def test_a_killed_solve_of_one_model_resumes(cli):
    job = write("job.toml", SLOW)
    command = [sys.executable, "-m", "jaxmdp", "run", job, "--out", "o", "--checkpoint-every", "0"]
    with subprocess.Popen(command, env=os.environ | quick_environment()) as process:
        while process.poll() is None and not checkpoints():
            time.sleep(0.005)
        process.kill()
    assert not Path("o/gains.csv").exists()
    status, _, err = cli("run", job, "--out", "o")
    (row,) = read_rows("o/gains.csv")
    resumed_at = int(err.split("step ")[1].split(", gap")[0].replace(",", ""))
    assert (status, checkpoints()) == (0, [])
    assert 0 < resumed_at < int(row["steps"])
    assert float(row["lower"]) <= 1 / 700 <= float(row["upper"])


@pytest.mark.parametrize(("text", "place"), [(BATCH, "3 of 5 models done"), (PLAIN, "step 20")])
def test_a_resumed_run_ends_like_an_unbroken_one(cli, interrupted, text, place):
    job = write("job.toml", text)
    interrupted(job)
    write(job, "# A comment changes nothing.\n" + text)
    assert place in cli("run", job, "--out", "o").err
    assert cli("run", job, "--out", "unbroken").status == 0
    assert tables("o") == tables("unbroken")


def test_finished_members_are_not_solved_again(cli, interrupted, monkeypatch):
    interrupted(write("job.toml", BATCH))
    solved, solve_leg = set(), work._solve_leg
    monkeypatch.setattr(work, "_solve_leg", lambda *a: (solved.update(a[-1]), solve_leg(*a)))
    assert cli("run", "job.toml", "--out", "o").status == 0
    assert solved == {3, 4}


def test_max_steps_counts_all_legs(cli, interrupted):
    text = 'example = "riverswim"\nsolve = { method = "anchored", max_steps = 25 }'
    interrupted(write("job.toml", text))
    assert cli("run", "job.toml", "--out", "o").status == 1
    (row,) = read_rows("o/gains.csv")
    assert (row["status"], row["steps"]) == ("STEP_LIMIT", "25")
    assert float(row["lower"]) <= 7203 / 16805 <= float(row["upper"])


@pytest.mark.parametrize(
    ("name", "before", "after", "gain"),
    [
        ("job.toml", BATCH, BATCH.replace("[0,", "[1,"), 1588 / 119 - 1),
        ("model.csv", MACHINE, MACHINE.replace(",8", ",9"), 9),
    ],
)
def test_the_checkpoint_of_another_job_is_left_alone(cli, interrupted, name, before, after, gain):
    interrupted(write(name, before))
    (old,) = checkpoints()
    _, _, err = cli("run", write(name, after), "--out", "o")
    assert f"{old} is from a different config or model" in err
    assert checkpoints() == [old]
    assert float(read_rows("o/gains.csv")[0]["gain"]) == pytest.approx(gain, rel=1e-6)


@pytest.mark.parametrize(
    ("digest", "keys"), [("2a21eb4e3b6fdf6a", ""), ("e7ba95bbbae32e4c", "\nsolve.discount = 0.9")]
)
def test_a_checkpoint_of_an_earlier_release_resumes(cli, monkeypatch, digest, keys):
    monkeypatch.setattr("jaxmdp.__version__", "9.9.9")
    Path("o").mkdir()
    shutil.copy(Path(__file__).with_name(f"checkpoint-{digest}.npz"), "o")  # never regenerate them
    status, out, err = cli("run", write("job.toml", BATCH + keys), "--out", "o")
    assert (status, "3 of 5 models done" in err, "5 CONVERGED" in out) == (0, True, True)


def test_a_checkpoint_belongs_to_one_criterion_and_one_policy(cli, interrupted):
    write("machine.csv", MACHINE)
    for key, action in ("", "care"), ("", "push"), ("discount = 0.5", "push"):
        write("p.csv", f"state,action\nup,{action}\ndown,repair")
        interrupted(write("job.toml", f'file = "machine.csv"\n[solve]\npolicy = "p.csv"\n{key}'))
    assert len(checkpoints()) == 3
    assert "resuming" in cli("run", "job.toml", "--out", "o").err
    assert float(read_rows("o/values.csv")[0]["value"]) == pytest.approx(15.2, rel=1e-6)


def test_a_damaged_checkpoint_is_set_aside(cli, interrupted):
    interrupted(write("job.toml", BATCH))
    (path,) = checkpoints()
    path.write_bytes(path.read_bytes()[:-100])
    status, out, err = cli("run", "job.toml", "--out", "o")
    assert (status, "5 CONVERGED" in out, "starting afresh" in err) == (0, True, True)
    assert path.with_suffix(".damaged").exists()
