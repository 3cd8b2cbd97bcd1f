from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import jaxmdp
from jaxmdp import DenseMDP, ModelError, SparseMDP, interop

S, A = 4, 3
RNG = np.random.default_rng(0)
P = RNG.dirichlet(np.ones(S), (A, S))
R = RNG.normal(size=(A, S, S))


def as_objects(matrices):
    array = np.empty(len(matrices), object)
    array[:] = [sparse.csr_matrix(matrix) for matrix in matrices]
    return array


FORMS = {
    "array": np.asarray,
    "lists": np.ndarray.tolist,
    "tuple": tuple,
    "sparse": lambda matrices: [sparse.csr_matrix(matrix) for matrix in matrices],
    "objects": as_objects,
}
TOOLBOX_REWARDS = {
    "state": (R[0, 0], np.repeat(R[0, 0], A)),
    "pair": (R[:, 0].T, R[:, 0].T.ravel()),
    "sparse pair": (sparse.csr_matrix(R[:, 0].T), R[:, 0].T.ravel()),
    **{name: (form(R), (P * R).sum(-1).T.ravel()) for name, form in FORMS.items()},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rewards", TOOLBOX_REWARDS)
def test_toolbox_forms(form, rewards):
    given, expected = TOOLBOX_REWARDS[rewards]
    mdp = interop.from_toolbox(FORMS[form](P), given)
    assert isinstance(mdp, SparseMDP if form in ("sparse", "objects") else DenseMDP)
    np.testing.assert_allclose(mdp._pairs().transitions.toarray(), P.swapaxes(0, 1).reshape(-1, S))
    np.testing.assert_allclose(mdp._pairs().rewards, expected)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_toolbox_forest(is_sparse):
    example = pytest.importorskip("mdptoolbox.example")
    mdp = interop.from_toolbox(*example.forest(is_sparse=is_sparse))
    assert jaxmdp.solve(mdp).gain == pytest.approx(3.24, rel=1e-6)


@pytest.mark.parametrize("form", ["array", "sparse"])
def test_toolbox_costs_are_minimised(form):
    costs = jaxmdp.solve(interop.from_toolbox(FORMS[form](P), R, minimize=True))
    rewards = jaxmdp.solve(interop.from_toolbox(P, -R))
    assert float(costs.gain) == pytest.approx(-float(rewards.gain), rel=1e-5)


def test_toolbox_agrees_on_rewards_per_transition():
    toolbox = pytest.importorskip("mdptoolbox.mdp")
    theirs = toolbox.RelativeValueIteration(P, R, epsilon=1e-10)
    theirs.run()
    solution = jaxmdp.solve(interop.from_toolbox(P, R))
    assert solution.gain == pytest.approx(theirs.average_reward, rel=1e-6)
    assert tuple(solution.policy.tolist()) == theirs.policy


@pytest.mark.parametrize(
    ("transitions", "rewards", "cause"),
    [
        (P.swapaxes(0, 1), R, r"P must be \[A, S, S\]"),
        (P[0], R[0, 0], r"P must be \[A, S, S\]"),
        (P, R[:, 0], r"R has the shape \(3, 4\)"),
        (P, R[:2], r"R has the shape \(2, 4, 4\)"),
        (P, 1.0, r"R has the shape \(\)"),
        (P, [[1], [2, 3]], "not a regular array"),
        (P / 2, R, "state 0, action 0"),
    ],
)
def test_toolbox_faults(transitions, rewards, cause):
    with pytest.raises(ModelError, match=cause):
        interop.from_toolbox(transitions, rewards)


@pytest.mark.parametrize("form", ["product", "pairs", "sparse pairs"])
def test_quantecon(form):
    markov = pytest.importorskip("quantecon.markov")
    rows, rewards = P.swapaxes(0, 1), R[:, 0].T.copy()
    rewards[1, 0] = -np.inf
    exists = np.isfinite(rewards)
    if form == "product":
        ddp = markov.DiscreteDP(rewards, rows, 0.9)
    else:
        states, actions = (index[::-1].copy() for index in np.nonzero(exists))
        matrix = (sparse.csr_matrix if "sparse" in form else np.array)(rows[states, actions])
        ddp = markov.DiscreteDP(rewards[states, actions], matrix, 0.9, states, actions)
    pairs = interop.from_quantecon(ddp)._pairs()
    np.testing.assert_array_equal((pairs.states, pairs.actions), np.nonzero(exists))
    np.testing.assert_allclose(pairs.transitions.toarray(), rows[exists])
    np.testing.assert_allclose(pairs.rewards, rewards[exists])


def test_quantecon_refuses_other_objects():
    with pytest.raises(ModelError, match="DiscreteDP"):
        interop.from_quantecon((P, R))


def make(name, **options):
    return pytest.importorskip("gymnasium").make(name, **options)


@pytest.mark.parametrize(
    ("name", "options", "gain"),
    [("FrozenLake-v1", {"is_slippery": False}, 1 / 6), ("CliffWalking-v1", {}, -1)],
)
def test_gymnasium_gains(name, options, gain):
    mdp = interop.from_gymnasium(make(name, **options), episodic=False)
    assert jaxmdp.solve(mdp).gain == pytest.approx(gain, rel=1e-6)


def test_gymnasium_outcomes_add_up_and_episodes_restart():
    with pytest.warns(UserWarning, match="starts again when an episode ends.*episodic=True"):
        _, _, matrix, rewards = interop.from_gymnasium(make("FrozenLake-v1"))._pairs()
    np.testing.assert_allclose(matrix.toarray()[0, [0, 4]], [2 / 3, 1 / 3])
    beside_goal = 14 * 4 + 2
    np.testing.assert_allclose(matrix.toarray()[beside_goal, [0, 10, 14]], 1 / 3)
    assert rewards[beside_goal] == pytest.approx(1 / 3)


def test_an_episode_can_end_in_an_added_state():
    env = SimpleNamespace(P=[[[(0.5, 0, 4, True), (0.25, 0, 8, True), (0.25, 0, 0, False)]]])
    states, actions, matrix, rewards = interop.from_gymnasium(env, episodic=True)._pairs()
    assert (states.tolist(), actions.tolist(), rewards.tolist()) == ([0, 1], [0, 0], [4, 0])
    assert matrix.toarray().tolist() == [[0.25, 0.75], [0, 1]]


def test_the_best_episode_of_cliff_walking_has_13_steps():
    mdp = interop.from_gymnasium(make("CliffWalking-v1"), episodic=True)
    states, _, matrix, rewards = mdp._pairs()
    totals = np.zeros(49)
    for _ in range(50):
        totals = np.maximum.reduceat(rewards + matrix @ totals, np.searchsorted(states, range(49)))
    assert (totals[36], totals[48]) == (-13, 0)


def test_taxi_restarts_from_its_start_distribution():
    name = max(n for n in pytest.importorskip("gymnasium").registry if n.startswith("Taxi"))
    env = make(name).unwrapped
    _, _, matrix, rewards = interop.from_gymnasium(env, episodic=False)._pairs()
    assert (rewards == 20).sum() == 4
    for row in matrix[rewards == 20].toarray():
        np.testing.assert_allclose(row, env.initial_state_distrib)
    with pytest.raises(ModelError, match="fickle"):
        interop.from_gymnasium(make(name, fickle_passenger=True))


@pytest.mark.parametrize(
    ("env", "cause"),
    [
        (SimpleNamespace(), "no transition table"),
        (SimpleNamespace(P=[[[(1, 0, 0, True)]]]), "initial_state_distrib"),
        (SimpleNamespace(P=[[[(1, 3, 0, False)]]]), r"P\[0\]\[0\] leads to 3"),
        (SimpleNamespace(P=[[[(1, 0)]]]), "must list"),
        (SimpleNamespace(P=[[[(0.5, 0, 0, False)]]]), "0.5"),
    ],
)
def test_gymnasium_faults(env, cause):
    with pytest.raises(ModelError, match=cause):
        interop.from_gymnasium(env, episodic=False)
