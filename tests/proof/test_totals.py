"""Totals and probabilities against every policy of small awkward models, in exact fractions."""

import jax
import numpy as np
import pytest

from jaxmdp import DenseMDP, ModelError, solve_reachability, solve_total
from jaxmdp._numpy_engine.stopping.quotient import Quotient
from jaxmdp._views.host import HostModel
from tests.oracles import Exact, Fraction, fractions, within
from tests.problems import awkward_models, build, build_from_rates

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

INF = float("inf")
COUNT = 150


@pytest.fixture(params=["float64", "float32", "float32 with its input"])
def x64(request):
    if request.param == "float32":
        request.getfixturevalue("input_not_kept")
    return request.param == "float64"


def episodes(seed, signs):
    """Models with many rewards of zero, each with a target that may be empty."""
    rng = np.random.default_rng(seed)
    for p, r in zip(*awkward_models(COUNT, seed, states=5, actions=2), strict=True):
        x = np.where(np.isfinite(r), r, 0)
        paid = {"both": x - (rng.random() < 0.5) * abs(x) / 2, "+": abs(x), "-": -abs(x)}[signs]
        paid = paid * (rng.random(r.shape) < rng.choice([0.2, 0.6, 1]))
        yield p, np.where(np.isfinite(r), paid, r), rng.random(5) < 0.25


def ending_in(exact, ends):
    exact.P[ends], exact.R[ends] = np.eye(len(ends), dtype=object)[ends, None], 0
    return exact


def total_of(exact, policy, target=None):
    """The limit of the expected sums; None where they may have none. With a `target`, missing it
    costs or earns without end, as the rewards' sign says."""
    limit, rewards = exact.limit(policy), exact.R[exact.states, policy]
    if target is not None:
        target, missing = target
        return np.where(limit @ (1 * ~target) > 0, missing, exact.bias(policy))
    gain, rest = exact.gain(policy), np.where(limit @ abs(rewards) > 0, None, exact.bias(policy))
    return np.where(gain > 0, INF, np.where(gain < 0, -INF, rest))


def check(solutions, totals, sign=1):
    """Returns whether the first has converged."""
    return [_check(s, totals, sign) for s in solutions][0]  # noqa: RUF015


def _check(solution, totals, sign):
    """`totals` has those of every policy, maximised."""
    s = jax.tree.map(np.array, solution)
    lower, upper = (s.lower, s.upper) if sign > 0 else (-s.upper, -s.lower)
    best = np.max([np.where(x == None, -INF, x) for x in totals.values()], 0)  # noqa: E711
    assert within(lower, best, upper) and within(s.lower, s.values, s.upper)
    earned = totals[tuple(s.policy.tolist())]
    assert within(lower, np.where(earned == None, -INF, earned), INF)  # noqa: E711
    finite = lower != upper
    assert not s.converged or (upper[finite] - lower[finite] <= s.tol).all()
    return s.converged


SETTINGS = [{}, {"tol": 0}, {"tol": 0.5}, {"max_steps": 0}, {"max_steps": 2}]


@pytest.mark.parametrize("signs", ["both", "+", "-"])
def test_totals(signs, x64):
    converged = refused = infinite = 0
    for k, (p, r, target) in enumerate(episodes(1, signs)):
        exact, sign = ending_in(Exact(p, r), target), (-1) ** k
        totals = {f: total_of(exact, f) for f in exact.policies()}
        with jax.enable_x64(x64):
            mdp = build(("dense", "sparse")[k % 3 == 0], p, sign * r, minimize=sign < 0)
            try:
                found = [solve_total(mdp, target if target.any() else None, **s) for s in SETTINGS]
            except ModelError as error:
                assert "may have no limit" in str(error) and signs == "both"
                sizes = {f: exact.limit(f) @ abs(exact.R[exact.states, f]) for f in totals}
                assert any((abs(exact.gain(f)) < 1e-5 * x).any() for f, x in sizes.items())
                refused += 1
                continue
        converged += check(found, totals, sign)
        infinite += np.isinf(np.array(found[0].values)).any()
    assert refused < 10 and 20 < infinite < COUNT - 20
    assert converged >= COUNT - refused - (0 if x64 else 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_storms_rule(sign, x64):
    for p, r, target in episodes(2, "+" if sign > 0 else "-"):
        target[0] = True
        exact = ending_in(Exact(p, r), target)
        totals = {f: total_of(exact, f, (target, sign * INF)) for f in exact.policies()}
        with jax.enable_x64(x64):
            mdp = DenseMDP(p, sign * r, minimize=sign < 0)
            found = [solve_total(mdp, target, must_arrive=True, **s) for s in SETTINGS]
        assert check(found, totals, sign)


@pytest.mark.parametrize("sign", [1, -1])
def test_probabilities(sign, x64):
    for k, (p, r, avoid) in enumerate(episodes(3, "both")):
        target = np.arange(5) == k % 5
        exact = ending_in(Exact(p, r), target | avoid)
        totals = {f: sign * exact.limit(f) @ (1 * target) for f in exact.policies()}
        with jax.enable_x64(x64):
            given = {"avoid": avoid, "minimize": sign < 0}
            found = [solve_reachability(DenseMDP(p, r), target, **given, **s) for s in SETTINGS]
        assert check(found, totals, sign)
        lower, upper = np.array(found[0].lower), np.array(found[0].upper)
        assert (upper - lower <= (1e-6 if x64 else 1e-4) * lower + 1e-30).all()


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_rates(kind, x64):
    rng = np.random.default_rng(4)
    for _ in range(30):
        rates = rng.random((4, 2, 4)) * 10.0 ** rng.integers(-4, 4, (4, 2, 4))
        costs, target = -rng.random((4, 2)), np.arange(4) == 3
        exact = Exact(rates, costs)
        exact.R = exact.R / fractions(rates).sum(-1)
        exact = ending_in(exact, target)
        with jax.enable_x64(x64):
            mdp = build_from_rates(kind, rates, costs)
            found = [solve_total(mdp, target, **s) for s in SETTINGS[:2]]
        totals = {f: total_of(exact, f) for f in exact.policies()}
        assert check(found, totals)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_margin_covers_a_rows_rounding_and_is_not_far_wider(dtype):
    """After two mergers, with every probability and reward moved as far as its conversion can."""
    rng, size, worst = np.random.default_rng(5), 12, 0
    for _ in range(60):
        rows = (rng.random((size, size)) * 10.0 ** rng.integers(-12, 1, (size, size))).astype(dtype)
        rows /= rows.sum(1, keepdims=True)
        rewards, pairs = rng.normal(size=size).astype(dtype), np.arange(size)
        model = HostModel(pairs, 0 * pairs, rows, rewards, False, size, pairs, (size,))
        first = Quotient.of(model, pairs, pairs // 2, np.full((2, 6), np.nan), with_rewards=True)
        quotient = first.merged(np.array([0, 0, 1, 2, 3, 3, 4]))[0]
        x = rng.normal(size=5) * 10.0 ** rng.integers(-3, 4) + rng.choice([0, 1e6])
        drift, error = map(fractions, quotient.drift(x))
        nodes = np.array([0, 0, 1, 2, 3, 3])[pairs // 2]
        for k, pair in enumerate(quotient.pairs):
            steps = fractions(x[nodes]) - Fraction(x[nodes[pair]])
            scale = (fractions(rows[pair]) * (nodes != nodes[pair])).sum()
            for side, column in (-1, 0), (1, 1):
                u = side * Fraction(float(np.finfo(dtype).eps)) / 2
                p = fractions(rows[pair]) * (1 + u * np.sign(steps))
                reward = Fraction(float(rewards[pair])) * (1 + u * int(np.sign(rewards[pair])))
                true = (reward * p.sum() + p @ steps) / scale
                computed = Fraction(quotient.rewards[k, column]) + drift[k]
                assert side * (true - computed) <= error[k]
                worst = max(worst, side * (true - computed) / error[k])
    assert dtype == np.float64 or worst > 0.5
