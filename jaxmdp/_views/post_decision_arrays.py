"""A batch of post-decision models as plain arrays, and its members for the NumPy engine."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jaxmdp._batched import mark_fields
from jaxmdp._models import inputs
from jaxmdp._proof.arrays import AnyArray
from jaxmdp._proof.margins import factored_width
from jaxmdp._proof.validity import sums_to_one
from jaxmdp._views.factored import FactoredRows
from jaxmdp._views.factors import Factors, SparseFactor
from jaxmdp._views.host import HostModel
from jaxmdp._views.host_batch import FlatBatch
from jaxmdp._views.kronecker import Kronecker, Matrix

_EPS = float(np.finfo(float).eps)


class PostDecisionForm(NamedTuple):
    factors: Factors
    minimize: bool


class PostDecisionNumbers(NamedTuple):
    """Each has two axes besides those of the batch."""

    after: Int[AnyArray, "*#batch S A"]
    rewards: Float[AnyArray, "*#batch S A"]
    mask: Bool[AnyArray, "*#batch S A"] | None
    weights: Float[AnyArray, "*#batch S A"] | None  # if given, the only action is this mixture
    dense: tuple[Float[AnyArray, "*#batch m n"], ...]


class PostDecisionArrays(NamedTuple):
    """These are `HostArrays`."""

    form: PostDecisionForm
    sparse: tuple[SparseFactor, ...]
    numbers: PostDecisionNumbers

    def marked(self) -> tuple[Any, Any]:
        return self.sparse, mark_fields(self.numbers, *[2] * len(self.numbers))

    def batch_shapes(self) -> list[tuple[int, ...]]:
        *tables, dense = self.numbers
        return [x.shape[:-2] for x in (*tables, *dense) if x is not None]

    def cut(self, batch: tuple[int, ...]) -> "PostDecisionMembers":
        return PostDecisionMembers(self, batch)


class PostDecisionMembers:
    def __init__(self, arrays: PostDecisionArrays, batch: tuple[int, ...]) -> None:
        self.form, self._sparse, numbers = arrays
        *tables, dense = numbers
        self._tables = [None if x is None else FlatBatch(x, 2, batch) for x in tables]
        self._dense = [FlatBatch(x, 2, batch) for x in dense]
        self._pair_shape = numbers.rewards.shape[-2:]
        self._dtype = numbers.rewards.dtype
        self.num_entries = math.prod(self._pair_shape)

    def without_pairs(self) -> HostModel:
        shape = self._pair_shape
        return HostModel.without_pairs(shape[0], shape, self.form.minimize, self._dtype)

    @cached_property
    def _shared(self) -> list[tuple[Matrix, bool]]:
        return [_normalised(x.on_host()) for x in self._sparse]

    def _chance(self, index: int) -> tuple[Kronecker, list[int], bool]:
        """Of this member; the widths of its stored factors; and whether all of them are valid."""
        dense = [_normalised(x[index]) for x in self._dense]
        factors = self.form.factors.in_order([x for x, _ in dense], [x for x, _ in self._shared])
        widths = [x.width for x in self._sparse] + [x.shape[1] for x, _ in dense]
        return Kronecker(factors), widths, all(ok for _, ok in (*dense, *self._shared))

    def member(self, index: int) -> HostModel:
        after, rewards, mask, weights = (None if x is None else x[index] for x in self._tables)
        assert after is not None and rewards is not None
        exists = rewards != inputs.missing_reward(self.form.minimize)
        if mask is not None:
            exists &= mask
        chance, widths, is_valid = self._chance(index)
        size, count = self._pair_shape
        kind = np.int32 if exists.size < 2**31 else np.int64
        states = np.repeat(np.arange(size, dtype=np.int32), np.count_nonzero(exists, 1))
        places = np.arange(exists.size, dtype=kind) if exists.all() else np.flatnonzero(exists)
        kept = slice(None) if len(places) == exists.size else places
        if weights is None:
            chosen = after.ravel()[kept]
            is_valid &= not len(chosen) or 0 <= chosen.min() <= chosen.max() < chance.shape[0]
        else:
            chosen, is_mixture = _mixtures(after[kept], weights[kept], chance.shape[0])
            is_valid &= is_mixture
            widths.append(weights.shape[1])
        if not is_valid:
            return self.without_pairs()
        return HostModel(
            states,
            places - np.multiply(states, count, dtype=kind),
            FactoredRows(chosen, chance),
            rewards.ravel()[kept],
            self.form.minimize,
            factored_width(widths),
            places,
            self._pair_shape,
        )


def _normalised(factor: Matrix) -> tuple[Matrix, bool]:
    """In float64, with each row over its sum; and whether the constructor would accept it."""
    if isinstance(factor, np.ndarray):
        entries, sums = factor, factor.sum(1, float)
        width = factor.shape[1]
        rows = factor / sums[:, None]
    else:
        lengths = np.diff(factor.indptr)
        entries, sums = factor.data, factor @ np.ones(factor.shape[1])
        data = entries.astype(float, copy=False)
        if (abs(sums - 1) > (lengths + 4) * _EPS / 2).any():  # or the margins allow for omitting it
            data = data / np.repeat(sums, lengths)
        width = lengths.max(initial=1)
        rows = sp.csr_array((data, factor.indices, factor.indptr), factor.shape)
    is_valid = entries.min(initial=0) >= 0 and sums_to_one(sums.astype(factor.dtype), width).all()
    return rows, bool(is_valid)


def _mixtures(
    after: Int[np.ndarray, "L A"], weights: Float[np.ndarray, "L A"], size: int
) -> tuple[sp.csr_array, bool]:
    weights, is_valid = _normalised(weights)
    used = weights > 0
    is_valid &= bool((((after >= 0) & (after < size)) | ~used).all())
    starts = np.append([0], used.sum(1).cumsum())
    columns = np.clip(after[used], 0, size - 1)
    return sp.csr_array((weights[used], columns, starts), (len(after), size)), is_valid
