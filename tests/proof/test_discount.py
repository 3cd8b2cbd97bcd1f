"""The promise of `solve_discounted`, in exact fractions."""

import functools
from fractions import Fraction

import jax
import numpy as np
import pytest

from jaxmdp import Status, solve_discounted
from jaxmdp._jax.platform import assuming
from tests.oracles import Exact, within
from tests.problems import awkward_models, build

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

COUNT = 300
P, R = awkward_models(COUNT, seed=5)
RNG = np.random.default_rng(5)
DISCOUNTS = RNG.choice([0, 1e-50, 0.1, 0.9, 0.99, 0.9999, 1 - 1e-9], COUNT)
EARLY = RNG.integers(0, 8, COUNT)


@functools.cache
def values(member, policy, optimal):
    exact = Exact(P[member], R[member])
    find = exact.optimal_discounted if optimal else exact.discounted
    return find(np.array(policy), Fraction(DISCOUNTS[member]))


def broken_promises(s, minimize):
    lower, upper = (-s.upper, -s.lower) if minimize else (s.lower, s.upper)
    return [
        k
        for k, policy in enumerate(map(tuple, s.policy))
        if not within(lower[k], values(k, policy, True), upper[k])
        or not within(lower[k], values(k, policy, False), np.inf)
    ]


@pytest.mark.parametrize(
    ("engine", "kind", "x64", "minimize"),
    [
        ("jax", "dense", True, True),
        ("jax", "dense", False, False),
        pytest.param("jax", "sparse", False, True, marks=pytest.mark.slow),
        ("numpy", "dense", False, True),
        ("numpy", "sparse", True, False),
    ],
)
@pytest.mark.slow_on_jax
def test_awkward_models(engine, kind, x64, minimize, monkeypatch):
    if kind == "sparse":
        monkeypatch.setattr("jaxmdp._numpy_engine.transitions._SMALL_ENTRIES", 0)
    sizes = np.abs(np.where(R > -1e20, R, 0)).max((1, 2)) / (1 - DISCOUNTS)
    with jax.enable_x64(x64):
        mdp = build(kind, P, -R if minimize else R, minimize)
        for share, max_steps in [(1e-4, 500), (1e-4, EARLY), (0, 40)]:
            limits = {"tol": share * sizes, "max_steps": np.broadcast_to(max_steps, COUNT)}
            s = jax.tree.map(np.array, solve_discounted(mdp, DISCOUNTS, **limits, engine=engine))
            assert broken_promises(s, minimize) == []
            np.testing.assert_array_equal(s.converged, (s.upper - s.lower).max(1) <= s.tol)
            np.testing.assert_array_equal(s.converged, s.status == Status.CONVERGED)
            assert ((s.lower <= s.values) & (s.values <= s.upper))[s.converged].all()


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow_on_jax
def test_the_default_tolerance_of_the_result_is_a_share_of_the_largest_value(x64, engine):
    with jax.enable_x64(x64):
        s = solve_discounted(build("dense", P, R), DISCOUNTS, engine=engine)
    s = jax.tree.map(np.array, s)
    assert broken_promises(s, False) == []
    most = 200 if jax.default_backend() == "cpu" else 250  # a GPU sweeps 8 times at once, not 4
    assert s.steps[s.converged].max() < most and s.steps[DISCOUNTS <= 0.9999].max() < 100
    assert s.steps.max() < 3 * most  # a search for both bounds, and then one for each
    assert s.converged[(DISCOUNTS <= 0.99) | (x64 & (DISCOUNTS <= 0.9999))].all()
    sizes = np.abs(s.values).max(1)
    shares = (s.tol / sizes)[s.converged & (sizes > 1e-25)] / (1e-6 if x64 else 1e-4)
    assert np.median(shares) > 0.99 and shares.max() < 1.01


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_one_less_the_discount_is_that_of_the_number_given(dtype, both_engines):
    mdp = build("dense", np.ones((1, 1, 1), dtype), np.ones((1, 1), dtype))

    def holds(discount, solution):
        bounds = (Fraction(float(x[0])) for x in (solution.lower, solution.upper))
        return solution.converged and next(bounds) <= 1 / (1 - Fraction(discount)) <= next(bounds)

    @jax.jit
    def computed(x):
        return x * x, solve_discounted(mdp, x * x)

    exact = 1 - Fraction(1, 10**12)
    assert holds(exact, solve_discounted(mdp, exact))
    assert holds(0.9999, jax.jit(lambda weak: solve_discounted(mdp, weak))(0.9999))
    for x in np.linspace(0.9999, 0.99999, 20, dtype=dtype):
        discount, solution = computed(x)
        assert holds(float(discount), solution)


@pytest.mark.slow
def test_the_code_for_an_accelerator(monkeypatch):
    with assuming("accelerator"):
        test_awkward_models("jax", "dense", False, True, monkeypatch)
