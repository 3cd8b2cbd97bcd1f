import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxmdp import ModelError, SparseMDP, certify, evaluate, iterate, solve
from tests.oracles import lp_gain
from tests.problems import sparse_cycle, to_dense

STATES, ACTIONS = [1, 0, 2, 0], [4, 70, 0, 2]
ROWS = np.array([[0, 0.5, 0.5], [0, 1, 0], [1, 0, 0], [0.25, 0, 0.75]])
REWARDS = np.array([1.0, 2.0, 3.0, 2.0])


def small(**changes):
    fields = {
        "states": STATES,
        "actions": ACTIONS,
        "transitions": sp.csr_array(ROWS),
        "rewards": REWARDS,
    }
    return SparseMDP(**fields | changes)


def uneven(size, seed=0):
    """One row reaches every state, one state has as many actions, and the pairs are shuffled."""
    rng = np.random.default_rng(seed)
    counts = np.append([size], rng.integers(1, 4, size - 1))
    states = np.repeat(np.arange(size), counts)
    actions = 2 * np.concatenate([np.arange(n) for n in counts])
    lengths = np.append(rng.integers(1, 4, len(states) - 1), [size])
    pairs = np.repeat(np.arange(len(states)), lengths)
    targets = np.append(rng.integers(size, size=len(pairs) - size), np.arange(size))
    rows = sp.csr_array((1 / lengths[pairs], (pairs, targets)), (len(states), size))
    order = rng.permutation(len(states))
    return SparseMDP(states[order], actions[order], rows[order], rng.random(len(states)))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.parametrize("container", [sp.csr_array, sp.csr_matrix])
def test_every_format_gives_the_same_model(form, container):
    mdp = small(transitions=container(ROWS).asformat(form))
    np.testing.assert_array_equal(mdp.transitions.toarray(), ROWS)
    assert (mdp.num_states, mdp.num_actions) == (3, 71)


def test_policies_hold_the_users_numbers_and_ties_go_to_the_lowest():
    assert iterate(small(), 1).policy.tolist() == [[2, 4, 0]]


def test_repeated_entries_add_up_and_the_input_stays():
    rows = sp.csr_array(
        ([0.25, 0.5, 0.25, 1, 1, 0.75, 0.25], [2, 1, 2, 1, 0, 2, 0], [0, 3, 4, 5, 7])
    )
    assert small(transitions=rows).probabilities.tolist() == [0.5, 0.5, 1, 1, 0.25, 0.75]
    assert rows.indices.tolist() == [2, 1, 2, 1, 0, 2, 0]


def beyond_range():
    rows = sp.csr_array(ROWS)
    rows.indices[2] = 9
    return rows


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"actions": [4, 2, 0, 2]}, "state 0, action 2 is given twice, as pairs 1 and 3"),
        ({"states": [1, 0, 3, 0]}, "pair 2: state 3 is out of range"),
        ({"states": [1, 0, 1.5, 0]}, "pair 2: state 1.5"),
        ({"actions": [4, -1, 0, 2]}, "pair 1: action -1 is out of range"),
        ({"transitions": beyond_range()}, "pair 1: next state 9 is out of range"),
        ({"states": [1, 0, 1, 0]}, "state 2 has no action"),
        ({"transitions": sp.coo_array((4, 10**11))}, "state 3 has no action"),
        ({"rewards": [[1, 2, 3, 4], [1, 2, -np.inf, 4]]}, "member 1, state 2 has no action"),
        ({"rewards": [1, np.nan, 3, 4]}, "state 0, action 70: the reward is nan"),
        ({"transitions": sp.csr_array(ROWS * [[1], [0], [1], [1]])}, "action 70: .* sum to 0"),
        ({"rewards": REWARDS[:3]}, r"rewards must have shape \[..., 4\]"),
        ({"states": STATES[:3]}, r"states must have shape \(4,\)"),
    ],
)
def test_a_fault_is_named(changes, message):
    with pytest.raises(ModelError, match=message):
        small(**changes)


def test_replace_checks_what_is_concrete():
    with pytest.raises(ModelError, match=r"state 1, action 4: .* sum to 0\.6"):
        jax.jit(lambda: small().replace(probabilities=[0.1, 0.5, 1, 1, 0.25, 0.75]))()
    dormant = small(transitions=ROWS * [[1], [3], [1], [1]], rewards=[1, -np.inf, 3, 2])
    with pytest.raises(ModelError, match="action 70"):
        dormant.replace(rewards=REWARDS)
    assert small().replace(actions=[0, 1, 0, 0]).num_actions == 2


def test_uneven_rows_and_actions_agree_with_the_linear_program(monkeypatch, engine):
    monkeypatch.setattr("jaxmdp._views.tables.sparse_layout._BLOCK_COST", 100)
    mdp = uneven(40)
    assert len(mdp._layout.groups) > 1 and mdp._layout.long_rows
    dense = to_dense(mdp)
    gain = lp_gain(np.array(dense.transitions), np.where(dense.mask, dense.rewards, -np.inf))
    solution = solve(mdp, engine=engine)
    assert solution.lower - 1e-9 <= gain.min() <= gain.max() <= solution.upper + 1e-9
    np.testing.assert_array_equal(iterate(mdp, 9).policy, iterate(dense, 9).policy)
    pairs = np.array(mdp.states), np.array(mdp.actions)
    expected = evaluate(dense, solution.policy).occupancy[pairs]
    np.testing.assert_allclose(
        evaluate(mdp, solution.policy, engine=engine).occupancy, expected, atol=1e-12
    )


@pytest.mark.slow
def test_space_follows_the_nonzeros():
    mdp = uneven(10_000)
    nonzeros = len(mdp.probabilities)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(mdp)) < 64 * nonzeros

    def gain(probabilities):
        return solve(mdp.replace(probabilities=probabilities)).gain

    compiled = jax.jit(jax.value_and_grad(gain)).lower(mdp.probabilities).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 600 * nonzeros
    value, gradient = compiled(mdp.probabilities)
    assert np.isfinite(value) and np.isfinite(gradient).all()


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_a_long_cycle_is_solved_and_evaluated(engine):
    rewards = np.random.default_rng(0).random(1500)
    mdp = sparse_cycle(rewards)
    solution = solve(mdp, engine=engine)
    assert solution.steps < 20 and solution.lower <= rewards.mean() <= solution.upper
    assert certify(mdp, solution.values).upper == pytest.approx(float(solution.upper), abs=1e-11)
    result = evaluate(mdp, solution.policy, engine=engine)
    np.testing.assert_allclose(result.occupancy, 1 / 1500, rtol=1e-8)
    totals = np.cumsum(rewards.mean() - np.roll(rewards, 1))
    np.testing.assert_allclose(result.bias, totals - totals.mean(), atol=1e-8)


@pytest.mark.parametrize("crowded", ["row", "state"])
def test_one_long_row_or_one_state_with_many_actions_widens_no_other(crowded):
    size = 70_000  # whose square overflows 32 bits
    rows, states = sp.eye_array(size, format="csr")[np.zeros(size, int)], np.arange(size)
    if crowded == "row":
        rows, states = (
            sp.vstack([rows, np.full((1, size), 1 / size)], "csr"),
            np.append(states, [0]),
        )
    else:
        rows, states = sp.vstack([rows, rows], "csr"), np.append(states, 0 * states)
    mdp = SparseMDP(states.astype(np.int32), np.arange(len(states)), rows, np.ones(len(states)))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(mdp)) < 100 * rows.nnz
    assert jax.jit(certify)(mdp, np.zeros(size)).lower == pytest.approx(1)


@pytest.mark.parametrize("kind", ["BCOO", "BCSR", "COO", "CSR"])
def test_the_sparse_matrices_of_jax_are_refused(kind):
    matrix = getattr(pytest.importorskip("jax.experimental.sparse"), kind).fromdense(np.eye(2))
    for make in SparseMDP, SparseMDP.from_rates:
        with pytest.raises(ModelError, match=rf"sparse {kind} .* scipy\.sparse\.csr_array"):
            make([0, 1], [0, 0], matrix, [1.0, 2.0])
