import jax
import pytest

from tests.compiling import optimisation


@pytest.fixture(scope="package", autouse=True)
def _optimised_code():
    """A false bound can depend on the generated code, so these tests get the code that users do."""
    jax.clear_caches()
    with optimisation(None, afterwards=0):
        yield


@pytest.fixture(autouse=True)
def known_platform():
    """Here none is assumed."""


def pytest_generate_tests(metafunc):
    if "engine" in metafunc.fixturenames:
        metafunc.parametrize("numpy_path", ["blocks", "members"], indirect=True)


def pytest_collection_modifyitems(items):
    def is_repeat(params):
        if "factored_path" in params and "engine" in params:  # such a model has no blocks
            is_numpys = params["factored_path"] != "listed" and params["engine"] != "numpy"
            return is_numpys or params.get("numpy_path") == "members"
        return params.get("numpy_path") == "members" and params["engine"] != "numpy"

    items[:] = [x for x in items if not (hasattr(x, "callspec") and is_repeat(x.callspec.params))]


@pytest.fixture(autouse=True)
def numpy_path(request):
    """The NumPy engine's tests run on blocks of members, and again on the code for one model.

    The second time, the margins of a float32 model must cover the rounding of its input.
    """
    if getattr(request, "param", None) == "members":
        request.getfixturevalue("one_by_one")
        request.getfixturevalue("input_not_kept")
