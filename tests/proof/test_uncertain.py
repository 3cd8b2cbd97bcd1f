"""The promise for uncertain models, in exact fractions."""

import jax
import numpy as np
import pytest

from jaxmdp import Status, UncertainMDP, certify, solve, solve_discounted
from jaxmdp._jax.platform import assuming
from tests.oracles import Fraction, fractions, least_mean
from tests.problems import awkward_models, build
from tests.proof.shapes import has_one_vector

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

COUNT = 120
P, R = awkward_models(COUNT, seed=3)
RNG = np.random.default_rng(3)
SIZES = RNG.choice([0, 1e-12, 1e-7, 0.01, 0.1, 0.3, 1, 2.5], (COUNT, 1, 1)) * RNG.choice(
    [0, 1, 1, 1], R.shape
)
# Some radii take away just the whole of an entry, and some intervals leave just one row.
RADIUS = np.where(RNG.random(R.shape) < 0.1, 2 * P[..., 0], SIZES)
WIDTHS = SIZES[..., None] * np.where(RNG.random((COUNT, 1, 1, 1)) < 0.5, P, RNG.random(P.shape))
LOWER, UPPER = (P + side * WIDTHS * (RNG.random((*R.shape, 1)) < 0.9) for side in (-1, 1))
SETS = {
    "intervals": {"lower": LOWER, "upper": UPPER},
    "ball": {"radius": RADIUS},
    "whole ball": {"radius": RADIUS, "keep_support": False},
}
CASES = [
    ("dense", "intervals", False, False),
    ("sparse", "intervals", True, True),
    ("sparse", "ball", False, True),
    ("dense", "ball", True, False),
    ("dense", "whole ball", True, True),
    ("sparse", "whole ball", False, False),
]


def uncertain(kind, sets, optimistic, minimize):
    given = {
        name: x.reshape(COUNT, -1) if kind == "sparse" and name != "keep_support" else x
        for name, x in SETS[sets].items()
    }
    mdp = build(kind, P, -R if minimize else R, minimize)
    return UncertainMDP(mdp, **given, optimistic=optimistic)


def advantages(member, sets, optimistic, v, discount=1):
    """r + discount * (nature's mean of v) - v, for maximised rewards; -inf for a missing pair."""
    v, side, q = fractions(v), -1 if optimistic else 1, np.full(R.shape[1:], -np.inf, object)
    for pair in zip(*np.nonzero(np.isfinite(R[member])), strict=True):
        at = member, *pair
        own = {"lower": fractions(LOWER[at]), "upper": fractions(UPPER[at])}
        if sets != "intervals":
            own = {
                "row": fractions(P[at]),
                "radius": Fraction(RADIUS[at]),
                "keep_support": sets == "ball",
            }
        q[pair] = Fraction(R[at]) + discount * side * least_mean(side * v, **own) - v[pair[0]]
    return q


def maximised(result, minimize, *names):
    lower, upper, *others = (
        np.asarray(getattr(result, n), float) for n in ("lower", "upper", *names)
    )
    return (-upper, -lower, *(-x for x in others)) if minimize else (lower, upper, *others)


@pytest.mark.slow_on_jax
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_bounds_hold_for_the_sets_as_given(case, x64, engine):
    _, sets, optimistic, minimize = case
    with jax.enable_x64(x64):
        model = uncertain(*case)
        solution = solve(model, max_steps=2000, engine=engine)
        rough = np.round(RNG.normal(size=(COUNT, 5))) * 10.0 ** RNG.integers(-3, 9, (COUNT, 5))
        vectors = np.asarray(solution.values), rough.astype(model.dtype)
        certificates = [certify(model, v, engine=engine) for v in vectors]
    lower, upper = maximised(solution, minimize)
    for v, certificate in zip(vectors, certificates, strict=True):
        (low, high), policy = maximised(certificate, minimize), np.asarray(certificate.policy)
        for k in range(COUNT):
            q = advantages(k, sets, optimistic, (-1 if minimize else 1) * v[k])
            assert low[k] <= q[range(5), policy[k]].min() and q.max() <= high[k], k
            assert lower[k] <= q.max() and q.max(1).min() <= upper[k], k
    status, converged = np.asarray(solution.status), np.asarray(solution.converged)
    assert np.isin(status, [Status.CONVERGED, Status.GAIN_VARIES]).mean() >= 0.9
    if x64:
        low, high = maximised(certificates[0], minimize)
        one_vector = has_one_vector(model, engine, 2000)
        assert (high - low <= np.asarray(solution.tol))[converged & one_vector].all()
        assert (converged & one_vector).sum() >= 0.95 * converged.sum()
        # Where the gain differs by state, so do the discounted values, in proportion.
        far = np.asarray(solve_discounted(model, 1 - 1e-13, max_steps=300, engine="numpy").values)
        varies = np.ptp(far, axis=1) > 1e-9 * abs(far).max(1)
        assert varies[status == Status.GAIN_VARIES].all()


@pytest.mark.slow
@pytest.mark.parametrize(("case", "x64"), [(CASES[0], False), (CASES[5], True)], ids=str)
def test_the_code_for_an_accelerator(case, x64):
    with assuming("accelerator"):
        test_the_bounds_hold_for_the_sets_as_given(case, x64, "jax")


@pytest.mark.slow_on_jax
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("case", [CASES[0], CASES[4]], ids=str)
def test_with_a_discount(case, x64, engine):
    _, sets, optimistic, minimize = case
    best = maximised(
        solve_discounted(uncertain(*case), 0.9, tol=0, max_steps=60), minimize, "values"
    )[2]
    with jax.enable_x64(x64):
        solution = solve_discounted(uncertain(*case), 0.9, engine=engine)
    assert np.mean(solution.converged) > 0.97
    lower, upper = maximised(solution, minimize)
    for k in range(COUNT):  # exact bounds from the best vector are far closer than those under test
        residual = advantages(k, sets, optimistic, best[k], Fraction(0.9)).max(1) / (
            1 - Fraction(0.9)
        )
        assert (fractions(lower[k]) <= fractions(best[k]) + residual.max()).all(), k
        assert (fractions(best[k]) + residual.min() <= fractions(upper[k])).all(), k


@pytest.mark.slow_on_jax
@pytest.mark.parametrize("size", [40, 150])
def test_long_rows_in_float32(size, engine):
    rng = np.random.default_rng(size)
    p = rng.dirichlet(np.full(size, 0.3), (size, 1))
    v, r = rng.normal(size=size).astype("f4"), np.zeros((size, 1))
    for kind, sets in ("dense", {"radius": 0.3}), ("sparse", {"lower": 0.7 * p, "upper": 1.2 * p}):
        exact = []
        for state in range(8):
            own = (
                {"row": p[state, 0], "radius": 0.3}
                if "radius" in sets
                else {n: x[state, 0] for n, x in sets.items()}
            )
            exact.append(
                least_mean(fractions(v), **{n: fractions(x)[()] for n, x in own.items()})
                - Fraction(float(v[state]))
            )
        with jax.enable_x64(False):  # a reward of 100 makes one state decide the upper bound
            mdp = build(kind, p, r + 100 * np.eye(size)[:8, :, None])
            model = UncertainMDP(
                mdp, **{n: np.ravel(x) if kind == "sparse" else x for n, x in sets.items()}
            )
            excess = fractions(certify(model, v, engine=engine).upper) - 100 - np.array(exact)
        assert (excess >= 0).all() and (excess < 1e-3).all()


@pytest.mark.slow_on_jax
@pytest.mark.parametrize(
    ("kind", "dtype", "rare"), [("dense", "f4", 1e-40), ("sparse", "f8", 1e-310)]
)
def test_a_subnormal_probability_is_part_of_the_support(kind, dtype, rare, engine):
    mdp = build(kind, np.array([[[1, rare]], [[1, 0]]], dtype), np.array([[1], [0]], dtype))
    solution = solve(UncertainMDP(mdp, radius=0.5), engine=engine)
    assert solution.converged and float(solution.lower) <= 0.8 <= float(solution.upper)
