"""`build`, and reading a solution by its variables."""

import enum
import io
import itertools
import pickle
import tracemalloc
import warnings
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxmdp
from jaxmdp import Labels, ModelError, build, solve


class Stock(NamedTuple):
    on_hand: int
    in_transit: int


class Order(NamedTuple):
    express: int
    regular: int


def dual_sourcing(price):
    def actions(s):
        orders = itertools.starmap(Order, itertools.product(range(9), range(5)))
        return [a for a in orders if s.on_hand + a.express >= 0 and sum(s) + sum(a) <= 14]

    def outcomes(s, a):
        for demand in range(5):
            left = s.on_hand + a.express - demand
            cost = price * a.express + max(5 * left, -495 * left)
            yield 0.2, Stock(left + s.in_transit, a.regular), cost

    return build(Stock(0, 0), actions, outcomes, minimize=True)


def machine(breaks=0.25, earns=10.0):
    """Its gain is (earns - 5 breaks) / (1 + breaks), while that is above 4."""

    def outcomes(state, action):
        if state == "good":
            return [(1 - breaks, "good", earns), (breaks, "worn", earns)]
        return [(1, "worn", 4) if action == "run" else (1, "good", -5)]

    return build("good", lambda s: ["run"] if s == "good" else ["run", "repair"], outcomes)


@pytest.fixture(scope="module")
def sourcing():
    mdp, labels = dual_sourcing(10)
    return mdp, labels, solve(mdp, tol=1e-9)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_dual_sourcing_has_its_published_costs_as_a_batch():
    mdp, _ = dual_sourcing(np.array([5.0, 10, 20]))
    np.testing.assert_allclose(solve(mdp).gain, [16.7698, 19.7333, 23.0714], atol=6e-5)


def test_only_what_can_be_reached_is_built_and_equal_values_are_one_state():
    def outcomes(state, _):
        return [(Fraction(1, 4), (np.int64(1), 0), 8), (0.75, (1.0, 0), 0), (0, "never", np.nan)]

    mdp, labels = build((0, 0), lambda _: ["go"], outcomes)
    assert labels.states == ("(0,0)", "(1,0)") and labels.index((1, 0)) == 1
    np.testing.assert_array_equal(mdp.rewards, [2, 2])


def test_a_state_without_actions_ends_the_run():
    def outcomes(n, _):
        return [(0.5, n - 1, 1), (0.5, n, 1)]

    mdp, labels = build(3, lambda n: ["try"] * (n > 0), outcomes)
    table = labels.table(jaxmdp.solve_total(mdp))
    np.testing.assert_allclose(table["values"], 2 * table["state"])
    assert table["action"].tolist() == ["try", "try", "try", "none"]


def test_an_infinite_cost_forbids_an_action():
    mdp, _ = build(0, lambda _: [0, 1], lambda _, a: [(1, 0, [np.inf, 3][a])], minimize=True)
    assert (solve(mdp).gain, solve(mdp).policy[0]) == (pytest.approx(3), 1)


def test_rates_with_rewards_for_time_and_for_jumps():
    def outcomes(n, _):
        return [(2.0, n + 1, 0)] * (n < 5) + [(3.0, n - 1, 7)] * (n > 0)

    mdp, _ = build(0, lambda _: [0], outcomes, rates=True, reward_rate=lambda n, _: -n)
    law = (weights := (2 / 3) ** np.arange(6)) / weights.sum()
    assert solve(mdp, tol=1e-10).gain == pytest.approx(21 * (1 - law[0]) - law @ np.arange(6))


def test_a_jump_to_the_same_state_pays_its_reward():
    mdp, _ = build(0, lambda _: [0], lambda *_: [(4.0, 0, 2.5)], rates=True)
    assert solve(mdp).gain == pytest.approx(10)


def test_arrays_broadcast_to_a_batch():
    breaks, earns = np.array([0.1, 0.25, 0.3]), jnp.array([[10.0], [12.0]])
    gain = (np.asarray(earns) - 5 * breaks) / (1 + breaks)
    np.testing.assert_allclose(solve(machine(breaks, earns)[0], tol=1e-10).gain, gain)


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_traced_numbers_give_derivatives(transform):
    gradient = transform(jax.grad(lambda *x: solve(machine(*x)[0]).gain, (0, 1)))(0.25, 10.0)
    np.testing.assert_allclose(gradient, [-15 / 1.25**2, 1 / 1.25], rtol=1e-5)


def test_a_derivative_in_a_rate():
    def uptime(repair):
        def outcomes(up, _):
            return [(1.0 if up else repair, not up, 0)]

        mdp, _ = build(True, lambda _: [0], outcomes, rates=True, reward_rate=lambda up, _: up)
        return solve(mdp).gain

    assert jax.grad(uptime)(3.0) == pytest.approx(1 / 16, rel=1e-5)


def fail(*_):
    raise KeyError("price")


@pytest.mark.parametrize(
    ("outcomes", "cause"),
    [
        ([(0.5, Stock(0, 0), 1), (0.4, Stock(0, 0), 1)], "sum to 0.9, not 1"),
        ([], "sum to 0, not 1"),
        ([(1.5, Stock(0, 0), 1), (-0.5, Stock(1, 0), 1)], "probability is -0.5"),
        ([(np.nan, Stock(0, 0), 1)], "probability is nan"),
        ([(1, Stock(0, 0), np.nan)], "reward is nan"),
        ([(1, Stock(0, 0), np.inf)], "reward is inf"),
        ([(1, Stock(0, 0), None)], "reward is None"),
        ([(1, Stock(0, 0), "1")], "reward is '1'"),
        ([(1, Stock(0, 0), 1j)], "reward is 1j"),
        ([(np.array([1, 0.5]), Stock(0, 0), 1)], "sum to 0.5"),
        ([(1, [0, 0], 1)], "cannot be hashed"),
        ([(1, Stock(0, 0))], "(probability, next state, reward)"),
        ((1, Stock(0, 0), 1), "(probability, next state, reward)"),
        (None, "returned None"),
        (fail, "raised KeyError: 'price'"),
        (lambda: map(fail, [0]), "raised KeyError: 'price'"),
    ],
)
def test_a_fault_names_its_state_and_action_as_they_were_written(outcomes, cause):
    def faulty(state, action):
        if state.on_hand and action.regular:
            return outcomes() if callable(outcomes) else outcomes
        return [(1, Stock(1, 0), 0)]

    with pytest.raises(ModelError) as caught:
        build(Stock(0, 0), lambda _: [Order(0, 0), Order(0, 2)], faulty)
    place = "state Stock(on_hand=1, in_transit=0), action Order(express=0, regular=2)"
    assert place in str(caught.value) and cause in str(caught.value)


@pytest.mark.parametrize(
    ("actions", "cause"),
    [
        (fail, "actions raised KeyError"),
        (lambda _: [[1]], "cannot be hashed"),
        (lambda _: [1, 1], "twice"),
        (lambda _: 3, "must return a list"),
        (lambda _: "run", "must return a list"),
    ],
)
def test_a_fault_in_the_actions_names_its_state(actions, cause):
    with pytest.raises(ModelError, match=f"state 'idle'.*{cause}"):
        build("idle", actions, lambda s, _: [(1, s, 0)])


def test_a_model_without_end_names_the_variable_that_grows():
    def outcomes(s, a):
        return [(1, Stock(a, s.in_transit + 1), 0)]

    with pytest.raises(ModelError, match=r"more than 500 states.*: in_transit keeps growing"):
        build(Stock(0, 0), lambda _: [0, 1], outcomes, max_states=500)


@pytest.mark.parametrize("on_terminal", [False, True])
def test_a_long_build_shows_progress_on_a_terminal_alone(on_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: on_terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr("rich.console.Console._environ", {"TERM": "xterm"})
    machine()
    assert not stream.getvalue()
    monkeypatch.setattr("jaxmdp._building.exploration._QUIET_SECONDS", 0)
    machine()
    assert ("states so far" in stream.getvalue()) == on_terminal


class Mode(enum.Enum):
    IDLE = 0
    BUSY = 1


@dataclass(frozen=True)
class Server:
    mode: Mode
    queues: tuple[int, int]
    load: float
    note: str


def test_the_variables_of_a_dataclass_survive_files_and_pickling(tmp_path):
    first, second = Server(Mode.IDLE, (0, 1), 0.1, "a,b=1"), Server(Mode.BUSY, (2, -3), 1e-9, "7")
    mdp, labels = build(first, lambda _: [Order(1, 2)], lambda *_: [(1, second, 0)])
    copies = [labels, pickle.loads(pickle.dumps(labels))]
    for name in "m.npz", "m.csv", "m.drn":
        jaxmdp.save(tmp_path / name, mdp, labels=labels)
        copies.append(jaxmdp.load_labels(tmp_path / name))
    for copy in copies:
        assert {name: x.tolist() for name, x in copy.variables.items()} == {
            "mode": ["IDLE", "BUSY"],
            "queues": [[0, 1], [2, -3]],
            "load": [0.1, 1e-9],
            "note": ["a,b=1", "7"],
        }
        assert copy.index(second) == 1 and copy.table(solve(mdp))["regular"].tolist() == [2, 2]


def test_a_state_is_found_by_value_by_variables_and_by_name(sourcing):
    labels = sourcing[1]
    number = labels.index(Stock(3, 2))
    assert [x[number] for x in labels.variables.values()] == [3, 2]
    assert labels.index({"in_transit": 2, "on_hand": 3}) == number
    assert labels.index("on_hand=3,in_transit=2") == number
    with pytest.raises(ValueError, match="there is no state on_hand=99,in_transit=0"):
        labels.index(Stock(99, 0))


def test_a_table_holds_the_policy_by_its_variables(sourcing):
    mdp, labels, solution = sourcing
    table = labels.table(solution, twice=2 * labels.variables["on_hand"])
    assert [*table] == ["on_hand", "in_transit", "express", "regular", "gain", "values", "twice"]
    # Express orders bring the stock up to the largest demand.
    np.testing.assert_array_equal(table["express"], np.maximum(4 - table["on_hand"], 0))
    with pytest.raises(ValueError, match="a value for each state"):
        labels.table(solution, cost=mdp.rewards)
    with pytest.raises(ValueError, match="the solution has 2 states"):
        labels.table(solve(machine()[0]))


SOLVERS = {
    "solve": (solve, "values"),
    "soft": (lambda m: solve(m, temperature=1.0), "values"),
    "discounted": (lambda m: jaxmdp.solve_discounted(m, 0.9), "upper"),
    "multichain": (jaxmdp.solve_multichain, "gain"),
    "bias": (jaxmdp.solve_bias_optimal, "bias"),
    "total": (lambda m: jaxmdp.solve_total(m, [1]), "lower"),
    "reachability": (lambda m: jaxmdp.solve_reachability(m, [1]), "values"),
    "evaluation": (lambda m: jaxmdp.evaluate(m, np.array([0, 1])), "bias"),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_every_kind_of_solution_and_a_member_of_a_batch(name):
    (mdp, labels), (solver, field) = machine(earns=np.array([10.0, 11, 12])), SOLVERS[name]
    solutions = solver(mdp)
    with pytest.raises(ValueError, match=r"a batch of shape \(3,\); pass one member"):
        labels.table(solutions)
    member = jax.tree.map(lambda x: x[2], solutions)
    table = labels.table(member)
    assert table["state"].tolist() == ["good", "worn"]
    np.testing.assert_array_equal(table[field], getattr(solutions, field)[2])
    (line,) = labels.plot(member, "state", color=field).axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), table[field])


def test_a_plan_has_a_row_for_each_stage_and_state():
    mdp, labels = machine()
    table = labels.table(plan := jaxmdp.solve_finite_horizon(mdp, 5))
    assert table["stage"].tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4]
    assert table["action"][[1, -1]].tolist() == ["repair", "run"]
    np.testing.assert_array_equal(table["values"], plan.values[:-1].ravel())
    assert labels.plot(plan, "stage", "state").axes[0].collections[0].get_array().shape == (2, 5)


def test_a_map_of_the_policy_has_a_panel_for_each_variable_of_the_action(sourcing):
    _, labels, solution = sourcing
    table, figure = labels.table(solution), labels.plot(solution, "on_hand", "in_transit")
    assert [axes.get_ylabel() for axes in figure.axes[2:]] == ["express", "regular"]
    image = figure.axes[1].collections[0].get_array()
    cells = table["in_transit"], table["on_hand"] - table["on_hand"].min()
    np.testing.assert_array_equal(image[cells], table["regular"])
    with pytest.raises(ValueError, match="no column 'stock'; choose from on_hand, in_transit"):
        labels.plot(solution, "stock")


def test_labels_without_names_go_by_numbers():
    table = Labels().table(solve(machine()[0]))
    assert table["state"].tolist() == table["action"].tolist() == [0, 1]


@dataclass(frozen=True)
class Buy:
    n: int


@dataclass(frozen=True)
class Sell:
    n: int


@dataclass(frozen=True)
class Shelf:
    stock: Stock
    share: Fraction


def test_records_of_several_classes_and_within_records():
    start = Shelf(Stock(1, 2), Fraction(1, 4))
    mdp, labels = build(start, lambda _: [Buy(1), Sell(1)], lambda s, a: [(1, s, a == Sell(1))])
    table = {name: x[0] for name, x in labels.table(solve(mdp)).items()}
    assert table.items() >= {"stock.in_transit": 2, "share": 0.25, "kind": "Sell", "n": 1}.items()


def test_named_tuples_of_different_classes_are_not_taken_for_one_state():
    with pytest.raises(ModelError, match=r"Stock\(.*\) and Order\(.*\) are equal.*dataclasses"):
        build(Stock(0, 1), lambda _: [0], lambda *_: [(1, Order(0, 1), 0)])
    with pytest.raises(ModelError, match="are equal"):
        build(0, lambda _: [Stock(0, 1), Order(0, 1)], lambda *_: [(1, 0, 0)])
    labels = build((0, 1), lambda _: [0], lambda *_: [(1, Stock(0, 1), 0)])[1]
    assert labels.states == ("on_hand=0,in_transit=1",)


@pytest.mark.parametrize("names", [["1.1", "1.10"], ["007", "7"], ["true", "2"]])
def test_different_names_stay_different_in_a_table(names):
    assert Labels(names).table(solve(machine()[0]))["state"].tolist() == names


def test_a_derivative_in_a_rate_of_zero_counts_the_reward_of_its_jump():
    def gain(rate):
        jumps = [[(rate, 1, 5.0)], [(1.0, 0, 0)]]
        return solve(build(0, lambda _: [0], lambda s, _: jumps[s], rates=True)[0]).gain

    assert jax.grad(gain)(0.0) == pytest.approx(5)


def test_numbers_at_the_edges():
    rounded = [(0.9, 0, 1), (0.1, 0, 1), (1 - 0.9 - 0.1, 1, 0), (1 - 0.9 - 0.1, 0, 0)]
    assert build(0, lambda _: [0], lambda *_: rounded)[0].num_states == 1
    assert solve(build(0, lambda _: [0], lambda *_: [], rates=True)[0]).gain == pytest.approx(0)
    for reward in 10**400, 1e300:
        with jax.enable_x64(False), pytest.raises(ModelError, match="state 'a', action 'b'"):
            build("a", lambda _: ["b"], lambda s, _, r=reward: [(1, s, r)])


def one_state(outcomes, **options):
    return build(0, lambda state: [0], outcomes, **options)[0]


def test_arrays_are_read_when_they_are_yielded():
    def outcomes(state, action):
        chance, reward = np.array([0.8, 1.0]), np.zeros(2)
        for k in range(2):
            reward += [1, 2]
            yield chance, k, reward
            chance[:] = 1 - chance

    np.testing.assert_allclose(solve(one_state(outcomes)).gain, [0.8 * 1 + 0.2 * 2, 2])


def test_a_reward_rate_is_read_when_it_is_returned():
    shared = np.zeros(2)

    def reward_rate(state, action):
        shared[:] = state, 2 * state
        return shared

    mdp = one_state(lambda s, a: [(1, 1 - s, 0)], rates=True, reward_rate=reward_rate)
    np.testing.assert_allclose(solve(mdp).gain, [0.5, 1])


def test_a_state_that_is_changed_after_it_was_yielded():
    @dataclass(unsafe_hash=True)
    class Counter:
        count: int

    def outcomes(state, action):
        following = Counter(0)
        for count in 1, 2:
            following.count = count
            yield 0.5, following, 0

    with pytest.raises(ModelError, match="changed after it was yielded"):
        build(Counter(0), lambda state: [0], outcomes)


@pytest.mark.parametrize(("x64", "p", "q"), [(True, 0.9, 0.1), (False, 0.6, 0.4)])
def test_a_traced_probability_that_is_rounded_below_zero(x64, p, q):
    def model(p):
        return one_state(lambda *_: [(p, 0, 1.0), (q, 1, 2.0), (1 - p - q, 2, 5.0)])

    with jax.enable_x64(x64):
        assert 1 - jnp.asarray(p) - q < 0
        assert jax.grad(lambda p: model(p).rewards[0])(p) == pytest.approx(1 - 5, rel=1e-5)
        assert solve(jax.jit(model)(p)).gain == pytest.approx(p + 2 * q, rel=1e-4)


@pytest.mark.parametrize("reward", [pd.DataFrame({"a": [1.0]}), [1.0], np.array(["a"]), 1j])
def test_a_reward_that_is_no_array_of_numbers(reward):
    with pytest.raises(ModelError, match=r"state 0, action 0: the reward is .* so convert this"):
        one_state(lambda *_: [(1, 0, reward)])


def stock_keeping(holding, most):
    def outcomes(stock, order):
        for demand in range(20):
            left = max(stock + order - demand, 0)
            yield 1 / 20, left, min(demand, stock + order) - holding * left

    return build(0, lambda stock: range(most + 1 - stock), outcomes)[0]


def test_a_batch_is_built_in_a_few_times_its_own_memory():
    holding = np.linspace(0.1, 1, 2000)
    tracemalloc.start()
    try:
        batch = stock_keeping(holding, 40)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * batch.rewards.nbytes  # the outcomes have 20 times as many numbers
    for member in 0, -1:
        alone = stock_keeping(holding[member], 40)
        np.testing.assert_allclose(batch.rewards[member], alone.rewards, atol=1e-12)
        np.testing.assert_array_equal(batch.probabilities, alone.probabilities)


def test_a_batch_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr("jaxmdp._memory.available_bytes", lambda: 30_000_000)
    with pytest.raises(MemoryError, match=r"1,000 member.* fewer members at a time"):
        stock_keeping(np.linspace(0.1, 1, 1000), 300)


def walk(start, last=5):
    """A fair one, which ends at 0 or at `last`."""

    def steps(state, action):
        return [(0.5, state + 1, 0), (0.5, state - 1, 0)]

    return build(start, lambda state: [] if state in (0, last) else [0], steps)


@pytest.mark.parametrize("target", [[4], 4, {0, 5}, np.array([4]), range(4, 6)])
def test_whole_number_states_are_not_state_numbers(target):
    mdp, labels = walk(2)
    for model in mdp, mdp.replace(rewards=mdp.rewards + 0), mdp.with_policy(mdp.actions):
        for solver in jaxmdp.solve_total, jaxmdp.solve_reachability:
            with pytest.warns(UserWarning, match=r"target is read as .* labels\.index\([045]\)"):
                solver(model, target)
    with pytest.warns(UserWarning, match=r"avoid is read as .* labels\.index"):
        jaxmdp.solve_reachability(mdp, [labels.index(3)], avoid=target)


def test_a_path_from_a_whole_number_state():
    mdp, labels = walk(2)
    given = mdp, mdp.actions, 1, jax.random.key(0)
    with pytest.warns(UserWarning, match=r"labels\.index\(0\)"):
        jaxmdp.simulate(*given, initial_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jaxmdp.simulate(*given, initial_state=jaxmdp.simulate(*given).states[-1])
        assert jaxmdp.simulate(*given, initial_state=labels.index(0)).states[-1] == labels.index(0)


def test_a_budget_from_a_whole_number_state():
    mdp, labels = walk(2)
    costs = np.ones(6)
    with pytest.warns(UserWarning, match=r"initial is read as .* labels\.index\(3\)"):
        jaxmdp.solve_constrained(mdp, [(costs, 2)], initial=3)
    with pytest.warns(UserWarning, match=r"initial is read as .* labels\.index\(0\)"):
        jaxmdp.pareto_front(mdp, costs, initial=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jaxmdp.solve_constrained(mdp, [(costs, 2)])
        jaxmdp.solve_constrained(mdp, [(costs, 2)], initial=labels.index(3))


@pytest.mark.filterwarnings("error")
def test_targets_that_cannot_be_misread():
    mdp, labels = walk(2)
    copy = pickle.loads(pickle.dumps(labels))
    for target in [labels.index(4)], [copy.index(4)], np.array(labels.states) == "4":
        assert jaxmdp.solve_reachability(mdp, target).values[0] == pytest.approx(2 / 4)
    in_order = one_state(lambda state, action: [(1, min(state + 1, 3), 1)])
    assert jaxmdp.solve_total(in_order, [3]).values[0] == pytest.approx(3)
    assert jaxmdp.solve_reachability(machine()[0], [1]).values[0] == 1
