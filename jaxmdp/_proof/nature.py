"""The row that nature picks from a set, and the most by which rounding moves its mean.

Nature makes the mean of a `key` least. Each array has the entries of a row along `axis`, which is
-1 where all rows have the same next states, and otherwise -2. docs/proof.md derives the errors.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmdp._proof import margins
from jaxmdp._proof.arrays import AnyArray, FloatType, namespace
from jaxmdp._proof.validity import ROW_SUM_TOLERANCE, STORAGE_SLACK

Entries = Float[AnyArray, "..."]
PerRow = Float[AnyArray, "..."]  # with one entry along the axis

_FEW_ENTRIES = 8  # up to here, comparing all of a row's entries is faster than sorting them
_FEW_STATES = 128  # the same for a product with the matrix of all comparisons
_WIDEST = 4.0  # a radius from 2 on allows every row


class Rules(NamedTuple):
    keep_support: bool
    optimistic: bool


class Choice(NamedTuple):
    """`spilled` goes to the state with the least key of all, and is not among the `entries`."""

    entries: Entries
    spilled: PerRow | None


class Doubt(NamedTuple):
    """How far a choice may be from the exact one, beyond a `relative` error."""

    choice: Choice
    relative: float


class Sets(NamedTuple):
    """Intervals from `rows` to `upper`; or else balls round the `rows`."""

    rows: Entries
    upper: Entries | None
    radius: PerRow | None
    axis: int
    keep_support: bool

    @property
    def spills(self) -> bool:
        return self.radius is not None and not self.keep_support

    def _total(self, x: Entries) -> PerRow:
        return x.sum(self.axis, keepdims=True)

    def cleaned(self) -> tuple["Sets", Bool[AnyArray, "..."]]:
        """With the ends within [0, 1] and no NaN; and which rows' sets are valid."""
        xp = namespace(self.rows)
        rows = xp.where(self.rows >= 0, xp.where(self.rows > 2, 2, self.rows), 0)
        if self.upper is None:
            assert self.radius is not None
            radius = xp.where(self.radius > _WIDEST, _WIDEST, self.radius)
            return self._replace(rows=rows, radius=xp.where(radius >= 0, radius, 0)), radius >= 0
        in_order = (self.rows <= self.upper) & (self.upper >= 0)
        upper = xp.where(in_order, xp.where(self.upper > 2, 2, self.upper), rows)
        eps = float(np.finfo(rows.dtype).eps)
        slack = ROW_SUM_TOLERANCE + 2 * STORAGE_SLACK + (4 + rows.shape[self.axis] ** 0.5) * eps
        is_filled = (self._total(rows) <= 1 + slack) & (self._total(upper) >= 1 - slack)
        valid = in_order.all(self.axis, keepdims=True) & is_filled
        return self._replace(rows=rows, upper=upper), valid

    def widest(self) -> Choice:
        """Positive wherever any row of a set is."""
        return Choice(
            self.rows if self.upper is None else self.upper, self.radius if self.spills else None
        )

    def _room_and_share(self, key: Entries) -> tuple[Entries, PerRow, Entries]:
        """Nature moves a budget of probability, and each entry in turn has room for some.

        The room, the budget, and what is left of that at each entry's turn.
        """
        if self.upper is not None:
            room, budget = self.upper - self.rows, 1 - self._total(self.rows)
        else:
            room, budget, key = self.rows, self._total(self.rows) * self.radius / 2, -key
        return room, budget, budget - _sums_before(room, key, self.axis)

    def choose(self, key: Entries) -> Choice:
        """Intervals fill up from the least key. A ball moves weight from the greatest to it."""
        room, _, left = self._room_and_share(key)
        return self._choice(key, room, left)

    def _choice(self, key: Entries, room: Entries, left: Entries) -> Choice:
        if (xp := namespace(left)) is np:
            moved = np.minimum(np.maximum(left, 0), room)
        else:  # the derivative at a radius of zero is that of a growing one
            moved = xp.where(left >= room, room, xp.where(left >= 0, left, 0))
        if self.upper is not None:
            return Choice(self.rows + moved, None)
        return self._with_target(key, self.rows - moved, self._total(moved))

    def _with_target(self, key: Entries, entries: Entries, more: PerRow) -> Choice:
        if self.spills:
            return Choice(entries, more)
        xp, axis = namespace(entries), self.axis
        target = xp.where(self.rows > 0, key, np.inf).argmin(axis, keepdims=True)
        if xp is np:
            np.put_along_axis(
                entries, target, np.take_along_axis(entries, target, axis) + more, axis
            )
            return Choice(entries, None)
        shape = [-1 if k == entries.ndim + axis else 1 for k in range(entries.ndim)]
        slots = xp.arange(entries.shape[axis], dtype=target.dtype).reshape(shape)
        return Choice(xp.where(slots == target, entries + more, entries), None)

    def choose_with_doubt(self, key: Entries, stored: FloatType) -> tuple[Choice, Doubt]:
        """For sets that were `stored` in that type, and are computed with in their own."""
        room, budget, left = self._room_and_share(key)
        xp, dtype = namespace(left), left.dtype
        terms = self._total((self.widest().entries > 0).astype(dtype))
        of_ball = None if self.upper is not None else budget
        cut = margins.cut_error(stored, dtype, terms, of_ball)
        most = room if self.upper is None else margins.true_room(stored, room, self.upper)
        near = xp.where((left > -2 * cut) & (left < room + 2 * cut), xp.minimum(most, cut), 0)
        doubt = Choice(near, None)
        if self.upper is None:
            doubt = self._with_target(key, near, self._total(near) + cut)
        return self._choice(key, room, left), Doubt(doubt, margins.entry_of_set_error(dtype))

    def mean_error(
        self, choice: Choice, doubt: Doubt, steps: Entries, step_to_least: PerRow
    ) -> PerRow:
        """Of the mean change of v, whose sizes are `steps`, beyond the error of an ordinary row."""

        def weighted(x: Choice, of_entries: Entries | float, of_spilled: PerRow | float) -> PerRow:
            total = self._total(x.entries * of_entries)
            return total if x.spilled is None else total + x.spilled * of_spilled

        size, misplaced = weighted(choice, steps, step_to_least), weighted(doubt.choice, 1.0, 1.0)
        return margins.choice_error(
            size, weighted(doubt.choice, steps, step_to_least), misplaced, doubt.relative
        )


def _sums_before(x: Entries, key: Entries, axis: int) -> Entries:
    """For each entry, the sum of `x` over those with a lower key, or an equal one further left."""
    xp, width = namespace(x, key), key.shape[axis]
    if axis == -1 and width <= _FEW_STATES:
        own = key[..., 0, :]
        first, second = own[..., :, None], own[..., None, :]
        is_left = xp.broadcast_to(np.tri(width, k=-1, dtype=bool).T, (*own.shape, width))
        return x @ xp.where(is_left, first <= second, first < second).astype(x.dtype)
    if width <= _FEW_ENTRIES:
        parts = [(x[..., k, :], key[..., k, :]) for k in range(width)]
        sums = [xp.zeros_like(own) for _, own in parts]
        for j, (_, own) in enumerate(parts):
            for k, (amount, other) in enumerate(parts):
                if k != j:
                    is_before = other <= own if k < j else other < own
                    sums[j] = sums[j] + amount * is_before.astype(x.dtype)
        return xp.stack(xp.broadcast_arrays(*sums), -2)
    order = xp.argsort(key, axis=axis, stable=True)
    sums = xp.moveaxis(xp.cumsum(xp.take_along_axis(x, order, axis), axis), axis, 0)
    sums = xp.moveaxis(xp.concatenate([xp.zeros_like(sums[:1]), sums[:-1]]), 0, axis)
    return xp.take_along_axis(sums, xp.argsort(order, axis=axis), axis)
