"""With default arguments, the value of every state is right, in float32 too."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxmdp
from jaxmdp import DenseMDP, FunctionMDP, Status, UncertainMDP, examples, solve, solve_discounted
from tests.oracles import least_mean
from tests.problems import birth_death, queue_cost, speed_queue

FRACTION = {True: 1e-6, False: 1e-4}
precisions = pytest.mark.parametrize("x64", [True, False])


def savings(aversion, low_income, size=100):
    """The poorest state's value is millions of times the others'."""
    assets, shocks = np.linspace(0, 20, size), np.array([[0.5, 0.5], [0.05, 0.95]])
    P = np.einsum("i,ab,zy->izaby", np.ones(size), np.eye(size), shocks)
    eaten = (1.03 * assets[:, None] + [low_income, 1]).reshape(-1, 1) - assets
    utility = np.maximum(eaten, 1e-6) ** (1 - aversion) / (1 - aversion)
    return P.reshape(2 * size, size, 2 * size), np.where(eaten > 1e-6, utility, -np.inf)


def by_value_iteration(backup, size, discount):
    """It subtracts nothing, so each value of the savings problem keeps its own digits."""
    values = np.zeros(size)
    for _ in range(int(40 / (1 - discount))):
        values = backup(values)
    return values


@functools.cache
def right_savings(aversion, low_income, discount, temperature=None):
    P, R = savings(aversion, low_income)

    def scores(values):  # the next state depends on the shock and the action alone
        return R + discount * np.tile(P[:2] @ values, (len(R) // 2, 1))

    def backup(values):
        if temperature is None:
            return scores(values).max(1)
        return temperature * logsumexp(scores(values) / temperature, axis=1)

    values = by_value_iteration(backup, len(R), discount)
    return values, scores(values).argmax(1)


def assert_right(solution, right, x64):
    sizes = np.maximum(abs(right), np.median(abs(right), -1, keepdims=True))
    assert np.all(solution.converged)
    assert np.all(abs(np.asarray(solution.values) - right) <= FRACTION[x64] * sizes)
    assert np.all(np.asarray(solution.lower) <= right + 1e-12 * sizes)
    assert np.all(np.asarray(solution.upper) >= right - 1e-12 * sizes)


@precisions
@pytest.mark.slow_on_jax
def test_values_of_very_different_sizes(x64, engine):
    for aversion, low_income, discount in (5, 0.01, 0.96), (2, 0.1, 0.9), (10, 0.1, 0.999):
        right, policy = right_savings(aversion, low_income, discount)
        with jax.enable_x64(x64):
            mdp = DenseMDP(*savings(aversion, low_income))
            solution = solve_discounted(mdp, discount, engine=engine)
        assert_right(solution, right, x64)
        assert np.mean(np.asarray(solution.policy) != policy) <= 0.02
        assert float(solution.tol) == pytest.approx(FRACTION[x64] * abs(right).max(), rel=1e-3)


@precisions
@pytest.mark.slow_on_jax
def test_also_in_a_batch_with_a_temperature(x64, engine):
    discounts = np.array([0.9, 0.92, 0.94, 0.96])
    right = np.array([right_savings(5, 0.01, discount, 0.01)[0] for discount in discounts])
    with jax.enable_x64(x64):
        mdp = DenseMDP(*savings(5, 0.01))
        assert_right(solve_discounted(mdp, discounts, temperature=0.01, engine=engine), right, x64)


@precisions
@pytest.mark.slow_on_jax
def test_also_in_an_uncertain_model(x64, engine):
    P, R = savings(5, 0.01, size=8)
    lower, upper = 0.98 * P, np.minimum(1.02 * P, 1)

    def backup(values):
        sets = zip(lower[:2].reshape(-1, len(R)), upper[:2].reshape(-1, len(R)), strict=True)
        ahead = np.array([least_mean(values, *ends) for ends in sets], float).reshape(2, -1)
        return (R + 0.8 * np.tile(ahead, (len(R) // 2, 1))).max(1)

    with jax.enable_x64(x64):
        mdp = UncertainMDP(DenseMDP(P, R), lower=lower, upper=upper)
        solution = solve_discounted(mdp, 0.8, engine=engine)
    assert_right(solution, by_value_iteration(backup, len(R), 0.8), x64)


def test_a_given_tolerance_stays_absolute():
    solution = solve_discounted(DenseMDP(*savings(5, 0.01)), 0.96, tol=1e-3)
    assert solution.converged and solution.tol == 1e-3
    assert (solution.upper - solution.lower).max() <= 1e-3


@precisions
def test_a_total_with_both_signs_follows_each_value(x64):
    """State 0 is the end. The others go there once in ten steps, and one has a vast loss."""
    P = 0.9 * np.eye(6) + 0.1 * np.eye(6)[0]
    R = np.array([0, 1, -1, 0.5, 2, -1e9])[:, None] + [0, 1e-3]
    R[0] = 0
    with jax.enable_x64(x64):
        solution = jaxmdp.solve_total(DenseMDP(np.stack([P, P], 1), R))
    assert_right(solution, 10 * R[:, 1], x64)
    assert np.all(solution.policy[1:5] == 1)
    assert np.all((solution.upper - solution.lower)[1:5] <= FRACTION[x64] * 20)


@pytest.mark.slow_on_jax
def test_one_reward_and_then_nothing(engine):
    with jax.enable_x64(False):
        mdp = DenseMDP(np.eye(3)[[[1], [1], [2]]], [[1], [0], [0]])
        for discount in 0.99, 0.999:
            solution = solve_discounted(mdp, discount, engine=engine)
            assert solution.converged
            np.testing.assert_allclose(solution.values, [1, 0, 0], atol=1e-4)


@pytest.mark.parametrize("places", [100, 1000])
@pytest.mark.slow_on_jax
def test_a_stable_queue_in_float32(places, engine):
    with jax.enable_x64(False):
        solution = solve(speed_queue(places), engine=engine)
    best = queue_cost(solve(speed_queue(places), tol=1e-6).policy)
    assert solution.converged and float(solution.lower) <= best
    assert queue_cost(solution.policy) <= float(solution.upper)


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
@pytest.mark.slow_on_jax
def test_where_float32_has_no_four_digits_the_status_says_so(engine):
    """A fair walk whose rewards nearly cancel, so the last digit of a chance moves the gain."""
    size = 2000
    states = np.arange(size)
    rows, law = birth_death(0.3 * (states < size - 1), 0.3 * (states > 0))
    rewards = np.where(states < size // 2, -1.0, 1.0)
    with jax.enable_x64(False):
        rows, rewards = rows.astype("float32"), rewards.astype("float32")
        solution = solve(jaxmdp.SparseMDP(states, 0 * states, rows, rewards), engine=engine)
    assert solution.status == Status.PRECISION_LIMIT
    assert float(solution.lower) <= law @ rewards <= float(solution.upper)


@precisions
@pytest.mark.slow_on_jax
def test_every_maze(x64, engine):
    """The goal pays 1, once, so a cell at the distance d is worth discount ** (d - 1)."""
    side, count, rng = 13, 1024 if engine == "jax" else 64, np.random.default_rng(0)
    cells = np.arange(side**2)
    x, y = np.divmod(cells[:, None], side)
    across, down = np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
    to = np.clip(x + across, 0, side - 1) * side + np.clip(y + down, 0, side - 1)
    walls, goals = rng.random((count, side**2)) < 0.3, rng.integers(side**2, size=(count, 1, 1))
    stays = walls[:, to] | walls[..., None] | (cells[:, None] == goals)
    following = np.where(stays, cells[:, None], to)
    distances = np.where(cells == goals[:, 0], 0, np.inf)
    for _ in cells:
        nearest = distances[np.arange(count)[:, None, None], following].min(-1)
        distances = np.minimum(distances, 1 + nearest)

    def step(maze, state, action, _):
        there = maze[0][state, action]
        return there, 1.0, jnp.where((there == maze[1]) & (there != state), 1.0, 0.0)

    def run(following, goal, discount):
        mdp = FunctionMDP(step, (following, goal), num_states=side**2, num_actions=4, num_events=1)
        return solve_discounted(mdp, discount, engine=engine)

    with jax.enable_x64(x64):
        run = jax.jit(jax.vmap(run, (0, 0, None)))
        for discount in 0.99, 0.999:
            solution = jax.tree.map(np.array, run(following, goals.ravel(), discount))
            right = np.where(distances > 0, discount ** (distances - 1), 0)
            assert solution.converged.all()
            assert abs(solution.values - right).max() <= FRACTION[x64]


@pytest.mark.parametrize("name", sorted(set(examples.__all__) - {"ProductSpace", "garnet"}))
@pytest.mark.slow_on_jax
def test_the_examples_converge_in_float32(name, engine):
    with jax.enable_x64(False):
        solution = solve(getattr(examples, name)(), engine=engine)
    right = solve(getattr(examples, name)())
    assert solution.converged and right.converged
    assert float(solution.lower) <= float(right.upper)
    assert float(solution.upper) >= float(right.lower)


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
@pytest.mark.parametrize(("dtype", "stake"), [("f4", 1e6), ("f4", 1e7), ("f8", 1e18)])
def test_wide_bounds_on_a_total_do_not_widen_its_tolerance(dtype, stake):
    """Most states earn 1 and then bet, so the median total is 1."""
    P, R = np.zeros((20, 1, 20), dtype), np.ones((20, 1), dtype)
    P[:3, 0, 0], P[3:, 0, 1:3], R[:3, 0] = 1, 0.5, (0, stake, -stake)
    solution = jaxmdp.solve_total(DenseMDP(P, R), [0])
    assert solution.status == Status.PRECISION_LIMIT
    assert solution.lower[-1] < 0.9 and solution.upper[-1] > 1.1


@pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")
@pytest.mark.parametrize("discount", [0.1, 0.35])
def test_a_small_discount_in_float32_does_not_stall(discount):
    with jax.enable_x64(False):
        mdp = DenseMDP(np.eye(2)[[[0], [0]]], np.array([[0], [1000.1]]))
        solution = solve_discounted(mdp, discount, tol=0, max_steps=1000, engine="numpy")
    assert solution.status == Status.PRECISION_LIMIT and solution.steps < 50
    assert float(solution.lower[1]) <= 1000.1 <= float(solution.upper[1])


@pytest.mark.parametrize("penalty", [-1e4, -1e8])
def test_a_ruinous_state_0_leaves_the_others_their_digits_in_float32(penalty):
    moves = np.eye(3, dtype="f4")[[[0, 0], [2, 0], [2, 2]]]
    mdp = jaxmdp.DenseMDP(moves, np.array([[penalty] * 2, [-13, 0], [2, 2]], "f4"))
    solution = jaxmdp.solve_discounted(mdp, 0.9)
    assert solution.converged
    np.testing.assert_allclose(solution.values, [10 * penalty, 5, 20], rtol=1e-4)
