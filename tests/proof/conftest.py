import jax
import pytest


@pytest.fixture(scope="package", autouse=True)
def _optimised_code():
    """A false bound can depend on the generated code, so these tests get the code that users do."""
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
