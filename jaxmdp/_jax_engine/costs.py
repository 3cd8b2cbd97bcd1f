"""What each method costs on a model, from its sizes alone. No bound depends on these numbers.

They are rough nanoseconds on one core of a CPU, about the time of an entry of a sparse row,
and only their ratios matter.
"""

from typing import NamedTuple

from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.chains.chain import Chain

_LAPACK_CALL = 3000  # the overhead of one, whatever its size
_KRYLOV_STEP = 200  # products with the chain, in a typical policy step
_KRYLOV_SOLVE = 1000  # and in all policy steps of a solve


class Costs(NamedTuple):
    sweep: float
    product: float  # of a vector with a policy's chain
    lu: float | None  # None if the matrix is too large
    band: float | None  # None if the moves are not known to be short

    @classmethod
    def of(cls, bellman: Bellman) -> "Costs":
        table, size = bellman.table, bellman.mdp.num_states
        sweep = table.product_cost(bellman.rewards.size)
        product = table.product_cost(size) if bellman.temperature is None else sweep
        lu = band = None
        if Chain.can_factorise(bellman):
            lu = size**3 / 60 + 4 * size**2
        if (width := table.bandwidth) is not None:
            band = 3 * width * product + size * width**2 / 2 + 3 * _LAPACK_CALL * size / width
        return cls(sweep, product, lu, band)

    @property
    def only_lu(self) -> bool:
        """Whether no other linear solver is worth compiling."""
        other = _KRYLOV_STEP * self.product if self.band is None else self.band
        return self.lu is not None and self.lu <= max(other, 100 * _LAPACK_CALL)

    @property
    def policy_iteration(self) -> int:
        """The sweeps that cost about as much as a solve by a few policy steps."""
        direct = [2 * cost for cost in (self.lu, self.band) if cost is not None]
        return int(min([_KRYLOV_SOLVE * self.product, *direct]) / self.sweep)
