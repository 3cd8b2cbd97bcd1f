"""Cut a batch of any kind of model into the members, or blocks of members, of the NumPy engine."""

import math
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int, Shaped

from jaxmdp._batched import Batched, mark_fields
from jaxmdp._models import inputs, sparse_inputs
from jaxmdp._proof.arrays import AnyArray
from jaxmdp._proof.nature import Rules
from jaxmdp._views.host import HostModel, Rows
from jaxmdp._views.host_nature import HostNature

_KEPT_NUMBERS = 2**22

Members = int | slice  # of the flattened batch


class Form(NamedTuple):
    """What a model's arrays do not say."""

    num_states: int
    pair_shape: tuple[int, ...]
    minimize: bool
    has_repeats: bool = False  # a next state may occur more than once in a row
    rules: Rules | None = None  # of nature, if the rows are uncertain


class Structure(NamedTuple):
    """The pairs in the user's order, and the next states of each in CSR form.

    Only the next states may differ by member, as they do in a function under `vmap`.
    """

    states: Int[AnyArray, " L"]
    actions: Int[AnyArray, " L"]
    indptr: Int[AnyArray, " L+1"]
    indices: Int[AnyArray, "*#batch nnz"]


class Numbers(NamedTuple):
    """The ends have the shape of the rows, and the others but the last that of the rewards."""

    rows: Float[AnyArray, "*#batch S A S"] | Float[AnyArray, "*#batch nnz"]
    rewards: Float[AnyArray, "..."]
    mask: Bool[AnyArray, "..."] | None = None
    durations: Float[AnyArray, "..."] | None = None
    duration_errors: Float[AnyArray, "..."] | None = None
    reward_errors: Float[AnyArray, "..."] | None = None
    radius: Float[AnyArray, "..."] | None = None
    lower: Float[AnyArray, "..."] | None = None
    upper: Float[AnyArray, "..."] | None = None
    values: Float[AnyArray, "*#batch S"] | None = None  # against which nature's choice is fixed


def in_full_precision(dtype: np.dtype, rows: Any, rewards: Any, durations: Any) -> Numbers | None:
    """Float64 copies of the input of a small float32 model, unless a part is already rounded."""
    arrays = [x for x in (rows, rewards, durations) if x is not None]
    if dtype != np.float32 or rows is None or sum(x.size for x in arrays) > _KEPT_NUMBERS:
        return None
    if all(
        isinstance(x, np.ndarray) and (x.itemsize >= 8 or x.dtype.kind in "iub") for x in arrays
    ):
        rows, rewards, *times = (x.astype(np.float64) for x in arrays)
        return Numbers(rows, rewards, None, *times)
    return None


class HostMembers(Protocol):
    """A concrete batch. Only a `HostBatch` also has blocks."""

    form: Any
    num_entries: int  # of one member

    def member(self, index: int) -> HostModel:
        """Without its missing pairs."""

    def without_pairs(self) -> HostModel:
        """An invalid member of this form."""


class HostArrays(Protocol):
    """A model as plain arrays, which may be traced. It is built from (form, structure, numbers)."""

    @property
    def form(self) -> Any:
        """What the arrays do not say. It is hashable."""

    def marked(self) -> tuple[Any, Any]:
        """The structure and the numbers, with their batch axes marked."""

    def batch_shapes(self) -> list[tuple[int, ...]]: ...

    def cut(self, batch: tuple[int, ...]) -> HostMembers: ...


class ModelArrays(NamedTuple):
    """The `HostArrays` of a model with a row for each pair. A dense one has no `structure`."""

    form: Form
    structure: Structure | None
    numbers: Numbers
    given: Numbers | None = None  # from `in_full_precision`

    @property
    def core_ndims(self) -> list[int]:
        """Of the `numbers`."""
        rows = 3 if self.structure is None else 1
        return [rows, *[len(self.form.pair_shape)] * 6, rows, rows, 1]

    def batch_shapes(self) -> list[tuple[int, ...]]:
        pairs = zip(self.numbers, self.core_ndims, strict=True)
        shapes = [x.shape[:-k] for x, k in pairs if x is not None]
        return shapes if self.structure is None else [*shapes, self.structure.indices.shape[:-1]]

    def marked(self) -> tuple[Any, Any]:
        structure: Any = self.structure
        if structure is not None and self.form.rules is None:  # nature needs one pattern for all
            structure = structure._replace(indices=Batched(structure.indices, 1))
        return structure, mark_fields(self.numbers, *self.core_ndims)

    def cut(self, batch: tuple[int, ...]) -> "HostBatch":
        return HostBatch(self, batch)


class FlatBatch:
    """An array whose batch axes broadcast to `batch`, indexed by the members of that batch."""

    def __init__(self, x: Any, core_ndim: int, batch: tuple[int, ...]) -> None:
        array = np.asarray(x)
        own = array.shape[: array.ndim - core_ndim]
        self.array = array.reshape(math.prod(own), *array.shape[len(own) :])
        self._rows = None  # of `array`, for each member
        if len(self.array) not in (1, math.prod(batch)):
            self._rows = np.broadcast_to(np.arange(len(self.array)).reshape(own), batch).ravel()

    def __getitem__(self, members: Members) -> Shaped[np.ndarray, "..."]:
        """For a slice, the first axis has length 1 if all those members share one value."""
        if len(self.array) == 1:
            return self.array if isinstance(members, slice) else self.array[0]
        if self._rows is None:
            return self.array[members]
        rows = self._rows[members]
        return self.array[rows[0]][None] if rows.ndim and not np.ptp(rows) else self.array[rows]

    def members_last(self, members: slice) -> Shaped[np.ndarray, "... B"]:
        x = np.moveaxis(self[members], 0, -1)
        return np.array(
            np.broadcast_to(x, (*x.shape[:-1], members.stop - members.start)), order="C"
        )


class HostBatch:
    """Concrete arrays, with the pairs sorted by state and action."""

    def __init__(self, arrays: ModelArrays, batch: tuple[int, ...]) -> None:
        self._arrays, self._batch = arrays, batch
        self.form = form = arrays.form
        fields = zip(Numbers._fields, arrays.numbers, arrays.core_ndims, strict=True)
        self._numbers = {name: FlatBatch(x, k, batch) for name, x, k in fields if x is not None}
        self.nbytes = sum(x.array.nbytes for x in self._numbers.values())
        self._rows, self._values = self._numbers.pop("rows"), self._numbers.pop("values", None)
        self._ends = [
            self._numbers.pop(name) for name in ("lower", "upper") if name in self._numbers
        ]
        self.dtype = self._numbers["rewards"].array.dtype
        self.shares_rows = len(self._rows.array) == 1 and form.rules is None
        self.num_entries = math.prod(self._rows.array.shape[1:])  # of one member
        self._places = np.arange(math.prod(form.pair_shape))
        self._order = self._entry_order = self._pattern = None
        if arrays.structure is None:
            self._states, self._actions = np.divmod(self._places, form.pair_shape[1])
            self._width = form.num_states
            return
        states, actions, indptr, indices = map(np.asarray, arrays.structure)
        if (order := sparse_inputs.pair_order(states, actions)) is not None:
            entries = np.arange(self.num_entries)
            rows = sp.csr_array((entries, 0 * entries, indptr), (len(states), 1))[order]
            states, actions = states[order], actions[order]
            indptr, indices = rows.indptr.astype(indptr.dtype), indices[..., rows.data]
            self._places, self._order, self._entry_order = order, order, rows.data
        self._states, self._actions = states, actions
        self._pattern = FlatBatch(indices, 1, batch), indptr
        self.shares_rows &= indices.size == self.num_entries
        self._width = max(1, int(np.diff(indptr).max()))

    @cached_property
    def _as_given(self) -> "HostBatch":
        form, structure, numbers, given = self._arrays
        assert given is not None
        numbers = numbers._replace(**{n: x for n, x in given._asdict().items() if x is not None})
        return HostBatch(ModelArrays(form, structure, numbers), self._batch)

    def member(self, index: int) -> HostModel:
        numbers = {name: x[index].ravel() for name, x in self._numbers.items()}
        alone = slice(index, index + 1)
        model, exists = self._model(self._stacked(self._rows, alone), numbers)
        ends = [self._stacked(x, alone) for x in self._ends]
        radius = numbers.get("radius")
        if not exists.all():
            model = model.of_pairs(kept := np.flatnonzero(exists))
            ends = [x[kept] for x in ends]
            radius = None if radius is None else radius[kept]
        if self.form.rules is not None and exists.any():
            model = self._with_nature(
                model, ends, radius, None if self._values is None else self._values[index]
            )
        if self._arrays.given is not None:
            model = model._replace(as_given=lambda: self._as_given.member(index))
        return model._replace(rows=self._tidied(model.rows))

    def _tidied(self, rows: Rows) -> Rows:
        """If they are sparse, without zeros and repeated entries."""
        if isinstance(rows, np.ndarray):
            return rows
        if self.form.has_repeats and not rows.has_canonical_format:
            rows = sparse_inputs.canonical(rows.tocoo()).astype(self.dtype)
        if not rows.data.all():
            rows = rows.copy()
            rows.eliminate_zeros()
        return rows

    def most_nonzeros(self) -> int:
        """In the rows of one member."""
        if self._pattern is not None:
            return self.num_entries
        return int(max(map(np.count_nonzero, self._rows.array), default=0))

    def block_to_join(self, members: slice) -> HostModel:
        """With the rows and the kept input that each member would have by itself."""
        model = self.block(members)
        if self._arrays.given is not None:
            model = model._replace(as_given=lambda: self._as_given.block_to_join(members))
        return model._replace(rows=self._tidied(model.rows))

    def block(self, members: slice) -> HostModel:
        count = members.stop - members.start
        numbers = {n: x.members_last(members).reshape(-1, count) for n, x in self._numbers.items()}
        model, exists = self._model(self._stacked(self._rows, members), numbers)
        if not exists.all():
            fillers = {"rewards": inputs.missing_reward(model.minimize), "durations": 1}
            for name, x in numbers.items():
                x[~exists] = fillers.get(name, 0)
        if self.form.rules is None:
            return model
        ends = [self._stacked(x, members) for x in self._ends]
        values = None if self._values is None else self._values.members_last(members)
        return self._with_nature(model, ends, numbers.get("radius"), values)

    def _with_nature(
        self,
        model: HostModel,
        ends: list[Any],
        radius: np.ndarray | None,
        values: np.ndarray | None,
    ) -> HostModel:
        assert self.form.rules is not None
        members = math.prod(model.rewards.shape[1:])
        sets = (ends[0], ends[1]) if ends else None, radius, self.form.rules
        nature = HostNature(model.states, model.rows, *sets, members)
        model = model._replace(width=model.width + nature.spills)
        if values is None:
            return model._replace(nature=nature)
        return model._replace(
            rows=nature.choose((-1.0 if model.minimize else 1.0) * values.astype(float))
        )

    def without_pairs(self) -> HostModel:
        form = self.form
        return HostModel.without_pairs(form.num_states, form.pair_shape, form.minimize, self.dtype)

    def _stacked(self, entries: FlatBatch, members: slice) -> Rows:
        size, data = self.form.num_states, entries[members]
        if self._pattern is None:
            return data.reshape(-1, size)
        indices, indptr = self._pattern[0][members], self._pattern[1]
        data = data if self._entry_order is None else data[:, self._entry_order]
        if (count := max(len(data), len(indices))) > 1:
            data, indices = np.broadcast_arrays(data, indices)
            starts = indptr[:-1] + self.num_entries * np.arange(count, dtype=indptr.dtype)[:, None]
            indptr = np.append(starts, indptr[-1:] * count)
        return sp.csr_array((data.ravel(), indices.ravel(), indptr), (len(indptr) - 1, size))

    def _model(self, rows: Rows, numbers: dict[str, np.ndarray]) -> tuple[HostModel, np.ndarray]:
        """With all pairs, and which of them exist. It takes the mask out of `numbers`."""
        form = self.form
        if self._order is not None:
            numbers |= {name: x[self._order] for name, x in numbers.items()}
        exists = numbers["rewards"] != inputs.missing_reward(form.minimize)
        exists &= numbers.pop("mask", True)
        fields: dict[str, Any] = {"width": self._width, "pair_shape": form.pair_shape, **numbers}
        fields.pop("radius", None)
        fields |= {"minimize": form.minimize, "places": self._places}
        return HostModel(self._states, self._actions, rows, **fields), exists
