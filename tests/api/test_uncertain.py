"""`UncertainMDP`: its values against linear programs, its derivatives and its refusals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmdp
from benchmarks import workloads
from jaxmdp import ConvergenceWarning, DenseMDP, ModelError, SparseMDP, Status, UncertainMDP, solve
from tests.oracles import finite_difference, least_mean, least_mean_by_lp
from tests.problems import PROBLEMS, build, random_model, speed_queue, to_dense

P, R = random_model(5, 4, 2)
P = np.where(P < 0.1, 0, P) / np.where(P < 0.1, 0, P).sum(-1, keepdims=True)
SETS = {
    "intervals": {"lower": P - 0.07, "upper": P + 0.1},
    "ball": {"radius": np.linspace(0.1, 0.5, 8).reshape(4, 2)},
    "whole ball": {"radius": np.full((4, 2), 0.3), "keep_support": False},
}


def uncertain(kind, sets, p=P, r=R, minimize=False, **options):
    given = SETS[sets] if isinstance(sets, str) else sets
    given = {n: x.ravel() if kind == "sparse" and np.ndim(x) else x for n, x in given.items()}
    return UncertainMDP(build(kind, p, r, minimize), **given, **options)


def backup(v, sets, optimistic=False, least=least_mean, discount=1):
    side, q = -1 if optimistic else 1, np.zeros(R.shape)
    for pair in np.ndindex(R.shape):
        own = {n: x[pair] if np.ndim(x) else x for n, x in SETS[sets].items()}
        own |= {"row": P[pair]} if "radius" in own else {}
        q[pair] = R[pair] + discount * side * least(side * np.asarray(v), **own)
    return q


@pytest.mark.parametrize("optimistic", [False, True])
@pytest.mark.parametrize("sets", SETS)
def test_against_value_iteration_with_a_linear_program_for_each_row(sets, optimistic):
    v = np.zeros(4)
    for step in range(200):  # the dual is quicker, and linear programs take the last steps
        change = (
            backup(v, sets, optimistic, least_mean if step < 198 else least_mean_by_lp).max(1) - v
        )
        v += change / 2
    assert np.ptp(change) < 1e-9
    for kind, sign in ("dense", 1), ("sparse", -1):
        model = uncertain(kind, sets, r=sign * R, minimize=sign < 0, optimistic=optimistic)
        solution = solve(model, tol=1e-10)
        np.testing.assert_allclose(
            sign * np.r_[solution.gain, solution.values], [change[0], *(v - v[0])], atol=1e-8
        )
        picked = model.at(solution.values)
        assert type(picked) is type(model.mdp)
        assert solve(picked, tol=1e-10).gain == pytest.approx(sign * change[0])
        assert solve(model.with_policy(solution.policy)).gain == pytest.approx(
            sign * change[0], rel=1e-5
        )


@pytest.mark.parametrize("sets", SETS)
def test_single_backups_a_horizon_a_discount_and_the_papers_iteration(sets, both_engines):
    model, v = (
        uncertain("sparse" if sets == "whole ball" else "dense", sets),
        np.array([0.3, 2, -1, 0]),
    )
    np.testing.assert_allclose(np.reshape(jaxmdp.action_values(model, v), R.shape), backup(v, sets))
    plan = jaxmdp.solve_finite_horizon(model, 2, terminal=v)
    np.testing.assert_allclose(plan.values[0], backup(backup(v, sets).max(1), sets).max(1))
    trace = jaxmdp.iterate(model, 2, y0=v, schedule=jaxmdp.schedules.constant(1.0))
    np.testing.assert_allclose(trace.y[-1], plan.values[0])
    values = jaxmdp.solve_discounted(model, 0.9, tol=1e-9, engine="numpy").values
    np.testing.assert_allclose(backup(values, sets, discount=0.9).max(1), values)


def test_a_forbidden_end_counts_if_nature_can_force_it_or_cannot_avoid_it(both_engines):
    mdp = DenseMDP([[[0.9, 0.1], [1, 0]], [[0, 1], [0, 1]]], [[5.0, 1], [0, 0]])
    ends = {"terminal": [0, -np.inf]}
    for sets, value in [({}, 1), ({"keep_support": False}, -np.inf), ({"optimistic": True}, 5)]:
        model = UncertainMDP(mdp, radius=0.4, **sets)
        assert jaxmdp.solve_finite_horizon(model, 1, **ends).values[0, 0] == value


@pytest.mark.slow_on_jax
@pytest.mark.parametrize("name", ["periodic", "cycle", "rare moves", "missing actions", "penalty"])
def test_sets_of_one_row_give_the_ordinary_answer(name, engine):
    p, r = PROBLEMS[name]
    usual = solve(mdp := DenseMDP(p, r))
    for sets in {"radius": 0, "keep_support": False}, {"lower": p, "upper": p}:
        solution = solve(UncertainMDP(mdp, **sets), engine=engine)
        assert (
            abs(solution.gain - usual.gain) <= usual.tol and (solution.policy == usual.policy).all()
        )


@pytest.mark.slow_on_jax
def test_a_periodic_chain_converges_and_a_gain_that_differs_by_state_is_proved(engine):
    assert solve(UncertainMDP(DenseMDP(*PROBLEMS["periodic"]), radius=0.2), engine=engine).converged
    # Nature can shut each state in, or open a way to the other.
    mdp = DenseMDP([[[0.95, 0.05]], [[0, 1]]], [[0.0], [1]])
    with pytest.warns(ConvergenceWarning, match="GAIN_VARIES.*solve_discounted"):
        solution = solve(
            UncertainMDP(mdp, radius=np.array([0.05, 0.2])[:, None, None]), engine=engine
        )
    assert solution.status.tolist() == [Status.CONVERGED, Status.GAIN_VARIES]
    assert solve(
        UncertainMDP(mdp, radius=0.2, keep_support=False), engine=engine
    ).gain == pytest.approx(0, abs=1e-9)


@pytest.mark.slow_on_jax
@pytest.mark.parametrize("optimistic", [False, True])
def test_large_chains_that_mix_slowly(engine, optimistic):
    for mdp in speed_queue(1500), SparseMDP(*workloads.tandem(40)):
        solution = solve(UncertainMDP(mdp, radius=0.02, optimistic=optimistic), engine=engine)
        assert solution.converged and solution.steps < 400
        is_better = (solution.gain < solve(mdp).gain) == mdp.minimize
        assert is_better == optimistic


def test_a_queue_in_float32():
    with jax.enable_x64(False):
        solution = solve(UncertainMDP(speed_queue(1000), radius=0.02))
    exact = solve(UncertainMDP(speed_queue(1000), radius=0.02))
    assert float(solution.lower) <= float(exact.upper) and float(exact.lower) <= float(
        solution.upper
    )


def test_sparse_memory_follows_the_nonzeros_when_a_ball_may_lead_anywhere():
    size = 300_000  # a dense row for each state would take 720 GB
    states = np.arange(size)
    rows = sp.csr_array((np.ones(size), (states, 0 * states)), (size, size))
    model = UncertainMDP(
        SparseMDP(states, 0 * states, rows, 1.0 * (states != 7)), radius=0.2, keep_support=False
    )
    solution = solve(model)
    assert solution.gain == pytest.approx(0.9, rel=1e-5)
    assert model.at(solution.values).transitions.nnz == 2 * size


@pytest.mark.slow_on_jax
def test_rows_of_uneven_lengths_and_pairs_in_any_order(engine):
    rng = np.random.default_rng(0)
    rows = rng.random((600, 200)) * (
        rng.random((600, 200)) < rng.choice([0.01, 0.05, 1], (600, 1), p=[0.9, 0.08, 0.02])
    )
    rows[np.arange(600), rng.integers(200, size=600)] += 0.1
    order = rng.permutation(600)
    mdp = SparseMDP(
        order // 3, order % 3, sp.csr_array(rows / rows.sum(1, keepdims=True)), rng.random(600)
    )
    dense, v = to_dense(mdp), rng.normal(size=200)
    for sets in (
        lambda p: {"lower": p / 2, "upper": 1.3 * p},
        lambda _: {"radius": 0.3, "keep_support": False},
    ):
        ours = jaxmdp.certify(UncertainMDP(mdp, **sets(mdp.probabilities)), v, engine=engine)
        other = jaxmdp.certify(UncertainMDP(dense, **sets(dense.transitions)), v, engine="numpy")
        np.testing.assert_allclose([ours.lower, ours.upper], [other.lower, other.upper], atol=1e-11)


def test_a_batch_of_radii_under_jit_where_an_invalid_member_spoils_no_other(engine):
    def gains(radii):
        return solve(UncertainMDP(DenseMDP(P, R), radius=radii[:, None, None]), engine=engine)

    solution = jax.jit(gains)(jnp.array([0, 0.1, -0.1, 0.4, np.nan, np.inf]))
    assert solution.status.tolist() == [0, 0, Status.INVALID, 0, Status.INVALID, 0]
    alone = [solve(UncertainMDP(DenseMDP(P, R), radius=r)).gain for r in (0, 0.1, 0.4, 2)]
    np.testing.assert_allclose(solution.gain[solution.converged], alone, rtol=2e-6)


@pytest.mark.slow_on_jax
@pytest.mark.parametrize(
    ("kind", "sets"), [("dense", "intervals"), ("dense", "ball"), ("sparse", "whole ball")]
)
def test_derivatives_in_the_rewards_the_rows_and_the_sets(kind, sets, engine):
    wave = np.cos(np.arange(P.size)).reshape(P.shape)

    def answers(x):
        p = P * jnp.exp(x[0] * wave)
        own = {
            n: y + x[1] * jnp.exp(wave if n == "upper" else 0) if np.ndim(y) else y
            for n, y in SETS[sets].items()
        }
        model = uncertain(kind, own, p / p.sum(-1, keepdims=True), x[2] * wave[..., 0] - R, True)
        solution = solve(model, tol=1e-12, engine=engine)
        return jnp.r_[solution.gain, solution.values]

    x, direction = jnp.zeros(3), jnp.array([0.7, 0.2, -1])
    expected = finite_difference(answers, x, direction)
    np.testing.assert_allclose(jax.jvp(answers, (x,), (direction,))[1], expected, atol=1e-6)
    assert jax.grad(lambda x: answers(x)[0])(x) @ direction == pytest.approx(
        float(expected[0]), rel=1e-5
    )


def test_the_derivative_at_a_radius_of_zero_is_that_of_a_growing_one():
    def value(radius):
        model = UncertainMDP(DenseMDP(P, R), radius=radius)
        return jaxmdp.solve_discounted(model, 0.9, tol=1e-12).values.sum()

    assert jax.grad(value)(0.0) == pytest.approx(float(value(1e-6) - value(0.0)) / 1e-6, rel=1e-4)


def test_replace_changes_the_sets_or_the_model():
    model = uncertain("dense", "ball")
    assert solve(model.replace(rewards=R + 1, radius=0)).gain == pytest.approx(
        float(solve(model.mdp).gain) + 1
    )


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize(
    ("sets", "cause"),
    [
        (
            {"lower": P + 0.1 * (R[2, 1] == R)[..., None], "upper": P + 1},
            "state 2, action 1: no row .* lower ends sum to 1.4",
        ),
        (
            {"lower": 0 * P, "upper": P * np.where(R[2, 1] == R, 0.5, 1)[..., None]},
            "state 2, action 1: .* upper ends sum to 0.5",
        ),
        (
            {"lower": P, "upper": np.where(P[1, 0].max() == P, 0, P)},
            r"state 1, action 0, next state \d: the ends are",
        ),
        ({"radius": np.where(R[3, 0] == R, -1, 0)}, "state 3, action 0: the radius is -1"),
        ({"radius": np.where(R[3, 0] == R, np.nan, 0)}, "state 3, action 0: the radius is nan"),
        ({"radius": np.ones(3)}, "must broadcast to"),
        ({"radius": 1, "lower": P, "upper": P}, "either lower and upper, or radius"),
        ({"lower": P}, "either lower and upper, or radius"),
        ({"lower": P, "upper": P, "keep_support": False}, "is for a radius"),
    ],
)
def test_faulty_sets_are_refused_by_place(kind, sets, cause):
    with pytest.raises(ModelError, match=cause):
        uncertain(kind, sets)


def test_other_models_are_refused():
    with pytest.raises(ModelError, match="has durations"):
        UncertainMDP(DenseMDP(P, R, durations=1 + 0 * R), radius=0.1)
    with pytest.raises(ModelError, match="not FunctionMDP"):
        UncertainMDP(build("function", P, R), radius=0.1)


REFUSING = {
    "evaluate": lambda m: jaxmdp.evaluate(m, np.zeros(4, int)),
    "simulate": lambda m: jaxmdp.simulate(m, np.zeros(4, int), 3, jax.random.key(0)),
    "solve_multichain": jaxmdp.solve_multichain,
    "solve_bias_optimal": jaxmdp.solve_bias_optimal,
    "solve_total": jaxmdp.solve_total,
    "solve_reachability": lambda m: jaxmdp.solve_reachability(m, [0]),
    "solve_constrained": lambda m: jaxmdp.solve_constrained(m, []),
    "pareto_front": lambda m: jaxmdp.pareto_front(m, R),
    "whittle_indices": jaxmdp.whittle_indices,
    "fit_rewards": lambda m: jaxmdp.fit_rewards(m, abs(R)),
    "shard": jaxmdp.shard,
    "save": lambda m: jaxmdp.save("never.npz", m),
    "compare.run": lambda m: jaxmdp.compare.run(m, 3),
    "compare.value_iteration": lambda m: jaxmdp.compare.value_iteration(m, 3),
    "with_policy": lambda m: m.with_policy(np.full(R.shape, 0.5)),
}


@pytest.mark.parametrize("name", REFUSING)
def test_every_other_function_refuses_it_and_names_the_remedy(name):
    is_total = name in ("solve_total", "solve_reachability")
    with pytest.raises(ModelError, match="solve_finite_horizon" if is_total else r"\bat\("):
        REFUSING[name](uncertain("dense", "ball"))


def test_no_public_function_of_a_model_is_left_out():
    taking = {
        "solve",
        "solve_discounted",
        "solve_finite_horizon",
        "certify",
        "iterate",
        "action_values",
    }
    functions = {name: getattr(jaxmdp, name) for name in jaxmdp.__all__}
    of_models = {
        n
        for n, f in functions.items()
        if n.islower() and "mdp" in getattr(f, "__annotations__", ())
    }
    assert of_models == taking | {name for name in REFUSING if name in functions}


@pytest.mark.parametrize("visits", [0, 5, 2000])
def test_from_counts_holds_the_true_gain_as_often_as_it_says(visits):
    rng, truth = np.random.default_rng(visits), solve(DenseMDP(P, R)).gain
    counts = rng.multinomial(visits, P, (400, 4, 2))
    worst, best = (
        UncertainMDP.from_counts(counts, R, confidence=0.8, optimistic=x) for x in (False, True)
    )
    is_inside = abs(np.asarray(worst.mdp.transitions) - P).sum(-1) <= worst.radius
    assert is_inside.all((1, 2)).mean() >= 0.8
    lower, upper = solve(worst).lower, solve(best).upper
    assert np.mean((lower <= truth) & (truth <= upper)) >= 0.8
    radius = np.sqrt(2 * np.log(14 * 8 / 0.2) / visits) if visits else 2
    np.testing.assert_allclose(worst.radius, min(radius, 2))
    if not visits:
        np.testing.assert_allclose(upper, R.max(), rtol=1e-5)
    with pytest.raises(ModelError, match="state 0, action 0, next state 0: the count is -1"):
        UncertainMDP.from_counts(-np.ones(P.shape), R)


def test_at_passes_on_what_is_invalid():
    def status(radius, v):
        return solve(UncertainMDP(DenseMDP(P, R), radius=radius).at(v), engine="numpy").status

    v = jnp.array([[0, 1, 2, 3], [0, 1, 2, 3], [0, np.nan, 2, 3]])
    assert jax.jit(jax.vmap(status))(jnp.array([0.1, -0.1, 0.1]), v).tolist() == [0, 4, 4]
    with pytest.raises(ValueError, match=r"values\[1\] is not finite"):
        status(0.1, v[2])


@pytest.mark.slow_on_jax
def test_the_policy_and_nature_do_not_cycle(engine):
    """On these rings, improving both sides at once returns to an earlier pair of choices."""
    p, r = np.zeros((3, 30, 2, 30)), np.zeros((3, 30, 2))
    for member, rng in enumerate(map(np.random.default_rng, (6, 15, 38))):
        reached = (np.arange(30)[:, None, None] + rng.integers(-2, 3, (30, 2, 3))) % 30
        np.put_along_axis(p[member], reached, rng.random(reached.shape) + 0.05, -1)
        r[member] = rng.normal(size=(30, 2))
    model = UncertainMDP(DenseMDP(p / p.sum(-1, keepdims=True), r), radius=1.0)
    assert jaxmdp.solve_discounted(model, 0.9999, max_steps=1000, engine=engine).converged.all()


def test_a_confidence_for_other_members_than_the_counts():
    with pytest.raises(ModelError, match=r"confidence has shape \(2,\); .* shape is \(4,\)"):
        UncertainMDP.from_counts(np.ones((4, 2, 1, 2)), np.ones((2, 1)), confidence=[0.9, 0.8])


def test_the_advice_for_a_worst_chance_of_reaching_a_target():
    rows = np.array([[[0.5, 0.3, 0.2]], [[0, 1, 0]], [[0, 0, 1]]])
    uncertain = UncertainMDP(jaxmdp.DenseMDP(rows, np.zeros((3, 1))), radius=0.2)
    for solver in jaxmdp.solve_reachability, jaxmdp.solve_total:
        with pytest.raises(ModelError, match="solve_finite_horizon with a long horizon") as told:
            solver(uncertain, [1])
        assert "at(" not in str(told.value)
    worst = jaxmdp.solve_finite_horizon(uncertain, 100, terminal=[0, 1, 0]).values[0, 0]
    assert worst == pytest.approx(0.2 / (0.2 + 0.3))
