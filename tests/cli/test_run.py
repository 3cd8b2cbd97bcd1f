from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import jaxmdp
from jaxmdp import examples
from tests.cli.conftest import CONFIGS, MACHINE, assert_refused, read_rows, write


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_the_inventory_sweep(cli):
    status, out, _ = cli("run", CONFIGS / "inventory_sweep.toml")
    folder = Path("results/inventory_sweep")
    assert (status, "1,000 CONVERGED" in out) == (0, True)
    assert {path.name for path in folder.iterdir()} == {"gains.csv", "policies.csv", "plot.png"}
    assert imread(folder / "plot.png").std() > 0
    rows, policies = read_rows(folder / "gains.csv"), read_rows(folder / "policies.csv")
    assert (len(rows), len(policies)) == (1000, 91_000)
    row = rows[542]
    assert (row["demand_scale"], row["holding_cost"], row["order_cost"]) == ("1.0", "0.5", "6.0")
    assert float(row["lower"]) <= 4.0795060266055 <= float(row["upper"])
    policy = [int(line["action"]) for line in policies if line["member"] == "542"]
    np.testing.assert_array_equal(policy, jaxmdp.solve(examples.weekly_inventory()).policy)


@pytest.mark.parametrize(
    "grid",
    [
        "stand_fee = [0]",
        "stand_fee = [1, 0, -3]",
        "stand_fee = { start = 1, stop = -1, num = 3 }",
    ],
)
def test_each_row_has_its_own_parameters_and_gain(cli, grid):
    assert (
        cli("run", write("cab.toml", f'example = "taxicab"\n[grid]\n{grid}'), "--out", "o")[0] == 0
    )
    rows = read_rows("o/gains.csv")  # at these fees the stands stay best in all three towns
    expected = 1588 / 119 - column(rows, "stand_fee")
    assert np.all((column(rows, "lower") <= expected) & (expected <= column(rows, "upper")))


def test_a_grid_over_parameters_with_axes_of_their_own(cli):
    grid = "preventive_cost = [[7, 7, 5], [99, 99, 99]]\nfailure_cost = [10, 0]"
    assert cli("run", write("m.toml", f'example = "machine_maintenance"\n[grid]\n{grid}'))[0] == 0
    rows = read_rows("results/m/gains.csv")
    assert rows[1]["preventive_cost"] == "[7, 7, 5]"
    np.testing.assert_allclose(column(rows, "gain")[[0, 1, 3]], [95 / 219, 0, 0], atol=1e-6)


def test_a_grid_over_a_function_model(cli):
    text = """example = "perishable_inventory"
        parameters = { shelf_life = 2, max_order = 2, max_demand = 30, unit_cost = 99 }
        grid = { mean_demand = [1, 2], shortage_cost = [1, 3] }"""
    assert cli("run", write("p.toml", text)).status == 0
    gains = column(read_rows("results/p/gains.csv"), "gain")
    np.testing.assert_allclose(gains, [1, 3, 2, 6], rtol=1e-6)  # ordering never pays


def test_the_plain_iteration_is_run_when_asked_for(cli):
    text = 'example = "cycle"\n[grid]\nreward = [1, 2]\n[iterate]\nnum_steps = 2503\nb = 0.75'
    assert cli("run", write("c.toml", text)).status == 0
    rows = read_rows("results/c/gains.csv")
    mdp, schedule = examples.cycle(reward=[1, 2]), jaxmdp.schedules.power(0.75)
    trace = jaxmdp.iterate(mdp, 2503, schedule=schedule)
    for name, expected in [("gain", trace.g), ("lower", trace.lower), ("upper", trace.upper)]:
        np.testing.assert_allclose(column(rows, name), expected[:, -1], rtol=1e-10)
    assert rows[0]["steps"] == "2503"


def test_a_batch_in_a_plain_npz(cli):
    swap, rewards = np.eye(2)[::-1, None].repeat(2, axis=1), [[[1, 9], [3, 9]], [[5, 9], [7, 9]]]
    np.savez("own.npz", transitions=swap, rewards=rewards, mask=[[True, False]] * 2)
    assert cli("run", write("jobs/own.toml", 'file = "../own.npz"')).status == 0
    np.testing.assert_allclose(column(read_rows("results/own/gains.csv"), "gain"), [2, 6], 1e-6)
    assert_refused(cli("solve", "own.npz"), "a batch of 2 models", "jaxmdp run")


def test_members_that_fail_are_counted_and_the_rest_are_kept(cli):
    np.savez("rooms.npz", transitions=np.eye(2)[:, None], rewards=[[[1], [1]], [[1], [2]]])
    status, _, err = cli("run", "rooms.npz")
    assert (status, "GAIN_VARIES in 1 model" in err) == (1, True)
    rows = read_rows("results/rooms/gains.csv")
    assert [row["status"] for row in rows] == ["CONVERGED", "GAIN_VARIES"]


def test_results_never_replace_the_model(cli):
    model = write("gains.csv", MACHINE)
    assert_refused(cli("run", model, "--out", "."), "would replace the input")
    assert model.read_text() == MACHINE


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_the_periodic_comparison(cli):
    assert cli("run", CONFIGS / "periodic_comparison.toml", "--out", "o").status == 0
    rows = {row["method"]: row for row in read_rows("o/comparison.csv")}
    assert (rows["classic"]["steps"], rows["classic"]["period"]) == ("", "7")
    assert int(rows["modified, restarted"]["steps"]) < int(rows["modified, b = 1"]["steps"])
    assert imread("o/comparison.png").std() > 0


def test_the_classic_method_wins_the_aperiodic_comparison(cli):
    config = CONFIGS / "aperiodic_comparison.toml"
    status, out, _ = cli("compare", config, "--num-steps", 40, "--plot", "a.svg")
    steps = [line.split()[-3] for line in out.splitlines()[3:]]
    assert (status, out.splitlines()[3].split()[0]) == (0, "classic")
    assert int(steps[0]) < min(map(int, steps[1:]))
    assert "<svg" in Path("a.svg").read_text()
