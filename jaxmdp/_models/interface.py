"""All that the code above `_models/` may ask of a model, besides its public members.

The names begin with an underscore because they are no part of what users may rely on.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from jaxmdp._jax.tasks import Task
from jaxmdp._models.timing import Times
from jaxmdp._views.host import HostModel, PairList
from jaxmdp._views.host_batch import HostArrays
from jaxmdp._views.tables.base import Lookup, Table

ENTRIES_PER_PAIR = 64  # a pair's reward and maximum cost as much as so many entries of a dense row
ENTRIES_PER_NONZERO = 8  # of a sparse row, likewise


class ModelInterface(ABC):
    minimize: bool
    durations: Float[Array, "..."] | None = None
    _duration_errors: Float[Array, "..."] | None = None
    _reward_errors: Float[Array, "..."] | None = None
    _renumbered: Bool[np.ndarray, " S"] | None = None  # where `build` put another state than k at k
    _is_sharded: ClassVar[bool] = False

    # The pairs.

    @property
    @abstractmethod
    def _pair_shape(self) -> tuple[int, ...]:
        """The shape in which users see a number for each state-action pair."""

    @abstractmethod
    def _known_pairs(self) -> Bool[np.ndarray, "..."] | None:
        """Which pairs exist, in the shape of the rewards; None if that is not known."""

    @abstractmethod
    def _pair_rewards(self) -> Float[Array, "..."]:
        """The reward, or cost, of each pair, as users see it."""

    @abstractmethod
    def _with_pair_rewards(self, rewards: Float[Array, "..."]) -> Self: ...

    @property
    def _has_durations(self) -> bool:
        return self.durations is not None

    @abstractmethod
    def _has_zero_durations(self) -> bool:
        """As far as is known: the JAX engine finds a member with a traced zero invalid."""

    # The batch, and its size.

    @abstractmethod
    def _stored(self) -> list[Any]:
        """The arrays that the model holds now. Flattening the pytree may have to make others."""

    @abstractmethod
    def _members(self, indices: int | Int[Any, "..."]) -> Self:
        """The members with these flat indices. A leaf that all members share is not copied."""

    @abstractmethod
    def _whole(self) -> Any:
        """The model as it was before any `shard`."""

    @abstractmethod
    def _num_entries(self) -> int:
        """How many numbers a sweep reads."""

    @abstractmethod
    def _sweep_cost(self) -> int:
        """For one member, in entries of a dense row."""

    # For the JAX engine.

    @abstractmethod
    def _map(self, task: Task, *arguments: PyTree) -> PyTree:
        """Run `task` on (member, *arguments), whose `Batched` parts broadcast with the batch."""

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

    def _times(self) -> Times:
        return Times(self.durations, self._duration_errors, self._reward_errors)

    # For the NumPy engine, and for files.

    @abstractmethod
    def _arrays(self) -> HostArrays:
        """All members."""

    @abstractmethod
    def _as_stored(self) -> HostModel:
        """The first member of a concrete model. Its rows may be `FactoredRows`."""

    def _on_host(self) -> HostModel:
        return self._as_stored().written_out()

    @abstractmethod
    def _pairs(self) -> PairList:
        """A copy of the existing pairs of one concrete model."""
