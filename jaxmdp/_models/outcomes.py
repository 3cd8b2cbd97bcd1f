"""From the outcomes that an exploration has listed to a sparse model."""

import numbers
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from jaxmdp._errors import ModelError
from jaxmdp._jax.internals import known_value
from jaxmdp._jax.promotion import with_implicit_promotion
from jaxmdp._models import inputs, misreadings
from jaxmdp._models.exploration import ROUNDED_ZERO, Exploration, shown
from jaxmdp._models.mixture import added_up
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._proof.arrays import AnyArray

Place = Callable[[int], str]  # of a pair or an outcome, in the user's words
Numbers = Float[AnyArray, "*batch n"]

_PLAIN = numbers.Real, np.bool_, Decimal


def _as_array(values: list[Any], what: str, place: Place) -> Numbers:
    """With the batch axes of any arrays among them in front. It empties the list."""
    others = {kind for kind in set(map(type, values)) if not issubclass(kind, _PLAIN)}
    positions = [k for k, x in enumerate(values) if type(x) in others] if others else []
    arrays: dict[int, tuple[int, Any]] = {}  # each distinct one, with its number
    batch: tuple[int, ...] = ()
    chosen = np.arange(len(values) if others else 0)
    for k in positions:
        if id(x := values[k]) not in arrays:
            if not hasattr(x, "shape") or not jnp.can_cast(x.dtype, float):
                raise ModelError(
                    f"{place(k)}: the {what} is {shown(x)}; it must be a number or an array"
                )
            try:
                batch = np.broadcast_shapes(batch, x.shape) if x.shape != batch else batch
            except ValueError:
                raise ModelError(
                    f"{place(k)}: the {what} has shape {x.shape}, which does not broadcast with "
                    f"the earlier ones' {batch}"
                ) from None
            arrays[id(x)] = len(arrays), x
        chosen[k], values[k] = len(values) + arrays[id(x)][0], 0.0
    try:
        plain, given = np.array(values, float), [x for _, x in arrays.values()]
    except OverflowError:
        k = max(range(len(values)), key=lambda k: abs(values[k]))
        raise ModelError(
            f"{place(k)}: the {what} is {shown(values[k])}, which is too large"
        ) from None
    values.clear()
    if not given:
        return plain
    xp = inputs.namespace_for(given)
    stacked = xp.stack([x if x.shape == batch else xp.broadcast_to(x, batch) for x in given], -1)
    return xp.concatenate([xp.broadcast_to(plain, (*batch, len(plain))), stacked], -1)[..., chosen]


def _refuse(x: Numbers, is_fine: Callable[[np.ndarray], Any], place: Place, text: str) -> None:
    """Where the numbers are known. `text` has a place for the faulty one."""
    if (known := known_value(x)) is not None:
        fine = is_fine(known := np.asarray(known))
        if (index := inputs.first_fault(~fine)) is not None:
            value = np.broadcast_to(known, fine.shape)[index]
            raise ModelError(
                f"{inputs.member_prefix(index[:-1])}{place(index[-1])}: {text.format(value)}"
            )


def _sums(x: Numbers, places: Int[np.ndarray, " n"], count: int) -> Numbers:
    return (
        np.bincount(places, x, count)
        if isinstance(x, np.ndarray) and x.ndim == 1
        else added_up(x, places, count)
    )


@with_implicit_promotion
def model_of(
    found: Exploration,
    actions: Int[np.ndarray, " L"],
    minimize: bool,
    reward_rates: list[Any] | None,
) -> SparseMDP:
    """With `reward_rates`, one for each pair, it is a model in continuous time."""
    states, count, size = np.array(found.owners), len(found.owners), len(found.states)
    pairs = np.repeat(np.arange(count, dtype=np.int32), np.diff(found.ends, prepend=0))
    successors, missing = np.array(found.successors, np.int32), inputs.missing_reward(minimize)
    found.successors.clear()

    def place(k: int) -> str:
        return f"{found.place(pairs[k])}, next state {shown(found.states[successors[k]])}"

    word, need = (
        "cost" if minimize else "reward",
        f"it must be finite in {inputs.float_dtype()}, or {missing} to forbid the action",
    )
    weights, paid = (
        _as_array(found.weights, found.weight, place),
        _as_array(found.rewards, word, place),
    )
    rates = (
        np.zeros(count)
        if reward_rates is None
        else _as_array(reward_rates, "reward rate", found.place)
    )
    shapes = {
        found.weight: weights.shape[:-1],
        word: paid.shape[:-1],
        "reward_rate": rates.shape[:-1],
    }
    inputs.broadcast_batch(**shapes)
    if isinstance(weights, np.ndarray):
        weights[(weights < 0) & (weights >= -ROUNDED_ZERO)] = 0
    largest = float(np.finfo(inputs.float_dtype()).max)
    _refuse(
        weights,
        lambda p: (p >= 0) & (p <= largest),
        place,
        f"the {found.weight} is {{}}; it must be a finite number from 0",
    )
    xp, sums = inputs.namespace_for(weights, paid), _sums(weights, pairs, count)
    if reward_rates is None:
        _refuse(
            sums,
            inputs.are_near_one,
            found.place,
            "the probabilities sum to {:.9g}, not 1; correct them",
        )
    paid = xp.where(xp.isfinite(paid) | (weights > 0), paid, 0)  # what cannot happen pays nothing
    _refuse(
        paid, lambda r: (abs(r) <= largest) | (r == missing), place, f"the {word} is {{}}; {need}"
    )
    _refuse(
        rates,
        lambda r: (abs(r) <= largest) | (r == missing),
        found.place,
        f"the {word} rate is {{}}; {need}",
    )
    rewards = _means(weights, paid, pairs, sums, missing)
    has_action = _sums(1.0 * ((rewards != missing) & (rates != missing)), states, size)
    _refuse(
        has_action,
        lambda n: n > 0,
        lambda s: f"state {shown(found.states[s])}",
        f"every action has the {word} {missing}; allow one",
    )

    if reward_rates is not None and xp is not np:  # a mean has no derivative where no rate is left
        rates = rates + _sums(weights * xp.where(paid == missing, 0, paid), pairs, count)
        rewards = xp.where(rewards == missing, missing, 0.0)

    keys, entry = np.unique(pairs.astype(np.int64) * size + successors, return_inverse=True)
    weights = _sums(weights, entry, len(keys))
    if isinstance(weights, np.ndarray):
        kept = weights.any(tuple(range(weights.ndim - 1)))
        keys, weights = keys[kept], weights[..., kept]
    entries = np.divmod(keys, size)
    with misreadings.silenced():
        if reward_rates is not None:
            return SparseMDP.from_rates(
                states, actions, (weights, entries), rates, lump_rewards=rewards, minimize=minimize
            )
        is_plain = isinstance(weights, np.ndarray) and weights.ndim == 1
        data = weights if is_plain else 1 / np.bincount(entries[0])[entries[0]]
        rows = sp.csr_array((data, entries), (count, size))
        mdp = SparseMDP(
            states, actions, rows, rewards if is_plain else np.zeros(count), minimize=minimize
        )
        return mdp if is_plain else mdp.replace(probabilities=weights, rewards=rewards)


def _means(
    weights: Numbers, paid: Numbers, pairs: np.ndarray, sums: Numbers, missing: float
) -> Numbers:
    """Each pair's expected reward. It is exact where its outcomes all pay the same."""
    xp, count = inputs.namespace_for(weights, paid), sums.shape[-1]
    forbidden = _sums(1.0 * (paid == missing), pairs, count) > 0
    paid = xp.where(paid == missing, 0, paid)
    mean = _sums(weights * paid, pairs, count) / xp.where(sums > 0, sums, 1)
    if xp is np and len(pairs):
        leading = paid[..., np.minimum(np.searchsorted(pairs, np.arange(count)), len(pairs) - 1)]
        is_constant = _sums(1.0 * (paid != leading[..., pairs]), pairs, count) == 0
        mean = np.where(is_constant & (sums > 0), leading, mean)
    return xp.where(forbidden, missing, mean)
