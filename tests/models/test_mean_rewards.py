"""Rewards that are given for each transition, in every source that averages them."""

import warnings
from fractions import Fraction
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import jaxmdp
from jaxmdp import UncertainMDP, interop, load, solve, solve_discounted, solve_total

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

# A source takes a list of (probability, reward). From each state, outcome k leads to state k.


def by_build(bet, _=None, rates=False):
    outcomes = [(p, k, r) for k, (p, r) in enumerate(bet)]
    return jaxmdp.build(0, lambda state: [0], lambda *_: outcomes, rates=rates)[0]


def by_rates(bet, _):
    return by_build(bet, rates=True)


def moves(bet):
    return [(s, k, float(p), float(r)) for s in range(len(bet)) for k, (p, r) in enumerate(bet)]


def by_table(bet, folder):
    rows = "".join(f"{s},go,{k},{p!r},{r!r}\n" for s, k, p, r in moves(bet))
    (folder / "m.csv").write_text("state,action,next_state,probability,reward\n" + rows)
    return load(folder / "m.csv")


def by_second_table(bet, folder):
    for name, column in ("probability", 2), ("reward", 3):
        rows = "".join(f"{x[0]},go,{x[1]},{x[column]!r}\n" for x in moves(bet))
        (folder / f"{name}.csv").write_text(f"state,action,next_state,{name}\n" + rows)
    return load(folder / "probability.csv", rewards=folder / "reward.csv")


def by_prism_export(bet, folder):
    for suffix, column in ("tra", 2), ("trew", 3):
        rows = "".join(f"{x[0]} 0 {x[1]} {x[column]!r}\n" for x in moves(bet))
        (folder / f"m.{suffix}").write_text(f"{len(bet)} {len(bet)} {len(bet) ** 2}\n" + rows)
    return load(folder / "m.tra")


def matrices(bet):
    return [np.tile(column, (len(bet), 1)) for column in np.array(bet, float).T]


def by_toolbox(bet, _=None):
    return interop.from_toolbox(*(x[None] for x in matrices(bet)))


def by_sparse_toolbox(bet, _):
    return interop.from_toolbox(*([sp.csr_array(x)] for x in matrices(bet)))


def by_matlab(bet, folder):
    cells = np.empty((2, 1), object)
    cells[0, 0], cells[1, 0] = matrices(bet)
    scipy.io.savemat(folder / "m.mat", {"P": cells[0], "R": cells[1]})
    return load(folder / "m.mat")


def by_gymnasium(bet, _):
    outcomes = [(float(p), k, r, False) for k, (p, r) in enumerate(bet)]
    return interop.from_gymnasium(SimpleNamespace(P={s: {0: outcomes} for s in range(len(bet))}))


IN_DISCRETE_TIME = [
    by_build,
    by_table,
    by_second_table,
    by_prism_export,
    by_toolbox,
    by_sparse_toolbox,
    by_matlab,
    by_gymnasium,
]
every_source = pytest.mark.parametrize("source", [*IN_DISCRETE_TIME, by_rates])

FAIR = [(Fraction(2, 5), 3), (Fraction(3, 5), -2)]
CANCELLING = [(0.25, 1e17), (0.5, 2.0), (0.25, -1e17)]  # its mean is 1


@every_source
@pytest.mark.parametrize("x64", [True, False])
def test_a_fair_bet_earns_nothing(source, x64, tmp_path):
    for bet in FAIR, [(Fraction(7, 10), 3), (Fraction(1, 5), -7), (Fraction(1, 10), -7)]:
        with jax.enable_x64(x64):
            mdp = source(bet, tmp_path)
            for found in solve_total(mdp), solve(mdp):
                assert np.all(np.asarray(found.lower) <= 0) and np.all(np.asarray(found.upper) >= 0)
                assert np.all(np.asarray(found.upper - found.lower) < 1e-5)


@every_source
def test_bounds_hold_where_large_rewards_cancel(source, tmp_path):
    mdp = source(CANCELLING, tmp_path)
    for found in solve(mdp), jaxmdp.solve_multichain(mdp):
        assert np.all(found.lower <= 1) and np.all(found.upper >= 1)


@every_source
def test_a_mean_that_is_exactly_zero_converges(source, tmp_path):
    found = solve(source([(0.3, 1), (0.4, 0), (0.3, -1)], tmp_path))
    assert found.gain == 0 and (found.converged or source is by_rates)


@pytest.mark.parametrize("x64", [True, False])
def test_a_fair_bet_that_is_given_in_float32(x64):
    chances, paid = (x.astype(np.float32) for x in matrices(FAIR))
    as_given = sum(Fraction(float(p)) * int(r) for p, r in zip(chances[0], paid[0], strict=True))
    as_given /= sum(Fraction(float(p)) for p in chances[0])
    with jax.enable_x64(x64):
        for mdp in (
            by_build(zip(chances[0], paid[0], strict=True)),
            by_build(zip(jnp.asarray(chances[0]), [3, -2], strict=True)),
            interop.from_toolbox(chances[None], paid[None]),
        ):
            assert solve_total(mdp).values.tolist() == [0, 0]
            found = solve(mdp)
            assert float(found.lower) <= as_given < 0 <= float(found.upper)


def test_a_slightly_unfair_bet_has_an_infinite_total():
    assert solve_total(by_build([(0.4, 3 + 1e-12), (0.6, -2)])).lower[0] == np.inf


def test_whole_numbers_that_round_to_a_fair_bet():
    found = solve(by_build([(0.5, 10**17 + 2), (0.5, -(10**17))]))
    assert found.lower <= 1 <= found.upper


def test_each_member_has_its_own_error():
    large, means = np.array([1e17, 0.5, 0.0]), np.array([1.0, 1.0, 0.0])
    found = solve(by_build([(0.25, large), (0.5, np.array([2, 2, 0])), (0.25, -large)]))
    assert np.all(found.lower <= means) and np.all(found.upper >= means)
    gaps = np.asarray(found.upper - found.lower)
    assert 1 < gaps[0] < 1e-14 * large[0] and gaps[1] < 1e-14 and gaps[2] < 1e-100


@pytest.mark.parametrize("source", [by_build, by_toolbox])
def test_derived_models_keep_the_error(source):
    mdp = source(CANCELLING)
    with pytest.warns(UserWarning, match="next state"):
        uncertain = UncertainMDP(mdp, radius=0.1)
    chain, copy = mdp.with_policy([0, 0, 0]), jax.tree.map(lambda x: x, mdp)
    for other in chain, copy, mdp.replace(minimize=True), uncertain, uncertain.at(np.zeros(3)):
        found = solve(other)
        assert found.lower <= 1 <= found.upper


def test_the_jax_engine_counts_the_error():
    mdp = by_toolbox(CANCELLING)
    for model in mdp, UncertainMDP(mdp, radius=0.0):
        found = jaxmdp.certify(model, np.zeros(3), engine="jax")
        assert found.lower <= 1 <= found.upper


def test_new_rewards_are_exact_and_keep_the_pytree():
    mdp = by_build(CANCELLING)
    other = mdp.replace(rewards=np.ones(3))
    assert jax.tree.structure(other) == jax.tree.structure(mdp)
    assert solve(other, tol=1e-12).converged


def test_an_archive_keeps_its_keys_and_a_fair_bet_fair(tmp_path):
    jaxmdp.save(tmp_path / "m.npz", by_build(FAIR))
    with np.load(tmp_path / "m.npz") as archive:
        assert archive["format_version"] == 1 and "reward_errors" not in archive
    assert solve_total(load(tmp_path / "m.npz")).values.tolist() == [0, 0]


def test_a_traced_mean_carries_its_error():
    mdp = jax.jit(lambda x: by_build([(0.25, x), (0.5, 2.0), (0.25, -x)]))(1e17)
    found = solve(mdp)
    assert found.lower <= 1 <= found.upper


def test_a_traced_mean_of_many_outcomes_converges_in_float32():
    def model(p):
        outcomes = [(p, 0, float(k)) for k in range(1000)]
        return jaxmdp.build(0, lambda state: [0], lambda *_: outcomes)[0]

    with jax.enable_x64(False):
        found = solve(jax.jit(model)(0.001))
    assert found.converged and found.lower <= 499.5 <= found.upper


def test_a_fair_bet_keeps_its_derivative():
    def reward(p):
        return by_build([(p, 3), (1 - p, -2)]).rewards[0]

    assert jax.jvp(reward, (0.4,), (1.0,)) == (0, pytest.approx(5))


@pytest.mark.parametrize("source", IN_DISCRETE_TIME)
def test_nature_cannot_move_a_mean_reward(source, tmp_path):
    mdp = source([(0.5, 10), (0.5, -8)], tmp_path)
    chains = mdp.with_policy([0, 0]), mdp.with_policy(np.ones(mdp.rewards.shape))
    for model in mdp, *chains:
        for sets in {"radius": 0.2}, {"lower": 0.4, "upper": 0.6}:
            with pytest.warns(UserWarning, match="state 0, action 0: .* reward in the next state"):
                UncertainMDP(model, **sets)


def test_no_warning_where_nature_would_move_no_reward():
    bet = by_build([(0.5, 10), (0.5, -8)])
    noise = [(0.25, 0, 1), (0.25, 0, 3), (0.5, 1, 2)]  # each next state pays 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        UncertainMDP(bet, radius=0)
        UncertainMDP(bet, lower=bet.probabilities, upper=bet.probabilities)
        UncertainMDP(bet.replace(rewards=jnp.ones(2)), radius=0.2)
        UncertainMDP(by_build([(0.5, 3), (0.5, 3)]), radius=0.2)
        UncertainMDP(jaxmdp.build(0, lambda state: [0], lambda *_: noise)[0], radius=0.2)


@pytest.mark.filterwarnings("error")
def test_a_reward_that_is_paid_in_the_next_state_has_its_worst_case():
    def outcomes(state, action):
        if state == "start":
            return [(0.5, "won", 0), (0.5, "lost", 0)]
        return [(1, "end", {"won": 10, "lost": -8}[state] / 0.9)]

    mdp, _ = jaxmdp.build("start", lambda state: [] if state == "end" else ["go"], outcomes)
    worst = solve_discounted(UncertainMDP(mdp, radius=0.2), 0.9).values[0]
    assert worst == pytest.approx(0.4 * 10 - 0.6 * 8, abs=1e-4)


def _bet(chance, stake):
    def outcomes(state, _):
        yield chance, 0, stake * (1 - chance)
        yield 1 - chance, 1, -stake * chance

    return jaxmdp.build(0, lambda _: [0], outcomes)[0]


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow_on_jax
def test_a_model_of_fair_bets_alone_converges(x64, engine):
    with jax.enable_x64(x64):
        mdp = _bet(0.3, 7.0)
        found = jaxmdp.solve(mdp, engine=engine), jaxmdp.solve_discounted(mdp, 0.9, engine=engine)
    for solution in found:
        assert solution.converged and np.all(np.asarray(solution.upper - solution.lower) < 1e-3)


def test_models_from_one_source_stack_whether_or_not_their_means_are_exact():
    batch = jax.tree.map(lambda *x: np.stack(x), _bet(0.3, 7.0), _bet(0.3, 0.0))
    assert jax.vmap(jaxmdp.solve)(batch).converged.tolist() == [True, True]
