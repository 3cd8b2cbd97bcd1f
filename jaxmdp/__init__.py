"""Finite Markov decision processes under the long-run average reward, in JAX.

Names are imported on first use, so that the command line can answer without loading JAX.
"""

import importlib
import sys

import lazy_loader

__version__ = "0.3.0"

__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)

if "jax" in sys.modules:  # then the first use of a name may well be inside `jit`
    importlib.import_module("jaxmdp._jax.contexts")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
