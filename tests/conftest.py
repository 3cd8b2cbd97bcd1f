"""Tests run in float64; float32 tests pass float32 arrays or turn x64 off.

They use JAX's default device: one of four on a CPU, or a GPU. They forbid JAX's implicit
promotions, as users may.
"""

import gc
import os
import signal
from contextlib import ExitStack
from pathlib import Path

import jax
import pytest

from jaxmdp._jax.platform import assuming
from tests.compiling import optimisation, set_optimisation

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # processes share a GPU
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Tracing and compiling are most of the tests' time.
set_optimisation(0)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
gc.set_threshold(200_000, 50, 100)


def pytest_itemcollected(item):
    if item.get_closest_marker("slow_on_jax") and item.callspec.params["engine"] == "jax":
        item.add_marker(pytest.mark.slow)
    if item.get_closest_marker("four_devices") and jax.device_count() != 4:
        item.add_marker(pytest.mark.skip("it needs four devices"))


def pytest_sessionfinish():
    gc.freeze()  # or Python takes seconds to collect compiled programs on its way out


@pytest.fixture(scope="session")
def shared():
    """The folder of outside models and files beside the checkout; skips where there is none."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the outside reference models are not beside this checkout")
    return folder


@pytest.fixture
def ctrl_c():
    """SIGINT raises KeyboardInterrupt, though a job started in the background would ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def optimised():
    """Faster code, for a test that spends its time running it."""
    with optimisation(1, afterwards=0):
        yield


@pytest.fixture(autouse=True)
def known_platform(request):
    """Under `jit`, trace only this platform's code, unless the test is marked `any_platform`."""
    own = "cpu" if jax.default_backend() == "cpu" else "accelerator"
    with assuming(None if request.node.get_closest_marker("any_platform") else own):
        yield


@pytest.fixture(params=["numpy", "jax"])
def engine(request):
    return request.param


@pytest.fixture
def only_jax(monkeypatch):
    """`engine="auto"` takes the JAX engine, as it does on an accelerator."""
    monkeypatch.setattr(
        "jaxmdp._api.engines.uses_numpy", lambda engine, *_, **__: engine == "numpy"
    )


@pytest.fixture
def as_on_cpu(monkeypatch):
    """`engine="auto"` chooses as it does on a CPU, wherever the arrays are."""
    monkeypatch.setattr("jaxmdp._api.engines.platform_of", lambda _: "cpu")


@pytest.fixture(params=["as for users", "only jax"])
def both_engines(request):
    """For calls that leave the engine to "auto"."""
    if request.param == "only jax":
        request.getfixturevalue("only_jax")


@pytest.fixture
def one_by_one(monkeypatch):
    """The NumPy engine takes a batch member by member, as it does one model."""
    monkeypatch.setattr("jaxmdp._host.jobs._FEWEST_IN_BLOCK", 2**62)


@pytest.fixture
def input_not_kept(monkeypatch):
    """A float32 model has only its rounded numbers, as a large or a transformed one does."""
    monkeypatch.setattr("jaxmdp._views.host_batch._KEPT_NUMBERS", 0)


@pytest.fixture
def compilations():
    """A list that gets an entry for each program that XLA compiles from now on."""
    events = []

    def listener(event, seconds, **_):
        if "backend_compile" in event:
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield events
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.fixture(params=["cpu", "accelerator"])
def platform(request, known_platform):
    """Runs a test on the code for a CPU, and again on that for an accelerator."""
    with assuming(request.param):
        yield request.param


@pytest.fixture
def use_krylov(monkeypatch):
    """Call this to make small models take the path of large ones."""
    with ExitStack() as stack:

        def switch():
            monkeypatch.setattr("jaxmdp._jax_engine.chains.chain.DIRECT_STATES", 0)
            monkeypatch.setattr("jaxmdp._views.tables.sparse.SparseTable.bandwidth", None)
            # This changes nothing in the library, but gives the test compiled code of its own.
            stack.enter_context(jax.default_matmul_precision("highest"))

        yield switch


@pytest.fixture(params=["listed", "by products"])
def factored_path(request, monkeypatch):
    """The second time, the NumPy engine treats a post-decision model as it does a vast one."""
    if request.param == "by products":
        monkeypatch.setattr("jaxmdp._numpy_engine.factored_transitions._SMALL_ENTRIES", 0)
        monkeypatch.setattr("jaxmdp._numpy_engine.transitions._LISTED_ENTRIES", 0)
        monkeypatch.setattr("jaxmdp._views.factored._MOST_FACTORISED", 0)
        monkeypatch.setattr("jaxmdp._views.kronecker._PART_ENTRIES", 8)
        monkeypatch.delattr("jaxmdp._views.factored.FactoredRows._mixtures")
        monkeypatch.delattr("jaxmdp._views.kronecker.Kronecker.rows")
    return request.param
