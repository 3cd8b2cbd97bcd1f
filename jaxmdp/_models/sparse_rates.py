"""From the rates of a sparse model to its durations, and from those to discrete time."""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from jaxmdp._errors import ModelError
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings, sparse_inputs, timing
from jaxmdp._models.sparse_pattern import Pattern
from jaxmdp._proof.arrays import Pairs

Entries = Float[Any, "*batch nnz"]


def convert_rates(
    states: Any, actions: Any, rates: Any, reward_rates: Any, lump_rewards: Any, minimize: bool
) -> tuple[Pattern, Entries, Pairs, timing.Times, np.dtype]:
    """The pattern, the probabilities, the rewards, the times and the type of the model."""
    given = {"reward_rates": reward_rates, "lump_rewards": lump_rewards}
    misreadings.check_labels(by_pair=True, states=states, actions=actions, **given)
    matrix, q = _entries(states, rates)
    dtype = inputs.float_dtype(rates[0] if _is_listed(rates) else rates, *given.values())
    pattern, q = _with_diagonal(sparse_inputs.pattern_of(states, actions, matrix, True), q)
    count, owners = len(pattern.states), pattern.entry_pairs()
    tables = {
        n: sparse_inputs.vector(n, x, count, "pair")
        for n, x in given.items()
        if x is not None or n == "reward_rates"
    }
    inputs.broadcast_batch(rates=q.shape[:-1], **{n: x.shape[:-1] for n, x in tables.items()})
    exists = inputs.offered_by_all(list(tables.values()), minimize)
    place = partial(sparse_inputs.place, pattern.states, pattern.actions)

    def entry_place(index: tuple[int, ...]) -> str:
        return f"{place((*index[:-1], owners[index[-1]]))}, next state {pattern.indices[index[-1]]}"

    is_diagonal = pattern.indices == pattern.states[owners]
    with np.errstate(all="ignore"):
        known = None if exists is None else exists[..., owners]
        q, faulty = timing.checked_rates(q, is_diagonal, known, dtype, entry_place)
        totals, faults = (_row_sums(pattern, x) for x in (q, faulty.astype(q.dtype)))
        p = timing.jump_probabilities(q, is_diagonal, totals[..., owners])
        rewards = tables["reward_rates"], tables.get("lump_rewards")
        additions = np.diff(pattern.indptr)
        r, times = timing.sojourns(
            totals, faults > 0, additions, *rewards, dtype, exists, minimize, place
        )
    if not is_traced(p):  # drop the self-loops that are zero in all members
        kept = ~is_diagonal | p.reshape(-1, len(owners)).any(0)
        indptr = np.append([0], np.cumsum(kept))[pattern.indptr].astype(pattern.indptr.dtype)
        pattern = dataclasses.replace(pattern, indptr=indptr, indices=pattern.indices[kept])
        p = p[..., kept]
    return pattern, p, r, times, dtype


def uniformized(
    pattern: Pattern, p: Entries, rewards: Pairs, durations: Pairs, minimize: bool
) -> tuple[Pattern, Entries, Pairs]:
    xp = inputs.namespace_for(p, rewards, durations)
    pattern, p = _with_diagonal(pattern, xp.asarray(p))
    owners = pattern.entry_pairs()
    r, durations = xp.broadcast_arrays(xp.asarray(rewards), xp.asarray(durations))
    with np.errstate(all="ignore"):
        exists = r != inputs.missing_reward(minimize)
        moving, r = timing.uniformized(r, durations, exists, (-1,), minimize)
        is_diagonal = pattern.indices == pattern.states[owners]
        sums = _row_sums(pattern, p)[..., owners]
        p, moving, sums, is_diagonal = xp.broadcast_arrays(
            p, moving[..., owners], sums, is_diagonal
        )
        p = timing.without_underflow(p * moving, p) + xp.where(is_diagonal, (1 - moving) * sums, 0)
    return pattern, p, r


def _is_listed(rates: Any) -> bool:
    return (
        isinstance(rates, tuple)
        and len(rates) == 2
        and isinstance(rates[1], tuple)
        and all(np.ndim(x) == 1 for x in rates[1])
    )


def _entries(states: Any, rates: Any) -> tuple[sp.csr_array, Entries]:
    """A canonical matrix with the pattern of the rates, and the rates in its order."""
    if is_traced(rates) and not _is_listed(rates):
        raise ModelError(
            "the pattern of a SparseMDP cannot be traced; "
            "pass the rates as (rates, (pairs, next_states))"
        )
    if not _is_listed(rates):
        matrix = sparse_inputs.canonical(rates)
        return matrix, matrix.data[: matrix.nnz]
    if len(rates[1]) != 2:
        raise ModelError("listed rates must have the form (rates, (pairs, next_states))")
    count, owners = len(rates[1][0]), inputs.numbers("states", states)
    shape = len(owners), int(np.max(owners, initial=0)) + 1
    pairs, targets = (
        sparse_inputs.indices(name, x, count, size - 1, each="rate")
        for name, x, size in zip(("pairs", "next states"), rates[1], shape, strict=True)
    )
    order = np.lexsort((targets, pairs))
    repeated = (np.diff(pairs[order]) == 0) & (np.diff(targets[order]) == 0)
    if (index := inputs.first_fault(repeated)) is not None:
        k = order[index]
        raise ModelError(f"pair {pairs[k]}, next state {targets[k]} has two rates; add them up")
    q = sparse_inputs.vector("rates", rates[0], count, "pair and next state")
    return sp.csr_array((np.ones(count), (pairs, targets)), shape), q[..., order]


def _with_diagonal(pattern: Pattern, x: Entries) -> tuple[Pattern, Entries]:
    pattern, sources = pattern.with_diagonal()
    xp = inputs.namespace_for(x)
    return pattern, xp.concatenate([x, xp.zeros((*x.shape[:-1], 1), x.dtype)], -1)[..., sources]


def _row_sums(pattern: Pattern, x: Entries) -> Pairs:
    """No row is empty."""
    if not is_traced(x):
        return np.add.reduceat(np.asarray(x), pattern.indptr[:-1], -1)
    zeros = jnp.zeros((*x.shape[:-1], len(pattern.states)), x.dtype)
    return zeros.at[..., pattern.entry_pairs()].add(x, indices_are_sorted=True)
