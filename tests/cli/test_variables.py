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


FERRY = """mdp
formula across = bank=2;
formula next = bank+1;
module ferry
  bank : [0..3] init 0;
  wet : bool init false;
  [row] bank=0 -> 0.7:(bank'=2) + 0.3:(bank'=3);
  [wade] bank=0 -> 0.9:(bank'=next)&(wet'=true) + 0.1:(bank'=3);
  [wade] bank=1 -> 0.9:(bank'=next) + 0.1:(bank'=3);
endmodule
"""


@needs_stormpy
@pytest.mark.parametrize(
    ("options", "chance"),
    [(["across"], 0.81), (["bank = 2"], 0.81), (["across", "--avoid", "wet=true"], 0.7)],
)
def test_a_formula_or_a_value_as_the_target(cli, options, chance):
    answer = solved(cli, write("ferry.nm", FERRY), "--reach", "--target", *options)
    assert answer["value"][0] == pytest.approx(chance)


def test_a_value_is_matched_whole_and_alone(cli):
    names = '"x=1,y=0,z=0"', '"x=11,y=1,z=0"', '"xx=1,y=1,z=0"'
    rows = "".join(f"{name},stay,{name},1,0\n" for name in names)
    path = write("m.csv", "state,action,next_state,probability,reward\n" + rows)
    assert solved(cli, path, "--reach", "--target", "x=1")["value"] == [1, 0, 0]
    for target in "x=2", "w=1", "x=1,y=0", "x>=1":
        assert_refused(cli("solve", path, "--reach", "--target", target), "one variable's value")
