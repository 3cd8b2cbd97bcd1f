"""The promise for durations and rates, in exact fractions."""

import functools

import jax
import numpy as np
import pytest

from jaxmdp import ModelError, Status, certify, solve, solve_multichain
from jaxmdp._jax.platform import assuming
from tests.oracles import Exact, fractions, within
from tests.problems import awkward_models, build, build_from_rates

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

COUNT = 200
P, R = awkward_models(COUNT, seed=3)
RNG = np.random.default_rng(3)
SPREAD = RNG.choice([0.5, 1, 3], (COUNT, 1, 1)) * RNG.uniform(-1, 1, R.shape)
DURATIONS = 10.0 ** (SPREAD + RNG.choice([0, 0, -5, 5], (COUNT, 1, 1)))
RATES = P / DURATIONS[..., None] * (RNG.random(R.shape) > 0.03)[..., None]
LUMPS = RNG.normal(size=R.shape) * DURATIONS * np.abs(np.where(R > -1e20, R, 0))
EARLY = RNG.integers(1, 8, COUNT)


@functools.cache
def exact(member, from_rates):
    if from_rates:
        return Exact.from_rates(RATES[member], R[member], LUMPS[member])
    return Exact(P[member], R[member]).uniformize(fractions(DURATIONS[member]))


def model(kind, from_rates):
    if from_rates:
        return build_from_rates(kind, RATES, R, LUMPS)
    return build(kind, P, R, durations=DURATIONS)


def broken_promises(result, from_rates):
    lower, upper, policies = map(np.array, (result.lower, result.upper, result.policy))
    return [
        k
        for k, policy in enumerate(policies)
        if not within(lower[k], exact(k, from_rates).optimal_gain(policy), upper[k])
        or not within(lower[k], exact(k, from_rates).gain(policy), np.inf)
    ]


@pytest.mark.parametrize(
    ("engine", "kind", "x64", "from_rates"),
    [
        ("jax", "dense", True, False),
        ("jax", "dense", False, True),
        pytest.param("jax", "sparse", True, True, marks=pytest.mark.slow),
        pytest.param("jax", "sparse", False, False, marks=pytest.mark.slow),
        ("numpy", "dense", False, False),
        ("numpy", "sparse", True, True),
    ],
)
@pytest.mark.slow_on_jax
def test_awkward_models(engine, kind, x64, from_rates, monkeypatch):
    if kind == "sparse":
        monkeypatch.setattr("jaxmdp._numpy_engine.transitions._SMALL_ENTRIES", 0)
    with jax.enable_x64(x64):
        mdp = model(kind, from_rates)
        gains = np.array(
            [float(abs(exact(k, from_rates).optimal_gain()).max()) for k in range(COUNT)]
        )
        for share, max_steps in [(1e-4, 500), (1e-4, EARLY), (0, 40)]:
            tol, max_steps = np.minimum(share * gains, 1e30), np.broadcast_to(max_steps, COUNT)
            s = jax.tree.map(np.array, solve(mdp, tol=tol, max_steps=max_steps, engine=engine))
            assert broken_promises(s, from_rates) == []
            np.testing.assert_array_equal(s.converged, s.upper - s.lower <= s.tol)
            for k in np.flatnonzero(s.status == Status.GAIN_VARIES):
                assert len(set(exact(k, from_rates).optimal_gain())) > 1


@pytest.mark.parametrize(
    ("kind", "x64", "from_rates"), [("dense", True, True), ("sparse", False, False)]
)
@pytest.mark.slow
def test_the_code_for_an_accelerator(kind, x64, from_rates, monkeypatch):
    with assuming("accelerator"):
        test_awkward_models("jax", kind, x64, from_rates, monkeypatch)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow_on_jax
def test_each_engine_confirms_the_other(x64, engine):
    with jax.enable_x64(x64):
        mdp = model("dense", True)
        s = solve(mdp, engine=engine)
        c = certify(mdp, s.values, engine={"jax": "numpy", "numpy": "jax"}[engine])
        own = certify(mdp, s.values, engine=engine)
        one_vector = np.asarray(own.upper - own.lower <= s.tol)
    assert broken_promises(s, True) == broken_promises(c, True) == []
    s, c = jax.tree.map(np.array, (s, c))
    confirmed = c.upper - c.lower <= s.tol
    assert confirmed[s.converged].mean() > (0.99 if x64 else 0.7)
    assert confirmed[s.converged & one_vector].all() or (engine == "numpy" and not x64)
    plain = ~((P > 0) & (P < 0.01)).any((1, 2, 3)) & ~(R == -1e30).any((1, 2))
    assert not x64 or np.isin(s.status[plain], [Status.CONVERGED, Status.GAIN_VARIES]).all()


@pytest.mark.parametrize(("x64", "from_rates"), [(True, False), (False, True)])
def test_multichain(x64, from_rates):
    with jax.enable_x64(x64):
        solution = solve_multichain(model("dense", from_rates))
    assert broken_promises(solution, from_rates) == []
    assert np.mean(np.array(solution.converged)) > (0.9 if x64 else 0.5)


@pytest.mark.parametrize("x64", [True, False])
def test_zero_durations_against_all_policies(x64):
    rng, refused, converged = np.random.default_rng(4), 0, 0
    for p, r in zip(*awkward_models(60, seed=4, states=4, actions=2), strict=True):
        durations = rng.uniform(0.1, 3, r.shape) * (rng.random(r.shape) > 0.3)
        truth = Exact(p, r)
        ratios = {f: truth.ratio(f, fractions(durations)) for f in truth.policies()}
        with jax.enable_x64(x64):
            mdp = build("dense", p, r, durations=durations)
            if any(g is None for g in ratios.values()):
                with pytest.raises(ModelError, match=r"state \d: a policy can stop time for ever"):
                    solve(mdp)
                refused += 1
                continue
            results = solve(mdp), solve_multichain(mdp), solve(mdp, tol=0, max_steps=30)
        for s in results:
            assert within(s.lower, np.max(list(ratios.values()), 0), s.upper)
            assert within(s.lower, ratios[tuple(s.policy.tolist())], np.inf)
        converged += bool(results[1].converged)
    assert refused > 10 and converged >= 0.9 * (60 - refused)
