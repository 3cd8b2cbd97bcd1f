"""Arrange a sparse matrix for fixed-width gathers, in space proportional to its nonzeros.

States are grouped by their number of actions, and each group's pairs form a rectangle
[action, state]; the rectangles, flattened and joined, are the pair array. Rows of ordinary length
fill one block [slot, pair]. Longer rows go to further blocks by length, so that they do not widen
the rest. With several parts, one for each device, every array holds the parts side by side.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int, Shaped

from jaxmdp._jax.arrays import ceil_div
from jaxmdp._models.inputs import constant

_PADDING = 1.5  # the most by which one rectangle for everything may exceed its contents
_BLOCK_COST = 2**17  # entries of padding that cost as much as one more block to compile and run
BAND_UNIT = 16  # a bandwidth is a multiple of it, so that like models share their code
_BAND_ENTRIES = 2**24  # elimination stores four times as many numbers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """What a sweep needs. The indices of states and pairs count from the start of their part."""

    columns: tuple[Int[Array, "width rows"], ...]
    long_rows: tuple[Int[Array, " rows"], ...]  # the pair of each row of `columns[1:]`
    actions: Int[Array, " pairs"]  # -1 in the padding
    members: Int[Array, " grouped"] | None  # the states, group by group; None for a single group
    order: Int[Array, " size"] | None  # the inverse of `members`
    groups: tuple[tuple[int, int], ...] = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})  # the states of one part
    parts: int = dataclasses.field(default=1, metadata={"static": True})
    bandwidth: int | None = dataclasses.field(default=None, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Places:
    """Where the user's pairs and stored entries lie in a layout."""

    pairs: Int[Array, " L"]
    sources: Int[Array, " pairs"]  # the inverse of `pairs`; 0 in the padding
    entries: Int[Array, " nnz"]  # in the blocks, flattened and joined
    indptr: Int[Array, " L+1"]


def _classes(lengths: Int[np.ndarray, " n"], base: int) -> Int[np.ndarray, " n"]:
    """0 up to `base`, and then higher as the length doubles. Small classes join the next."""
    classes = np.ceil(np.log2(np.maximum(lengths / base, 1))).astype(np.int8)
    labels = np.unique(classes[classes > 0])
    for label, following in itertools.pairwise(labels):
        members = classes == label
        if members.sum() * lengths[classes == following].max() <= _BLOCK_COST:
            classes[members] = following
    return classes


def _ranks(part: Int[np.ndarray, " n"], parts: int) -> tuple[Int[np.ndarray, " n"], int]:
    """Number some items within their parts; and the most that any part has."""
    counts = np.bincount(part, minlength=parts)
    order = np.argsort(part, kind="stable")
    ranks = np.empty(len(part), np.int64)
    ranks[order] = np.arange(len(part)) - np.repeat(np.cumsum(counts) - counts, counts)
    return ranks, int(counts.max())


def _group_states(
    counts: Int[np.ndarray, " S"], size: int, parts: int
) -> tuple[list[tuple[int, int]], np.ndarray, np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The groups; each state's first pair and the step to its next; `members` and `order`."""
    part, local = np.divmod(np.arange(len(counts)), size)
    if counts.max() * len(counts) <= _PADDING * counts.sum() + _BLOCK_COST // 16:
        return [(int(counts.max()), size)], local, np.full(len(counts), size), None, None
    groups: list[tuple[int, int]] = []
    members = []
    start, stride = np.empty_like(local), np.empty_like(local)
    order = np.zeros(parts * size, np.int32)
    classes = _classes(16 * counts, 1)  # a pair stands for a row of entries
    for label in np.unique(classes):
        states = np.flatnonzero(classes == label)
        ranks, number = _ranks(part[states], parts)
        start[states], stride[states] = sum(a * n for a, n in groups) + ranks, number
        order[states] = sum(n for _, n in groups) + ranks
        members.append(np.zeros((parts, number), np.int32))
        members[-1][part[states], ranks] = local[states]
        groups.append((int(counts[states].max()), number))
    return groups, start, stride, np.hstack(members).ravel(), order


def _main_width(lengths: Int[np.ndarray, " L"], num_pairs: int) -> int:
    """The width that makes a sweep cheapest, where a row outside the block costs extra."""
    widths, counts = np.unique(lengths, return_counts=True)
    costs = counts * (_PADDING * widths + 4)
    outside = costs.sum() - np.cumsum(costs) + 2 * _BLOCK_COST * (widths < widths[-1])
    return max(1, int(widths[np.argmin(widths * num_pairs + outside)]))


def _bandwidth(
    states: Int[np.ndarray, " L"],
    indptr: Int[np.ndarray, " L+1"],
    indices: Int[np.ndarray, " nnz"],
    num_states: int,
) -> int | None:
    """The longest move, rounded up, if it is short."""
    filled = np.diff(indptr) > 0
    if not filled.any():
        return None
    ends = (f.reduceat(indices, indptr[:-1][filled]) for f in (np.minimum, np.maximum))
    longest = max(int(abs(end - states[filled]).max()) for end in ends)
    bandwidth = max(1, ceil_div(longest, BAND_UNIT)) * BAND_UNIT
    # On a square grid a Krylov method is faster than elimination, and on a long strip it is not.
    is_short = 2 * bandwidth**2 <= num_states <= _BAND_ENTRIES // bandwidth
    return bandwidth if is_short else None


def arrange(
    states: Int[np.ndarray, " L"],
    actions: Int[np.ndarray, " L"],
    indptr: Int[np.ndarray, " L+1"],
    indices: Int[np.ndarray, " nnz"],
    num_states: int,
    parts: int = 1,
) -> tuple[Layout, Places]:
    # Products of these overflow 32 bits in models of ordinary size.
    states, indptr = states.astype(np.int64), indptr.astype(np.int64)
    size = ceil_div(num_states, parts)
    counts = np.bincount(states, minlength=num_states)
    groups, start, stride, members, order = _group_states(counts, size, parts)
    part_pairs = sum(a * n for a, n in groups)

    by_action = np.argsort(actions, kind="stable")
    local = np.empty(len(states), np.int64)
    local[by_action] = _ranks(states[by_action], num_states)[0]
    local = start[states] + local * stride[states]
    part = states // size
    position = part * part_pairs + local
    numbers = np.full(parts * part_pairs, -1, np.int32)
    numbers[position] = actions

    # For each row, the place of its first entry in the joined blocks and the step to its next.
    lengths = np.diff(indptr)
    shapes = [(_main_width(lengths, len(numbers)), len(numbers))]
    first, step = position.copy(), np.full(len(states), len(numbers))
    long_rows = []
    classes = _classes(lengths, shapes[0][0])
    for label in np.unique(classes[classes > 0]):
        rows = np.flatnonzero(classes == label)
        ranks, number = _ranks(part[rows], parts)
        ranks += part[rows] * number
        first[rows], step[rows] = sum(w * n for w, n in shapes) + ranks, parts * number
        long_rows.append(np.full(parts * number, part_pairs, np.int32))  # out of range: dropped
        long_rows[-1][ranks] = local[rows]
        shapes.append((int(lengths[rows].max()), parts * number))

    total = sum(w * n for w, n in shapes)
    index_type: Any = np.int32 if total < 2**31 else np.int64
    if jax.dtypes.canonicalize_dtype(index_type) != index_type:
        raise MemoryError(f"{total:,} stored entries need 64-bit indices; turn on jax_enable_x64")
    entries = np.arange(len(indices), dtype=index_type)
    entries -= np.repeat(indptr[:-1].astype(index_type), lengths)
    entries *= np.repeat(step.astype(index_type), lengths)
    entries += np.repeat(first.astype(index_type), lengths)
    columns = np.zeros(total, np.int32)
    columns[entries] = indices
    arrays = split_blocks(columns, shapes), tuple(long_rows), numbers, members, order
    sources = np.zeros(len(numbers), index_type)
    sources[position] = np.arange(len(position))
    places = position.astype(index_type), sources, entries, indptr.astype(index_type)
    fields: list[Any] = [*jax.tree.map(constant, arrays), tuple(groups), size, parts]
    fields.append(_bandwidth(states, indptr, indices, num_states))
    return Layout(*fields), Places(*map(constant, places))


def split_blocks(
    joined: Shaped[Any, "... total"], shapes: Sequence[tuple[int, ...]]
) -> tuple[Any, ...]:
    """Cut the last axis into blocks of these shapes."""
    blocks, start = [], 0
    for width, rows in shapes:
        blocks.append(
            joined[..., start : start + width * rows].reshape(*joined.shape[:-1], width, rows)
        )
        start += width * rows
    return tuple(blocks)
