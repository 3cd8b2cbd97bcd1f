"""The stationary law of a large chain that mixes fast, by the power method."""

from collections.abc import Callable

import numpy as np

from jaxmdp._numpy_engine.bellman import Vector
from jaxmdp._threads import in_parallel
from jaxmdp._views.host import Rows

_STRIDE = 4
_SLOW = 0.6  # a stride must cut the error to this fraction
_LAW_CHANGE = 1e-10  # the sum of the changes over a stride at which to stop
_PROBE_SPAN = 1e-5  # over the square root of the states, which is about a large part's average


def quick_law(chain: Rows) -> Vector | None:
    """None unless the chain mixes fast.

    The law also stops changing where parts are rarely joined. But then P^n z, for a random z, does
    not become constant.
    """
    size, transposed = chain.shape[0], chain.T
    law, probe = np.full(size, 1 / size), np.random.default_rng(0).normal(size=size)
    runs = [
        (transposed, law, lambda new, old: abs(new - old).sum() / _LAW_CHANGE),
        (chain, probe, lambda new, _: np.ptp(new) * size**0.5 / _PROBE_SPAN),
    ]
    found, constant = in_parallel(lambda run: _iterate(*run), runs)
    return None if found is None or constant is None else found / found.sum()


def _iterate(matrix: Rows, x: Vector, error: Callable[[Vector, Vector], float]) -> Vector | None:
    """Until the error is at most 1."""
    last = np.inf
    while last > 1:
        old = x
        for _ in range(_STRIDE):
            x = matrix @ x
        if not (new := error(x, old)) <= _SLOW * last:
            return None
        last = new
    return x
