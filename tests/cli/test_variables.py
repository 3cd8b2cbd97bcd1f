"""The commands on models whose states have variables."""

import pytest

from tests.cli.conftest import assert_refused, read_rows, solved, write
from tests.files.test_prism_language import WALK, needs_stormpy


@needs_stormpy
def test_constants_from_options_and_from_a_config(cli):
    options = write("walk.nm", WALK), "--rewards", "height"
    assert_refused(cli("solve", *options), "--constants K=...,p=...")
    given = "--constants", "K=2", "--constants", "p=0.5"
    assert solved(cli, *options, *given)["gain"] == pytest.approx(4 / 7, rel=1e-5)
    keys = 'file = "walk.nm"\nrewards = "height"\nconstants = { K = 2, p = 0.5 }'
    assert cli("run", write("job.toml", keys)).status == 0
    assert float(read_rows("results/job/gains.csv")[0]["gain"]) == pytest.approx(4 / 7, rel=1e-5)


def test_run_plots_a_policy_by_its_variables(cli, monkeypatch):
    drawn = []
    monkeypatch.setattr("jaxmdp._plots.draw_variables", lambda _, *given: drawn.append(given))
    rows = '"x=0,y=5",up,"x=1,y=5",1,1\n"x=1,y=5",down,"x=0,y=5",1,3\n'
    write("m.csv", "state,action,next_state,probability,reward\n" + rows)
    assert cli("run", write("job.toml", 'file = "m.csv"')).status == 0
    ((columns, axes, shown),) = drawn
    assert (axes, shown) == (["x", "y"], ["action", "relative value"])
    assert columns["action"].tolist() == ["up", "down"]
