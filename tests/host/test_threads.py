"""What threads share: warnings, BLAS and Ctrl-C. Events order the threads, never a clock."""

import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import openpyxl
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxmdp
from jaxmdp import _blas
from jaxmdp._blas import one_blas_thread
from jaxmdp._budgets.whittle import BYTES_PER_ENTRY
from jaxmdp._criteria.gain import Gain
from jaxmdp._host.callback import run_job
from jaxmdp._host.jobs import Job
from jaxmdp._numpy_engine.transitions import Transitions
from jaxmdp._problem import Problem
from jaxmdp._threads import in_parallel, with_subnormals
from jaxmdp._warnings import ignored, shown_by
from tests.files.helpers import workbook
from tests.problems import random_model

PATIENCE = 60  # seconds; only a failing test waits so long


@contextmanager
def first_leaves_first(context):
    """Two threads enter in turn and the first leaves. The second leaves after the block."""
    first, second = context(), context()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        yield other
        other.submit(second.__exit__, None, None, None).result()


def test_threads_that_overlap_leave_the_filters_as_they_were():
    before = list(warnings.filters)
    with first_leaves_first(lambda: ignored(module="openpyxl")):
        assert warnings.filters != before
    assert warnings.filters == before


def test_only_the_thread_that_asks_has_its_warnings_redirected():
    shown = []
    with (
        pytest.warns(UserWarning) as usual,
        first_leaves_first(lambda: shown_by(lambda text, *_: shown.append(str(text)))) as other,
    ):
        other.submit(warnings.warn, "theirs").result()
        warnings.warn("ours", stacklevel=1)
    assert shown == ["theirs"] and [str(x.message) for x in usual] == ["ours"]


def test_reading_a_workbook_hides_only_the_warnings_of_openpyxl(tmp_path, monkeypatch):
    rows = [["state", "next_state", "probability", "reward"], ["a", "a", 1, 2]]
    path, load_workbook = workbook(tmp_path / "m.xlsx", model=rows), openpyxl.load_workbook

    def noisy(*arguments, **options):
        warnings.warn_explicit("no style", UserWarning, "x.py", 1, "openpyxl.styles.stylesheet")
        warnings.warn("from elsewhere", stacklevel=1)
        return load_workbook(*arguments, **options)

    monkeypatch.setattr(openpyxl, "load_workbook", noisy)
    with pytest.warns(UserWarning) as caught:
        jaxmdp.load(path)
    assert {str(x.message) for x in caught} == {"from elsewhere"}


def test_the_package_never_saves_and_restores_the_filters():
    files = Path(jaxmdp.__file__).parent.rglob("*.py")
    assert not [x for x in files if "catch_warnings(" in x.read_text(encoding="utf-8")]


def blas():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


@pytest.fixture
def three_blas_threads():
    with threadpool_limits(3):
        if blas() != {3}:
            pytest.skip("this BLAS has no threads to set")
        yield


def test_the_last_thread_to_leave_gives_blas_its_threads_back(three_blas_threads):
    with first_leaves_first(one_blas_thread) as other:
        assert other.submit(blas).result() == {1}
    assert blas() == {3}


def test_a_limit_that_the_user_sets_meanwhile_is_kept(three_blas_threads):
    with one_blas_thread():
        threadpool_limits(2)
    assert blas() == {2}


def test_a_limit_that_the_user_sets_between_two_holds_is_kept(three_blas_threads):
    with one_blas_thread():
        threadpool_limits(2)
        with one_blas_thread():
            assert blas() == {1}
    assert blas() == {2}


@pytest.mark.parametrize("moment", [1, 3], ids=["taking", "giving back"])
def test_ctrl_c_as_the_threads_change_hands(three_blas_threads, monkeypatch, moment):
    set_threads = _blas._set_threads
    pending = [moment]

    def interrupted(library, count):
        if count in pending:
            pending.clear()
            raise KeyboardInterrupt
        set_threads(library, count)

    monkeypatch.setattr(_blas, "_set_threads", interrupted)
    with pytest.raises(KeyboardInterrupt), one_blas_thread():
        pass
    assert blas() == {3}


def test_the_users_limit_works_after_another_thread_has_held_blas():
    with ThreadPoolExecutor(1) as pool:
        with threadpool_limits(3):
            pool.submit(jaxmdp.solve, jaxmdp.DenseMDP(*random_model())).result()
        pool.submit(jaxmdp.solve, jaxmdp.DenseMDP(*random_model(batch=(20_000,)))).result()
        with threadpool_limits(5):
            assert blas() <= {5}


@pytest.fixture
def blas_in_solves(three_blas_threads, monkeypatch):
    seen, start = set(), Transitions.__init__
    monkeypatch.setattr(Transitions, "__init__", lambda *x: seen.update(blas()) or start(*x))
    return seen


@pytest.mark.parametrize(
    "call",
    [
        jaxmdp.solve,
        jaxmdp.solve_multichain,
        lambda mdp: jaxmdp.solve_constrained(mdp, [(mdp.rewards**2, 100)]),
        lambda mdp: jaxmdp.pareto_front(mdp, mdp.rewards**2),
        lambda mdp: jax.block_until_ready(jax.jit(jaxmdp.solve_multichain)(mdp)),
    ],
)
def test_small_solves_use_one_blas_thread(blas_in_solves, call):
    call(jaxmdp.DenseMDP(*random_model()))
    assert blas_in_solves == {1} and blas() == {3}


def test_the_indices_of_a_thousand_states_are_small_work(three_blas_threads):
    entries = 1000**2
    with _blas.blas_threads_for(16 * entries, BYTES_PER_ENTRY * entries):
        assert blas() == {1}


def test_a_large_solve_keeps_the_threads_of_blas(blas_in_solves, monkeypatch):
    monkeypatch.setattr("jaxmdp._blas._SMALL_BYTES", 100)
    jaxmdp.solve(jaxmdp.DenseMDP(*random_model()))
    assert blas_in_solves == {3}


class Endless:
    """Work that never asks whether it should stop. The first to begin sends Ctrl-C."""

    def __init__(self):
        self.is_over = False
        self._not_yet_sent = threading.Lock()

    def __call__(self, *_):
        if self._not_yet_sent.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        while not self.is_over:
            pass


@pytest.fixture
def endless(ctrl_c, monkeypatch):
    """Afterwards the work has ended, and every thread is free."""
    monkeypatch.setattr("jaxmdp._threads.cores", lambda: 2)
    monkeypatch.setattr("jaxmdp._host.jobs.cores", lambda: 2)
    both = threading.Barrier(2, timeout=2 * PATIENCE)

    def meet():
        with_subnormals(lambda: list(in_parallel(lambda _: both.wait(), range(2))))

    meet()
    yield (work := Endless())
    give_up = threading.Timer(PATIENCE, setattr, (work, "is_over", True))
    give_up.start()
    meet()
    give_up.cancel()
    assert not work.is_over


def test_ctrl_c_ends_the_members_of_any_job(endless, monkeypatch):
    monkeypatch.setattr("jaxmdp._host.jobs._THREAD_ENTRIES", 0)
    job = Job(lambda problem: endless() if len(problem.model.states) else np.zeros(()))
    with pytest.raises(KeyboardInterrupt):
        run_job(job, Problem(jaxmdp.DenseMDP(*random_model(batch=(5,))), Gain()))


def test_ctrl_c_ends_a_callback_and_its_workers(endless):
    with pytest.raises(KeyboardInterrupt):
        with_subnormals(lambda: list(in_parallel(endless, range(5))))
