import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from jaxmdp import DenseMDP, SparseMDP, compare, examples, schedules
from jaxmdp._numpy_engine.graphs.periods import period_of

STEPS = 400


def by_method(comparison):
    return {row.method: row for row in comparison.rows}


def rotation(size):
    return np.roll(np.eye(size), 1, axis=1)


@pytest.fixture(scope="module")
def periodic():
    return compare.run(examples.weekly_inventory(), STEPS, tol=0.1)


@pytest.mark.parametrize("laziness", [0.0, 0.3])
def test_value_iteration_is_the_textbook_loop(laziness):
    rng = np.random.default_rng(0)
    transitions, rewards = rng.dirichlet(np.ones(4), (4, 3)), rng.normal(size=(4, 3))
    trace = compare.value_iteration(DenseMDP(transitions, rewards), 10, laziness=laziness)
    lazy = laziness * np.eye(4)[:, None] + (1 - laziness) * transitions
    y = np.zeros(4)
    for n in range(10):
        previous, y = y, (rewards + lazy @ y).max(axis=1)
        np.testing.assert_allclose(trace.y[n], y)
        np.testing.assert_allclose(trace.lower[n], (y - previous).min())
        np.testing.assert_allclose(trace.upper[n], (y - previous).max())


def test_only_the_classic_bounds_stay_apart_on_a_periodic_model(periodic):
    rows = by_method(periodic)
    classic = rows.pop("classic")
    assert classic.steps is None
    assert classic.gap > 1
    assert rows["modified, restarted"].gap < 1e-9
    assert rows["modified, b = 1"].gap < 0.1
    assert all(row.gap < classic.gap / 5 for row in rows.values())
    assert {row.period for row in periodic.rows} == {7}
    for trace in periodic.traces.values():
        assert trace.lower.max() - 1e-9 <= 4.0795060266 <= trace.upper.min() + 1e-9


def test_the_classic_method_wins_on_an_aperiodic_model():
    rows = by_method(compare.run(examples.garnet(branching=10), STEPS, tol=1e-3))
    classic = rows.pop("classic")
    assert classic.period == 1
    assert all(row.steps is None or row.steps > classic.steps for row in rows.values())


def test_one_lap_closes_the_gap_on_a_cycle():
    rows = by_method(compare.run(examples.cycle(num_states=5), 12))
    assert rows["classic"] == ("classic", None, 1.0, 5)
    assert rows["modified, b = 1"].steps == 5


@pytest.mark.parametrize(
    ("chain", "period"),
    [
        (np.eye(1), 1),
        (block_diag(rotation(2), rotation(3)), 6),
        ([[0, 0.5, 0.5], [1, 0, 0], [0, 0, 1]], 1),  # the cycle of two is transient
        ([[0.5, 0.5, 0], [0, 0, 1], [0, 1, 0]], 2),  # so is the loop
        ([[0, 1, 0], [0.5, 0, 0.5], [1, 0, 0]], 1),  # cycles of two and of three meet
    ],
)
def test_the_period_is_that_of_the_closed_classes(chain, period):
    assert period_of(csr_array(np.array(chain) > 0)) == period


def test_the_period_follows_the_policy_and_its_action_numbers():
    moves = csr_array([[1.0, 0], [0, 1], [1, 0]])
    for reward_for_staying, period in [(0.0, 2), (2.0, 1)]:
        mdp = SparseMDP([0, 0, 1], [3, 8, 5], moves, [reward_for_staying, 1, 1])
        assert {row.period for row in compare.run(mdp, 12, schedules=[]).rows} == {period}


def test_schedules_are_named():
    mdp = examples.cycle()
    listed = compare.run(mdp, 12, schedules=[0.75, schedules.constant(0.5)])
    assert list(listed.traces)[2:4] == ["modified, b = 0.75", "modified, schedule 2"]
    np.testing.assert_allclose(listed.traces["modified, b = 0.75"].alpha[-1], 1 - 12**-0.75)
    named = compare.run(mdp, 12, schedules={"half": schedules.constant(0.5)})
    np.testing.assert_allclose(named.traces["modified, half"].alpha, 0.5)


def test_the_table_has_a_line_for_each_method(periodic):
    header, *lines = periodic.table().splitlines()
    assert header.split() == ["method", "steps", "to", "gap", "0.1", "final", "gap", "period"]
    assert lines[0].split() == ["classic", "over", "400", f"{periodic.rows[0].gap:.1e}", "7"]
    assert len(lines) == 6


def test_the_plot_shows_the_gaps_on_a_log_scale(periodic):
    *panels, gaps = periodic.plot(Figure()).axes
    assert [panel.get_title() for panel in panels] == list(periodic.traces)
    assert gaps.get_yscale() == "log"
    trace = periodic.traces["classic"]
    np.testing.assert_allclose(gaps.lines[0].get_ydata()[:50], (trace.upper - trace.lower)[:50])
    figure = periodic.plot()
    assert figure is pyplot.gcf()
    pyplot.close(figure)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="one model, not a batch"):
        compare.run(examples.cycle(reward=[1, 2]), 5)
    with pytest.raises(ValueError, match="tol must be positive"):
        compare.run(examples.cycle(), 5, tol=0)
    with pytest.raises(MemoryError, match="lower num_steps"):
        compare.run(examples.cycle(), 2 * 10**9, schedules=np.linspace(0.6, 1, 1000))
    with pytest.raises(ValueError, match="laziness"):
        compare.value_iteration(examples.cycle(), 5, laziness=1.5)


def test_value_iteration_works_under_jit():
    upper = jax.jit(lambda mdp: compare.value_iteration(mdp, 5).upper)(examples.cycle())
    np.testing.assert_array_equal(upper, 1)
