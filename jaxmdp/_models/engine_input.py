"""What the engines read from a model. Each kind of model implements this."""

from abc import ABC, abstractmethod

from jaxtyping import Array, Float, Shaped

from jaxmdp._models.host_batch import ModelArrays, Numbers
from jaxmdp._models.tables.base import Lookup, Table
from jaxmdp._models.timing import Times


class EngineInput(ABC):
    """The JAX engine reads a `Table` and a `Lookup`, and the NumPy engine `ModelArrays`."""

    minimize: bool
    durations: Float[Array, "..."] | None = None
    _duration_errors: Float[Array, "..."] | None = None
    _reward_errors: Float[Array, "..."] | None = None
    _given: Numbers | None = None  # the input in float64; no transformation of JAX keeps it

    @property
    @abstractmethod
    def _pair_shape(self) -> tuple[int, ...]:
        """The shape in which users see a number for each state-action pair."""

    @abstractmethod
    def _table(self) -> Table:
        """All rows of an unbatched model."""

    @abstractmethod
    def _lookup(self) -> Lookup:
        """Single rows of an unbatched model."""

    def _to_user(self, pairs: Shaped[Array, "*pairs"]) -> Shaped[Array, "..."]:
        """From the table's arrangement of the pairs to `_pair_shape`."""
        return pairs.T[: self._pair_shape[0]]

    @abstractmethod
    def _from_user(self, pairs: Shaped[Array, "..."]) -> Shaped[Array, "*pairs"]:
        """The inverse of `_to_user`, with zeros where the table has padding."""

    @abstractmethod
    def _arrays(self) -> ModelArrays:
        """All members."""

    @property
    def _has_durations(self) -> bool:
        return self.durations is not None

    def _times(self) -> Times:
        return Times(self.durations, self._duration_errors, self._reward_errors)
