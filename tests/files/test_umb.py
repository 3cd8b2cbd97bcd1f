"""The binary format of PRISM and Storm, and the models of stormpy."""

import gzip
import json
import lzma
import random

import numpy as np
import pytest

import jaxmdp
from jaxmdp import ModelError, interop
from jaxmdp._files import read
from tests.files.helpers import AUTOMATON, CTMC, DRN, P, assert_model, assert_refused, put, tar

DOUBLE = {"type": "double"}
SYSTEM = {"time": "discrete", "#players": 1, "#states": 3, "#choices": 4, "#branches": 6}
SYSTEM |= {"#choice-actions": 2, "branch-probability-type": DOUBLE}
VARIABLES = [
    {"name": "up", "type": {"type": "bool"}},
    {"padding": 4},
    {"name": "wear", "type": {"type": "int", "size": 3}, "offset": 1},
]
INDEX = {
    "format-version": 1,
    "annotations": {
        "rewards": {"r": {"alias": "profit", "type": DOUBLE}},
        "aps": {"down": {"type": {"type": "bool"}}},
    },
    "valuations": {"states": {"classes": [{"variables": VARIABLES}]}},
}
ARRAYS = {
    "state-to-choices.bin": np.array([0, 1, 3, 4], "<u8"),
    "state-is-initial.bin": np.array([0b010], "<u8"),
    "choice-to-branches.bin": np.array([0, 2, 4, 5, 6], "<u8"),
    "branch-to-target.bin": np.array([0, 1, 1, 2, 0, 0], "<u8"),
    "branch-to-probability.bin": np.array([0.75, 0.25, 0.5, 0.5, 1, 1], "<f8"),
    "actions/choices/values.bin": np.array([0, 0, 1, 1], "<u4"),
    "actions/choices/string-mapping.bin": np.array([0, 3, 9], "<u8"),
    "actions/choices/strings.bin": np.array(b"runrepair"),
    "annotations/aps/down/states/values.bin": np.array([0b100], "<u8"),
    "annotations/rewards/r/states/values.bin": np.array([0, 0, -10], "<f8"),
    "annotations/rewards/r/choices/values.bin": np.array([0, 0, -3, 0], "<f8"),
    "annotations/rewards/r/branches/values.bin": np.array([1200.5, -8, 2.125, 0, 0, 0], "<f8"),
    "valuations/states/valuations.bin": np.array([0b111_0000_1, 0b000_0000_1, 0b001_0000_0], "u1"),
}


def members(system=(), arrays=(), index=()):
    described = INDEX | {"transition-system": SYSTEM | dict(system)} | dict(index)
    files = {name: array.tobytes() for name, array in (ARRAYS | dict(arrays)).items()}
    return {"index.json": json.dumps(described).encode()} | files


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress])
def test_rewards_names_and_labels(tmp_path, pack):
    mdp, labels, *_ = read(path := put(tmp_path, {"m.umb": pack(tar(members()))}))
    assert_model(mdp)
    assert labels.states == ("up=true,wear=0", "up=true,wear=1", "up=false,wear=2")
    assert (labels.actions[1], labels.initial) == (("run", "repair"), (1,))
    assert_model(jaxmdp.load(path, rewards="profit"))
    assert_model(jaxmdp.load(path, rewards="down"), P, [0, 0, 0, 1])


def test_exact_probabilities(tmp_path):
    fractions = np.array([[3, 4], [1, 4], [1, 2], [1, 2], [1, 1], [1, 1]], "<i8")
    files = members(
        {"branch-probability-type": {"type": "rational"}}, {"branch-to-probability.bin": fractions}
    )
    assert_model(jaxmdp.load(put(tmp_path, {"m.umb": tar(files)})))


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (members(index={"format-version": 2}), "UMB version 2"),
        (members({"#players": 2}), "games"),
        (members({"#observations": 2}), "partially observable"),
        (members({"branch-probability-type": {"type": "double-interval"}}), "'double-interval'"),
        (members({"#states": 10**11}), "counts do not fit"),
        (members({"#states": "3"}), "does not describe"),
        (members(arrays={"branch-to-target.bin": np.full(6, 3)}), "branch 0: there is no state 3"),
        (members(arrays={"branch-to-target.bin": np.zeros(5)}), "has 40 bytes, not 48"),
        (members(arrays={"state-to-choices.bin": np.array([0, 1, 4, 4])}), "state 2: is a dead"),
        ({"model.drn": DRN}, "lacks 'index.json'"),
    ],
)
def test_faults(tmp_path, files, cause):
    assert_refused(put(tmp_path, {"m.umb": tar(files)}), cause)


def test_an_archive_that_ends_before_its_rewards_is_refused(tmp_path):
    whole = tar(members())
    cut = whole[: whole.index(b"annotations/rewards/r/states")]
    assert_refused(put(tmp_path, {"m.umb": cut}), "damaged")


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_mutated_archives_load_or_are_refused(tmp_path):
    rng, outcomes = random.Random(0), set()
    for _ in range(120):
        files = members()
        data = bytearray(files[name := rng.choice(["index.json"] * 4 + list(files))])
        data[rng.randrange(len(data))] = rng.choice(b"\0\1\x7f\xff09a")
        try:
            mdp = jaxmdp.load(put(tmp_path, {"m.umb": tar(files | {name: bytes(data)})}))
            np.testing.assert_allclose(mdp._pairs().transitions.sum(1), 1, rtol=2e-5)
            outcomes.add("loaded")
        except ModelError as error:
            assert "m.umb" in str(error)
            outcomes.add("refused")
    assert len(outcomes) == 2


@pytest.mark.parametrize(
    ("text", "name"),
    [(DRN, "profit"), (DRN, "down"), (CTMC, "r"), (CTMC, "down"), (AUTOMATON, "r")],
    ids=["mdp", "mdp label", "ctmc", "ctmc label", "automaton"],
)
def test_storm_gives_the_same_model_in_every_form(tmp_path, text, name):
    stormpy = pytest.importorskip("stormpy", "2")
    path = put(tmp_path, {"m.drn": text})
    model, expected = stormpy.build_model_from_drn(str(path)), jaxmdp.load(path, rewards=name)
    stormpy.io.export_to_umb(model, tmp_path / "m.umb")
    for mdp in (
        interop.from_stormpy(model, rewards=name),
        jaxmdp.load(tmp_path / "m.umb", rewards=name),
    ):
        assert_model(mdp, expected._pairs().transitions.toarray(), expected.rewards)
        np.testing.assert_array_equal(mdp.durations, expected.durations)
    goal = "max" * model.is_nondeterministic_model
    query = f'LRA{goal}=? ["down"]' if name == "down" else f'R{{"{name}"}}{goal}=? [LRA]'
    theirs = stormpy.model_checking(model, stormpy.parse_properties(query)[0])[0]
    assert float(jaxmdp.solve(expected).gain) == pytest.approx(float(theirs), rel=1e-5)
    assert interop.from_stormpy(model, rewards=name, minimize=True).minimize


def test_from_stormpy_refuses_other_objects():
    with pytest.raises(ModelError, match="expected a sparse model"):
        interop.from_stormpy("model.prism")


def test_intervals_belong_in_an_uncertain_model(tmp_path):
    files = members({"branch-probability-type": {"type": "double-interval"}})
    assert_refused(put(tmp_path, {"m.umb": tar(files)}), "UncertainMDP")
