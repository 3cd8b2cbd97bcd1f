"""The promise where the compiler could fuse the caller's arithmetic into the proof's."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmdp import DenseMDP, FunctionMDP, ModelError, certify, solve, solve_multichain
from tests.oracles import Exact, within
from tests.problems import build

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

SCALES = np.linspace(0.6, 1.4, 41)


@pytest.mark.parametrize(
    ("kind", "way", "x64"),
    [("dense", "jit", True), *(("dense", way, False) for way in ("jit", "vmap", "grad", "solve"))]
    + [(kind, "jit", False) for kind in ("sparse", "function")],
)
def test_values_that_are_a_product(kind, way, x64):
    """Large values with small differences, as a network gives. These solve the model."""

    def bounds(mdp, scale, x):
        if way == "solve":
            result = solve(mdp, init=scale * x, method="anchored", max_steps=1)
        else:
            result = certify(mdp, scale * x)
        return result.lower, (result.lower, result.upper)

    with jax.enable_x64(x64):
        mdp = build(kind, np.full((2, 1, 2), 0.5), np.array([[1.0], [0.0]]))
        scales, xs = (y.astype(mdp.dtype) for y in (SCALES, [1001, 1000] / SCALES[:, None]))
        if way == "vmap":
            found = zip(*jax.jit(jax.vmap(bounds, (None, 0, 0)))(mdp, scales, xs)[1], strict=True)
        else:
            run = jax.jit(jax.grad(bounds, 2, has_aux=True) if way == "grad" else bounds)
            found = [run(mdp, scale, x)[1] for scale, x in zip(scales, xs, strict=True)]
        for lower, upper in found:
            assert float(lower) <= 0.5 <= float(upper) < 0.501


@pytest.mark.parametrize(("kind", "x64"), [("dense", False), ("sparse", True)])
def test_rewards_and_probabilities_that_cancel(kind, x64):
    """The bounds are for the numbers that the same program returns."""

    @jax.jit
    def run(a, b):
        leaving = 1 - a * a
        p = jnp.stack(
            [jnp.stack([1 - leaving[0], leaving[0]]), jnp.stack([leaving[1], 1 - leaving[1]])]
        )
        p, r = p[:, None], (a * b - b * b)[:, None]
        mdp = build(kind, p, r)
        solution = solve(mdp, tol=0, max_steps=30)
        stored = mdp.transitions if kind == "dense" else mdp.probabilities
        return stored, mdp.rewards, solution, certify(mdp, solution.values)

    rng = np.random.default_rng(0)
    with jax.enable_x64(x64):
        for _ in range(30):
            a = (1 - 1e-4 * rng.uniform(1, 2, 2)).astype(jnp.result_type(float))
            p, r, *results = jax.tree.map(np.array, run(a, a * (1 + 1e-5)))
            gain = Exact(p.reshape(2, 1, 2), r.reshape(2, 1)).optimal_gain()
            assert all(within(result.lower, gain, result.upper) for result in results)


@jax.jit
def _square(a):
    return a * a


LEAVING = {
    "a product": lambda a: 1 - a * a,
    "a call": lambda a: 1 - _square(a),
    "a branch": lambda a: jax.lax.cond(a > 0, lambda: 1 - a**2, lambda: a),
    "a loop": lambda a: jax.lax.fori_loop(0, 2, lambda _, x: 1 - a * (a + x - x), a),
}


@pytest.mark.parametrize("name", LEAVING)
def test_a_function_is_one_model_on_every_path(name):
    def step(a, state, action, event):
        leave = jnp.where(state == 0, LEAVING[name](a), 2e-4)
        p = jnp.where(event == 0, leave, 1 - leave)
        return jnp.where(event == 0, 1 - state, state), p, jnp.where(state == 0, 1.0, 0.0)

    with jax.enable_x64(False):
        a = jnp.float32(0.9999)
        with jax.disable_jit():
            calls = [[float(step(a, s, 0, int(s == j))[1]) for j in (0, 1)] for s in (0, 1)]
        mdp = FunctionMDP(step, a, num_states=2, num_actions=1, num_events=2)
        listed = solve(mdp, engine="numpy")
        results = [listed, solve_multichain(mdp), certify(mdp, listed.values)]
        results.append(jax.jit(lambda: certify(mdp, listed.values))())
        if name == "a product":
            results.append(solve(mdp, engine="jax"))
    np.testing.assert_array_equal(mdp._pairs().transitions.toarray(), calls)
    gain = Exact(np.array(calls)[:, None], np.array([[1.0], [0.0]])).optimal_gain()
    for result in jax.tree.map(np.array, results):
        assert (
            within(result.lower, gain, result.upper) and np.max(result.upper - result.lower) < 5e-5
        )


@pytest.mark.parametrize(("states", "x64"), [(11, True), (11, False), (50, False)])
def test_a_probability_that_is_meant_to_be_zero(states, x64):
    def step(a, state, action, event):
        risk = a * state.astype(a.dtype)
        return jnp.where(event == 0, 0, state + 1), jnp.where(event == 0, risk, 1 - risk), risk

    with jax.enable_x64(x64):
        a, sizes = jnp.array(1 / (states - 1)), {"num_actions": 1, "num_events": 2}
        a = jnp.where(a * (states - 1) < 1, jnp.nextafter(a, 1), a)
        for params in (a, jnp.nextafter(a, 1)):  # the last state's chance is 0, and then below 0
            assert (
                FunctionMDP(step, params, num_states=states, **sizes)._pairs().transitions.min()
                == 0
            )
        with pytest.raises(ModelError, match=f"state {states - 1}, action 0: a probability is -"):
            FunctionMDP(step, a * 1.001, num_states=states, **sizes)


def test_many_events_are_added_without_loss(engine):
    def step(_, state, action, event):
        return jnp.where(event < 6000, 0, 1), 1 / 20_000, jnp.where(state == 0, 1.0, 0.0)

    with jax.enable_x64(False):
        mdp = FunctionMDP(step, (), num_states=2, num_actions=1, num_events=20_000)
        certificate = certify(mdp, [0, -1], engine=engine)
    assert float(certificate.lower) <= Fraction(3, 10) <= float(certificate.upper) < 0.3001


def test_storing_the_inputs_copies_none():
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((500, 4, 500), (500, 4), (500,))]
    compiled = jax.jit(lambda p, r, v: certify(DenseMDP(p, r), 2 * v)).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1.5 * 8 * 500 * 4 * 500
