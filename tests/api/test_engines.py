"""Which engine takes a call, and that users cannot tell the results apart."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmdp
import jaxmdp._host.engine
from jaxmdp import (
    ConvergenceWarning,
    DenseMDP,
    SparseMDP,
    Status,
    certify,
    evaluate,
    shard,
    solve,
    solve_multichain,
)
from jaxmdp._numpy_engine.bellman import Bellman
from jaxmdp._problem import Problem
from tests.oracles import Exact, within
from tests.problems import KINDS, PROBLEMS, build, from_successors, random_model, to_dense

P, R = PROBLEMS["missing actions"]
POLICY = np.array([1, 0, 0, 1, 0, 0])


def every_call(mdp, **options):
    solution = solve(mdp, temperature=0.5, **options)
    return (
        solution,
        solve(mdp, **options),
        certify(mdp, solution.values, temperature=0.5, **options),
        evaluate(mdp, solution.policy, **options),
        evaluate(mdp, solution.probabilities, **options),
    )


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("suffix", [".npz", ".csv", ".drn"])
def test_one_model_compiles_nothing(compilations, tmp_path, capsys, x64, suffix):
    size = 41 + 3 * x64 + [".npz", ".csv", ".drn"].index(suffix)  # sizes that nothing has compiled
    p, r = random_model(states=size)
    r += 3  # a gain near zero is beyond float32
    pairs = np.divmod(np.arange(3 * size)[::-1], 3)
    with jax.enable_x64(x64):
        sparse = SparseMDP(*pairs, sp.coo_array(p.reshape(-1, size)), r.ravel(), minimize=True)
        for mdp in (DenseMDP(p, r, r > 2), sparse, sparse.replace(rewards=2 * r.ravel())):
            jaxmdp.save(tmp_path / f"model{suffix}", mdp)
            for model in (mdp, jaxmdp.load(tmp_path / f"model{suffix}")):
                print(model, *every_call(model), solve_multichain(model))
                solve(model, method="anchored", tol=1e-3, init=np.ones(size), progress=True)
                with pytest.warns(ConvergenceWarning):
                    solve(model, max_steps=2)
        assert compilations == [] and "CONVERGED" in capsys.readouterr().out
        certify(mdp, np.zeros(size), engine="jax")
        assert compilations


@pytest.mark.parametrize("kind", KINDS)
def test_both_engines_give_the_same_types_and_numbers(kind):
    mdp = build(kind, P.astype(np.float32), -R.astype(np.float32), minimize=True)
    ours, theirs = every_call(mdp, engine="numpy"), every_call(mdp, engine="jax")
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for (path, a), b in zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(theirs), strict=True):
        assert isinstance(a, jax.Array) and (a.shape, a.dtype) == (b.shape, b.dtype), path
        if path[-1].name != "steps":
            np.testing.assert_allclose(a, b, atol=1e-3, err_msg=str(path))


def test_auto_follows_the_arguments_alone(monkeypatch):
    calls, run_job = [], jaxmdp._host.engine.run_job
    monkeypatch.setattr("jaxmdp._host.engine.run_job", lambda *a: calls.append(1) or run_job(*a))
    mdp, zeros = DenseMDP(P, R), np.zeros(6)

    def on_host(call):
        calls.clear()
        call()
        return bool(calls)

    sparse, function = build("sparse", P, R), build("function", P, R)
    for model in mdp, DenseMDP(P, R[None]), sparse, jax.jit(lambda m: m)(sparse), function:
        assert on_host(lambda model=model: certify(model, zeros))
    assert on_host(lambda: jax.grad(lambda v: certify(mdp, v).lower)(zeros))
    assert on_host(lambda: jax.vmap(lambda v: certify(mdp, v))(zeros[None]))
    assert not on_host(lambda: certify(shard(mdp), zeros))
    assert not on_host(lambda: jax.jit(lambda: certify(mdp, zeros))())
    assert not on_host(lambda: jax.lax.map(lambda v: certify(mdp, v), zeros[None]))
    monkeypatch.setattr("jaxmdp._api.engines._COMPILING", 2000)
    monkeypatch.setattr("jaxmdp._api.engines.LISTED_EVENTS", 100)
    assert on_host(lambda: certify(mdp, zeros[None]))
    assert not on_host(lambda: certify(mdp, np.zeros((2, 6))))
    assert not on_host(lambda: certify(function, zeros))
    monkeypatch.setattr("jaxmdp._api.engines.platform_of", lambda _: "accelerator")
    assert on_host(lambda: certify(mdp, zeros)) and not on_host(lambda: certify(mdp, zeros[None]))


@pytest.mark.parametrize("call", [solve, certify, evaluate])
def test_an_unknown_engine_is_refused(call):
    with pytest.raises(ValueError, match='"auto", "numpy" or "jax", not \'scipy\''):
        call(DenseMDP(P, R), *([] if call is solve else [POLICY]), engine="scipy")


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_the_batch_axes_of_a_model_and_its_arguments_broadcast(kind):
    p, r = random_model(batch=(2, 3))
    mdp, tol = build(kind, p[:, :1], r[0]), np.array([1e-3, 1e-9])[:, None, None]
    solution = solve(mdp, tol=tol, engine="numpy")
    assert solution.values.shape == (2, 2, 3, 6) and (solution.tol == tol).all()
    for k, i, j in np.ndindex(2, 2, 3):
        exact = Exact(p[i, 0], r[0, j]).optimal_gain()
        assert within(solution.lower[k, i, j], exact, solution.upper[k, i, j])
    np.testing.assert_array_equal(solve(shard(mdp), tol=tol, engine="numpy").gain, solution.gain)
    empty = solve(build(kind, p[0, 0], r[0, 0]), init=np.zeros((0, 6)), engine="numpy")
    assert empty.policy.shape == (0, 6) and empty.converged.dtype == bool


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("fault", ["reward", "row", "negative", "no action"])
def test_an_invalid_model_that_comes_out_of_jit_is_invalid(kind, fault):
    p, r = (x.copy() for x in random_model())
    if fault in ("reward", "no action"):
        r[2] = np.nan if fault == "reward" else -np.inf
    else:
        p[2, 1, :2] += [0.1, 0] if fault == "row" else [1, -1]
    mdp = jax.jit(lambda p, r: build(kind, p, r))(p, r)
    for solver in (solve, solve_multichain):
        with pytest.warns(ConvergenceWarning, match="INVALID"):
            solution = solver(mdp)
        assert solution.status == Status.INVALID and (solution.policy == -1).all()
        assert np.isnan(solution.gain).all()
    assert np.isnan(certify(mdp, np.zeros(6)).upper) and np.isnan(evaluate(mdp, POLICY).bias).all()


def test_a_float64_model_keeps_its_bounds_when_x64_is_turned_off():
    mdp = DenseMDP(P, R)
    with jax.enable_x64(False):
        solution = solve(mdp)
    assert solution.lower.dtype == np.float64 and solution.lower == solve(mdp).lower


def test_a_dense_model_of_mostly_zeros_is_solved_as_a_sparse_one():
    sparse = from_successors(np.random.default_rng(0).integers(300, size=(300, 2, 3)))
    assert sp.issparse(Bellman(Problem(to_dense(sparse)._on_host())).rows)
    np.testing.assert_array_equal(solve(to_dense(sparse)).values, solve(sparse).values)


def test_a_sparse_model_is_arranged_once_and_only_for_jax(monkeypatch):
    calls, arrange = [], jaxmdp._models.sparse_pattern.arrange
    monkeypatch.setattr(
        "jaxmdp._models.sparse_pattern.arrange", lambda *a: calls.append(1) or arrange(*a)
    )
    mdp = build("sparse", P, R)
    every_call(mdp), solve_multichain(mdp), mdp.transitions, mdp.probabilities, repr(mdp)
    assert not calls
    first, second = (jax.tree.leaves(mdp.replace(rewards=k * mdp.rewards)) for k in (2, 3))
    assert len(calls) == 1 and first[1] is second[1]


def test_a_sparse_model_owns_its_numbers_however_it_is_copied():
    rows = sp.csr_array(random_model()[0].reshape(18, 6))
    expected = rows.toarray()
    mdp = SparseMDP(*np.divmod(np.arange(18), 3), rows, np.ones(18))
    for matrix in (rows, mdp.transitions, mdp._pairs().transitions):
        matrix.data[:], matrix.indices[:] = 0, 0
    for model in (mdp, pickle.loads(pickle.dumps(mdp)), jax.tree.map(jnp.copy, mdp)):
        np.testing.assert_array_equal(model.transitions.toarray(), expected)
        uniform = model.replace(probabilities=np.full(108, 1 / 6))
        assert (jax.jit(lambda m: m.probabilities)(uniform) == 1 / 6).all()


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_a_certificate_is_the_same_however_it_is_called(self):
        mdp = DenseMDP(P, R)
        solution = solve(mdp)
        certificate = self.variant(lambda mdp, v: certify(mdp, v))(mdp, solution.values)
        chex.assert_trees_all_close(certificate.lower, solution.lower, atol=1e-13)
        chex.assert_trees_all_equal(certificate.policy, solution.policy)


def test_new_numbers_in_a_sparse_model_are_not_traced_anew():
    chex.clear_trace_counter()
    run = jax.jit(chex.assert_max_traces(lambda mdp: certify(mdp, np.zeros(6)).upper, n=1))
    mdp = build("sparse", P, R)
    for model in (mdp, build("sparse", *random_model()), jax.tree.map(jnp.copy, mdp)):
        assert run(model) == pytest.approx(float(model.rewards.max()))
