"""Text in .gz and .xz files, and the limit on what they unpack to."""

import gzip
import lzma
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io

import jaxmdp
from jaxmdp._files import read
from tests.files.helpers import (
    DRN,
    MDPSOLVER,
    PRISM,
    ROWS,
    STORM,
    TABLE,
    assert_model,
    assert_refused,
    put,
    tar,
    workbook,
)


@pytest.mark.parametrize(("ending", "library"), [(".gz", gzip), (".xz", lzma)])
@pytest.mark.parametrize("files", [{"m.csv": TABLE}, PRISM, STORM, MDPSOLVER])
def test_every_file_of_a_model_may_be_compressed(tmp_path, files, ending, library):
    packed = {name + ending: library.compress(text.encode()) for name, text in files.items()}
    mdp, _, paths, *_ = read(put(tmp_path, packed))
    assert_model(mdp)
    assert {path.name for path in paths} == set(packed)


def test_a_compressed_copy_does_not_count_twice(tmp_path):
    old = gzip.compress(b"3 1\n0 99\n")
    assert_model(jaxmdp.load(put(tmp_path, PRISM | {"m.srew.gz": old, "m_old.srew.gz": old})))


def test_storm_wraps_its_text_in_a_tar_archive(tmp_path):
    path = put(tmp_path, {"m.drn.gz": gzip.compress(tar({"model.drn": DRN}))})
    assert_model(jaxmdp.load(path, rewards="profit"))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("m.csv.gz", gzip.compress(TABLE.encode())[:-9], "cut short"),
        ("m.csv.xz", lzma.compress(TABLE.encode())[:-9], "cut short"),
        ("m.tra.gz", gzip.compress(tar(PRISM)), "archive of 4 files"),
        ("m.npz.gz", "", "unpack it first"),
        ("m.gz", "", "must end in"),
    ],
    ids=range(5),
)
def test_faults(tmp_path, name, content, cause):
    assert_refused(put(tmp_path, {name: content}), cause)


def test_a_small_file_that_unpacks_to_gigabytes_is_refused_in_little_memory(tmp_path, monkeypatch):
    piece, sparse_member = bytes(10**7), tarfile.TarInfo("model.drn")
    sparse_member.pax_headers = {"GNU.sparse.map": "0,0", "GNU.sparse.size": str(4 * 10**10)}
    files = {
        "m.csv.xz": lzma.compress(piece, preset=0) * 4000,
        "m.umb": gzip.compress(piece) * 100,
        "m.drn.gz": gzip.compress(sparse_member.tobuf() + bytes(1024)),
    }
    put(tmp_path, files)
    scipy.io.savemat(tmp_path / "m.mat", {"P": np.zeros(10**8 // 2, "u1")}, do_compression=True)
    monkeypatch.setattr("jaxmdp._memory.available_bytes", lambda: 10**9)
    tracemalloc.start()
    for name in [*files, "m.mat"]:
        assert_refused(tmp_path / name, "GB of memory")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 10**7


def zip_with_a_large_member(path, files, name, opening, claimed):
    """`opening` and 50 MB of spaces, which the archive's index gives as `claimed` bytes."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for own, content in (files | {name: opening + b" " * 5 * 10**7}).items():
            archive.writestr(own, content)
        archive.getinfo(name).file_size = claimed
    return path


@pytest.mark.parametrize(
    ("suffix", "claimed", "cause"),
    [
        (".npz", 4 * 10**10, "GB of memory"),
        (".npz", 5 * 10**7, "is damaged"),
        (".xlsx", 4 * 10**10, "GB of memory"),
        (".xlsx", 1000, "is damaged"),
    ],
)
def test_a_zip_archive_is_not_trusted_for_its_sizes(tmp_path, monkeypatch, suffix, claimed, cause):
    files, name, opening = {"rewards.npy": b""}, "transitions.npy", b"\x93NUMPY\2\0\xff\xff\xff\xff"
    if suffix == ".xlsx":
        with zipfile.ZipFile(workbook(tmp_path / "plain.xlsx", model=ROWS)) as book:
            files = {own: book.read(own) for own in book.namelist()}
        name, opening = "xl/styles.xml", b""
    else:
        files = {name: b""} | files
    path = zip_with_a_large_member(tmp_path / f"m{suffix}", files, name, opening, claimed)
    monkeypatch.setattr("jaxmdp._memory.available_bytes", lambda: 10**9)
    tracemalloc.start()
    assert_refused(path, cause)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7
