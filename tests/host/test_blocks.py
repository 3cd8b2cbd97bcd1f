"""A batch on the NumPy engine: blocks of members at once, and the rest one by one."""

import signal
import threading
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl

import jaxmdp
from jaxmdp import ConvergenceWarning, DenseMDP, SparseMDP, Status, solve, solve_discounted
from jaxmdp._host.jobs import Run
from jaxmdp._threads import cores, in_parallel
from tests.oracles import Exact, fractions, soft_gain, within
from tests.problems import PROBLEMS, build, from_successors, random_model, speed_queue, to_dense

COUNT = 12
RNG = np.random.default_rng(0)
DURATIONS = RNG.uniform(0.5, 2, (COUNT, 6, 3))
TEMPERATURES, DISCOUNTS = np.geomspace(0.01, 10, COUNT), 1 - np.geomspace(0.9, 1e-3, COUNT)


@pytest.fixture
def alone(monkeypatch):
    """A list that gets each member of a batch that no block has finished."""
    members, run_member = [], Run._member

    def recording(run, index, **options):
        members.extend([index] * bool(run.batch))
        return run_member(run, index, **options)

    monkeypatch.setattr(Run, "_member", recording)
    return members


def models(shared, dtype="f8"):
    """Half of them periodic, with other actions missing in each, whose rows hold NaN."""
    P, R = random_model(batch=(COUNT,))
    P[::2] = PROBLEMS["periodic"][0]
    R[np.arange(COUNT), :, np.arange(COUNT) % 3] = -np.inf
    R[0, 0] = R[1, 0]
    P = P[0] if shared else np.where(R[..., None] > -np.inf, P, np.nan)
    return P.astype(dtype), R.astype(dtype)


def member(P, k):
    return np.nan_to_num(P if P.ndim == 3 else P[k])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("feature", ["costs", "anchored", "durations", "temperature", "discount"])
def test_ordinary_members_end_in_their_block(
    feature, kind, shared, dtype, alone, compilations, monkeypatch
):
    if kind == "sparse":  # or such small rows would be made dense
        monkeypatch.setattr("jaxmdp._numpy_engine.transitions._SMALL_ENTRIES", 0)
    (P, R), sign = models(shared, dtype), -1 if feature == "costs" else 1
    durations = DURATIONS.astype(dtype) if feature == "durations" else None
    mdp = build(kind, P, sign * R, feature == "costs", durations)
    options = {"tol": np.geomspace(1e-2, 1e-4 if dtype == "f4" else 1e-10, COUNT)}
    options |= {"init": RNG.normal(size=(COUNT, 6))}
    if feature == "discount":
        options["tol"] /= 1 - DISCOUNTS
        s = solve_discounted(mdp, DISCOUNTS, **options)
    else:
        options |= {"temperature": TEMPERATURES} if feature == "temperature" else {}
        options["tol"] *= 10 if feature == "temperature" else 1
        s = solve(mdp, method="anchored" if feature == "anchored" else "auto", **options)
    assert not alone and not compilations and s.lower.dtype == dtype
    s = jax.tree.map(np.array, s)
    assert s.converged.all() and (s.tol >= (s.upper - s.lower).T).all()
    for k, policy in enumerate(s.policy):
        exact, (lower, upper) = (
            Exact(member(P, k), R[k]),
            (sign * s.lower[k], sign * s.upper[k])[::sign],
        )
        if feature == "temperature":
            p, t = exact.P.astype(float), float(TEMPERATURES[k].astype(dtype))
            assert lower - 1e-12 <= soft_gain(p, R[k].astype(float), t) <= upper + 1e-12
            assert (s.probabilities[k].reshape(6, 3)[R[k] == -np.inf] == 0).all()
        elif feature == "discount":
            discount = fractions(DISCOUNTS[k])[()]
            assert within(lower, exact.optimal_discounted(policy, discount), upper)
            assert within(lower, exact.discounted(policy, discount), np.inf)
        else:
            exact = exact if durations is None else exact.uniformize(fractions(durations[k]))
            assert within(lower, exact.optimal_gain(policy), upper)
            assert within(lower, exact.gain(policy), np.inf)


def test_each_member_has_its_own_status_and_disturbs_no_other(alone):
    P, R = random_model(batch=(COUNT,))
    usual = jax.tree.map(np.array, solve(DenseMDP(P, R, durations=DURATIONS)))
    P, durations, max_steps = P.copy(), DURATIONS.copy(), np.full(COUNT, 1000)
    P[1], P[2, 0, 0], durations[3, 0], max_steps[4:6] = np.eye(6)[:, None], np.inf, 0, (0, 2)
    P[6], R[6] = PROBLEMS["rare moves"]
    mdp = jax.jit(lambda p, d: DenseMDP(p, R, durations=d))(P, durations)
    with pytest.warns(ConvergenceWarning):
        s = jax.tree.map(np.array, solve(mdp, max_steps=max_steps))
    assert alone == [1, 2, 3, 6] and s.steps[[2, 4, 5]].tolist() == [0, 0, 2]
    expected = [Status.GAIN_VARIES, Status.INVALID, 0, Status.STEP_LIMIT, Status.STEP_LIMIT, 0]
    assert s.status[1:7].tolist() == expected
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[7:], b[7:]), s, usual)


@pytest.mark.parametrize("discount", [None, 0.999])
@pytest.mark.parametrize("form", ["dense", "shuffled", "own rows"])
def test_long_queues_take_sparse_policy_steps(form, discount, alone):
    queue, scales = speed_queue(249, arrival=0.25), np.linspace(1, 2, 8)[:, None]
    order = RNG.permutation(750)[:700] if form == "shuffled" else np.arange(750)
    order = np.append(
        order, np.setdiff1d(np.arange(2, 750, 3), order)
    )  # unequal numbers of actions
    pairs = (np.asarray(x)[order] for x in (queue.states, queue.actions))
    one = SparseMDP(
        *pairs, queue.transitions[order], np.asarray(queue.rewards)[order], minimize=True
    )
    one = to_dense(one) if form == "dense" else one
    mdp = one.replace(rewards=np.multiply.outer(scales[:, 0], np.asarray(one.rewards)))
    if form == "own rows":
        mdp = mdp.replace(probabilities=np.tile(one.probabilities, (8, 1)))
    run = solve if discount is None else lambda m, **o: solve_discounted(m, discount, **o)
    s, reference = run(mdp), run(one)
    assert (
        not alone and s.converged.all() and (s.policy == np.asarray(reference.policy)[None]).all()
    )
    lower, upper = (np.asarray(x).reshape(8, -1) / scales for x in (s.lower, s.upper))
    assert (lower <= np.asarray(reference.upper)).all() and (
        upper >= np.asarray(reference.lower)
    ).all()


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_the_other_functions_agree_with_the_code_for_one_model(
    kind, shared, alone, compilations, request
):
    P, R = models(shared)
    mdp, values = build(kind, P, -R, minimize=True), RNG.normal(size=(COUNT, 6))
    timed = build(kind, P, R, durations=DURATIONS)
    soft = solve(mdp, temperature=1.0)

    def results():
        return (
            jaxmdp.certify(mdp, values, temperature=TEMPERATURES),
            jaxmdp.certify(timed, values),
            jaxmdp.evaluate(mdp, soft.policy),
            jaxmdp.evaluate(timed, soft.probabilities, initial=np.eye(6)[2]),
            jaxmdp.solve_finite_horizon(mdp, 5, terminal=values, discount=DISCOUNTS),
            jaxmdp.solve_finite_horizon(mdp, 5, temperature=TEMPERATURES),
            jaxmdp.action_values(mdp, values, discount=DISCOUNTS),
        )

    in_blocks = results()
    assert not alone and not compilations
    request.getfixturevalue("one_by_one")
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), in_blocks, results())
    assert len(alone) == 8 * COUNT  # a soft certificate has a second job, for `log_probabilities`


@pytest.mark.parametrize("rate", [0, 1e-3, 1e-6, 1e-9, 1e-12, 1e-15, 1e-18, 1e-30])
def test_a_block_never_guesses_the_split_between_rarely_joined_parts(rate):
    P, R = random_model(actions=1, batch=(COUNT,))
    P = P * np.where(np.arange(6)[:, None, None] // 3 == np.arange(6) // 3, 1, rate)
    P /= P.sum(-1, keepdims=True)
    occupancy = jax.grad(lambda r: solve(DenseMDP(P, r), tol=10.0).gain.sum())(R)
    for k in range(COUNT):
        law = Exact(P[k], R[k]).limit([0] * 6).mean(0).astype(float)
        np.testing.assert_allclose(occupancy[k, :, 0], law, atol=1e-9)


def test_a_gap_that_stalls_just_within_the_tolerance_is_not_swept_for_ever():
    P, R = np.eye(3)[[[0], [1], [1]]], np.zeros((50, 3, 1))
    R[:, 1, 0], R[:, 2] = np.linspace(0, 0.98e-6, 50), 1
    s = solve(DenseMDP(P, R), tol=1e-6)
    assert s.converged.all() and s.steps.max() < 30


def test_an_unfit_policy_in_a_block_is_refused():
    P, R = models(shared=False)
    policy = np.array(solve(DenseMDP(P, R)).policy)
    policy[7, 4] = 7 % 3
    with pytest.raises(ValueError, match="member 7, state 4: the policy takes action 1"):
        jaxmdp.evaluate(DenseMDP(P, R), policy)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("jaxmdp._host.jobs._BLOCK_BYTES", (2**14, 2**14))


def test_the_results_do_not_depend_on_the_cores_and_blas_is_left_as_it_was(
    small_blocks, monkeypatch
):
    mdp, results = DenseMDP(*random_model(batch=(50,))), []
    for count in 1, 3:
        monkeypatch.setattr("jaxmdp._threads.cores", lambda count=count: count)
        with threadpoolctl.threadpool_limits(3):
            before = threadpoolctl.threadpool_info()
            results.append(solve(mdp))
            assert threadpoolctl.threadpool_info() == before
    jax.tree.map(np.testing.assert_array_equal, *results)


def test_ctrl_c_ends_a_batch_and_frees_its_threads(capsys, ctrl_c, monkeypatch):
    ring = np.roll(np.eye(300), 1, 1)[:, None]
    mdp = DenseMDP(ring, RNG.random((400, 300, 1)))
    limits = threadpoolctl.threadpool_info()
    on_step, not_yet_sent = Run._on_step, threading.Lock()

    def interrupt_once_under_way(run, steps, gap):
        on_step(run, steps, gap)
        if steps >= 100 and not_yet_sent.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    monkeypatch.setattr(Run, "_on_step", interrupt_once_under_way)
    with pytest.raises(KeyboardInterrupt):
        solve(mdp, method="anchored", tol=0, max_steps=10**9, progress=True)
    all_are_free = threading.Barrier(cores(), timeout=30)
    assert len(list(in_parallel(lambda _: all_are_free.wait(), range(cores())))) == cores()
    assert threadpoolctl.threadpool_info() == limits and "/400 done" in capsys.readouterr().err


@pytest.mark.parametrize("shared", [True, False])
def test_memory_stays_within_twice_the_batch(shared):
    P, R = random_model(states=32, actions=8, batch=(1 if shared else 1000,))
    mdp = DenseMDP(P[0], RNG.random((30_000, 32, 8))) if shared else DenseMDP(P, R)
    tracemalloc.start()
    assert np.asarray(solve(mdp).converged).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * (mdp.transitions.nbytes + mdp.rewards.nbytes)


@pytest.mark.parametrize("feature", ["plain", "temperature", "durations"])
def test_one_large_model_is_swept_in_parts(feature, monkeypatch):
    mdp = from_successors(RNG.integers(1000, size=(1000, 3, 4)))
    mdp = mdp.replace(durations=RNG.uniform(1, 2, 3000)) if feature == "durations" else mdp
    temperature = 0.5 if feature == "temperature" else None
    whole = solve(mdp, temperature=temperature)
    monkeypatch.setattr("jaxmdp._numpy_engine.bellman._PART_ENTRIES", 2500)
    heights, product = set(), sp.csr_array.__matmul__
    monkeypatch.setattr(
        sp.csr_array, "__matmul__", lambda a, b: heights.add(a.shape[0]) or product(a, b)
    )
    parts = solve(mdp, temperature=temperature)
    # A sweep in parts gives v + (T v - v) and not T v. With a temperature, the last bit shows that.
    slack = 1e-14 if temperature else 0
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=0, atol=slack), parts, whole)
    assert min(heights) < 1100


@pytest.mark.parametrize("rate", [0.25, 1e-7, 1e-13])
def test_the_power_method_never_guesses_the_split_between_rarely_joined_parts(rate):
    """Each half is left at its own rate from every state, so the halves hold 3/4 and 1/4."""
    within_half = RNG.dirichlet(np.ones(200), (2, 200))
    leaving = np.array([rate, 3 * rate])[:, None, None]
    stay, leave = (1 - leaving) * within_half, leaving * within_half
    P = np.block([[stay[0], leave[0]], [leave[1], stay[1]]])[:, None]
    occupancy = jax.grad(lambda R: solve(DenseMDP(P, R)).gain)(np.ones((400, 1)))
    np.testing.assert_allclose(occupancy[:200].sum(), 0.75, atol=1e-8)
    np.testing.assert_allclose(occupancy[:, 0] @ P[:, 0], occupancy[:, 0], atol=1e-11)
