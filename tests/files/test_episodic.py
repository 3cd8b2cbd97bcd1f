"""`episodic=True` in every format."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

from jaxmdp import ModelError, load, load_labels, save, solve_discounted, solve_total

HEADER = "state,action,next_state,probability,reward\n"
DRN = "@type: MDP\n@reward_models\nr\n@model\n"
DRN += "state 0 [1]\n action a [0]\n 0 : 0.5\n 1 : 0.5\nstate 1 [7]\n"
FILES = {  # each earns 1 a step for two steps on average
    "names.csv": HEADER + "a,go,a,0.5,1\na,go,done,0.5,1\n",
    "numbers.csv": HEADER + "1,0,1,0.5,1\n1,0,9,0.5,1\n",
    "exit.csv": HEADER + "a,go,b,1,1\nb,exit,b,0,1\n",
    "matrix.csv": "state,a,b,e,reward\na,0.5,0,0.5,1\nb,0,0.5,0.5,1\n",
    "rates.csv": "state,next_state,rate,reward\nup,down,0.5,1\n",
    "m.drn": DRN,
    "m.tra": "2 1 2\n0 0 0 0.5 go\n0 0 1 0.5 go\n",
}


def written(folder, name):
    path, half = folder / name, np.array([[[0.5, 0.5]], [[0, 0]]])
    if name == "dense.npz":
        np.savez(path, transitions=half, rewards=[[1.0], [0]])
    elif name == "sparse.npz":
        parts = {"indptr": [0, 2], "indices": [0, 1], "data": [0.5, 0.5], "num_states": 2}
        np.savez(path, states=[0], actions=[0], rewards=[1.0], **parts)
    elif name == "m.mat":
        scipy.io.savemat(path, {"P": half[:, 0], "R": [[1.0], [0]]})
    else:
        path.write_text(FILES[name])
        (folder / "m.srew").write_text("2 1\n0 1\n")
    return path


@pytest.mark.parametrize("name", [*FILES, "dense.npz", "sparse.npz", "m.mat"])
def test_a_run_ends(name, tmp_path):
    path = written(tmp_path, name)
    with pytest.raises(ModelError, match=r"--episodic \(episodic=True\)"):
        load(path)
    mdp, labels = load(path, episodic=True), load_labels(path, episodic=True)
    total = solve_total(mdp).values
    assert np.isclose(total[0], 2) and total[-1] == 0 and len(labels.states) == mdp.num_states
    save(tmp_path / "copy.csv", mdp, labels=labels)
    np.testing.assert_allclose(solve_total(load(tmp_path / "copy.csv")).values, total)


def test_exit_rows_pay_the_rewards_of_a_second_table(tmp_path):
    (tmp_path / "rewards.csv").write_text("state,reward\nstart,-0.1\ngood,1\nbad,-1\n")
    rows = (
        "state,action,next_state,probability\nstart,R,good,0.8\nstart,R,bad,0.2\ngood,EXIT,good,0\n"
    )
    (path := tmp_path / "transitions.csv").write_text(rows + "bad,EXIT,bad,0\n")
    assert np.isclose(solve_discounted(load(path, episodic=True), 0.9).values[0], 0.44)
    assert load_labels(path, episodic=True).states == ("start", "good", "bad", "end")
    path.write_text(rows)
    with pytest.raises(ModelError, match=r"line 4: .*would never be paid"):
        load(path, episodic=True)


def test_a_crosstab_whose_end_has_no_row():
    states, following = pd.Series(list("aabbb"), name="state"), pd.Series(list("baabe"))
    table = pd.crosstab(states, following, normalize="index").assign(reward=1.0)
    np.testing.assert_allclose(solve_total(load(table, episodic=True)).values, [7, 5, 0])


def test_a_slip_of_the_pen_does_not_end_the_run_unnoticed(tmp_path):
    (path := tmp_path / "m.csv").write_text(HEADER + "worn,go,worn,0.5,1\nworn,go,Worn,0.5,1\n")
    with pytest.warns(UserWarning, match=r"line 3: .*'Worn' is a state of its own"):
        load(path, episodic=True)
