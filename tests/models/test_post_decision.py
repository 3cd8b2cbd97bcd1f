"""What a post-decision model accepts, and how it refuses the rest."""

import pickle

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmdp
from benchmarks import post_decision_models as models
from jaxmdp import ModelError, PostDecisionMDP, solve
from tests.factored import arguments, both

AFTER, CHANCE, REWARDS = arguments("every kind")
FIRST, _, LAST = CHANCE


def changed(x, index, value):
    x = np.array(x, type(value) if isinstance(value, float) else None)
    x[index] = value
    return x


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"chance": (FIRST, 3, LAST)}, r"2 x 3 x 6 = 36 states, but the rewards have 24"),
        (
            {"chance": (changed(FIRST, 3, 0.4), 2, LAST)},
            r"factor 0 of chance, row 3: .* sum to 0.8",
        ),
        ({"chance": (FIRST, 2, 0.5 * LAST)}, r"factor 2 of chance, row 0: .* sum to 0.5"),
        ({"chance": (FIRST.T, 2, LAST)}, "factor 0 of chance, row 0: .* transpose it"),
        ({"chance": (changed(FIRST, 1, [1.5, -0.5]), 2, LAST)}, "row 1: a probability is -0.5"),
        ({"chance": (FIRST, 2, sp.csr_array(changed(LAST.toarray(), (4, 0), np.nan)))}, "row 4"),
        (
            {"chance": (np.stack([FIRST, 2 * FIRST]), 2, LAST)},
            "member 1, factor 0 of chance, row 0",
        ),
        ({"chance": (FIRST[0], 2, LAST)}, r"factor 0 .* pass it as \[1, 2\]"),
        ({"chance": (FIRST, 2.5, LAST)}, "factor 1 of chance, if no matrix, must be a positive"),
        ({"chance": (FIRST, 0, LAST)}, "factor 1 of chance"),
        ({"chance": [FIRST, 2, LAST]}, r"pass tuple\(chance\)"),
        ({"chance": ()}, "no factors"),
        ({"after": changed(AFTER, (7, 2), 90)}, "state 7, action 2: after is 90; .* from 0 to 89"),
        ({"after": changed(AFTER, (7, 2), -1)}, "state 7, action 2: after is -1"),
        ({"after": changed(AFTER, (7, 2), 2**32 + 1)}, "state 7, action 2: after is 4294967297"),
        (
            {"after": changed(AFTER, (7, 2), 1.5)},
            "state 7, action 2: after is 1.5; .* whole number",
        ),
        ({"after": changed(AFTER, (7, 2), np.nan)}, "state 7, action 2: after is nan"),
        ({"after": (AFTER // 9, AFTER % 9)}, "ravel_multi_index"),
        ({"after": AFTER.reshape(4, 6, 3), "rewards": REWARDS.reshape(4, 6, 3)}, "reshape"),
        ({"after": AFTER > 0}, "not Booleans"),
        ({"after": AFTER.T}, r"after must have shape \[..., S, A\] = \[..., 24, 3\]"),
        ({"rewards": changed(REWARDS, 4, -np.inf)}, "state 4 has no action"),
        ({"rewards": changed(REWARDS, (0, 1), 1.0)}, "state 0, action 1: after is -7"),
        ({"rewards": changed(REWARDS, (2, 1), np.nan)}, "state 2, action 1: the reward is nan"),
        ({"rewards": np.stack([REWARDS] * 2), "after": np.stack([AFTER] * 3)}, "do not broadcast"),
    ],
)
def test_a_fault_is_named_by_its_place(fields, message):
    with pytest.raises(ModelError, match=message):
        PostDecisionMDP(**{"after": AFTER, "chance": CHANCE, "rewards": REWARDS} | fields)
    with pytest.raises(ModelError, match=message):
        PostDecisionMDP(AFTER, CHANCE, REWARDS).replace(**fields)


def test_other_forms_of_the_same_model():
    mdp, dense = both("every kind")
    exists = np.isfinite(REWARDS)
    for other in [
        PostDecisionMDP(np.where(exists, AFTER, np.nan), CHANCE, REWARDS),
        PostDecisionMDP(AFTER, CHANCE, np.where(exists, REWARDS, np.nan), exists),
        PostDecisionMDP(AFTER, (1.000009 * FIRST, np.int64(2), sp.coo_matrix(LAST)), REWARDS),
        PostDecisionMDP(AFTER.tolist(), (FIRST.tolist(), sp.eye_array(2), LAST), REWARDS.tolist()),
        PostDecisionMDP(mdp.after, mdp.chance, mdp.rewards),
        pickle.loads(pickle.dumps(mdp)),
        jax.jit(lambda m: m.replace(chance=m.chance))(mdp),
    ]:
        assert abs(solve(other, tol=1e-10).gain - solve(dense, tol=1e-10).gain) < 1e-9


def test_with_no_chance_at_all():
    mdp = PostDecisionMDP([[1, 0], [0, 1]], 2, [[3.0, 1.0], [0.0, 1.0]])
    for engine in "numpy", "jax":
        assert float(jaxmdp.certify(mdp, np.array([0, -1.5]), engine=engine).upper) < 1.5 + 1e-9
    assert float(solve(mdp).gain) == pytest.approx(1.5)


def test_the_users_arrays_are_neither_changed_nor_shared():
    last = LAST.copy()
    last.data[0] = 0
    last.data[1] += LAST.data[0]
    first, stored = FIRST.copy(), last.nnz
    mdp = PostDecisionMDP(AFTER, (first, 2, last), REWARDS)
    gain = solve(mdp).gain
    first[:], last.data[:], mdp.chance[2].data[:] = 0, 0, 0
    assert last.nnz == stored and solve(mdp).gain == gain


def test_a_randomised_policy_keeps_its_mixture():
    mdp, dense = both("every kind")
    policy = np.isfinite(REWARDS) / np.isfinite(REWARDS).sum(1, keepdims=True)
    rewards = np.arange(24.0)[:, None]
    found, wanted = (m.with_policy(policy).replace(rewards=rewards) for m in (mdp, dense))
    assert found.num_actions == 1
    for solver in solve, jaxmdp.solve_multichain:
        again = found.with_policy(np.zeros(24, int)).with_policy(np.ones((24, 1)))
        np.testing.assert_allclose(solver(again).gain, solver(wanted).gain, rtol=1e-5)
    with pytest.raises(ModelError, match="replace the field first"):
        found.replace(rewards=REWARDS)
    with pytest.raises(ModelError, match="after is"):
        found.replace(chance=(FIRST[:2], 2, LAST))


@pytest.mark.parametrize("suffix", ["npz", "csv", "drn"])
def test_it_is_saved_written_out(suffix, tmp_path):
    mdp, _ = both("every kind")
    jaxmdp.save(path := tmp_path / f"model.{suffix}", mdp)
    assert float(solve(jaxmdp.load(path)).gain) == pytest.approx(float(solve(mdp).gain), 1e-5)


def test_what_cannot_be_written_out_is_refused_with_its_size(tmp_path):
    mdp = PostDecisionMDP(*models.replenishment())
    for call in [
        jaxmdp.solve_multichain,
        jax.jit(jaxmdp.solve_multichain),
        lambda m: jaxmdp.solve_reachability(m, [0]),
        lambda m: jaxmdp.save(tmp_path / "model.npz", m),
    ]:
        with pytest.raises(
            (MemoryError, jax.errors.JaxRuntimeError),
            match=r"writing out the [\d,]{15} transitions .* GB",
        ):
            jax.block_until_ready(call(mdp))
    assert not list(tmp_path.iterdir())


def test_it_cannot_be_uncertain():
    with pytest.raises((TypeError, ModelError), match="SparseMDP"):
        jaxmdp.UncertainMDP(both("every kind")[0], radius=0.1)
