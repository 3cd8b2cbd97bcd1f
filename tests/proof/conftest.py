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
