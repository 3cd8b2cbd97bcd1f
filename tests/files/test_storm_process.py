"""The child process in which Storm runs."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial

import psutil
import pytest

from jaxmdp._storm.process import Crashed, in_child

PLENTY = 2**32


def test_the_child_loads_neither_jax_nor_numpy(tmp_path, monkeypatch):
    (tmp_path / "pickle.py").write_text("raise SystemExit('a file of the user was imported')")
    monkeypatch.chdir(tmp_path)
    code = "__import__('jaxmdp._storm.program') and set(__import__('sys').modules)"
    modules = in_child(partial(eval, code), PLENTY)
    assert "jaxmdp._storm.program" in modules and not modules & {"jax", "numpy"}


def test_a_crash_comes_back_with_its_signal():
    with pytest.raises(Crashed) as caught:
        in_child(partial(signal.raise_signal, signal.SIGKILL), PLENTY)
    assert caught.value.status == -signal.SIGKILL


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a child")
def test_the_child_ends_with_a_script_that_is_killed(tmp_path):
    """The script has no main guard, and the child never lets go of the GIL."""
    os.mkfifo(under_way := tmp_path / "under_way")
    work = f"open({str(under_way)!r}, 'w').close(); sum(range(10**18))"
    (script := tmp_path / "script.py").write_text(f"""from functools import partial
from jaxmdp._storm.process import in_child
in_child(partial(exec, {work!r}), {PLENTY})""")
    with subprocess.Popen([sys.executable, script]) as parent:
        under_way.read_text()
        (child,) = psutil.Process(parent.pid).children()
        parent.kill()
    deadline = time.monotonic() + 60
    while is_running(child) and time.monotonic() < deadline:
        time.sleep(0.01)
    if is_running(child):
        child.kill()
        pytest.fail("the child ran on")
