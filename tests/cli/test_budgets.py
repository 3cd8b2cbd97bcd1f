"""`jaxmdp solve --budget`."""

import pytest

from tests.cli.conftest import assert_refused, read_rows, solved, write
from tests.files.helpers import DRN

AGES = "state,action,next_state,probability,cost,energy\n" + "".join(
    f"{age},wait,{older},1,{age},0\n{age},send,1,0.5,{age},1\n{age},send,{older},0.5,{age},1\n"
    for age, older in zip(range(1, 61), [*range(2, 61), 60], strict=True)
)
WAYS = """state,action,next_state,probability,cost,risk
start,quick,done,0.6,1,0
start,quick,failed,0.4,1,1
start,careful,done,0.9,4,0
start,careful,failed,0.1,4,1
"""
# After the end, these rows would go on paying for ever.
AFTERWARDS = "done,stay,done,1,0,0\nfailed,stay,failed,1,0,1\n"


def test_a_budget_on_another_column(cli):
    status, out, err = cli(
        "solve", write("ages.csv", AGES), "--budget", "energy=0.35", "--out", "p.csv"
    )
    assert (status, err) == (0, "wrote p.csv\n") and "gain     3.55 from state 1" in out
    assert ["energy", "0.35", "0.35", "7"] in [line.split() for line in out.splitlines()]
    rows = read_rows("p.csv")
    assert [row["action"] for row in rows if row["state"] == "4"] == ["wait", "send"]
    assert sum(float(row["occupancy"]) for row in rows if row["action"] == "send") == pytest.approx(
        0.35
    )
    assert (
        cli(
            "run", write("job.toml", 'file = "ages.csv"\n[solve]\nbudget = { energy = 0.35 }')
        ).status
        == 0
    )
    assert read_rows("results/job/policies.csv") == rows


def test_the_column_that_no_budget_takes_is_optimised(cli):
    path = write(
        "m.csv", "state,action,next_state,probability,reward,cost\na,on,a,1,4,2\na,off,a,1,0,0\n"
    )
    found = solved(cli, path, "--budget", "cost=0.5")
    assert (found["gain"], found["multipliers"]["cost"]) == pytest.approx((1, 2))
    assert solved(cli, path, "--budget", "cost=5", "--discount", 0.9)["value"] == pytest.approx(10)


def test_several_budgets_on_a_reward_model_and_a_label(cli):
    found = solved(cli, write("m.drn", DRN), "--budget", "time=2", "--budget", "down=0.1")
    # Repairing at once is best, and spends 1 + 2 / 5 of the time.
    assert found["spent"] == pytest.approx({"time": 1.4, "down": 0})
    assert found["gain"] == pytest.approx(0.8 * 898.375 - 0.2 * 3)


def test_a_lottery_is_written_where_no_stationary_policy_will_do(cli):
    rows = "a,stay,a,1,0,0\na,go,b,1,0,9\nb,stay,b,1,1,1\nb,go,a,1,0,9\n"
    path = write("m.csv", "state,action,next_state,probability,reward,power\n" + rows)
    assert (
        "no stationary policy" in cli("solve", path, "--budget", "power=0.25", "--out", "p.csv").out
    )
    assert [round(float(row["weight"]), 9) for row in read_rows("p.csv")] == [
        0.75,
        0.75,
        0.25,
        0.25,
    ]


def test_a_budget_that_cannot_be_kept(cli, tmp_path):
    status, out, err = cli(
        "solve", write("ages.csv", AGES), "--budget", "energy=-1", "--out", "p.csv"
    )
    assert status == 1 and "INFEASIBLE" in out and not (tmp_path / "p.csv").exists()
    assert "energy has the budget -1, and the least that it could be is 0." in err


@pytest.mark.parametrize(
    ("text", "ending"),
    [
        (WAYS, "--episodic"),
        (WAYS, "--episodic --target done,failed --float32"),
        (WAYS + AFTERWARDS, "--target done,failed"),
    ],
    ids=["no target", "float32", "rows after the target"],
)
def test_a_budget_on_a_total(cli, text, ending):
    # A third of the runs go the quick way: 0.4 / 3 + 0.1 * 2 / 3 = 0.2, and 1 / 3 + 4 * 2 / 3 = 3.
    found = solved(cli, write("ways.csv", text), "--total", "--budget", "risk=0.2", *ending.split())
    assert found["lower"] <= 3 <= found["upper"]
    numbers = found["value"], found["spent"]["risk"], found["multipliers"]["risk"]
    assert numbers == pytest.approx((3, 0.2, 10), rel=1e-5)
    choices = {x["action"]: x["probability"] for x in found["policy"] if x["state"] == "start"}
    assert choices == pytest.approx({"quick": 1 / 3, "careful": 2 / 3}, rel=1e-5)


def test_a_budget_on_a_total_in_a_config(cli):
    write("ways.csv", WAYS + AFTERWARDS)
    head = 'file = "ways.csv"\n[solve]\nbudget = { risk = 0.2 }\n'
    job = write("job.toml", head + 'total = true\ntarget = ["done", "failed"]')
    status, out, _ = cli("run", job)
    assert status == 0 and "value    3 from state start" in out
    assert float(read_rows("results/job/policies.csv")[0]["probability"]) == pytest.approx(1 / 3)
    write(job, head + "discount = 0.5")
    assert solved(cli, job, "--total", "--target", "done,failed")["value"] == pytest.approx(3)


def test_a_total_that_cannot_be_kept_or_never_ends_is_named(cli):
    arguments = "solve", write("ways.csv", WAYS + AFTERWARDS), "--total", "--budget", "risk=0.05"
    status, _, err = cli(*arguments, "--target", "done,failed")
    assert status == 1 and "risk has the budget 0.05, and the least that it could be is 0.1" in err
    assert_refused(cli(*arguments, "--target", "done"), "ways.csv: state 'failed'", "total of risk")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--budget", "energy"], "write a name and a number"),
        (["--budget", "energy=nan"], "a finite number"),
        (["--budget", "energy=1", "--budget", "energy=2"], "given twice"),
        (["--budget", "energy=1", "--budget", "power=1"], "'power'"),
        (["--budget", "energy=1", "--horizon", 3], "exclude each other"),
        (["--budget", "energy=1", "--reach", "--target", 1], "--reach and --budget exclude"),
        (
            ["--budget", "energy=1", "--total", "--target", 1, "--must-arrive"],
            "--budget and --must-arrive exclude",
        ),
    ],
)
def test_faults(cli, options, cause):
    assert_refused(cli("solve", write("ages.csv", AGES), *options), cause)
