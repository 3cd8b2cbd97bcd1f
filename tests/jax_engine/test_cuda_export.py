"""What can be checked of the GPU path without a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmdp import (
    UncertainMDP,
    action_values,
    certify,
    evaluate,
    iterate,
    simulate,
    solve,
    solve_discounted,
    solve_finite_horizon,
)
from tests.problems import PROBLEMS, build

pytestmark = pytest.mark.any_platform

ENTRY_POINTS = {
    "iterate": lambda mdp: iterate(mdp, 100).lower,
    "solve": lambda mdp: solve(mdp).gain,
    "soft solve": lambda mdp: solve(mdp, temperature=1.0, method="anchored").probabilities,
    "certify": lambda mdp: certify(mdp, jnp.zeros(mdp.num_states)).lower,
    "evaluate": lambda mdp: evaluate(mdp, jnp.zeros(mdp.num_states, int)).bias,
    "discount": lambda mdp: solve_discounted(mdp, 0.99).values,
    "horizon": lambda mdp: solve_finite_horizon(mdp, 5, temperature=1.0).values,
    "action values": lambda mdp: action_values(mdp, jnp.ones(mdp.num_states, mdp.dtype)),
}
STORED_ONLY = {  # a function has neither durations nor uncertain rows
    "durations": lambda mdp: solve(mdp.replace(durations=1 + mdp.rewards**2)).gain,
    "ball": lambda mdp: solve(UncertainMDP(mdp, radius=0.1)).gain,
    "uncertain discount": lambda mdp: (
        solve_discounted(
            UncertainMDP(mdp, radius=0.1, keep_support=False, optimistic=True), 0.9
        ).values
    ),
}
KINDS = [("dense", (9,), 20), ("sparse", (), 20), ("function", (), 1100), ("post-decision", (), 20)]


def faults(function, *shapes):
    arrays = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arrays).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    calls = re.findall(r"custom_call @(\S*(?:callback|lapack)[^(]*)", text)
    return calls + [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


@pytest.mark.parametrize(
    ("name", "kind", "batch", "states"),
    [
        *((name, *kind) for name in ENTRY_POINTS for kind in KINDS),
        *((name, *kind) for name in STORED_ONLY for kind in KINDS[:2]),
    ],
)
@pytest.mark.slow
def test_no_host_callback_and_no_rounded_product(name, kind, batch, states):
    def total(p, r):
        return (ENTRY_POINTS | STORED_ONLY)[name](build(kind, p, r)).sum()

    run = jax.value_and_grad(total, (0, 1))
    assert faults(run, (states, 3, states), (*batch, states, 3)) == []


def test_a_simulation_has_no_host_callback():
    def run(p, r):
        return simulate(build("dense", p, r), jnp.zeros(6, int), 10, key=jax.random.key(0)).rewards

    assert faults(run, (6, 3, 6), (6, 3)) == []


@pytest.mark.slow
def test_a_program_exported_for_both_platforms_gives_the_same_gradient():
    p, r = PROBLEMS["periodic"]
    run = jax.jit(jax.value_and_grad(lambda r: solve(build("dense", p, r)).gain))
    gain, gradient = jax.export.export(run, platforms=["cpu", "cuda"])(r).call(r)
    reference = jax.value_and_grad(lambda r: solve(build("dense", p, r), engine="numpy").gain)(r)
    assert float(gain) == pytest.approx(float(reference[0]), rel=2e-6)
    np.testing.assert_allclose(gradient, reference[1], atol=1e-9)


def test_a_default_product_would_be_noticed():
    assert faults(jnp.dot, (3, 3), (3, 3))
