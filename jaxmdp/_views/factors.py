"""How a post-decision model stores the factors of its chance."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int

from jaxmdp._models import inputs
from jaxmdp._views import kronecker

_PADDING = 2  # times its nonzeros: the most entries that a group of padded rows may have


class Factors(NamedTuple):
    """The kind and the shape of each. The dense and the sparse ones are stored apart, in order."""

    kinds: tuple[Literal["identity", "dense", "sparse"], ...]
    shapes: tuple[tuple[int, int], ...]

    @property
    def shape(self) -> tuple[int, int]:
        """Of their product."""
        return math.prod(m for m, _ in self.shapes), math.prod(n for _, n in self.shapes)

    def passes(self) -> Iterator[kronecker.Pass]:
        return kronecker.passes(self.shapes, [kind == "identity" for kind in self.kinds])

    def in_order(self, dense: Sequence[Any], sparse: Sequence[Any]) -> list[Any]:
        """All factors, with its size for each identity."""
        stored = {"dense": iter(dense), "sparse": iter(sparse)}
        pairs = zip(self.kinds, self.shapes, strict=True)
        return [size if kind == "identity" else next(stored[kind]) for kind, (size, _) in pairs]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseFactor:
    """In CSR form, without zeros. The JAX engine pads the rows of each group to one width."""

    data: Float[Array, " nnz"]
    indices: Int[Array, " nnz"]
    indptr: Int[Array, " m+1"]
    by_length: Int[Array, " m"]  # the rows, from the shortest on
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})
    groups: tuple[tuple[int, int], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: sp.csr_array, dtype: np.dtype) -> "SparseFactor":
        lengths = np.diff(matrix.indptr)
        by_length = np.argsort(lengths, kind="stable")
        data = inputs.keeping_support(matrix.data, dtype)
        whole = matrix.indices, matrix.indptr, by_length
        indices, indptr, order = (inputs.to_device(None, x, np.int32) for x in whole)
        return cls(data, indices, indptr, order, matrix.shape, _groups(lengths[by_length]))

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def width(self) -> int:
        return self.groups[-1][1]

    def astype(self, dtype: np.dtype) -> "SparseFactor":
        data = inputs.keeping_support(inputs.numbers("chance", self.data), dtype)
        return dataclasses.replace(self, data=data)

    def on_host(self) -> sp.csr_array:
        parts = self.data, self.indices, self.indptr
        return sp.csr_array(tuple(map(np.asarray, parts)), self.shape)


def _groups(lengths: Int[np.ndarray, " m"]) -> tuple[tuple[int, int], ...]:
    """The number of rows and the width of each group, from lengths that are sorted."""
    groups: list[tuple[int, int]] = []
    while len(lengths):
        padded = int(lengths[-1]) * np.arange(1, len(lengths) + 1)
        count = int((padded <= _PADDING * lengths[::-1].cumsum()).sum())
        groups.insert(0, (count, int(lengths[-1])))
        lengths = lengths[:-count]
    return tuple(groups)
