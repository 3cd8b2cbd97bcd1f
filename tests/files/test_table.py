import datetime
import warnings
import zipfile

import numpy as np
import pytest

import jaxmdp
from jaxmdp import Labels
from jaxmdp._files import read
from tests.files.helpers import (
    MDPSOLVER,
    REWARDS,
    ROWS,
    TABLE,
    P,
    assert_model,
    assert_refused,
    put,
    workbook,
)

HEADER, BODY = TABLE.split("\n", 1)
NAMES = Labels(["good", "worn", "broken"], ["run", "repair"])
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")


def joined(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


SAME = {
    "clean": TABLE,
    "byte-order mark": TABLE.encode("utf-8-sig"),
    **{name: TABLE.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": TABLE.replace("\n", "\r\n"),
    "cr": TABLE.replace("\n", "\r"),
    "cr cr lf": TABLE.replace("\n", "\r\r\n"),
    "no last line end": TABLE.strip(),
    "tabs": joined(ROWS, "\t"),
    "bars": joined(ROWS, " | "),
    "spaces": joined(ROWS, "   "),
    "padded": joined(ROWS, " , "),
    "quoted": joined([[f'"{cell}"' for cell in row] for row in ROWS], ", "),
    "semicolons": TABLE.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "thousands points": EUROPEAN.replace("1200,5", "1.200,50 €"),
    "thousands spaces": EUROPEAN.replace("1200,5", "1\u202f200,5"),
    "thousands commas": TABLE.replace("1200.5", '"$1,200.50"'),
    "minus signs": TABLE.replace("-8", "\u22128").replace("-3", "(3.00)").replace("-10", "10-"),
    "exponents": TABLE.replace("0.25", "2.5E-01"),
    "fractions": TABLE.replace("0.75", "3/4").replace("0.25", "1 / 4").replace(",0.5,", ",½,"),
    "percentages": TABLE.replace("0.75", "75%").replace("0.25", "25.0 %"),
    "percent in the header": joined(
        [[*ROWS[0][:3], "Probability (%)", "Reward [EUR]"]]
        + [[*row[:3], str(100 * float(row[3])), row[4]] for row in ROWS[1:]]
    ),
    "header spelling": " State ,ACTION,Next State,Probability,Reward\n" + BODY,
    "column order": joined([row[::-1] for row in ROWS]),
    "extra columns": joined([["source", *row, '"a, b\nc"'] for row in ROWS]),
    "index column": joined([[str(i or ""), *row] for i, row in enumerate(ROWS)]),
    "title": "Machine model; state, action and cost\nMarch,2024\n\n" + TABLE,
    "empty rows": "\n" + TABLE.replace("\n", "\n,,,,\n \n"),
    "units, totals and notes": f"{HEADER}\n,,,-,EUR\n{BODY}Total,,,4,1181.6\n# checked\n",
    "comments": TABLE + "# good,rush,good,1,5\n#worn,rush,good,1,5\n# a, b\n# a, b, c, d, e, f\n",
    "comments and totals under another column": joined([[b, a, *r] for a, b, *r in ROWS])
    + "Total,,,4,1181.6\n#run,broken,good,1,5\n",
    "comment under an index": joined([[str(i or ""), *row] for i, row in enumerate(ROWS)])
    + "#7,good,rush,good,1,5\n",
    "header of numpy.savetxt": "# " + joined(ROWS, " "),
    "accounting zero": TABLE.replace("0.5,0\n", "0.5, $-   \n"),
    **{
        header: f"{header}\n{BODY}"
        for header in (
            "s,a,s',p,r",
            's,a,s\u2032,"P(s\u2032|s,a)","R(s,a,s\u2032)"',
            "i,k,j,p_ij,expected profit",
            "s_t,a_t,s_{t+1},T,Reward per day",
        )
    },
    "trailing delimiters": TABLE.replace("\n", ",,\n"),
    "split outcome": TABLE.replace("good,1,-3", "good,0.5,-6\nworn,repair,good,0.5,0"),
    "impossible outcome": TABLE + "broken,repair,worn,0,-inf\n",
    "forbidden action": TABLE + "broken,run,broken,1,-inf\n",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_files_as_people_save_them(tmp_path, content):
    path = put(tmp_path, {"m.csv": content})
    assert_model(mdp := jaxmdp.load(path))
    assert not mdp.minimize
    assert jaxmdp.load_labels(path) == NAMES


def test_a_code_page_is_read_with_a_warning(tmp_path):
    path = put(tmp_path, {"m.csv": TABLE.replace("worn", "usé€").encode("cp1252")})
    with pytest.warns(UnicodeWarning, match="line 3"):
        mdp, labels, *_ = read(path)
    assert_model(mdp)
    assert labels.states[1] == "usé€"


WRONG = {
    "sum": (TABLE.replace("0.75", "0.7"), "line 2", "'good'", "'run'", "0.95", "--normalize"),
    "repeated row": (TABLE + "worn,repair,good,1,-3\n", "line 6", "sum to 2", "line 8 repeats"),
    "negative": (TABLE.replace("0.25", "-0.25"), "line 3", "-0.25"),
    "word": (TABLE.replace("0.25", "often"), "line 3", "'often'", "not a number"),
    "nan": (TABLE.replace("-8", "nan"), "line 3", "'nan'"),
    "expression": (TABLE.replace("0.25", "1-0.75"), "line 3", "not a number"),
    "zero denominator": (TABLE.replace("0.25", "1/0"), "line 3", "'1/0'"),
    "date": (TABLE.replace("0.25", "04-Jan"), "line 3", "is a date"),
    "infinite reward": (TABLE.replace("-3", "inf"), "line 6", "finite"),
    "only action forbidden": (TABLE.replace("-10", "-inf"), "line 7", "'broken'"),
    "blank reward": (TABLE.replace("-8", ""), "line 3", "reward", "empty"),
    "reward written once": (TABLE.replace("-8", ""), "repeat the reward of state 'good'"),
    "bare dash": (TABLE.replace("-8", "-"), "line 3", "not a number"),
    "formula's error": (TABLE.replace("broken,repair", "#REF!,"), "line 7", "action is missing"),
    "no reward but its like": (TABLE.replace("reward", "cost centre"), "no reward or cost"),
    "blank state": (TABLE.replace("worn,repair", ",repair"), "line 6", "state is missing"),
    "cut short": (TABLE + "broken", "line 8", "action is missing"),
    "misspelt state": (TABLE.replace("good,1,-3", "Good,1,-3"), "line 6", "did you mean 'good'"),
    "bare decimal comma": (TABLE.replace("2.125", "2,125"), "line 4", "more than 5 fields"),
    "open quote": (TABLE.replace("worn,repair", '"worn,repair'), "line 6", "quotation mark"),
    "line after a tall cell": (SAME["extra columns"].replace("0.25", "x"), "line 5"),
    "ambiguous comma": (f'{HEADER}\na,b,a,1,"1,234"\n', "line 2", "1234 or 1,2340"),
    "ambiguous point": (f"{HEADER}\na,b,a,1,1.234\n".replace(",", ";"), "line 2", "two ways"),
    "mixed marks": (EUROPEAN.replace("0,75", "0.75"), "line 4", "two ways"),
    "missing column": (TABLE.replace("probability", "odds"), "line 1", "no probability", "'odds'"),
    "no reward column": (TABLE.replace("reward", "gain"), "no reward or cost", "'gain'"),
    "no action column": (TABLE.replace("action", "move"), "no action column", "'move'"),
    "column twice": (joined([[*row, row[4]] for row in ROWS]), "line 1", "columns 5 and 6"),
    "no header": (BODY, "no header"),
    "no rows": (HEADER, "line 1", "no rows"),
    "empty": ("", "no header"),
    "binary": (b"PK\3\4\0\0" + bytes(range(256)), "not a text file"),
}


@pytest.mark.parametrize("case", WRONG.values(), ids=WRONG)
def test_faults_name_the_line_and_cause(tmp_path, case):
    assert_refused(put(tmp_path, {"m.csv": case[0]}), *case[1:])


def test_lines_are_counted_across_blocks(tmp_path):
    rows = "".join(f"{i},go,{(i + 1) % 6000},1,{i}\n\n" for i in range(6000))
    path = put(tmp_path, {"m.csv": f"{HEADER}\n{rows}".replace(",1,5999", ",1,?")})
    assert_refused(path, "line 12000:")


@pytest.mark.parametrize(
    ("text", "value"),
    [("a;b;a;1,0;1.234", 1234), ("a;b;a;1,0;1,234", 1.234), ('a,b,a,1.0,"1,234"', 1234),
     ("a,b,a,1,1.234", 1.234), ("a;b;a;1;0,125", 0.125), ("a;b;a;1;1.234.567", 1234567)],
)  # fmt: skip
def test_other_numbers_settle_what_a_mark_means(tmp_path, text, value):
    path = put(tmp_path, {"m.csv": HEADER.replace(",", text[1]) + "\n" + text})
    assert_model(jaxmdp.load(path), [[1]], [value])


def test_normalize_accepts_rounded_rows_and_weights_rewards_by_them(tmp_path):
    rows = "".join(f"{i},go,{j},0.333,{3 * j}\n" for i in range(3) for j in range(3))
    path = put(tmp_path, {"m.csv": f"{HEADER}\n{rows}"})
    assert_refused(path, "0.999")
    assert jaxmdp.load_labels(path).states == ("0", "1", "2")
    assert_model(jaxmdp.load(path, normalize=True), np.full((3, 3), 1 / 3), [3, 3, 3])


def test_a_row_nearly_one_weights_rewards_as_if_it_were(tmp_path):
    path = put(tmp_path, {"m.csv": f"{HEADER}\na,b,a,0.499999,0\na,b,a,0.499999,2\n"})
    assert jaxmdp.load(path).rewards[0] == pytest.approx(1, abs=1e-14)


def test_normalize_cannot_mend_a_row_of_zeros(tmp_path):
    path = put(tmp_path, {"m.csv": TABLE.replace("1,-3", "0,-3")})
    assert_refused(path, "line 6", "sum to 0", normalize=True)


@pytest.mark.parametrize("numbers", [(0, 1, 2), (1, 2, 3), (-5, 20, 10**11)])
def test_numbers_keep_their_order_and_become_names(tmp_path, numbers):
    text = joined([ROWS[0], *ROWS[:0:-1]]).replace("run", "10").replace("repair", "200")
    for name, number in zip(NAMES.states, numbers, strict=True):
        text = text.replace(f"\n{name}", f"\n{number}").replace(name, f"{number}.0")
    mdp, labels, *_ = read(put(tmp_path, {"m.csv": text}))
    assert_model(mdp)
    assert labels == Labels(numbers, [10, 200])


def test_costs_are_minimised_unless_told(tmp_path):
    path = put(tmp_path, {"m.csv": TABLE.replace("reward", "Cost"), "r.csv": TABLE})
    assert_model(jaxmdp.load(path))
    assert jaxmdp.load(path).minimize
    assert not jaxmdp.load(path, minimize=False).minimize
    assert jaxmdp.load(tmp_path / "r.csv", minimize=True).minimize


def test_a_reward_and_a_cost_column_need_a_choice(tmp_path):
    text = joined([[*ROWS[0], "cost"]] + [[*row, "7"] for row in ROWS[1:]])
    path = put(tmp_path, {"m.csv": text})
    assert_refused(path, "'reward', 'cost'")
    assert_model(jaxmdp.load(path, rewards="reward"))
    assert_model(jaxmdp.load(path, rewards="cost"), P, [7] * 4)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("run,worn,0.25", "Run,worn,0.25", "line 3 has 'Run': did you mean 'run'?"),
        ("worn,run,broken", "wron,run,broken", "line 5 has 'wron': did you mean 'worn'?"),
        ("good,1,-10", "good,100,-10", "if they are rates"),
    ],
)
def test_normalize_is_not_advised_where_it_would_change_the_model(tmp_path, old, new, cause):
    with pytest.raises(jaxmdp.ModelError) as caught:
        jaxmdp.load(put(tmp_path, {"m.csv": TABLE.replace(old, new)}))
    assert cause in str(caught.value) and "--normalize" not in str(caught.value)


@pytest.mark.parametrize(("title", "named"), [("revenue", "'revenue'"), ("", r"\(column 6\)")])
def test_a_column_of_numbers_that_is_not_used_is_named(tmp_path, title, named):
    text = joined([[*ROWS[0], title, "note"]] + [[*row, "$7", "see 3"] for row in ROWS[1:]])
    with pytest.warns(UserWarning, match=f"{named}'? are not used"):
        assert_model(jaxmdp.load(put(tmp_path, {"m.csv": text})))


@pytest.mark.filterwarnings("error")
def test_any_column_can_be_chosen_and_its_title_gives_the_sense(tmp_path):
    text = joined([[*ROWS[0][:4], "Profit", "repair costs"]] + [[*row, "7"] for row in ROWS[1:]])
    assert_refused(path := put(tmp_path, {"m.csv": text}), "'Profit', 'repair costs'")
    assert_model(mdp := jaxmdp.load(path, rewards="repair costs"), P, [7] * 4)
    assert mdp.minimize and not jaxmdp.load(path, rewards="Profit").minimize
    put(tmp_path, {"m.csv": TABLE.replace("reward", "kWh")})
    assert_model(jaxmdp.load(path, rewards="kWh", minimize=True))
    with pytest.warns(UserWarning, match="'kWh' may hold rewards or costs"):
        assert not jaxmdp.load(path, rewards="kWh").minimize


def test_names_that_begin_like_comments(tmp_path):
    text = TABLE.replace("worn", "# 2").replace("broken", "#good")
    with warnings.catch_warnings(action="error"):
        assert_model(mdp := jaxmdp.load(put(tmp_path, {"m.csv": text})))
    with pytest.warns(UserWarning, match="line 8: '#new' is read as a name"):
        assert jaxmdp.load(put(tmp_path, {"m.csv": TABLE + "#new,run,good,1,0"})).num_states == 4
    mdp, labels = jaxmdp.DenseMDP([[[0, 1]], [[0, 1]]], [[0], [1]]), Labels(["# a", "a"], "x")
    jaxmdp.save(tmp_path / "out.csv", mdp, labels=labels)
    with pytest.warns(UserWarning, match="'# a' is read as a name"):
        assert jaxmdp.load_labels(tmp_path / "out.csv") == labels


def test_states_that_differ_in_leading_zeros_stay_apart(tmp_path):
    text = TABLE.replace("good", "1").replace("worn", "01").replace("broken", "001")
    with warnings.catch_warnings(action="error"):
        mdp, labels, *_ = read(put(tmp_path, {"m.csv": text}))
    assert_model(mdp)
    jaxmdp.save(tmp_path / "out.csv", mdp, labels=labels)
    assert jaxmdp.load_labels(tmp_path / "out.csv").states == ("1", "01", "001")
    with pytest.warns(UserWarning, match="line 3: the state '01' is a state of its own"):
        jaxmdp.load(put(tmp_path, {"m.csv": f"{HEADER}\n1,a,1,1,1\n01,b,1,1,5\n"}))


def test_a_table_without_actions_is_a_chain(tmp_path):
    path = put(tmp_path, {"m.csv": "state,next_state,probability,reward\na,b,1,3\nb,a,1,5\n"})
    assert_model(mdp := jaxmdp.load(path), [[0, 1], [1, 0]], [3, 5])
    assert mdp.num_actions == 1


@pytest.mark.parametrize("header", [None, "a,b,c,d", "my model", "0,1,2,3", "from,act,to,prob"])
def test_mdpsolver_headers_may_say_anything(tmp_path, header):
    files = dict(MDPSOLVER)
    if header:
        files = {name: header + text[text.index("\n") :] for name, text in files.items()}
        files["rewards.csv"] = files["rewards.csv"].replace(header, "state,action,value", 1)
    mdp, _, paths, *_ = read(put(tmp_path, files))
    assert_model(mdp)
    assert [path.name for path in paths] == list(files)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("rewards.csv", "1,1,-3\n", "", "no reward for state '1', action '1'"),
        ("rewards.csv", "1,1,-3\n", "1,1,-3\n1,1,4\n", "line 5: repeats"),
        ("rewards.csv", "1,1,-3", "2,1,-3", "line 4: the model has no such"),
        ("transitions.csv", "stateFrom,action,stateTo,probability\n", "", "header is missing"),
    ],
)
def test_mdpsolver_faults(tmp_path, name, old, new, cause):
    files = MDPSOLVER | {name: MDPSOLVER[name].replace(old, new)}
    assert_refused(put(tmp_path, files), name, cause)


def typed(rows):
    return [rows[0]] + [[*row[:3], float(row[3]), float(row[4])] for row in rows[1:]]


def test_workbook_with_a_cover_a_title_and_mixed_cells(tmp_path):
    rows = [[None, *row] for row in typed(ROWS)]
    rows[1][4:] = ["3/4", "1200,5", None, "a note"]
    path = workbook(tmp_path / "m.xlsx", Cover=[["About"]], Empty=[], Model=[["Title"], [], *rows])
    assert_model(jaxmdp.load(path), P, REWARDS)
    assert jaxmdp.load_labels(path) == NAMES


@pytest.mark.parametrize(
    ("cell", "cause"),
    [(datetime.date(2024, 1, 4), "is a date"), ("=1/4", "formula"), ("1,250", "two ways")],
)
def test_workbook_faults_name_the_sheet_and_row(tmp_path, cell, cause):
    rows = typed(ROWS)
    rows[2][3] = cell
    assert_refused(workbook(tmp_path / "m.xlsx", Model=rows), "sheet 'Model', row 3", cause)


def test_two_sheets_with_tables_are_ambiguous(tmp_path):
    assert_refused(workbook(tmp_path / "m.xlsx", Old=ROWS, New=ROWS), "'Old', 'New'")


def test_a_tiny_workbook_cannot_claim_endless_rows(tmp_path):
    source, path = workbook(tmp_path / "a.xlsx", Model=ROWS), tmp_path / "m.xlsx"
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'row r="7"', b'row r="99999999999"'))
    assert_refused(path, "1,048,576 rows")


def test_names_that_version_1_saved_with_a_bare_hash_are_kept(tmp_path):
    path, head = tmp_path / "m.csv", "state,action,next_state,probability,reward\na,go,a,1.0,1.0\n"
    path.write_text(head + "# b,go,a,1.0,2.0\n#7,go,a,1.0,1e-05\n'#z,go,a,1.0,0.0\n")
    assert jaxmdp.load_labels(path).states == ("a", "# b", "#7", "'#z")
    path.write_text(head + "#a,go,a,1.0,2.0\n")
    with pytest.warns(UserWarning, match="'#a' is read as a name; if the row is a comment, delete"):
        assert jaxmdp.load_labels(path).states == ("a", "#a")


@pytest.mark.parametrize("durations", [None, np.full((6, 1), 0.5)])
@pytest.mark.filterwarnings("ignore:.*is read as a name")
def test_states_that_look_like_comments_and_that_nothing_enters_come_back(durations, tmp_path):
    names = ("# a", "a", "#a", "'#a", "## 1", "Total")
    mdp = jaxmdp.DenseMDP(np.eye(6)[[[1]] * 6], np.arange(6.0)[:, None], durations=durations)
    jaxmdp.save(tmp_path / "m.csv", mdp, labels=Labels(names, ["go"]))
    assert jaxmdp.load_labels(tmp_path / "m.csv").states == names
    np.testing.assert_array_equal(jaxmdp.load(tmp_path / "m.csv").rewards, np.arange(6))
