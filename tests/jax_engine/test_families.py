"""Ordinary models converge under `jit` with default arguments, on a CPU's code and on a GPU's."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks import jobs, workloads
from jaxmdp import DenseMDP, FunctionMDP, SparseMDP, Status, UncertainMDP, solve, solve_discounted
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.costs import Costs
from jaxmdp._problem import Problem
from tests.families import corridor, cycle_ratio, lake, queue, river, slippery_grid

pytestmark = pytest.mark.usefixtures("optimised")


def shuffled(mdp):
    """With the states in a random order, so that no band holds the moves."""
    states, actions, rows, rewards = mdp._pairs()
    order = np.random.default_rng(0).permutation(mdp.num_states)
    rows = sp.csr_array(rows[:, order.argsort()])
    return SparseMDP(order[states], actions, rows, rewards, minimize=mdp.minimize)


FAMILIES = {  # and whether float32 is enough
    "corridor": (lambda: corridor(1200), True),
    "river": (lambda: shuffled(river(300)), True),
    "grid": (lambda: slippery_grid(32), False),
    "cycle ratio": (lambda: cycle_ratio(3000), True),
    "queue": (lambda: queue(1000, 0.3, [0.2, 0.4, 0.6]), False),
    "rates": (lambda: queue(1500, 0.49, [0.3, 0.5], rates=True), False),
    "uncertain grid": (lambda: UncertainMDP(slippery_grid(36), radius=0.2), False),
}


def agree(found, reference):
    found, reference = jax.tree.map(np.array, (found, reference))
    return (found.lower <= reference.upper).all() and (reference.lower <= found.upper).all()


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_the_gain(name, platform):
    make, fits_float32 = FAMILIES[name]
    reference = solve(make(), engine="numpy")
    found = jax.jit(solve)(make())
    assert found.converged and agree(found, reference)
    if platform == "accelerator":  # where float32 is the habit
        with jax.enable_x64(False):
            rough = jax.jit(solve)(make())
        allowed = [Status.CONVERGED] if fits_float32 else [Status.CONVERGED, Status.PRECISION_LIMIT]
        assert int(rough.status) in allowed and agree(rough, reference)


@pytest.mark.slow
def test_a_lake_has_gains_that_vary_and_discounted_values(platform):
    mdp = lake(35, 0.05)
    assert jax.jit(solve)(mdp).status == Status.GAIN_VARIES
    for discount in 0.99, 0.9999:
        found = jax.jit(solve_discounted)(mdp, discount)
        assert found.converged and agree(found, solve_discounted(mdp, discount, engine="numpy"))


@pytest.mark.parametrize("discount", [0.9, 0.99])
def test_mazes_are_solved_by_sweeps_alone(discount, monkeypatch):
    monkeypatch.setattr("jaxmdp._jax_engine.linear.lu.solve_once", lambda matrix, b: np.nan * b)
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        job, family = (
            jobs.mazes(np.random.default_rng(0), 64, 13, discount),
            jobs.Mazes(np.random.default_rng(0), 64, 13),
        )

        def step(maze, state, action, _):
            following = family.move(*maze, state, action)
            return following, 1.0, 1.0 * ((following == maze[1]) & (state != maze[1]))

        def run(*maze):
            return solve_discounted(FunctionMDP(step, maze, **family.sizes), discount)

        found = jax.tree.map(np.array, jax.jit(jax.vmap(run))(*job.arguments))
        values = np.array(jax.jit(job.by_hand)(*job.arguments))
    longest_path = np.log(values[values > 0].min()) / np.log(discount)
    assert found.converged.all()
    assert found.steps.max() <= 3 * (longest_path + 12)  # for both bounds, and then for each
    assert (found.lower <= values).all() and (values <= found.upper).all()
    np.testing.assert_allclose(found.values, values, atol=2e-4)


def test_slow_sweeps_leave_room_for_policy_steps():
    mdp, run = slippery_grid(32), jax.jit(solve)
    assert run(mdp, max_steps=100_000).steps > 60
    assert run(mdp, max_steps=40).converged


@pytest.mark.slow
def test_sweeps_in_float32_reach_six_digits_as_soon_as_plain_value_iteration(platform):
    P, R = workloads.reward_sweep(batch=256)
    v, needed = np.zeros(R.shape[:2]), np.zeros(len(R), int)
    for _ in range(100):
        last, v = v, (R + np.tensordot(v, P, (1, 2))).max(-1)
        needed += np.ptp(v - last, 1) > 1e-6
    found = jax.jit(solve)(DenseMDP(P, R), tol=1e-6)
    stride = 8 if platform == "accelerator" else 4
    assert found.converged.all() and (np.array(found.steps) - needed).mean() <= stride / 2 + 3


def test_a_grid_is_factorised_only_while_that_is_cheap():
    def only_lu(side):
        return Costs.of(Bellman(Problem(slippery_grid(side)))).only_lu

    assert only_lu(10) and not only_lu(20) and not only_lu(32)


def test_a_function_is_listed_once_and_not_evaluated_in_every_sweep():
    def step(params, state, action, event):
        return (state + event + action) % 1500, 0.5, jax.numpy.arctan(state.astype(float) * params)

    def run(params):
        return solve(FunctionMDP(step, params, num_states=1500, num_actions=2, num_events=2))

    def steps_in_loops(program, is_inside=False):
        for equation in program.eqns:
            yield is_inside and equation.primitive.name == "atan"
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from steps_in_loops(inner, is_inside or equation.primitive.name == "while")

    program = jax.make_jaxpr(run)(1.0)
    assert "atan" in str(program) and not any(steps_in_loops(program.jaxpr))
