"""Matrices, a sheet for each action, rewards that stand apart, and data frames."""

import io

import numpy as np
import openpyxl
import pyarrow.csv
import pytest

import jaxmdp
from jaxmdp import Labels, ModelError
from jaxmdp._files import read
from tests.files.helpers import REWARDS, ROWS, TABLE, P, assert_model, assert_refused, put, workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = Labels(["good", "worn", "broken"], ["run", "repair"])
MOVES = [row[:4] for row in ROWS]
WIDE = """\
state,action,good,worn,broken,reward
good,run,0.75,0.25,0,898.375
worn,run,0,0.5,0.5,1.0625
worn,repair,1,0,0,-3
broken,repair,1,0,0,-10
"""
RUN = [[None, *NAMES.states], ["good", 0.75, 0.25, 0], ["worn", None, "1/2", 0.5], ["broken"]]
REPAIR = [["Repairs"], [], ["from\\to", "worn", "good"], ["worn", 0, 1], ["broken", "-", 1]]
LIST = "state,action,reward\ngood,run,898.375\nworn,run,1.0625\nworn,repair,-3\nbroken,repair,-10\n"
TOYMAKER = [[0.5, 0.5], [0.4, 0.6]], [[9, 3], [3, -7]]
GRID = ",run,repair\ngood,898.375,\nworn,1.0625,-3\nbroken,-,-10\n"


def rows_of(text):
    return [line.split(",") for line in text.splitlines()]


def text_of(rows):
    return "".join(",".join(row) + "\n" for row in rows)


MATRICES = {
    "plain": WIDE,
    "blanks and dashes": WIDE.replace(",0,0,", ",,-,"),
    "titles": WIDE.replace("good,worn,broken", "P(good),to worn,Broken"),
    "european": "Machine\n\n" + WIDE.replace(",", ";").replace(".", ","),
    "order": text_of([b, f, a, e, d, c] for a, b, c, d, e, f in rows_of(WIDE)),
    "units": WIDE.replace("reward\n", "reward\n,,-,-,-,$\n"),
    "totals": WIDE.replace("\n", ",1\n").replace("reward,1", "reward,Sum") + "Total,,2.75\n",
}


@pytest.mark.parametrize("text", MATRICES.values(), ids=MATRICES)
def test_a_column_for_each_next_state(tmp_path, text):
    mdp, labels, *_ = read(put(tmp_path, {"m.csv": text}))
    assert_model(mdp)
    assert labels == NAMES


@pytest.mark.parametrize("names", ["012", "123", "abc", "rsp"])
def test_states_may_be_named_like_numbers_or_columns(tmp_path, names):
    text = WIDE.replace("run", "0").replace("repair", "1")
    for old, new in zip(NAMES.states, names, strict=True):
        text = text.replace(old, new)
    mdp, labels, *_ = read(put(tmp_path, {"m.csv": text}))
    assert_model(mdp)
    assert labels == Labels(names, "01")


def test_a_matrix_longer_than_the_rows_searched_for_its_header(tmp_path):
    shift = np.roll(np.eye(200, dtype=int), 1, 1)
    rows = [[f"s{s}", a, *map(str, shift[s]), "1"] for s in range(200) for a in "xyz"]
    header = ["state", "action", *(f"s{s}" for s in range(200)), "cost"]
    mdp = jaxmdp.load(put(tmp_path, {"m.csv": text_of([header, *rows])}))
    assert_model(mdp, np.repeat(shift, 3, 0), np.ones(600))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1,0,0,-3", "0,0,0,-3", "line 4: the probabilities of state 'worn', action 'repair' sum"),
        ("1,0,0,-3", ",,,-3", "line 4: the probabilities"),
        ("0.25", "often", "line 2: the probability 'often'"),
        ("broken,reward", "worn,reward", "columns 4 and 5 both give"),
        ("-10", "", "line 5: the reward '' is empty"),
    ],
)
def test_faults_in_a_matrix(tmp_path, old, new, cause):
    assert_refused(put(tmp_path, {"m.csv": WIDE.replace(old, new)}), cause)


def test_a_sheet_for_each_action(tmp_path):
    run = [[*row, cost] for row, cost in zip(RUN, ["cost", 1, 2], strict=False)]
    repair = [
        ["state", "next state", "p", "cost"],
        ["worn", "good", 1, 3],
        ["broken", "good", 1, 4],
    ]
    matrix = [
        [None, "good", "worn", "broken", "cost"],
        ["worn", 1, 0, 0, 3],
        ["broken", 1, 0, 0, 4],
    ]
    lists = [repair[0]] + [[a, c, p, 1 + (a == "worn")] for a, b, c, p, _ in ROWS if b == "run"]
    for sheets in ({"run": run, "repair": matrix}, {"run": lists, "repair": repair}):
        mdp, labels, *_ = read(workbook(tmp_path / "m.xlsx", About=[["A machine"]], **sheets))
        assert_model(mdp, P, [1, 2, 3, 4])
        assert mdp.minimize and labels == NAMES


def test_a_fault_names_the_sheet_of_its_action(tmp_path):
    sheets = {"run": RUN, "repair": [*REPAIR[:-1], ["broken", 0, 0.5]], "R": rows_of(GRID)}
    assert_refused(workbook(tmp_path / "m.xlsx", **sheets), "sheet 'repair', row 5", "sum to 0.5")


def test_a_sheet_of_numbers_that_is_not_used_is_named(tmp_path):
    sheets = {"run": RUN, "repair": REPAIR, "sell": [[1, 0, 0]], "rewards": rows_of(GRID)}
    with pytest.warns(UserWarning, match="on 'sell' are not used"):
        assert_model(jaxmdp.load(workbook(tmp_path / "m.xlsx", **sheets)))
    with pytest.warns(UserWarning, match="on 'Costs' are not used"):
        assert_model(jaxmdp.load(workbook(tmp_path / "m.xlsx", Model=ROWS, Costs=rows_of(GRID))))


SECOND_TABLES = {
    "list": LIST,
    "list with a total": LIST + "Total,,886\n# good,repair,4\n",
    "grid": GRID,
    "grid with fillers": GRID.replace(",\n", ",0\n").replace("-,", "-inf,") + "Total,1,2\n",
    "grid by action": "action,good,worn,broken\nrun,898.375,1.0625,\nrepair,,-3,-10\n",
}


@pytest.mark.parametrize("text", SECOND_TABLES.values(), ids=SECOND_TABLES)
@pytest.mark.parametrize("name", ["rewards", "costs"])
def test_rewards_on_a_second_sheet_or_in_a_second_file(tmp_path, text, name):
    text = text.replace("reward", "value")
    for path in (
        put(tmp_path, {"m.csv": text_of(MOVES), f"m_{name}.csv": text}),
        workbook(tmp_path / "a.xlsx", **{name: rows_of(text)}, transitions=MOVES),
        workbook(tmp_path / "b.xlsx", run=RUN, repair=REPAIR, **{name: rows_of(text)}),
    ):
        assert_model(mdp := jaxmdp.load(path))
        assert mdp.minimize == (name == "costs")


def test_a_grid_whose_actions_are_numbered_like_the_states(tmp_path):
    stay, swap = ([[None, 0, 1], [0, p, 1 - p], [1, 1 - p, p]] for p in (1, 0))
    sheets = {"0": stay, "1": swap, "Rewards": [["state", 0, 1], [0, 1, 2], [1, 3, 4]]}
    mdp = jaxmdp.load(workbook(tmp_path / "m.xlsx", **sheets))
    assert_model(mdp, [[1, 0], [0, 1], [0, 1], [1, 0]], [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("text", "rewards"),
    [
        ("state,cost\ngood,1\nworn,2\nbroken,3\nTotal,6\n", [1, 2, 2, 3]),
        ("action,cost\nrepair,5\nrun,1\n", [1, 1, 5, 5]),
        (LIST.replace("reward", "expected cost"), [898.375, 1.0625, -3, -10]),
        ("Costs in EUR\n" + GRID, [898.375, 1.0625, -3, -10]),
    ],
)
def test_a_table_that_says_it_holds_costs(tmp_path, text, rewards):
    path = put(tmp_path, {"m.csv": text_of(MOVES), "data.csv": text})
    assert_model(mdp := jaxmdp.load(path, rewards="data.csv"), P, rewards)
    assert mdp.minimize


@pytest.mark.parametrize(("name", "text"), [("data.csv", GRID), ("costs.csv", LIST)])
def test_a_sense_that_is_in_doubt_gets_a_warning(tmp_path, name, text):
    path = put(tmp_path, {"m.csv": text_of(MOVES), name: text})
    with pytest.warns(UserWarning, match="may hold rewards or costs"):
        assert not jaxmdp.load(path, rewards=name).minimize
    assert jaxmdp.load(path, rewards=name, minimize=True).minimize


def test_two_sheets_of_rewards_need_a_choice(tmp_path):
    path = workbook(tmp_path / "m.xlsx", P=MOVES, Profit=rows_of(LIST), Costs=rows_of(GRID))
    assert_refused(path, "'Profit', 'Costs'")
    assert jaxmdp.load(path, rewards="Costs").minimize


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("-3", "", "no reward for state 'worn', action 'repair'"), ("-,", "5,", "line 4: the model")],
)
def test_faults_in_a_grid(tmp_path, old, new, cause):
    files = {"m.csv": text_of(MOVES), "m_rewards.csv": GRID.replace(old, new)}
    assert_refused(put(tmp_path, files), cause)


@pytest.fixture(params=["pandas", "polars", "pyarrow"])
def frame(request):
    library = pytest.importorskip(request.param)
    parse = pyarrow.csv.read_csv if library is pyarrow else library.read_csv
    return lambda text: parse(io.BytesIO(text.encode()))


def test_data_frames_are_read_like_files(frame):
    for text in (TABLE, WIDE):
        assert_model(jaxmdp.load(frame(text)))
        assert jaxmdp.load_labels(frame(text)) == NAMES
    assert_model(jaxmdp.load(frame(text_of(MOVES)), rewards=frame(LIST)))
    exact = jaxmdp.load(frame(TABLE.replace("-10", "0.333333333333333")))
    assert exact.rewards[-1] == 0.333333333333333
    with pytest.raises(ModelError, match="the data frame, row 1: the reward is empty"):
        jaxmdp.load(frame(TABLE.replace("-8", "")))
    with pytest.raises(ModelError, match="the data frame: no probability column"):
        jaxmdp.load(frame(TABLE.replace("probability", "odds")))


def test_the_indices_and_types_of_pandas():
    pd = pytest.importorskip("pandas")
    table = pd.read_csv(io.StringIO(TABLE))
    for own in (
        table.set_index(["state", "action"]),
        table.set_index("state", drop=False),
        table.set_axis(range(9, 3, -1)).astype({"state": "category", "reward": "Float32"}),
        table.assign(probability=["3/4", 0.25, 0.5, 0.5, 1, 1]),
    ):
        assert_model(jaxmdp.load(own))
    cells = {"good": (0, 0), "worn": (0, 1), "broken": (1, 1)}
    table[["state", "next_state"]] = table[["state", "next_state"]].map(cells.get)
    assert jaxmdp.load_labels(table).states == ("(0, 0)", "(0, 1)", "(1, 1)")
    chain = pd.DataFrame([[0.5, 0.5], [1, 0]]).assign(reward=[2, 3])
    assert_model(jaxmdp.load(chain), [[0.5, 0.5], [1, 0]], [2, 3])


@pytest.mark.parametrize("source", [None, 3, np.eye(2), [TABLE]])
def test_what_is_neither_a_path_nor_a_table(source):
    with pytest.raises(ModelError, match="expected the path of a file, or a table"):
        jaxmdp.load(source)


def test_what_pandas_writes_with_an_index(tmp_path):
    """Its workbooks merge the cells of an index that repeat."""
    pd = pytest.importorskip("pandas")
    frame = pd.read_csv(io.StringIO(TABLE))
    frame.set_index(["state", "action"]).to_excel(tmp_path / "list.xlsx")
    assert_model(jaxmdp.load(tmp_path / "list.xlsx"))
    matrix = frame.pivot_table("probability", ["state", "action"], "next_state", sort=False)
    rewards = pd.Series(REWARDS, matrix.index, name="reward")
    assert_model(jaxmdp.load(matrix, rewards=rewards))
    with pd.ExcelWriter(tmp_path / "matrix.xlsx") as book:
        matrix.to_excel(book, sheet_name="P", startrow=2, startcol=1)
        rewards.to_excel(book, sheet_name="R")
    assert_model(jaxmdp.load(tmp_path / "matrix.xlsx"))
    assert_model(jaxmdp.load(pyarrow.table(frame.iloc[[1, 0, 2, 3, 4, 5]])))


def test_merged_cells_fill_only_rows_under_the_header(tmp_path):
    rows = [ROWS[0], [None] * 4 + ["$"], ROWS[1], [], [None, None, *ROWS[2][2:]], *ROWS[3:]]
    book = openpyxl.load_workbook(path := workbook(tmp_path / "m.xlsx", model=rows))
    for cells in ("A1:A2", "B1:B2", "A3:A5", "B3:B5"):
        book.active.merge_cells(cells)
    book.save(path)
    assert_model(jaxmdp.load(path))


def test_an_untitled_column_of_states_may_come_last(tmp_path):
    run = [[None] * (4 - len(row)) + row[::-1] for row in RUN]
    path = workbook(tmp_path / "m.xlsx", run=run, repair=REPAIR, R=rows_of(GRID))
    assert_model(jaxmdp.load(path))


def test_columns_of_numbered_states_may_have_a_point(tmp_path):
    path = put(tmp_path, {"m.csv": "state,1.0,2.0,cost\n1,0.5,0.5,3\n2,1,0,4\n"})
    assert_model(jaxmdp.load(path), [[0.5, 0.5], [1, 0]], [3, 4])


def test_sums_tell_a_sheet_of_rewards_from_an_action(tmp_path):
    def grid(first, second):
        return [[None, 0, 1], [0, *first], [1, *second]]

    stay, move, rewards = grid([1, 0], [0, 1]), grid([0, 1], [1, 0]), grid([1, 2], [3, 4])
    path = workbook(tmp_path / "m.xlsx", **{"0": stay, "1": move, "R": rewards})
    assert_model(jaxmdp.load(path), [[1, 0], [0, 1], [0, 1], [1, 0]], [1, 2, 3, 4])
    rewards[0][1:] = names = ["low cost", "C"]
    path = workbook(tmp_path / "m.xlsx", **dict(zip(names, [stay, move], strict=True)), R=rewards)
    assert_model(jaxmdp.load(path), [[1, 0], [0, 1], [0, 1], [1, 0]], [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("corner", "rewards"),
    [("s\\a", [1, 2, 3, 4]), ("a\\s", [1, 3, 2, 4]), ("choice", [1, 3, 2, 4])],
)
def test_the_corner_says_which_way_a_square_grid_lies(tmp_path, corner, rewards):
    moves = "state,action,next_state,probability\n0,0,0,1\n0,1,1,1\n1,0,0,1\n1,1,1,1\n"
    path = put(tmp_path, {"m.csv": moves, "m_rewards.csv": f"{corner},0,1\n0,1,2\n1,3,4\n"})
    assert_model(jaxmdp.load(path), [[1, 0], [0, 1]] * 2, rewards)


def test_rewards_of_transitions_in_a_second_table(tmp_path):
    rows = [[*row[:3], row[4]] for row in [ROWS[0], *ROWS[:0:-1]]]
    impossible = [["good", "run", "broken", "99"]]
    files = {"m.csv": text_of(MOVES), "m_rewards.csv": text_of(rows + impossible)}
    assert_model(jaxmdp.load(put(tmp_path, files)))
    files["m_rewards.csv"] = text_of(rows[:-1])
    assert_refused(
        put(tmp_path, files), "no reward for state 'good', action 'run', next state 'good'"
    )


def test_a_matrix_of_rewards_beside_the_matrix_of_probabilities(tmp_path):
    matrix = "state,action,good,worn,broken\ngood,run,1200.5,-8,7\nworn,run,,2.125,0\n"
    matrix += "worn,repair,-3,0,0\nbroken,repair,-10,-,-\n"
    assert_model(jaxmdp.load(put(tmp_path, {"m.csv": text_of(MOVES), "m_rewards.csv": matrix})))
    chain, rewards = ([[None, 1, 2], [1, *a], [2, *b]] for a, b in TOYMAKER)
    path = workbook(tmp_path / "m.xlsx", P=chain, R=rewards)
    assert_model(jaxmdp.load(path), TOYMAKER[0], [6, -3])


def test_a_column_of_the_second_table_can_be_chosen(tmp_path):
    both = LIST.replace("\n", ",7\n").replace("reward,7", "reward,cost")
    path = put(tmp_path, {"m.csv": text_of(MOVES), "m_rewards.csv": both})
    assert_refused(path, "choose one of 'reward', 'cost'")
    assert_model(jaxmdp.load(path, rewards="reward"))
    assert_model(mdp := jaxmdp.load(path, rewards="cost"), rewards=[7] * 4)
    assert mdp.minimize


def test_costs_beside_a_column_of_rewards_are_named(tmp_path):
    path = put(tmp_path, {"m.csv": TABLE, "m_costs.csv": LIST.replace("reward", "cost")})
    with pytest.warns(UserWarning, match="and not 'm_costs.csv'"):
        assert_model(jaxmdp.load(path))
    assert_model(jaxmdp.load(path, rewards="reward"))


@pytest.mark.parametrize("slip", ["Worn", "worn."])
def test_a_mistyped_state_that_takes_an_action_away_is_named(tmp_path, slip):
    path = put(tmp_path, {"m.csv": TABLE.replace("worn,repair", f"{slip},repair")})
    with pytest.warns(UserWarning, match=f"line 6: the state '{slip}'.*if it is 'worn'"):
        jaxmdp.load(path)


@pytest.mark.parametrize(
    "text",
    [
        "# state,action,next_state,probability,cost\n\n" + TABLE,
        "# " + TABLE,
        TABLE.replace(",", " ") + "# good rest good 1 9999\n",
    ],
    ids=range(3),
)
def test_commented_headers_and_rows(tmp_path, text):
    assert_model(mdp := jaxmdp.load(put(tmp_path, {"m.csv": text})))
    assert not mdp.minimize


def test_a_state_that_may_be_a_comment_is_named(tmp_path):
    with pytest.warns(UserWarning, match="line 8: '# new' is read as a comment"):
        assert_model(jaxmdp.load(put(tmp_path, {"m.csv": TABLE + "# new,run,good,1,0\n"})))
    path = put(tmp_path, {"m.csv": TABLE + "new,run,good,1,0\n"})
    assert jaxmdp.load_labels(path).states[-1] == "new"
