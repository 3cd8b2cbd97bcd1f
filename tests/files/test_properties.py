"""Seeded round trips and mutations."""

import random
import zipfile

import numpy as np
import pytest

import jaxmdp
from jaxmdp import DenseMDP, Labels, ModelError
from jaxmdp._files import read
from tests.files.helpers import DRN, MDPSOLVER, PRISM, ROWS, STORM, TABLE, by_name, put, workbook

PLAIN = [
    "a",
    "B",
    "x=1",
    "=SUM(A1)",
    "[bold]",
    "-2",
    "1.5",
    "é",
    "状態",
    "a,b",
    "c;d",
    '"q"',
    "'",
    "#",
]
SPACED = ["two words", "two\nlines", "a\tb", "state"]
PIECES = [*'019-.,;:/%"[]#@ \n\t\0é', "", "nan", "inf", "1e999", "9" * 11, "9" * 30, "state", "²"]


def random_model(rng, names):
    states, actions = rng.integers(1, 7), rng.integers(1, 4)
    transitions = rng.random((states, actions, states)) * (
        rng.random((states, actions, states)) < 0.5
    )
    transitions[..., 0] += 0.1
    mask = rng.random((states, actions)) < 0.7
    mask[np.arange(states), rng.integers(actions, size=states)] = True
    mdp = DenseMDP(
        transitions / transitions.sum(-1, keepdims=True),
        rng.normal(size=(states, actions)) * 10.0 ** rng.integers(-20, 20),
        mask,
        minimize=bool(rng.integers(2)),
    )
    named = Labels(rng.permutation(names)[:states], rng.permutation(names)[:actions])
    return mdp, named if rng.random() < 0.8 else Labels()


@pytest.mark.parametrize("seed", range(20))
def test_a_chain_of_conversions_changes_nothing(tmp_path, seed):
    rng = np.random.default_rng(seed)
    suffixes = ["npz", "csv", "tsv"] + ["drn"] * (seed % 2)
    mdp, labels = random_model(rng, PLAIN if "drn" in suffixes else PLAIN + SPACED)
    expected = by_name(mdp, labels), mdp.minimize
    for suffix in rng.permutation(suffixes * 2):
        jaxmdp.save(tmp_path / f"m.{suffix}", mdp, labels=labels)
        mdp, labels, *_ = read(tmp_path / f"m.{suffix}")
        assert (by_name(mdp, labels), mdp.minimize) == expected


def mutated(rng, data):
    for _ in range(rng.randint(1, 2)):
        at = rng.randrange(len(data) + 1)
        piece = rng.choice(
            [rng.choice(PIECES).encode()] * 6 + [data[at // 2 : at], rng.randbytes(1)]
        )
        data = data[:at] + piece + data[at + rng.choice([0, 0, 1, 1, 1, 2, 12, len(data)]) :]
    return data


def loads(path, **options):
    """Whether the file loads; it must give a valid model, or else a ModelError that names it."""
    try:
        mdp, labels, *_ = read(path, **options)
    except ModelError as error:
        assert str(path.parent) in str(error)
        return False
    for reward, row in by_name(mdp, labels).values():
        assert np.isfinite(reward)
        assert sum(row.values()) == pytest.approx(1, abs=2e-5)
    return True


@pytest.mark.filterwarnings(
    "ignore::UnicodeWarning", "ignore::UserWarning", "error::RuntimeWarning"
)
@pytest.mark.parametrize("files", [{"m.csv": TABLE}, {"m.drn": DRN}, PRISM, STORM, MDPSOLVER])
def test_mutated_text_loads_or_is_refused(tmp_path, files):
    rng, outcomes = random.Random(0), set()
    for _ in range(200):
        name = rng.choice(list(files))
        path = put(tmp_path, files | {name: mutated(rng, files[name].encode())})
        rewards = "profit" if name == "m.drn" else None
        outcomes.add(loads(path, rewards=rewards, normalize=rng.random() < 0.5))
    assert outcomes == {True, False}


@pytest.mark.filterwarnings("ignore:.*created on Python 2")
@pytest.mark.parametrize("kind", ["dense.npz", "sparse.npz", "book.xlsx"])
def test_mutated_archives_load_or_are_refused(tmp_path, kind):
    source, path = tmp_path / kind, tmp_path / f"mutated_{kind}"
    if kind == "book.xlsx":
        workbook(source, Model=ROWS)
    elif kind == "dense.npz":
        jaxmdp.save(source, random_model(np.random.default_rng(0), PLAIN)[0])
    else:
        mdp, labels, *_ = read(put(tmp_path, PRISM))
        jaxmdp.save(source, mdp, labels=labels)
    with zipfile.ZipFile(source) as file:
        members = {name: file.read(name) for name in file.namelist()}
    rng, outcomes = random.Random(0), set()
    for _ in range(120):
        victim = rng.choice([*members, None])
        with zipfile.ZipFile(path, "w") as file:
            for name, data in members.items():
                file.writestr(name, mutated(rng, data) if name == victim else data)
        if victim is None:
            path.write_bytes(mutated(rng, path.read_bytes()))
        outcomes.add(loads(path))
    assert outcomes == {True, False}
