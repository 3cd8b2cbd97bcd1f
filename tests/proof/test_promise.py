"""The promise, checked in exact fractions: the bounds hold at every status, rounding included."""

import functools

import jax
import numpy as np
import pytest

from jaxmdp import Status, certify, solve
from jaxmdp._jax.platform import assuming
from jaxmdp._proof import margins
from tests.oracles import Exact, soft_gain, within
from tests.problems import awkward_models, build, random_model
from tests.proof.shapes import COUNT, STATES, has_one_vector, in_common_shape

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

P, R = awkward_models(COUNT, seed=0)
COUNTS = {"jax": COUNT, "numpy": 500}  # with no tolerance, that engine takes the members one by one
OTHER = {"jax": "numpy", "numpy": "jax"}
EARLY = np.random.default_rng(0).integers(1, 8, COUNT)


@functools.cache
def exact(member):
    return Exact(P[member], R[member])


def broken_promises(result, minimize=False):
    lower, upper, policies = map(np.array, (result.lower, result.upper, result.policy))
    if minimize:
        lower, upper = -upper, -lower
    return [
        k
        for k, policy in enumerate(policies)
        if not within(lower[k], exact(k).optimal_gain(policy), upper[k])
        or not within(lower[k], exact(k).gain(policy), np.inf)
    ]


def check_statuses(solution, max_steps):
    s = jax.tree.map(np.array, solution)
    np.testing.assert_array_equal(s.converged, s.upper - s.lower <= s.tol)
    np.testing.assert_array_equal(s.converged, s.status == Status.CONVERGED)
    assert (s.steps <= max_steps).all() and (s.steps == max_steps)[
        s.status == Status.STEP_LIMIT
    ].all()
    assert (s.values[:, 0] == 0).all()
    for k in np.flatnonzero(s.status == Status.GAIN_VARIES):
        assert len(set(exact(k).optimal_gain())) > 1


@pytest.mark.parametrize(
    ("engine", "kind", "x64", "method", "minimize"),
    [
        ("jax", "dense", True, "auto", False),
        ("jax", "dense", False, "auto", True),
        ("jax", "dense", False, "anchored", False),
        pytest.param("jax", "sparse", True, "anchored", True, marks=pytest.mark.slow),
        pytest.param("jax", "sparse", False, "auto", False, marks=pytest.mark.slow),
        pytest.param("jax", "function", False, "auto", False, marks=pytest.mark.slow),
        ("numpy", "dense", True, "auto", True),
        ("numpy", "dense", False, "anchored", False),
        ("numpy", "sparse", True, "anchored", False),
        ("numpy", "sparse", False, "auto", True),
    ],
)
def test_awkward_models(engine, kind, x64, method, minimize, monkeypatch):
    count = COUNTS[engine]
    rewards = -R[:count] if minimize else R[:count]
    if kind == "sparse":  # or such small rows would be made dense
        monkeypatch.setattr("jaxmdp._numpy_engine.transitions._SMALL_ENTRIES", 0)

    def run(p, r, tol, max_steps):
        mdp = build(kind, p, r, minimize)
        return solve(mdp, tol=tol, max_steps=max_steps, method=method, engine=engine)

    with jax.enable_x64(x64):
        if kind == "function":
            run = jax.jit(jax.vmap(run))
        sizes = np.abs(np.where(R > -1e20, R, 0)).max((1, 2))[:count]
        for share, max_steps in [(1e-4, 500), (1e-4, EARLY[:count]), (0, 60)]:
            max_steps = np.broadcast_to(max_steps, count)
            solution = run(P[:count], rewards, share * sizes, max_steps)
            assert broken_promises(solution, minimize) == []
            check_statuses(solution, max_steps)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow_on_jax
def test_the_defaults_settle_awkward_models_and_the_values_are_the_proof(x64, engine):
    with jax.enable_x64(x64):
        mdp = build("dense", P, R)
        solution = solve(mdp, engine=engine)
        certificate = certify(mdp, solution.values, engine=engine)
        second = certify(mdp, solution.values, engine=OTHER[engine])
        one_vector = has_one_vector(mdp, engine)
    assert broken_promises(solution) == broken_promises(certificate) == []
    check_statuses(solution, 100_000)
    s, c, second = jax.tree.map(np.array, (solution, certificate, second))
    early = 20 if jax.default_backend() == "cpu" else 24  # a GPU sweeps 8 times at once, not 4
    assert s.steps.max() < 500 and s.steps[s.status == Status.GAIN_VARIES].max() <= early
    # `certify` cannot confirm a vector for each bound, nor the NumPy engine's narrower margin.
    done = s.converged & (second.upper - second.lower <= s.tol)
    assert done.sum() >= (0.98 if engine == "numpy" else 0.99) * s.converged.sum()
    assert engine == "numpy" or done[s.converged & one_vector].all()
    same = done & one_vector
    assert (c.lower >= s.lower)[same].all() and (c.upper <= s.upper)[same].all()
    assert (c.lower - s.lower <= 2e-6 * s.tol)[same].all()
    # Rounding may only be to blame where there are rare moves or a penalty that must be paid.
    plain = ~((P > 0) & (P < 0.01)).any((1, 2, 3)) & ~(R == -1e30).any((1, 2))
    assert not x64 or np.isin(s.status[plain], [Status.CONVERGED, Status.GAIN_VARIES]).all()
    assert not x64 or (done == s.converged)[plain].all()


@pytest.mark.parametrize(
    ("x64", "minimize", "temperature"),
    [
        (True, False, None),
        (False, True, None),
        pytest.param(False, False, 0.3, marks=pytest.mark.slow),
    ],
)
def test_each_engine_confirms_the_other_where_rounding_decides(x64, minimize, temperature, engine):
    p, r = random_model(states=STATES, batch=(200,))
    run = functools.partial(in_common_shape, minimize=minimize, temperature=temperature)
    tol = np.finfo("f8" if x64 else "f4").eps * np.geomspace(10, 400, 200)
    with jax.enable_x64(x64):
        s = run(solve, p, r, tol=tol, max_steps=100_000, engine=engine)
        c = run(certify, p, r, values=s.values, engine=OTHER[engine])
        tight = run(solve, p, r, tol=0 * tol, max_steps=100_000, engine=engine)
        least = run(certify, p, r, values=tight.values, engine=OTHER[engine])
    # The solver's own proof is all there is only near the least gap that the other can confirm.
    has_room = tol >= 1.5 * (least.upper - least.lower) if engine == "numpy" else s.converged
    assert (
        20 < has_room.sum() < 180 and (s.converged & (c.upper - c.lower <= s.tol))[has_room].all()
    )


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow_on_jax
def test_without_the_margin_the_promise_is_broken(x64, engine, monkeypatch):
    monkeypatch.setattr(margins, "unit_roundoff", lambda dtype: 0.0)
    with jax.enable_x64(x64):  # a batch size that no other test compiles
        solution = solve(build("dense", P[:301], R[:301]), tol=0, max_steps=60, engine=engine)
    assert len(broken_promises(solution)) > (30 if engine == "jax" else 0)


@pytest.mark.parametrize(("engine", "x64"), [("jax", False), ("numpy", False), ("numpy", True)])
@pytest.mark.slow_on_jax
def test_certify_holds_for_any_vector(engine, x64):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(COUNT, 5)) * 10.0 ** rng.integers(-15, 12, (COUNT, 1))
    with jax.enable_x64(x64):
        assert broken_promises(certify(build("dense", P, R), values, engine=engine)) == []


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.slow_on_jax
def test_a_move_too_rare_for_float32_still_counts(kind, engine):
    transitions = np.array([[[1.000001, 1e-60]], [[0, 1]]])
    with jax.enable_x64(False):
        solution = solve(
            build(kind, transitions, np.array([[1.0], [0.0]])), max_steps=300, engine=engine
        )
    assert solution.status != Status.GAIN_VARIES and solution.lower <= 0 <= solution.upper


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow_on_jax
def test_soft_bounds_hold_for_the_gain_and_for_the_probabilities(x64, engine):
    transitions, rewards = random_model(states=STATES, batch=(10,))
    rewards[::2] += 1e3
    temperatures = np.repeat([1e-6, 1e-3, 0.1, 1, 1e3], 2)
    run = functools.partial(in_common_shape, solve, transitions, rewards, engine=engine)
    with jax.enable_x64(x64):
        solution = run(temperature=temperatures)
        assert solution.converged.all()
        if not x64:
            solution = run(temperature=temperatures, tol=0.0, max_steps=100_000)
    for k, t in enumerate(temperatures):
        shift = 1e3 * (k % 2 == 0)
        gain = soft_gain(transitions[k], rewards[k] - shift, t) + shift
        assert solution.lower[k] - 1e-12 <= gain <= solution.upper[k] + 1e-12
        policy = solution.probabilities[k].astype(float)
        policy /= policy.sum(1, keepdims=True)
        earned = (policy * (rewards[k] - t * np.log(np.where(policy > 0, policy, 1)))).sum(1)
        chain = Exact(np.einsum("sa,sat->st", policy, transitions[k])[:, None], earned[:, None])
        assert min(chain.gain([0] * STATES)) >= solution.lower[k] - 1e-12


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow_on_jax
def test_states_with_nothing_but_a_penalty_do_not_inflate_the_tolerance(x64, engine):
    ring = np.eye(5)[[[1, 2, 0], *[[0, 0, 0]] * 4]]
    avoidable = np.array([[0, -2], [-1e30, -1e30], [0, 0], [-1e30, -1e30], [-1e30, -1e30]])
    unreachable = np.array([[0, 0], [1, 1], [-1e6, -1e6], [-1e6, -1e6], [-1e6, -1e6]])
    rewards = np.dstack([np.stack([avoidable, unreachable]), np.full((2, 5), -np.inf)])
    with jax.enable_x64(x64):
        solution = in_common_shape(solve, np.stack([ring, ring]), rewards, engine=engine)
    assert (solution.tol <= (2e-6 if x64 else 0.02)).all()
    assert (solution.lower <= np.array([-1, 0.5])).all() and (
        np.array([-1, 0.5]) <= solution.upper
    ).all()


@pytest.mark.parametrize(
    ("kind", "x64", "room"), [("dense", False, 2**30), ("sparse", True, 2**16)]
)
@pytest.mark.slow
def test_the_code_for_an_accelerator(kind, x64, room, monkeypatch):
    """With little room, the members that need policy steps take them in groups."""
    monkeypatch.setattr("jaxmdp._jax.pending._GROUP_BYTES", room)
    with assuming("accelerator"), jax.enable_x64(x64):
        for max_steps in (np.full(400, 500), 3 * EARLY[:400]):
            solution = solve(build(kind, P[:400], R[:400]), max_steps=max_steps, engine="jax")
            assert broken_promises(solution) == []
            check_statuses(solution, max_steps)
            assert solution.steps.max() < 500
