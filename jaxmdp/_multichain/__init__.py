"""Models whose optimal gain differs by state. The graph work runs on the host, with SciPy."""

from jaxmdp._multichain.solve import solve_multichain

__all__ = ["solve_multichain"]
