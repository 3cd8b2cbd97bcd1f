"""Totals, chances and plans in the commands and configs."""

import pytest

from tests.cli.conftest import JOBS, assert_refused, read_rows, solved, write

COMMUTE = """state,action,next_state,probability,cost
home,walk,park,1,2
home,bus,work,0.7,1
home,bus,stuck,0.3,1
park,walk,work,1,2
park,rest,park,1,0
stuck,wait,stuck,1,1
"""
DRN = """// jaxmdp: minimize
@type: MDP
@reward_models
time fuel
@model
state 0 [0, 0] init
 action rest [0, 0]
  0 : 1
 action go [2, 1]
  1 : 0.25
  0 : 0.75
state 1 [0, 0] goal
 action stay [0, 0]
  1 : 1
"""


@pytest.fixture
def commute():
    return write("commute.csv", COMMUTE), "--episodic"


def test_totals(cli, commute):
    free = solved(cli, *commute, "--total", "--target", "work")
    assert free["value"] == pytest.approx([2, 0, "inf", 0]) and free["policy"][1] == "rest"
    bound = solved(cli, *commute, "--total", "--target", "work", "--must-arrive")
    assert bound["value"] == pytest.approx([4, 2, "inf", 0])
    status, out, err = cli("solve", *commute, "--total")
    assert (status, err) == (0, "") and "0 to inf" in out and "nan" not in out


def test_chances(cli, commute):
    chances = solved(cli, *commute, "--reach", "--target", "work", "--avoid", "park")["value"]
    assert chances == pytest.approx([0.7, 0, 0, 1])
    for target in ["--target", "work,stuck"], ["--target", "work", "--target", "stuck"]:
        assert solved(cli, *commute, "--reach", *target, "--minimize")["value"] == [0, 0, 1, 1]


def test_a_chance_needs_no_rewards_and_a_total_takes_durations(cli):
    bare = write("bare.csv", "state,next_state,probability\na,b,0.25\na,c,0.75\nb,b,1\nc,c,1\n")
    assert solved(cli, bare, "--reach", "--target", "b")["value"] == pytest.approx([0.25, 1, 0])
    assert cli("solve", write("m.drn", DRN), "--reach", "--target", "goal")[::2] == (0, "")
    answer = solved(cli, write("jobs.csv", JOBS), "--total", "--target", "choose")
    assert answer["value"] == pytest.approx([0, 6, 3]) and "per_unit_of_time" not in answer


def test_it_says_where_storms_rule_gives_another_answer(cli):
    arguments = "solve", write("m.drn", DRN), "--rewards", "time", "--total", "--target", "goal"
    assert "--must-arrive" in (err := cli(*arguments).err) and "state 0 would have 8" in err
    assert cli(*arguments, "--must-arrive").err == ""
    write("m.drn", DRN.replace("rest [0, 0]", "rest [1, 0]"))
    assert cli(*arguments).err == ""


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--reach", "--reach needs --target"),
        ("--target work", "--target needs --total or --reach"),
        ("--total --avoid work", "--avoid needs --reach"),
        ("--total --must-arrive", "--must-arrive needs --target"),
        ("--total --horizon 3", "exclude each other"),
        ("--total --reach --target work", "exclude each other"),
        ("--total --target wrok", "did you mean 'work'?"),
    ],
)
def test_refusals(cli, commute, options, words):
    assert_refused(cli("solve", *commute, *options.split()), words)


def test_configs(cli, commute):
    text = 'file = "commute.csv"\nepisodic = true\n[solve]\ntotal = true\ntarget = ["work"]\n'
    assert cli("run", config := write("c.toml", text)).status == 0
    assert float(read_rows("results/c/values.csv")[0]["value"]) == pytest.approx(2)
    assert solved(cli, config, "--reach")["value"] == [1, 1, 0, 1]
    assert solved(cli, config, "--horizon", 1)["value"] == [1, 0, 1, 0]
    text = 'example = "riverswim"\n[grid]\nadvance_probability = [0.2, 0.3]\n'
    assert cli("run", write("g.toml", text + "[solve]\nreach = true\ntarget = 5\n")).status == 0
    assert [row["value"] for row in read_rows("results/g/values.csv")] == ["1.0", "1.0"]


def test_simulating_a_plan(cli):
    rows = "state,action,next_state,probability,reward\n"
    farm = write("farm.csv", rows + "bare,sell,bare,1,1\nbare,sow,ripe,1,0\nripe,reap,bare,1,5\n")
    cli("solve", farm, "--horizon", 3, "--out", "plan.csv")
    assert cli("simulate", farm, "--policy", "plan.csv", "--out", "path.csv").status == 0
    assert sum(float(row["reward"]) for row in read_rows("path.csv")) == 6
    assert_refused(cli("simulate", farm, "--policy", "plan.csv", "--num-steps", 4), "has 3 stages")
    assert_refused(cli("solve", farm, "--policy", "plan.csv"), "only `jaxmdp simulate`")
    write("part.csv", "stage,state,action\n0,bare,sow\n0,ripe,reap\n1,bare,sow\n")
    assert_refused(cli("simulate", farm, "--policy", "part.csv"), "'ripe' at stage 1")
    write("plain.csv", "stage,state,action\nearly,bare,sow\nlate,ripe,reap\n")
    assert solved(cli, farm, "--policy", "plain.csv")["gain"] == pytest.approx(2.5)
