"""The files of PRISM and Storm."""

import json

import numpy as np
import pytest
import scipy.optimize

import jaxmdp
from jaxmdp import Labels
from jaxmdp._files import read
from tests.files.helpers import DRN, PRISM, STORM, P, assert_model, assert_refused, put

SAMPLES = [
    "prism/robot.tra",
    "prism/robot_no_comment.tra",
    "storm_explicit/robot.tra",
    "storm_drn/robot.drn",
    "mdpsolver/transitions.csv",
]


@pytest.mark.parametrize("sample", SAMPLES)
def test_real_samples(shared, sample):
    folder = shared / "formats"
    expected = json.loads((folder / "expected.json").read_text())[sample]
    for name, reward in expected["rewards"].items():
        choices = [folder / file for file in reward["files"]] + [name] * ("comment" not in sample)
        for choice in choices:
            mdp = jaxmdp.load(folder / sample, rewards=choice)
            assert_model(mdp, expected["P"], reward["pair_rewards"])
            assert np.bincount(mdp.states).tolist() == expected["actions_per_state"]
    if "comment" not in sample:
        assert_refused(folder / sample, *map(repr, expected["rewards"]))
    assert len(jaxmdp.load_labels(folder / sample).states) == expected["num_states"]


@pytest.mark.parametrize("sample", ["prism/robot.tra", "storm_drn/robot.drn"])
@pytest.mark.parametrize("sense", ["max", "min"])
def test_gains_of_real_samples(shared, sample, sense):
    expected = json.loads((shared / "formats/expected.json").read_text())[sample]["rewards"]
    mdp = jaxmdp.load(shared / "formats" / sample, rewards="energy", minimize=sense == "min")
    states, _, matrix, rewards = mdp._pairs()
    # The multichain linear program: the least g with g >= P g and g + h >= r + P h.
    sign, own = -1 if mdp.minimize else 1, np.eye(mdp.num_states)[states]
    drift = matrix.toarray() - own
    result = scipy.optimize.linprog(
        np.repeat([1, 0], mdp.num_states),
        np.block([[drift, 0 * own], [-own, drift]]),
        np.concatenate([0 * rewards, -sign * rewards]),
        bounds=(None, None),
    )
    np.testing.assert_allclose(sign * result.x[: mdp.num_states], expected["energy"][sense])


def test_prism_finds_its_rewards_and_names(tmp_path):
    mdp, labels, paths, *_ = read(put(tmp_path, PRISM))
    assert_model(mdp)
    assert labels.states == ("wear=0,up=true", "wear=1,up=true", "wear=2,up=false")
    assert labels.actions == (("run",), ("run", "repair"), ("0",))
    assert {path.name for path in paths} == set(PRISM)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_storm_finds_its_rewards(tmp_path, encoding):
    files = {name: text.replace("\n", "\r\n").encode(encoding) for name, text in STORM.items()}
    mdp, labels, *_ = read(put(tmp_path, files))
    assert_model(mdp)
    assert labels == Labels("012", "01")


def test_reward_files_go_by_their_stated_name_and_their_own_model(tmp_path):
    files = PRISM | {
        "m2.srew": '# Reward structure "time"\n3 1\n1 5\n',
        "m_big.tra": "",
        "m_big.srew": "",
        "more.srew": "",
    }
    path = put(tmp_path, files)
    assert_refused(path, "one of 'm', 'time' with")
    assert_refused(path, "'tiem'", "'m', 'time'", rewards="tiem")
    assert_model(jaxmdp.load(path, rewards="time"), P, [0, 5, 5, 0])
    assert_model(jaxmdp.load(path, rewards="m.trew"))


def test_one_reward_in_two_dialects_is_not_counted_twice(tmp_path):
    assert_refused(put(tmp_path, PRISM | {"m.state.rew": "2 -10"}), "m.state.rew", "m.srew")


def test_only_storm_leaves_zero_rewards_as_an_empty_file(tmp_path):
    assert_model(jaxmdp.load(put(tmp_path, STORM | {"m.trans.rew": ""})), P, [0, 0, 0, -10])
    assert_refused(put(tmp_path, PRISM | {"m.srew": "", "m.trans.rew": ""}), "m.srew: is empty")


def test_no_rewards_are_zero_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="no rewards"):
        assert_model(jaxmdp.load(put(tmp_path, {"m.tra": STORM["m.tra"]})), P, [0] * 4)


def test_drn_reward_models_and_names(tmp_path):
    path = put(tmp_path, {"m.drn": DRN})
    assert_refused(path, "'profit', 'time'")
    assert_model(jaxmdp.load(path, rewards="profit"))
    assert_model(jaxmdp.load(path, rewards="time"), P, [1, 1, 3, 5])
    labels = jaxmdp.load_labels(path)
    assert (labels.state_name(2), labels.action_name(2, 0)) == ("wear=2", "repair")


def test_actions_with_one_name_are_told_apart(tmp_path):
    path = put(tmp_path, {"m.drn": DRN.replace("repair", "run")})
    assert jaxmdp.load_labels(path).actions[1] == ("run#0", "run#1")


CHAINS = [
    {"m.drn": "@type: DTMC\n@model\nstate 0 [2]\n0 : 0.5\n1 : 0.5\nstate 1 [3]\n0 : 1\n"},
    {"m.tra": "2 3\n0 0 0.5\n0 1 0.5\n1 0 1\n", "m.trew": "2 1\n0 1 4\n", "m.srew": "2 1\n1 3\n"},
    {"m.tra": "dtmc\n0 0 0.5\n0 1 0.5\n1 0 1\n", "m.trans.rew": "0 1 4\n1 0 3\n"},
    {
        "m.drn": "@type: DTMC\n@parameters\n\n@reward_models\n \n@nr_states\n2\n@model\n"
        "state 0 [2] init\n\taction 0\n\t\t0 : 0.5\n\t\t1 : 0.5\n"
        "state 1 [3]\n\taction 0\n\t\t0 : 1\n"
    },
]


@pytest.mark.parametrize("files", CHAINS)
def test_a_chain_has_one_action(tmp_path, files):
    assert_model(mdp := jaxmdp.load(put(tmp_path, files)), [[0.5, 0.5], [1, 0]], [2, 3])
    assert mdp.num_actions == 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("MDP", "Markov Automaton", "line 12: the exit rate is missing"),
        ("MDP", "SMG", "line 2: models of type 'SMG'"),
        ("MDP", "POMDP", "partially observable"),
        ("@parameters\n", "@parameters\np q", "line 3: parametric"),
        ("@parameters", "@value_type: double-interval\n@parameters", "interval"),
        ("3/4", "[0.7, 0.8]", "line 15: interval"),
        ("3/4", "1-p", "line 15: parametric"),
        ("3/4", "0.7", "line 15: the probabilities of state 'wear=0', action 'run' sum to 0.95"),
        ("states\n3", "states\n100000000000", "line 7: the header claims '100000000000' states"),
        ("choices\n4", "choices\n5", "claims '5' choices"),
        ("state 1", "state 7", "line 17: expected state 1"),
        ("2 : 0.5", "99999999999 : 0.5", "line 21: there is no state"),
        ("2 : 0.5", "2 0.5", "line 21: cannot read"),
        ("[-3, 2]", "[-3]", "line 22"),
        ("[-3, 2]", "[-3, 2", "line 22"),
        ("repair [-3", "repair it [-3", "line 22"),
        ("[0, 4]\n\t\t0 : 1", "[0, 4]", "line 26: this action has no successor"),
        ("@model", "", "no @model"),
    ],
)
def test_drn_faults(tmp_path, old, new, cause):
    assert_refused(put(tmp_path, {"m.drn": DRN.replace(old, new)}), cause, rewards="profit")


@pytest.mark.parametrize(
    ("files", "name", "old", "new", "cause"),
    [
        (PRISM, "m.tra", "(MDP)", "(CTMC)", "line 2: expected a header of 2 counts"),
        (PRISM, "m.tra", "0 0 1 1/4 run", "0 0.25:1 0.75:0 run", "export without rows"),
        (PRISM, "m.tra", "(MDP)", "(IMDP)", "interval"),
        (PRISM, "m.tra", "1/4", "[0.2,0.3]", "line 3: interval"),
        (PRISM, "m.tra", "1/4", "1-p", "line 3: parametric"),
        (PRISM, "m.tra", "3 4 6", "100000000000 4 6", "line 2: the header claims 100000000000"),
        (PRISM, "m.tra", "1 0 2 0.5 run\n", "", "claims 6 transitions"),
        (PRISM, "m.srew", "3 1", "4 1", "line 2: the header claims 4 states"),
        (PRISM, "m.trew", "1 1 0 -3\n", "", "claims 4 entries"),
        (STORM, "m.tra", "mdp", "ma", "line 1: export a Markov automaton as .drn"),
        (STORM, "m.tra", "2 0 0 1\n", "", "state 2 is a deadlock"),
        (STORM, "m.tra", "mdp\n", "", "line 1: expected a header"),
        (STORM, "m.tra", "0.25", "[0.2, 0.3]", "line 3: interval"),
        (STORM, "m.tra", "2 0 0 1", "100000000000 0 0 1", "line 7: the state '100000000000' skips"),
        (STORM, "m.tra", "1 1 0 1", "1 2 0 1", "line 6: the choice '2' skips"),
        (STORM, "m.tra", "1 1 0 1", "1 1 100000000000 1", "line 6: the successor"),
        (STORM, "m.tra", "1 1 0 1", "1 1 -1 1", "line 6: the successor '-1' is not a whole"),
        (STORM, "m.state.rew", "2 -10", "5 -10", "line 1: the model has no such state"),
        (STORM, "m.trans.rew", "1 1 0", "1 1 2", "line 4: the model has no such transition"),
        (STORM, "m.trans.rew", "1 1 0", "0 0 1", "line 4: repeats"),
    ],
)
def test_explicit_faults(tmp_path, files, name, old, new, cause):
    assert_refused(put(tmp_path, files | {name: files[name].replace(old, new)}), name, cause)


def test_numbered_reward_files_of_a_model_whose_name_ends_in_a_digit(tmp_path):
    files = {
        "q5.tra": STORM["m.tra"],
        "q51.srew": '# Reward structure "cost"\n3 1\n0 1\n',
        "q52.srew": '# Reward structure "time"\n3 1\n2 7\n',
        "q53.tra": "",
        "q53.srew": "",
    }
    assert_refused(path := put(tmp_path, files), "one of 'cost', 'time' with")
    assert_model(jaxmdp.load(path, rewards="time"), P, [0, 0, 0, 7])


@pytest.mark.parametrize(
    ("chances", "paid", "reward"),
    [((0.5, 0.5), [4], 2), ((0.5, 0.5), [4, 2], 3), ((0.75, 0.25), [4, 8], 5)],
)
def test_a_move_that_two_actions_of_a_chain_make_is_paid_once_for_each(
    tmp_path, chances, paid, reward
):
    files = {
        "m.tra": "2 3\n0 1 {} sell\n0 1 {} wait\n1 0 1 back\n".format(*chances),
        "m.trew": f"2 {len(paid)}\n" + "".join(f"0 1 {value}\n" for value in paid),
    }
    assert_model(jaxmdp.load(put(tmp_path, files)), [[0, 1], [1, 0]], [reward, 0])


def test_a_reward_that_either_of_two_unequal_moves_may_earn_is_refused(tmp_path):
    files = {"m.tra": "2 3\n0 1 0.75 sell\n0 1 0.25 wait\n1 0 1\n", "m.trew": "2 1\n0 1 4\n"}
    assert_refused(put(tmp_path, files), "m.trew, line 2", "which of them")


@pytest.mark.parametrize(
    "files",
    [
        PRISM | {"m.lab": '0="init" 1="deadlock" 2="down"\n1: 0\n2: 2\n'},
        STORM | {"m.lab": "#DECLARATION\ninit down\n#END\n1 init\n2 down\n"},
        {"m.drn": DRN.replace(" init", "").replace("[0, 1]", '[0, 1] init "not down"')},
    ],
)
def test_labels_give_the_initial_state_and_can_be_the_reward(tmp_path, files):
    mdp, labels, *_ = read(path := put(tmp_path, files), rewards="down")
    assert_model(mdp, P, [0, 0, 0, 1])
    assert labels.initial == (1,)
    assert_refused(path, "'dwon'", "a label can be the reward too: 'down'", rewards="dwon")
    for name in ("out.drn", "out.npz"):
        jaxmdp.save(tmp_path / name, mdp, labels=labels)
        assert jaxmdp.load_labels(tmp_path / name).initial == (1,)


def test_labels_that_do_not_fit_are_ignored_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="m.lab, line 2"):
        mdp, labels, *_ = read(put(tmp_path, PRISM | {"m.lab": '0="init"\n9: 0\n'}))
    assert_model(mdp)
    assert labels.initial == ()


def test_drn_placeholders_stand_for_their_values(tmp_path):
    text = DRN.replace("3/4", "$1").replace("898", "$10")
    text = text.replace("@reward_models", "@placeholders\n$1 : 3/4\n$10 : 898\n@reward_models")
    assert_model(jaxmdp.load(put(tmp_path, {"m.drn": text}), rewards="profit"))
    path = put(tmp_path, {"m.drn": text.replace("0.375", "$2")})
    assert_refused(path, "'$2' is not among the @placeholders", rewards="profit")


def test_rewards_joined_to_an_action_are_not_lost_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="line 26.*put a space"):
        jaxmdp.load(put(tmp_path, {"m.drn": DRN.replace(" [0, 4]", "[0,4]")}), rewards="time")


def test_storm_reads_what_we_write(tmp_path):
    stormpy = pytest.importorskip("stormpy")
    mdp = jaxmdp.load(put(tmp_path, STORM))
    labels = Labels(["as new", "[worn]", "=broken"], ["keep going", "repair"])
    jaxmdp.save(tmp_path / "ours.drn", mdp, labels=labels)
    model = stormpy.build_model_from_drn(str(tmp_path / "ours.drn"))
    result = stormpy.model_checking(model, stormpy.parse_properties("Rmax=? [LRA]")[0])
    assert result[0] == pytest.approx(0.8 * 898.375 - 0.2 * 3, rel=1e-5)


@pytest.mark.parametrize(
    ("files", "name", "old", "new"),
    [
        ({"m.drn": DRN}, "m.drn", "3/4", "[0.7, 0.8]"),
        ({"m.drn": DRN}, "m.drn", "@parameters", "@value_type: double-interval\n@parameters"),
        (PRISM, "m.tra", "(MDP)", "(IMDP)"),
        (PRISM, "m.tra", "1/4", "[0.2,0.3]"),
        (STORM, "m.tra", "0.25", "[0.2, 0.3]"),
    ],
)
def test_intervals_belong_in_an_uncertain_model(tmp_path, files, name, old, new):
    assert_refused(put(tmp_path, files | {name: files[name].replace(old, new)}), "UncertainMDP")
