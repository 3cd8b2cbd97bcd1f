"""From the outcomes that an exploration has listed to a sparse model."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Float, Int

from jaxmdp._building.exploration import COPIES, PLAIN, Exploration, Part, rounded_zero, shown
from jaxmdp._errors import ModelError
from jaxmdp._jax.arrays import with_implicit_promotion
from jaxmdp._jax.internals import is_tracer, known_value
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings
from jaxmdp._models.means import Means, concatenated, has_float32, joined, means_of, with_errors
from jaxmdp._models.mixture import added_up
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._proof.arrays import AnyArray

Place = Callable[[int], str]  # of a pair or an outcome, in the user's words
Numbers = Float[AnyArray, "*batch n"]


class Rows:
    """The rows and the mean rewards of the pairs, added up part by part."""

    def __init__(self, found: Exploration, minimize: bool, are_rates: bool) -> None:
        self._found, self._minimize, self._are_rates = found, minimize, are_rates
        self._missing = inputs.missing_reward(minimize)
        self._pairs: list[Int[np.ndarray, " entries"]] = []
        self._successors: list[Int[np.ndarray, " entries"]] = []
        self._weights: list[Numbers] = []
        self._rewards: list[Means] = []
        self._idle_earnings: list[Numbers] = []
        self._num_entries, self._members_with_own_rows = 0, 1

    @with_implicit_promotion
    @np.errstate(all="ignore")
    def add(self, part: Part) -> None:
        found = self._found
        count = len(part.ends)
        pairs = np.repeat(np.arange(count), np.diff(part.ends, prepend=0))
        successors = np.array(part.successors, np.int32)

        def place(k: int) -> str:
            following = shown(found.states[successors[k]])
            return f"{found.place(part.first + pairs[k])}, next state {following}"

        from_float32 = has_float32(part.weights) or has_float32(part.rewards)
        weights = _checked_weights(part.weights, found.weight, place)
        if not self._are_rates:
            _refuse(
                added_up(weights, pairs, count),
                inputs.are_near_one,
                lambda pair: found.place(part.first + pair),
                "the probabilities sum to {:.9g}, not 1; correct them",
            )
        paid = _as_array(part.rewards, found.reward, place)
        xp = inputs.namespace_for(paid)
        if xp is not np or not np.isfinite(paid).all():  # what cannot happen pays nothing
            xp = inputs.namespace_for(weights, paid)
            paid = xp.where(xp.isfinite(paid) | (weights > 0), paid, 0)
        self._check_rewards(paid, found.reward, place)
        self._rewards.append(means_of(weights, paid, pairs, successors, count, from_float32))
        if self._are_rates:
            self._idle_earnings.append(_idle_earnings(weights, paid, pairs, count))
        self._add_entries(part.first + pairs, successors, weights)

    def _add_entries(
        self, pairs: Int[np.ndarray, " n"], successors: Int[np.ndarray, " n"], weights: Numbers
    ) -> None:
        """One for each pair and next state."""
        found = self._found
        size = len(found.states)
        keys, entry = np.unique(pairs * size + successors, return_inverse=True)
        weights = added_up(weights, entry, len(keys))
        if isinstance(weights, np.ndarray):
            kept = weights.any(tuple(range(weights.ndim - 1)))
            keys, weights = keys[kept], weights[..., kept]
        self._pairs.append((keys // size).astype(np.int32))
        self._successors.append((keys % size).astype(np.int32))
        self._weights.append(weights)
        self._num_entries += len(keys)
        self._members_with_own_rows = max(
            self._members_with_own_rows, math.prod(weights.shape[:-1])
        )
        found.require_room(COPIES * self._num_entries * self._members_with_own_rows)

    def _check_rewards(self, rewards: Numbers, what: str, place: Place) -> None:
        dtype = inputs.float_dtype()
        missing = self._missing
        _refuse(
            rewards,
            lambda r: (abs(r) <= float(np.finfo(dtype).max)) | (r == missing),
            place,
            f"the {what} is {{}}; it must be finite in {dtype}, or {missing} to forbid the action",
        )

    @with_implicit_promotion
    @np.errstate(all="ignore")
    def model(self, actions: Int[np.ndarray, " L"], reward_rates: list[Any]) -> SparseMDP:
        """In continuous time, `reward_rates` has one for each pair. It empties the lists."""
        found, missing = self._found, self._missing
        states, size = np.array(found.owners), len(found.states)
        entries = np.concatenate(self._pairs), np.concatenate(self._successors)
        weights, rewards = concatenated(self._weights), joined(self._rewards)
        self._weights.clear()
        self._rewards.clear()
        rates = _as_array(reward_rates or [0.0], f"{found.reward} rate", found.place)
        self._check_rewards(rates, f"{found.reward} rate", found.place)
        is_allowed = (rewards.values != missing) & (rates != missing)
        _refuse(
            added_up(is_allowed.astype(np.float32), states, size),
            lambda n: n > 0,
            lambda s: f"state {shown(found.states[s])}",
            f"every action has the {found.reward} {missing}; allow one",
        )
        with misreadings.silenced():
            if self._are_rates:
                mdp = SparseMDP.from_rates(
                    states,
                    actions,
                    (weights, entries),
                    rates + concatenated(self._idle_earnings),
                    lump_rewards=rewards.values,
                    minimize=self._minimize,
                )
                return with_errors(mdp, rewards)
            is_plain = isinstance(weights, np.ndarray) and weights.ndim == 1
            data = weights if is_plain else 1 / np.bincount(entries[0])[entries[0]]
            rows = sp.csr_array((data, entries), (len(states), size))
            paid = rewards.values if is_plain else np.zeros(len(states))
            mdp = SparseMDP(states, actions, rows, paid, minimize=self._minimize)
            if not is_plain:
                mdp = mdp.replace(probabilities=weights, rewards=rewards.values)
        return with_errors(mdp, rewards)


def _idle_earnings(
    rates: Numbers, rewards: Numbers, pairs: Int[np.ndarray, " n"], count: int
) -> Float[AnyArray, "*batch L"]:
    """Zeros, with the derivative of what jumps earn in the pairs that have no rate, so no mean."""
    if not is_traced(rates):
        return np.zeros(count)
    is_idle = added_up(rates, pairs, count)[..., pairs] == 0
    return added_up(rates * jnp.where(is_idle & jnp.isfinite(rewards), rewards, 0), pairs, count)


def _checked_weights(values: list[Any], what: str, place: Place) -> Numbers:
    """Probabilities or rates. One that was rounded to just below zero is zero."""
    slack = rounded_zero(has_float32(values))
    weights = _as_array(values, what, place)
    xp = inputs.namespace_for(weights)
    largest = float(np.finfo(inputs.float_dtype()).max)
    zero = 0 if xp is np else weights - lax.stop_gradient(weights)
    weights = xp.where((weights < 0) & (weights >= -slack), zero, weights)
    text = f"the {what} is {{}}; it must be a finite number from 0"
    _refuse(weights, lambda p: (p >= 0) & (p <= largest), place, text)
    return weights


def _as_array(values: list[Any], what: str, place: Place) -> Numbers:
    """With the batch axes of any arrays among them in front. It empties the list."""
    others = {kind for kind in set(map(type, values)) if not issubclass(kind, PLAIN)}
    positions = [k for k, x in enumerate(values) if type(x) in others] if others else []
    distinct = {id(values[k]): values[k] for k in positions}.values()
    concrete = [x for x in distinct if not is_tracer(x)]
    traced = [x for x in distinct if is_tracer(x)]
    numbers = {id(x): number for number, x in enumerate(concrete + traced, len(values))}
    chosen = np.arange(len(values))
    for k in positions:
        chosen[k], values[k] = numbers[id(values[k])], 0.0
    try:
        plain = np.array(values, float)
    except OverflowError:
        k = max(range(len(values)), key=lambda k: abs(values[k]))
        raise ModelError(
            f"{place(k)}: the {what} is {shown(values[k])}, which is too large"
        ) from None
    values.clear()
    if not positions:
        return plain
    return concatenated([plain, *(_stacked(x) for x in (concrete, traced) if x)])[..., chosen]


def _stacked(arrays: list[Float[AnyArray, "*#batch"]]) -> Numbers:
    xp = inputs.namespace_for(arrays)
    batch = np.broadcast_shapes(*{x.shape for x in arrays})
    return xp.stack([x if x.shape == batch else xp.broadcast_to(x, batch) for x in arrays], -1)


def _refuse(x: Numbers, is_fine: Callable[[np.ndarray], Any], place: Place, text: str) -> None:
    """Where the numbers are known. `text` has a place for the faulty one."""
    if (known := known_value(x)) is not None:
        fine = is_fine(known := np.asarray(known))
        if (index := inputs.first_fault(~fine)) is not None:
            value = np.broadcast_to(known, fine.shape)[index]
            raise ModelError(
                f"{inputs.member_prefix(index[:-1])}{place(index[-1])}: {text.format(value)}"
            )
