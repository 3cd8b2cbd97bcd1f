import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmdp import DenseMDP, certify, evaluate, iterate, schedules, solve
from tests.oracles import Exact, finite_difference
from tests.problems import (
    KINDS,
    PERIODIC_P,
    PERIODIC_R,
    PROBLEMS,
    as_table,
    build,
    random_model,
    sparse_cycle,
)

P, R = PROBLEMS["missing actions"]
RNG = np.random.default_rng(0)


def tilted(x, kind="dense", minimize=False):
    """A model that depends on x[0] through its transitions and on x[1] through its rewards."""
    weights = P * jnp.exp(x[0] * np.cos(np.arange(P.size)).reshape(P.shape))
    transitions = weights / jnp.where(-np.inf < R, weights.sum(-1), 1)[..., None]
    rewards = R + x[1] * np.sin(np.arange(R.size)).reshape(R.shape)
    return build(kind, transitions, -rewards if minimize else rewards, minimize)


def flat(*arrays):
    return jnp.concatenate([jnp.ravel(x) for x in arrays if x is not None])


def check_both_modes(function, x, jit=True):
    """Without `jit` the two share their solve, and no fallback is compiled that is not needed."""
    modes = [mode(function) for mode in (jax.jacfwd, jax.jacrev)]
    forward, reverse = ((jax.jit(mode) if jit else mode)(x) for mode in modes)
    expected = [finite_difference(function, x, e) for e in np.eye(len(x))]
    np.testing.assert_allclose(forward, np.transpose(expected), atol=1e-6)
    np.testing.assert_allclose(reverse, forward, atol=1e-9)


@pytest.mark.parametrize(("kind", "soft"), [("dense", False), *((kind, True) for kind in KINDS)])
@pytest.mark.slow
def test_iterate_in_everything(kind, soft):
    def function(x):
        schedule = lambda n: schedules.power(x[2])(n + 1)  # noqa: E731
        options = {"y0": x[3] * np.arange(6.0), "temperature": x[4] if soft else None}
        trace = iterate(tilted(x, kind), 70, schedule=schedule, **options)
        return flat(
            *(y[np.array([0, 3, 69])] for y in (trace.lower, trace.upper, trace.g, trace.y))
        )

    check_both_modes(function, np.array([0.1, 0.2, 0.8, 0.3, 0.5]))


def test_the_gradient_of_the_bounds_tends_to_the_stationary_law():
    def gradient(schedule):
        def lower(r):
            return iterate(DenseMDP(PERIODIC_P, r), 20_000, schedule=schedule).lower[-1]

        return jax.grad(lower)(PERIODIC_R)[:, 0]

    law = np.array([41, 19, 32.5, 27.5]) / 120
    np.testing.assert_allclose(gradient(schedules.power(1)), law, atol=1e-4)
    assert np.abs(gradient(schedules.constant(1)) - law).max() > 0.1


def test_reverse_mode_through_many_steps_needs_little_memory():
    def lower(p, r):
        return iterate(DenseMDP(p, r), 100_000, keep_vectors=False).lower[-1]

    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in [(1000, 2, 1000), (1000, 2)])
    compiled = jax.jit(jax.grad(lower, (0, 1))).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 300e6


@pytest.mark.parametrize("soft", [False, True])
def test_certify(soft):
    def function(x):
        c = certify(
            tilted(x, minimize=soft), x[2] * np.arange(6.0), temperature=x[3] if soft else None
        )
        return flat(c.lower, c.upper, c.probabilities)

    check_both_modes(function, np.array([0.1, 0.2, 0.3, 0.5]))


@pytest.mark.parametrize(
    ("kind", "soft", "krylov"),
    [
        ("dense", False, False),
        ("dense", True, False),
        ("sparse", False, True),
        ("function", True, True),
    ],
)
@pytest.mark.slow
@pytest.mark.usefixtures("both_engines")
def test_solve_in_everything(kind, soft, krylov, use_krylov):
    if krylov:
        use_krylov()

    def function(x):
        s = solve(tilted(x, kind, minimize=soft), tol=1e-12, temperature=x[2] if soft else None)
        return flat(s.gain, s.lower, s.upper, s.values, s.probabilities)

    check_both_modes(function, np.array([0.1, 0.2, 0.7]), jit=(kind, soft) == ("dense", False))


@pytest.mark.slow
def test_evaluate():
    def function(x):
        weights = jnp.where(-np.inf < R, jnp.exp(x[2] * np.arange(3.0)), 0)
        e = evaluate(tilted(x), weights / weights.sum(1, keepdims=True))
        return flat(e.gain, e.bias, e.occupancy)

    check_both_modes(function, np.array([0.1, 0.2, 0.3]))


def two_states(p):
    return solve(DenseMDP(jnp.array([[[1 - p, p]], [[0.2, 0.8]]]), [[1], [0]]), tol=1e-13).gain


@pytest.mark.slow
@pytest.mark.usefixtures("both_engines")
def test_transformations_compose_in_any_order():
    p = np.array([0.1, 0.3])
    first, second = -0.2 / (p + 0.2) ** 2, 0.4 / (p + 0.2) ** 3
    assert (first[0], second[0]) == pytest.approx((-20 / 9, 400 / 27))
    assert jax.grad(two_states)(0.1) == pytest.approx(first[0], rel=1e-10)
    np.testing.assert_allclose(jax.vmap(jax.hessian(two_states))(p), second, rtol=1e-10)
    total = lambda p: jax.vmap(two_states)(p).sum()  # noqa: E731
    np.testing.assert_allclose(jax.jit(jax.jacrev(jax.grad(total)))(p), np.diag(second), atol=1e-9)


def gradient_and_derivative(mode, function):
    """Both from one solve."""
    second_and_first = mode(lambda x: (jax.grad(function)(x),) * 2, has_aux=True)
    return lambda x: second_and_first(x)[::-1]


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.slow
def test_the_hessian_of_the_soft_gain(kind):
    def gain(x):
        return solve(tilted(x, kind), tol=1e-12, temperature=x[2]).gain

    both = jax.jit(gradient_and_derivative(jax.jacfwd, gain))
    x = np.array([0.1, 0.2, 0.7])
    expected = [finite_difference(lambda y: both(y)[0], x, e) for e in np.eye(3)]
    np.testing.assert_allclose(both(x)[1], expected, atol=1e-6)


def gain_and_solution(mdp):
    solution = solve(mdp)
    return solution.gain.sum(), solution


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_in_the_rewards_is_the_occupancy(kind):
    run = jax.jit(jax.grad(lambda p, r: gain_and_solution(build(kind, p, r)), (0, 1), has_aux=True))
    for name, (p, r) in PROBLEMS.items():
        (in_transitions, gradient), solution = run(np.where(r[..., None] > -np.inf, p, np.nan), r)
        policy = np.array(solution.policy)
        expected = np.eye(3)[policy] * Exact(p, r).limit(policy).mean(0).astype(float)[:, None]
        np.testing.assert_allclose(as_table(gradient), expected, atol=1e-9, err_msg=name)
        assert (gradient >= 0).all() and (gradient[r == -np.inf] == 0).all()
        assert np.isfinite(in_transitions).all() and (in_transitions[r == -np.inf] == 0).all()


@pytest.mark.usefixtures("both_engines")
def test_fast_periodic_and_nearly_split_members_of_one_batch(platform):
    p, r = random_model(states=20, actions=1, batch=(3,))
    half = np.arange(20) // 10
    p[1] *= half[:, None, None] != half
    p[2] *= np.where(half[:, None, None] == half, 1, 1e-7 * (1 + half))
    p /= p.sum(-1, keepdims=True)
    gradient, _ = jax.grad(lambda r: gain_and_solution(DenseMDP(p, r)), has_aux=True)(r)
    for k in range(3):
        law = np.linalg.solve((np.eye(20) - p[k, :, 0] + 1).T, np.ones(20))
        np.testing.assert_allclose(gradient[k, :, 0], law, atol=1e-8)


@pytest.mark.parametrize("batch", [(2, 2), (2, 1), (1, 2), (1, 1)])
@pytest.mark.slow
def test_two_derivatives_in_transitions_that_members_own_or_share(batch):
    p = np.linspace(0.1, 0.4, np.prod(batch)).reshape(batch)
    earned = np.array([[1.0, 2], [3, 5]])

    def total(p):
        leaving = jnp.stack([p, jnp.full(batch, 0.8)], -1)[..., None]
        rewards = earned[..., None, None] * np.array([[1], [0]])
        return solve(DenseMDP(jnp.stack([1 - leaving, leaving], -1), rewards), tol=1e-12).gain.sum()

    first, second = jax.jit(gradient_and_derivative(jax.jacrev, total))(p)
    weight = earned.sum(tuple(k for k in (0, 1) if batch[k] == 1), keepdims=True)
    np.testing.assert_allclose(first, -0.2 * weight / (p + 0.2) ** 2, rtol=1e-9)
    curvature = np.diag((0.4 * weight / (p + 0.2) ** 3).ravel())
    np.testing.assert_allclose(second.reshape(p.size, -1), curvature, atol=1e-8)


@pytest.mark.usefixtures("both_engines")
def test_a_cycle_of_200_states():
    mdp = sparse_cycle(RNG.random(200))
    gradient = jax.grad(lambda r: solve(mdp.replace(rewards=r)).gain)(mdp.rewards)
    np.testing.assert_allclose(gradient, 1 / 200, rtol=1e-10)


def test_an_invalid_member_gives_nan_in_what_it_owns_and_shares():
    rewards = np.stack([R, np.where(R > 1, np.nan, R)])

    def total(p, r):
        return jnp.nansum(solve(DenseMDP(p, r)).gain)

    shared, own = jax.jit(jax.grad(total, (0, 1)))(P, rewards)
    assert np.isnan(shared).all() and np.isnan(own[1]).all()
    assert own[0].sum() == pytest.approx(1)
    last = jax.jit(jax.grad(lambda r: iterate(DenseMDP(P, r), 3).lower[:, -1].sum()))(rewards)
    assert np.isnan(last[1]).all() and np.isfinite(last[0]).all()


@pytest.mark.slow
def test_a_failed_linear_solve_gives_nan_where_the_chain_cannot_be_eliminated(use_krylov):
    p, r = PROBLEMS["rarely joined"]
    p = np.where(p < 1e-5, p * 1e-8, p)

    def gradient_and_policy():
        def gain(r):
            solution = solve(build("sparse", p, r), max_steps=50)
            return solution.gain, solution.policy

        with jax.enable_x64(False):
            return jax.jit(jax.grad(gain, has_aux=True))(r)

    gradient, policy = gradient_and_policy()
    law = Exact(p, r).limit(policy)[0].astype(float)
    np.testing.assert_allclose(gradient.sum(1), law, rtol=1e-5)
    use_krylov()
    assert np.isnan(gradient_and_policy()[0]).all()


def test_extreme_temperatures_in_float32():
    p, r = (x.astype(np.float32) for x in PROBLEMS["penalty"])

    def gain(r, temperature):
        return solve(DenseMDP(p, r), temperature=temperature).gain

    run = jax.jit(jax.grad(gain, (0, 1)))
    for temperature, entropy in [(1e-6, 0), (1e3, np.log(2))]:
        occupancy, in_temperature = run(r, np.float32(temperature))
        assert occupancy.sum() == pytest.approx(1, abs=1e-5)
        assert in_temperature == pytest.approx(entropy, abs=1e-4)


@pytest.mark.parametrize(("x64", "resolved"), [(True, 1e-14), (False, 1e-5)])
@pytest.mark.slow
def test_the_split_between_rarely_joined_groups_is_right_or_nan(x64, resolved):
    rates = 10.0 ** -np.arange(3, 22)
    blocks = np.kron(np.eye(2), np.full((2, 2), 0.5))
    crossings = np.array([[0, -1, 1, 0], [0, 0, 0, 0], [3, 0, 0, -3], [0, 0, 0, 0]])
    p = (blocks + rates[:, None, None] * crossings)[:, :, None]
    r = np.tile([[1.0], [0], [1], [0]], (len(rates), 1, 1))
    with jax.enable_x64(x64):
        gradient = jax.jit(jax.grad(lambda r: solve(DenseMDP(p, r), max_steps=99).gain.sum()))(r)
    for k, shares in enumerate(np.array(gradient)[..., 0]):
        if rates[k] >= resolved or not np.isnan(shares).all():
            expected = Exact(p[k], r[k]).limit([0] * 4)[0].astype(float)
            accepted = 1e-6 if x64 else 1e-3  # the error beyond which a solve counts as failed
            np.testing.assert_allclose(
                shares, expected, atol=accepted * (1e-3 if rates[k] >= resolved else 1)
            )
