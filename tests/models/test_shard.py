import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxmdp import DenseMDP, certify, evaluate, iterate, load, save, shard, solve
from tests.compiling import quick_environment
from tests.models.test_sparse import uneven
from tests.oracles import Exact, within
from tests.problems import KINDS_BY_ROW, PROBLEMS, build, random_model

pytestmark = pytest.mark.four_devices

P, R = (np.stack(x)[:7] for x in zip(*PROBLEMS.values(), strict=True))
COLLECTIVES = re.compile(
    r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\S*\("
)


def test_an_uneven_batch_matches_one_device():
    mdp = DenseMDP(P, R)
    split = shard(mdp)
    assert split.batch_shape == (7,) and split.rewards.shape == R.shape
    assert all(leaf.addressable_shards[0].data.shape[0] == 2 for leaf in jax.tree.leaves(split))
    solution = solve(split, tol=np.full(7, 1e-6))
    for k in range(7):
        assert within(solution.lower[k], Exact(P[k], R[k]).optimal_gain(), solution.upper[k])
    np.testing.assert_allclose(iterate(split, 5).y, iterate(mdp, 5).y, atol=1e-13)
    wider = np.random.default_rng(0).normal(size=(3, 1, 6))
    np.testing.assert_allclose(certify(split, wider).lower, certify(mdp, wider).lower, atol=1e-13)


@pytest.mark.parametrize("size", [8, 7])
def test_no_loop_communicates(size):
    split = shard(DenseMDP(P[0], random_model(batch=(size,))[1]))
    text = jax.jit(solve).lower(split).compile().as_text()
    loops, entry = text.split("\nENTRY ")
    assert " while(" in text and not COLLECTIVES.search(loops)
    assert size == 7 or not COLLECTIVES.search(entry)


@pytest.mark.slow
def test_a_gradient_through_a_split_batch_with_shared_transitions():
    mdp = build("sparse", P[1], R[:6].reshape(2, 3, 6, 3))
    split = shard(mdp)
    gradient = jax.jit(jax.grad(lambda r: solve(split.replace(rewards=r)).gain.sum()))(mdp.rewards)
    for k, rewards in enumerate(R[:6]):
        mine = gradient.reshape(6, 6, 3)[k]
        assert (mine * rewards).sum() == pytest.approx(Exact(P[1], rewards).optimal_gain()[0])


@pytest.mark.parametrize("kind", KINDS_BY_ROW)
@pytest.mark.slow
def test_one_model_split_by_state(kind):
    for name in ("periodic", "missing actions"):
        mdp = build(kind, *PROBLEMS[name])
        split = shard(mdp)
        solution = solve(split)
        assert split.num_states == 6 and solution.values.shape == (6,)
        assert within(solution.lower, Exact(*PROBLEMS[name]).optimal_gain(), solution.upper)
        soft = [iterate(m, 5, temperature=0.5).y for m in (split, mdp)]
        np.testing.assert_allclose(*soft, atol=1e-13)
    assert COLLECTIVES.search(jax.jit(lambda m: iterate(m, 2)).lower(split).compile().as_text())


@pytest.mark.slow
def test_an_uneven_sparse_model_split_by_state():
    mdp = uneven(1100)
    split = shard(mdp)
    largest = max(jax.tree.leaves(split._inner._blocks), key=np.size)
    assert largest.addressable_shards[0].data.size * 4 == largest.size
    np.testing.assert_array_equal(iterate(split, 4).policy, iterate(mdp, 4).policy)

    def gain(rewards):
        solution = solve(split.replace(rewards=rewards))
        return solution.gain, solution.policy

    gradient, policy = jax.grad(gain, has_aux=True)(mdp.rewards)
    np.testing.assert_allclose(gradient, evaluate(mdp, policy).occupancy, atol=1e-9)


@pytest.mark.parametrize("axis", ["batch", "state"])
def test_a_split_model_is_saved_at_its_true_size(axis, tmp_path):
    save(tmp_path / "model.npz", shard(DenseMDP(P, R), axis=axis))
    np.testing.assert_array_equal(load(tmp_path / "model.npz").transitions, P)


def test_bad_arguments_are_named():
    mdp = DenseMDP(P[0], R[0])
    with pytest.raises(ValueError, match="no batch"):
        shard(mdp, axis="batch")
    with pytest.raises(ValueError, match="axis must be"):
        shard(mdp, axis="action")
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(shard)(mdp)


WORKER = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
address, rank, folder = sys.argv[1:]
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import jaxmdp
with np.load(folder + "/model.npz") as model:
    split = jaxmdp.shard(jaxmdp.DenseMDP(model["P"], model["R"]))
assert len(jax.tree.leaves(split)[0].sharding.device_set) == 2
np.save(f"{folder}/gain{rank}.npy", jaxmdp.solve(split).gain)
"""


@pytest.mark.slow
def test_a_batch_on_two_processes(tmp_path):
    np.savez(tmp_path / "model.npz", P=P, R=R)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= quick_environment() | {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", WORKER, address]
    workers = [
        subprocess.Popen([*command, str(rank), str(tmp_path)], env=environment) for rank in range(2)
    ]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    expected = [float(Exact(p, r).optimal_gain()[0]) for p, r in zip(P, R, strict=True)]
    for rank in range(2):
        np.testing.assert_allclose(np.load(tmp_path / f"gain{rank}.npy"), expected, rtol=1e-6)
