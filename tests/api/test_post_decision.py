"""Every function on a post-decision model, against the same model written out."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmdp
from benchmarks import post_decision_models as models
from jaxmdp import PostDecisionMDP, Status, compare, evaluate, solve, solve_discounted
from tests.factored import ACTIONS, arguments, both, written_out

NAMES = "one matrix", "identity and dense", "every kind", "sparse first"
RNG = np.random.default_rng(35)
VALUES = RNG.normal(size=24)
POLICY = 2 * RNG.integers(2, size=24)
SOFT = RNG.dirichlet(np.ones(ACTIONS), 24) * [1, 0, 1]
SOFT /= SOFT.sum(1, keepdims=True)


def assert_same(call, ours, theirs, *fields, tol=1e-7):
    found, wanted = call(ours), call(theirs)
    for field in fields:
        np.testing.assert_allclose(getattr(found, field), getattr(wanted, field), tol, tol)


def check_solvers(ours, theirs, engine):
    options = {"tol": 1e-9, "engine": engine}
    assert solve(ours, **options).converged
    assert_same(lambda m: solve(m, **options), ours, theirs, "gain", "policy", "status")
    assert_same(lambda m: solve_discounted(m, 0.95, **options), ours, theirs, "values", "policy")
    assert_same(lambda m: solve(m, temperature=0.5, **options), ours, theirs, "probabilities")


def check_the_rest(ours, theirs, engine):
    terminal = np.where(np.arange(24) == 3, np.inf if ours.minimize else -np.inf, VALUES)
    for call, *fields in [
        (lambda m: jaxmdp.certify(m, VALUES, engine=engine), "lower", "upper", "policy"),
        (lambda m: evaluate(m, POLICY, engine=engine), "gain", "bias", "occupancy"),
        (lambda m: evaluate(m, SOFT, engine=engine), "gain", "bias", "occupancy"),
        (lambda m: solve(m.with_policy(POLICY), tol=1e-9, engine=engine), "gain"),
        (lambda m: solve(m.with_policy(SOFT), tol=1e-9, engine=engine), "gain"),
        (lambda m: jaxmdp.solve_finite_horizon(m, 3, terminal=terminal), "values"),
    ]:
        assert_same(call, ours, theirs, *fields)
    found, wanted = (jaxmdp.action_values(m, VALUES, discount=0.9) for m in (ours, theirs))
    np.testing.assert_allclose(found, wanted)


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
@pytest.mark.parametrize("minimize", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_the_numpy_engine(name, minimize, factored_path):
    check_solvers(*both(name, minimize=minimize), "numpy")
    check_the_rest(*both(name, minimize=minimize), "numpy")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
def test_the_jax_engine_a_few_rows_at_a_time_and_by_krylov_steps(use_krylov, only_jax, monkeypatch):
    use_krylov()
    monkeypatch.setattr("jaxmdp._views.tables.post_decision._FEW_ACTIONS", 2)
    monkeypatch.setattr("jaxmdp._views.tables.stages._CACHED_TERMS", 50)
    check_solvers(*both("every kind", minimize=True), "jax")
    check_the_rest(*both("every kind", minimize=True), "jax")


def test_the_papers_iteration(factored_path):
    assert_same(lambda m: jaxmdp.iterate(m, 20), *both("every kind"), "lower", "upper", "policy")
    found, wanted = (compare.run(m, 20, schedules=[1]).rows for m in both("every kind"))
    assert [(x.steps, x.period) for x in found] == [(x.steps, x.period) for x in wanted]


def test_the_solvers_that_need_the_graph():
    ours, theirs = both("every kind")
    costs = RNG.random((24, ACTIONS))
    for call, field in [
        (jaxmdp.solve_multichain, "gain"),
        (jaxmdp.solve_bias_optimal, "bias"),
        (lambda m: jaxmdp.solve_reachability(m, [5], avoid=[6]), "values"),
        (jax.jit(lambda m: jaxmdp.solve_reachability(m, [5], avoid=[6])), "values"),
        (lambda m: jaxmdp.solve_constrained(m, [(costs, 0.45)]), "value"),
    ]:
        assert_same(call, ours, theirs, field, tol=1e-5)


@pytest.mark.parametrize("randomised", [False, True])
def test_a_path_has_the_policys_occupancy(randomised):
    ours, theirs = both("every kind")
    mdp, policy = (ours.with_policy(SOFT), np.zeros(24, int)) if randomised else (ours, SOFT)
    path = jaxmdp.simulate(mdp, policy, 100_000, jax.random.key(0))
    shares = np.bincount(path.states, minlength=24) / 100_000
    np.testing.assert_allclose(shares, evaluate(theirs, SOFT).occupancy.sum(1), atol=0.01)


def test_rewards_are_fitted():
    ours, theirs = both("every kind")
    policy = solve(theirs, temperature=1.0).probabilities
    fit = jaxmdp.fit_rewards(ours, evaluate(theirs, policy).occupancy, num_steps=40)
    wanted = jaxmdp.fit_rewards(theirs, evaluate(theirs, policy).occupancy, num_steps=40)
    np.testing.assert_allclose(fit.losses, wanted.losses, atol=1e-4)


def check_derivatives(engine, transform, outputs):
    after, (first, *others), rewards = arguments("every kind")

    def loss(make, first, rewards):
        mdp = make(after, (first, *others), rewards)
        return outputs(mdp, {"engine": engine if make is PostDecisionMDP else "numpy"})

    def dense(*given):
        return written_out(*given, xp=jnp)

    found = transform(jax.grad(lambda *x: loss(PostDecisionMDP, *x), (0, 1)))(first, rewards)
    wanted = jax.grad(lambda *x: loss(dense, *x), (0, 1))(first, rewards)
    for a, b in zip(found, wanted, strict=True):
        assert abs(b).max() > 1e-3
        np.testing.assert_allclose(a, b, atol=1e-6)


def gain(mdp, options):
    return solve(mdp, tol=1e-10, **options).gain


def through_a_temperature(mdp, options):
    soft = solve_discounted(mdp, 0.9, temperature=0.5, tol=1e-10, **options)
    return soft.values[3] + evaluate(mdp, soft.probabilities, **options).occupancy.sum(1) @ VALUES


@pytest.mark.parametrize(
    "outputs", [gain, pytest.param(through_a_temperature, marks=pytest.mark.slow)]
)
def test_derivatives_in_a_factor_and_in_the_rewards(outputs, factored_path):
    check_derivatives("numpy", lambda f: f, outputs)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["jax", "numpy"])
def test_derivatives_under_jit(engine):
    check_derivatives(engine, jax.jit, through_a_temperature)


@pytest.mark.slow_on_jax
def test_batches_and_traced_faults(engine):
    after, (first, *others), rewards = arguments("every kind")
    afters = np.stack([after, after[:, [2, 1, 0]], after, after, after]).astype(float)
    firsts = np.stack([first, first[::-1], first, first, first])
    afters[2, 7, 0], afters[3, 7, 0], firsts[4, 1] = 90, 2.5, 0.7

    def run(after, first):
        return solve(PostDecisionMDP(after, (first, *others), rewards), tol=1e-9, engine=engine)

    sound = zip(afters[:2].astype(int), firsts, strict=False)
    wanted = [solve(written_out(a, (f, *others), rewards), tol=1e-9).gain for a, f in sound]
    found = jax.jit(jax.vmap(run) if engine == "numpy" else run)(afters, firsts)
    assert found.status.tolist() == [Status.CONVERGED] * 2 + [Status.INVALID] * 3
    np.testing.assert_allclose(found.gain[:2], wanted, atol=1e-8)
    if engine == "numpy":
        np.testing.assert_allclose(run(afters[:2], firsts[:2]).gain, wanted, atol=1e-8)


@pytest.mark.slow
@pytest.mark.four_devices
def test_a_batch_on_several_devices():
    after, chance, rewards = arguments("every kind")
    batch = PostDecisionMDP(after, chance, rewards + np.arange(5.0)[:, None, None])
    assert_same(lambda m: solve(m, tol=1e-9), jaxmdp.shard(batch), batch, "gain")
    with pytest.raises(ValueError, match="cannot be split by state"):
        jaxmdp.shard(batch, axis="state")


def clock_and_type(rewards):
    """A clock of period 4 turns, beside a type that stays and a coin that is tossed."""
    chance = np.roll(np.eye(4), 1, 1), 3, np.full((2, 2), 0.5)
    return PostDecisionMDP(np.arange(24)[:, None], chance, rewards.reshape(24, 1))


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
@pytest.mark.slow_on_jax
def test_a_periodic_chain_converges_and_a_gain_that_varies_is_reported(engine, factored_path):
    clock, kind, coin = np.indices((4, 3, 2)).astype(float)
    periodic = solve(clock_and_type(clock + coin), engine=engine)
    assert periodic.converged and periodic.lower <= 2 <= periodic.upper
    varying = clock_and_type(clock + kind)
    assert solve(varying, engine=engine).status == Status.GAIN_VARIES
    found = evaluate(varying, np.zeros(24, int), engine=engine)
    np.testing.assert_allclose(found.gain, 1.5 + kind.ravel())
    np.testing.assert_allclose(found.occupancy, 1 / 24)
    assert compare.run(varying, 4, schedules=[1]).rows[0].period == 4


def uncontrolled(chance, rewards):
    return PostDecisionMDP(np.arange(len(rewards))[:, None], chance, rewards[:, None])


def test_a_rare_switch_beside_dense_factors():
    switch, mixing = np.array([[1 - 1e-9, 1e-9], [2e-9, 1 - 2e-9]]), np.full((30, 30), 1 / 30)
    mdp = uncontrolled((switch, mixing, mixing), np.repeat([0.0, 3.0], 900))
    np.testing.assert_allclose(evaluate(mdp, np.zeros(1800, int)).gain, 1)


def test_thousands_of_closed_classes():
    mixing, kinds = np.full((10, 10), 0.1), np.repeat(np.arange(3000.0), 100)
    found = evaluate(uncontrolled((3000, mixing, mixing), kinds), np.zeros(len(kinds), int))
    np.testing.assert_allclose(found.gain, kinds)


@pytest.mark.slow_on_jax
def test_ten_factors_in_float32(engine):
    rng = np.random.default_rng(0)
    chance = tuple(rng.dirichlet(np.ones(2), (10, 2)))
    given = rng.integers(1024, size=(1024, 2)), chance, rng.normal(size=(1024, 2))
    with jax.enable_x64(False):
        found = solve(PostDecisionMDP(*given), engine=engine)
    assert found.converged
    assert float(found.lower) <= float(solve(written_out(*given)).gain) <= float(found.upper)


def test_a_slow_chain_is_written_out_and_factorised():
    size = 5000
    here = np.arange(size)
    after = np.column_stack([np.maximum(here - 1, 0), np.minimum(here + 1, size - 1)])
    lazy = sp.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(size, size)).tolil()
    lazy[0, 0] = lazy[-1, -1] = 0.75
    after = (2 * after[:, None] + np.arange(2)[:, None]).reshape(-1, 2)
    rewards = np.repeat(1.0 * (here == size - 1), 4).reshape(-1, 2)
    solution = solve(PostDecisionMDP(after, (lazy, np.full((2, 2), 0.5)), rewards))
    assert solution.converged and solution.steps < 200 and np.all(solution.policy[:-2] == 1)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("make", "known"), [(models.savings, -57.732190), (models.investment, 1832.228164)]
)
@pytest.mark.slow_on_jax
def test_the_values_of_quantecons_lectures(make, known, x64, engine):
    with jax.enable_x64(x64):
        found = solve_discounted(PostDecisionMDP(*make()), models.DISCOUNTS[make], engine=engine)
    assert found.converged and found.lower[0] - 1e-6 <= known <= found.upper[0] + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("means", "most", "published"), [((7, 3), (14, 6), 4.5225), ((5, 5), (10, 10), 4.5032)]
)
def test_the_published_gains_of_two_perishable_products(means, most, published):
    solution = solve(PostDecisionMDP(*models.perishables(2, means, most)))
    assert solution.converged and float(solution.gain) == pytest.approx(published, abs=1e-4)


def test_memory_follows_the_pairs_and_not_the_product():
    """A policy's chain has 200 million nonzeros."""
    given = models.replenishment(3, 30)
    mdp = PostDecisionMDP(*given)
    tracemalloc.start()
    solution = solve(mdp)
    found = evaluate(mdp, solution.policy)
    gradient = jax.grad(lambda r: solve(mdp.replace(rewards=r)).gain)(mdp.rewards)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.lower <= models.bare_solve(given, 1, 1e-9) <= solution.upper
    assert np.all(solution.lower <= found.gain) and np.all(found.gain <= solution.upper)
    np.testing.assert_allclose(gradient, found.occupancy, atol=1e-7)
    assert peak < 20 * given.rewards.nbytes
