"""Models in the PRISM language, which stormpy builds."""

import gzip
import importlib.util
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import jax
import numpy as np
import psutil
import pytest

import jaxmdp
from jaxmdp import interop
from jaxmdp._storm import process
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
        ("", None, "it has no module"),
        (WALK.replace("1-p", "1-1/K"), {"K": 0, "p": 0.5}, "a divisor is 0"),
        (WALK.replace("x+1", "mod(1, K)"), {"K": 0, "p": 0.5}, "a divisor is 0"),
        (WALK.replace("x+1", "floor(1/x)"), CONSTANTS, "divides by 0"),
        (WALK.replace("1-p", "1/x"), CONSTANTS, "state x=0,tired=false: a probability or rate is"),
        (RATES.replace("ctmc", "ma").replace("-> ", "-> 1/x*"), None, "if a divisor is 0"),
        (WALK.replace("-> p", "-> [0.4, 0.6]"), CONSTANTS, "UncertainMDP"),
        (WALK.replace("tired", "ma"), CONSTANTS, "line 6 has the name 'ma', a keyword"),
        (WALK.replace("K", "floor"), None, "line 2 has the name 'floor', a keyword"),
        (WALK.replace("mdp", "").replace("[rest]", "[smg]"), CONSTANTS, "'smg', a keyword"),
        ("dtmc module m x : [0..1]; [] true -> 1-x : (x'=1); endmodule", None, "are all 0"),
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


@needs_stormpy
@pytest.mark.parametrize("kind", ["dtmc", "mdp", "ctmc", "ma"])
@pytest.mark.parametrize("guard", ["x/dt >= 2 & x < 3", "x/0.5 < 6"])
def test_a_guard_that_divides_by_a_decimal(tmp_path, kind, guard):
    """The only run is 1, 2, 3, 3, ..."""
    text = f"""{kind} const double dt = 0.5;
module m x : [0..3] init 1; {"<>" if kind == "ma" else "[go]"} {guard} -> 1 : (x'=x+1); endmodule
rewards x=1 : 5; x=3 : 2; endrewards"""
    mdp = jaxmdp.load(put(tmp_path, {"m.prism": text}))
    np.testing.assert_array_equal(mdp.states, [0, 1, 2])
    np.testing.assert_array_equal(mdp.rewards, [5, 0, 2])


@needs_stormpy
def test_a_label_called_deadlock_hides_no_reward(tmp_path):
    text = """module m x : [0..1]; [] x=0 -> (x'=1); endmodule
label "deadlock" = false; rewards true : 3; endrewards"""
    np.testing.assert_array_equal(jaxmdp.load(put(tmp_path, {"m.nm": text})).rewards, [3, 3])


EPIDEMIC = """ctmc
module m
  s : [0..2] init 2;
  i : [0..3] init 1;
  [] s>0 & i<3 -> 0.5*s*i : (s'=s-1) & (i'=i+1);
  [] i>0 -> i : (i'=i-1);
endmodule
rewards true : s; [] i=0 : 100; endrewards"""


@needs_stormpy
@pytest.mark.parametrize("source", ["file", "automaton", "stormpy"])
def test_an_epidemic_that_has_died_out_stays(tmp_path, source):
    """Both escape with the chance 1/2, and one with 1/2 * (2/3)**2."""
    text = EPIDEMIC.replace("ctmc", "ma").replace("[] s>0", "<> s>0").replace("[] i>0", "<> i>0")
    path = put(tmp_path, {"m.prism": text if source == "automaton" else EPIDEMIC})
    if source == "stormpy":
        import stormpy

        program = stormpy.parse_prism_program(path, prism_compatibility=True)
        mdp = interop.from_stormpy(stormpy.build_model(program))
    else:
        mdp = jaxmdp.load(path)
    assert jaxmdp.solve_multichain(mdp).gain[0] == pytest.approx(1 + 2 / 9, rel=1e-4)


@needs_stormpy
@pytest.mark.parametrize(("rewards", "gain"), [("r", 2), ("deadlock", 1)])
def test_a_last_state_whose_rate_is_zero_is_a_deadlock(tmp_path, rewards, gain):
    text = """ctmc const double repair;
module m up : bool init true; [] up -> 1 : (up'=false); [fix] !up -> repair : (up'=true); endmodule
rewards "r" !up : 2; [fix] true : 100; endrewards"""
    mdp = jaxmdp.load(put(tmp_path, {"m.sm": text}), constants={"repair": 0}, rewards=rewards)
    assert jaxmdp.solve(mdp).gain == pytest.approx(gain)


@needs_stormpy
@pytest.mark.parametrize(("kind", "command"), [("ctmc", "[]"), ("ma", "<>")])
@pytest.mark.parametrize(("initial", "gains"), [("x=0", [1]), ("true", [1, 2, 3])])
def test_a_model_whose_rates_are_all_zero(tmp_path, kind, command, initial, gains):
    text = f"""{kind} module m x : [0..2]; {command} true -> 0 : (x'=1); endmodule
init {initial} endinit rewards true : x+1; endrewards"""
    mdp = jaxmdp.load(put(tmp_path, {"m.prism": text}))
    np.testing.assert_allclose(jaxmdp.solve_multichain(mdp).gain, gains, rtol=1e-4)


@needs_stormpy
def test_a_ctmc_keeps_its_own_self_loops_and_gets_no_others(tmp_path):
    text = RATES.replace("endmodule", "[b] x=1 -> 1e-30 : true; endmodule")
    with jax.enable_x64(True):
        matrix = jaxmdp.load(put(tmp_path, {"m.sm": text}))._pairs()[2]
    np.testing.assert_allclose(matrix.diagonal(), [0, 0.5e-30, 0], rtol=1e-12)


@needs_stormpy
@pytest.mark.parametrize(
    ("name", "start", "command", "gain"),
    [
        ("m.ma", "ma", "<>", 1 / 4),
        ("m.sm", "// an mdp\nstochastic", "[]", 1 / 4),
        ("m.sm", "const int K = 1; ctmc", "[]", 1 / 4),
        ("m.pm", "probabilistic", "[]", 1 / 2),
        ("m.nm", "nondeterministic", "[]", 1 / 2),
        ("m.nm", "const bool stochastic = true;", "[]", 1 / 2),
    ],
)
def test_the_ways_to_name_a_type(tmp_path, name, start, command, gain):
    weight = "1 + 2*x" if gain == 1 / 4 else "1"
    text = f"""{start} module m x : [0..1]; {command} true -> {weight} : (x'=1-x); endmodule
rewards true : x; endrewards"""
    assert jaxmdp.solve(jaxmdp.load(put(tmp_path, {name: text}))).gain == pytest.approx(gain)


@needs_stormpy
@pytest.mark.parametrize(
    "end", ["ctmc rewards true : x; endrewards", "rewards true : x; endrewards ctmc"]
)
def test_the_type_may_follow_the_modules(tmp_path, end):
    text = f"module m x : [0..1]; [] true -> 1 + 2*x : (x'=1-x); endmodule {end}"
    assert jaxmdp.solve(jaxmdp.load(put(tmp_path, {"m.sm": text}))).gain == pytest.approx(1 / 4)


ENDLESS = "dtmc module m x : int init 0; [] true -> (x'=x+1); endmodule"


@pytest.fixture
def no_child_is_left():
    before = psutil.Process().children()
    yield
    assert set(psutil.Process().children()) <= set(before)


@needs_stormpy
def test_an_endless_model_is_refused_before_memory_is_gone(tmp_path, monkeypatch, no_child_is_left):
    monkeypatch.setattr("jaxmdp._memory.available_bytes", lambda: 220_000_000)
    assert_refused(put(tmp_path, {"m.pm": ENDLESS}), "give every variable a range")


@needs_stormpy
@pytest.mark.parametrize("receiver", ["caller", "child"])
def test_ctrl_c_ends_an_endless_model(tmp_path, monkeypatch, ctrl_c, no_child_is_left, receiver):
    """A terminal signals both processes, but only the main thread of this one."""
    monkeypatch.setattr("jaxmdp._memory.available_bytes", lambda: 2_500_000_000)
    wait, path = process._output_if_ended, put(tmp_path, {"m.pm": ENDLESS})

    def interrupt_once_under_way(child):
        if child.poll() is None and psutil.Process(child.pid).memory_info().rss > 150_000_000:
            if receiver == "caller":
                signal.raise_signal(signal.SIGINT)
            child.send_signal(signal.SIGINT)
        return wait(child)

    monkeypatch.setattr(process, "_output_if_ended", interrupt_once_under_way)
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(1) as pool:
        jaxmdp.load(path) if receiver == "caller" else pool.submit(jaxmdp.load, path).result()
