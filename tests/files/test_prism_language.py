"""Models in the PRISM language, which stormpy builds."""

import gzip
import importlib.util
import sys
from fractions import Fraction

import numpy as np
import pytest

import jaxmdp
from tests.files.helpers import assert_refused, put

needs_stormpy = pytest.mark.skipif(not importlib.util.find_spec("stormpy"), reason="no stormpy")

WALK = """mdp
const int K;
const double p;
module walk
  x : [0..K];
  tired : bool;
  [step] x < K & !tired -> p : (x'=x+1) + 1-p : (tired'=true);
  [rest] tired -> (tired'=false);
  [home] x > 0 -> (x'=0) & (tired'=false);
endmodule
label "top" = x = K;
rewards "height" [home] true : x * x; endrewards
rewards "steps" true : 1; endrewards
"""
CONSTANTS = {"K": 2, "p": 0.5}
RATES = """ctmc
module m
  x : [0..2];
  [a] x=0 -> 1 : (x'=1);
  [b] x=0 -> 3 : (x'=2);
  [] x=1 -> 2 : (x'=0);
  [] x=2 -> 5 : (x'=0);
endmodule
rewards "r" [b] true : 1; endrewards
"""


@needs_stormpy
def test_variables_labels_and_rewards_carry_over(tmp_path):
    path = put(tmp_path, {"walk.nm": WALK})
    labels = jaxmdp.load_labels(path, constants=CONSTANTS)
    assert labels.states[0] == "x=0,tired=false" and labels.initial == (0,)
    # Each move up takes 3 steps, so a round of 7 earns 4.
    solution = jaxmdp.solve(jaxmdp.load(path, rewards="height", constants=CONSTANTS))
    assert solution.gain == pytest.approx(4 / 7, rel=1e-5)
    table = labels.table(solution)
    np.testing.assert_array_equal(table["action"] == "home", table["x"] == 2)
    share = jaxmdp.solve(jaxmdp.load(path, rewards="top", constants="K=2, p=0.5")).gain
    assert share == pytest.approx(1 / 7, rel=1e-5)


@needs_stormpy
def test_rates_and_compression(tmp_path):
    mdp = jaxmdp.load(put(tmp_path, {"m.sm.gz": gzip.compress(RATES.encode())}))
    assert jaxmdp.solve(mdp).gain == pytest.approx(10 / 7)


@needs_stormpy
@pytest.mark.parametrize(
    ("text", "constants", "cause"),
    [
        (WALK, None, "--constants K=...,p=..."),
        (WALK, CONSTANTS | {"N": 1}, "'N' is not a constant"),
        (WALK, {"K": 0.5, "p": 0.5}, "Storm cannot build it"),
        (WALK, CONSTANTS, "height"),
        (WALK.replace("x < K & ", ""), CONSTANTS, "out of its range"),
        (WALK, "K=2,p=1/0", "the constant p is '1/0'"),
        (WALK.replace("mdp", "pta"), CONSTANTS, "not supported"),
        (WALK.replace("endmodule", ""), CONSTANTS, "Storm cannot build it"),
    ],
)
def test_what_cannot_be_built_is_refused_quietly(tmp_path, capfd, text, constants, cause):
    assert_refused(put(tmp_path, {"walk.nm": text}), cause, constants=constants)
    assert capfd.readouterr() == ("", "")


def test_without_stormpy_the_error_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "stormpy", None)
    assert_refused(put(tmp_path, {"walk.prism": WALK}), 'pip install "stormpy>=2"')


def test_other_formats_have_no_constants(tmp_path):
    assert_refused(put(tmp_path, {"m.csv": ""}), "only the PRISM language", constants={"K": 1})


@needs_stormpy
@pytest.mark.parametrize("chances", [(0.8, 0.1, 0.1), (0.7, 0.2, 0.1), ("1/3", "1/3", "1/3")])
def test_probabilities_whose_sum_is_rounded(tmp_path, chances):
    updates = " + ".join(f"{p} : (x'={k})" for k, p in enumerate(chances))
    text = f"module m x : [0..2]; [] true -> {updates}; endmodule rewards true : x; endrewards"
    expected = float(Fraction(chances[1]) + 2 * Fraction(chances[2]))
    assert jaxmdp.solve(jaxmdp.load(put(tmp_path, {"m.nm": text}))).gain == pytest.approx(expected)


@needs_stormpy
@pytest.mark.parametrize("kind", ["dtmc", "mdp", "ctmc"])
def test_a_deadlock_earns_the_rewards_of_its_state(tmp_path, kind):
    text = f"""{kind}
formula low = x < 2;
module m x : [0..2]; [go] low -> (x'=x+1); endmodule
module n y : [0..1]; [go] true -> (y'=1-y); endmodule
rewards x = 2 : 3; [] true : 100; endrewards"""
    path = put(tmp_path, {"m.prism": text})
    assert jaxmdp.solve(jaxmdp.load(path)).gain == pytest.approx(3)
    assert jaxmdp.solve(jaxmdp.load(path, rewards="deadlock")).gain == pytest.approx(1)


@needs_stormpy
def test_constants_of_any_numeric_type(tmp_path):
    given = {"K": 2.0, "p": Fraction(1, 2)}
    mdp = jaxmdp.load(put(tmp_path, {"walk.nm": WALK}), rewards="height", constants=given)
    assert jaxmdp.solve(mdp).gain == pytest.approx(4 / 7, rel=1e-5)
