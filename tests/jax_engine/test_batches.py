"""What a call compiles, and that the ways through a batch agree."""

import jax
import numpy as np
import pytest

from jaxmdp import ConvergenceWarning, DenseMDP, Status, solve, solve_discounted
from tests.oracles import Exact, within
from tests.problems import random_model

pytestmark = pytest.mark.usefixtures("only_jax")

P, R = random_model(states=7, actions=2, batch=(300,))  # shapes that no other test compiles
P[::3] = np.roll(np.eye(7), 1, 1)[:, None]  # periodic, so plain sweeps do not solve them


def test_a_batch_compiles_one_program_whichever_methods_it_needs(compilations):
    each = 1 if jax.default_backend() == "cpu" else 2  # a GPU also compiles the last formulas
    solution = solve(DenseMDP(P, R))
    assert len(compilations) == each and np.asarray(solution.converged).all()
    solve_discounted(DenseMDP(P, R), 0.99)
    assert len(compilations) == 2 * each
    split = P.copy()
    split[299] = np.eye(7)[:, None]
    with pytest.warns(
        ConvergenceWarning, match=r"GAIN_VARIES in 1 of 300 members \(the first is \[299"
    ):
        other = solve(DenseMDP(split, R))
    assert len(compilations) == 2 * each
    np.testing.assert_array_equal(np.asarray(other.gain)[:299], np.asarray(solution.gain)[:299])


@pytest.mark.any_platform
def test_jit_leaves_the_platform_to_the_compiler():
    solution = jax.tree.map(np.asarray, jax.jit(solve)(DenseMDP(P, R)))
    assert (solution.status == Status.CONVERGED).all()
    for k in (0, 1, 299):
        exact = Exact(P[k], R[k]).optimal_gain(solution.policy[k])
        assert within(solution.lower[k], exact, solution.upper[k])


def test_results_stay_on_the_device_of_the_model():
    device = jax.devices("cpu")[2]
    solution = solve(jax.device_put(DenseMDP(P, R), device))
    assert all(x.devices() == {device} for x in jax.tree.leaves(solution))
