"""Ordinary models converge with default arguments, in few steps and in both precisions."""

import gymnasium
import jax
import numpy as np
import pytest

from jaxmdp import (
    examples,
    interop,
    solve,
    solve_bias_optimal,
    solve_discounted,
    solve_multichain,
    solve_reachability,
    solve_total,
)
from tests.families import corridor, cycle_ratio, lake, queue, river, slippery_grid
from tests.oracles import Fraction, within

pytestmark = pytest.mark.filterwarnings("error::jaxmdp.ConvergenceWarning")


def backup(mdp, v, minimize=False):
    states, _, rows, rewards = mdp._pairs()
    best = np.minimum if minimize else np.maximum
    return best.reduceat(rewards + rows @ v, np.searchsorted(states, np.arange(len(v))))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("side", "holes"), [(20, 0.1), (35, 0.05), (50, 0.2), (100, 0.1)])
def test_lakes(side, holes, x64):
    with jax.enable_x64(x64):
        mdp = lake(side, holes)
        gains, chances = solve_multichain(mdp), solve_reachability(mdp, [side**2 - 1])
        earned = solve_reachability(mdp.with_policy(chances.policy), [side**2 - 1])
    assert (gains.lower <= chances.upper).all() and (chances.lower <= gains.upper).all()
    assert (earned.upper >= chances.lower).all() and 0.01 < chances.values.mean() < 0.99
    if side == 20:  # value iteration from below
        mdp, v = lake(side, holes).replace(rewards=np.zeros(len(mdp.states))), np.eye(400)[-1]
        _, _, rows, _ = mdp._pairs()
        starts = np.searchsorted(np.sort(mdp.states), np.arange(400))
        for _ in range(20_000):
            v = np.maximum.reduceat(rows @ v, starts)
        np.testing.assert_allclose(chances.values, v, atol=1e-4)


def test_a_corridor_of_100_000_states_takes_tens_of_steps():
    mdp = corridor(100_000)
    found = solve(mdp), solve_total(mdp), solve_bias_optimal(mdp), solve_discounted(mdp, 0.99999)
    assert all(s.steps < 100 and s.policy[:-1].all() for s in found)
    np.testing.assert_allclose([found[1].values[0], found[2].bias[0]], 1, 1e-6)
    np.testing.assert_allclose(found[3].values[0], 0.99999**99_998, 1e-5)


def test_a_river_of_100_000_states_takes_tens_of_steps():
    mdp = river(100_000)
    steps = solve_total(mdp.replace(rewards=np.ones(200_000), minimize=True), [99_999])
    found = [solve(mdp), solve_bias_optimal(mdp), steps]
    found += [solve_discounted(mdp, discount) for discount in (0.99, 0.9999)]
    assert all(s.steps < 100 for s in found)
    np.testing.assert_allclose([found[0].gain, found[1].gain[0]], 6 / 7, 1e-6)
    np.testing.assert_allclose(steps.values[0], 99_999 / 0.3, 1e-5)
    assert np.isclose(found[3].values[0], 0.5, atol=1e-3) and found[3].policy[-500:].all()


@pytest.mark.parametrize("side", [54, 100])
def test_the_bias_of_a_slippery_grid(side):
    mdp = slippery_grid(side)
    s, total = solve_bias_optimal(mdp), solve_total(mdp)
    assert s.converged and s.steps < 200
    np.testing.assert_allclose(s.bias, backup(mdp, np.array(s.bias), True), atol=1e-8)
    np.testing.assert_allclose(s.bias, total.values, atol=1e-6)


def test_the_best_cycle_ratio_of_30_000_states():
    mdp = cycle_ratio(30_000)
    s = solve(mdp)
    _, _, rows, rewards = mdp._pairs()
    state, taken = 0, 3 * np.arange(30_000) + np.array(s.policy)
    path = [taken[state := rows.indices[taken[state]]] for _ in range(60_000)][30_000:]
    cycle, durations = np.unique(path), mdp._on_host().durations
    assert s.steps < 1500 and s.lower <= rewards[cycle].sum() / durations[cycle].sum() <= s.upper


@pytest.mark.parametrize("size", [1001, 100_001])
def test_a_fair_game_keeps_its_digits_however_long_it_lasts(size):
    mdp, i = queue(size, 0.5, [0.5]), np.arange(size)
    chance = solve_reachability(mdp, [size - 1], avoid=[0])
    time = solve_total(mdp.replace(rewards=np.ones(size)), [0, size - 1])
    assert within(chance.lower, np.array([Fraction(int(k), size - 1) for k in i]), chance.upper)
    assert within(time.lower, (i * (size - 1 - i)).astype(object), time.upper)


@pytest.mark.parametrize("name", examples.__all__[1:])
def test_every_example_converges_in_float32(name):
    with jax.enable_x64(False):
        mdp = getattr(examples, name)()
        assert solve(mdp).converged and solve_multichain(mdp).converged
        assert mdp.durations is not None or solve_discounted(mdp, 0.99).converged


@pytest.mark.parametrize("name", ["4x4", "8x8"])
def test_frozen_lake_converges_in_float32(name):
    env = gymnasium.make("FrozenLake-v1", map_name=name)
    with jax.enable_x64(False):
        mdp = interop.from_gymnasium(env, episodic=True)
        s = solve_discounted(mdp, 0.99)
        assert solve_total(mdp).converged and solve_discounted(mdp, 0.9999).converged
        assert solve(interop.from_gymnasium(env, episodic=False)).converged
    assert np.isclose(s.values[0], {"4x4": 0.542026, "8x8": 0.41464}[name], atol=1e-4)


MODELS = {
    "controlled": lambda: queue(1000, 0.3, [0.2, 0.4, 0.6]),
    "heavy": lambda: queue(1000, 0.49, [0.5]),
    "critical": lambda: queue(1000, 0.3, [0.3]),
    "rates": lambda: queue(1000, 0.49, [0.3, 0.5], rates=True),
    "grid": lambda: slippery_grid(32),
}


@pytest.mark.parametrize("name", MODELS)
def test_queues_and_grids_of_1000_states_converge_in_float32(name):
    def answers():
        mdp = MODELS[name]()
        found = [solve(mdp), solve_multichain(mdp), solve_total(mdp, [0, mdp.num_states - 1])]
        found.append(solve_reachability(mdp, [mdp.num_states - 1], avoid=[0]))
        return found + ([] if name == "rates" else [solve_discounted(mdp, 0.9999)])

    with jax.enable_x64(False):
        rough = jax.tree.map(np.array, answers())
    for s, exact in zip(rough, jax.tree.map(np.array, answers()), strict=True):
        assert s.lower.dtype == np.float32 and s.converged
        assert (s.lower <= exact.upper).all() and (exact.lower <= s.upper).all()


@pytest.mark.parametrize("name", ["controlled", "heavy", "grid"])
def test_the_gain_converges_in_float32_under_grad_too(name):
    """There the model has only its rounded numbers."""

    def gain(mdp):
        return (s := solve(mdp)).gain, s

    with jax.enable_x64(False):
        s = jax.grad(gain, has_aux=True, allow_int=True)(MODELS[name]())[1]
    exact = solve(MODELS[name]())
    assert s.converged and float(s.lower) <= exact.upper and exact.lower <= float(s.upper)


@pytest.mark.parametrize("seed", range(3))
def test_the_least_chance_of_a_hole_has_six_digits_however_small(seed):
    mdp, holes = slippery_grid(50), np.random.default_rng(seed).random(2500) < 0.08
    s = solve_reachability(mdp, holes & (np.arange(2500) < 2499), avoid=[2499], minimize=True)
    v = np.array(s.values)
    backed_up = backup(mdp.replace(rewards=0 * mdp.rewards), v, minimize=True)
    np.testing.assert_allclose(backed_up[~holes], v[~holes], 2e-6)
    assert s.converged and v[v > 0].min() < 1e-20


def test_a_time_to_overflow_of_5e12_steps():
    s = solve_total(queue(40, 0.2, [0.4]).replace(rewards=np.ones(40)), [39])
    assert s.lower[0] <= sum(5 * (2 ** (k + 1) - 1) for k in range(39)) <= s.upper[0]
