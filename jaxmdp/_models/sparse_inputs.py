"""Convert and check what users pass for a sparse model."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jaxmdp._errors import ModelError
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings, timing
from jaxmdp._models.sparse_pattern import Pattern

MAX_ACTION = np.iinfo(np.int32).max - 1


def canonical(transitions: Any) -> sp.csr_array:
    """The matrix with sorted rows and no repeated entries. The user's own is not changed."""
    if is_traced(transitions):
        raise ModelError(
            "the transitions of a SparseMDP fix its structure, so they cannot be traced; "
            "build the model first, then use replace(probabilities=...)"
        )
    if not sp.issparse(transitions):
        transitions = inputs.numbers("transitions", transitions)
    if transitions.ndim != 2 or 0 in transitions.shape:
        raise ModelError(
            f"transitions must have shape [L, S], a row for each pair, not {transitions.shape}"
        )
    if transitions.dtype.kind not in "fiub":
        raise ModelError(f"transitions must hold real numbers, not {transitions.dtype}")
    if getattr(transitions, "format", None) in ("csr", "csc", "bsr"):
        _check_compressed(transitions)
    if getattr(transitions, "format", None) != "csr" or not transitions.has_canonical_format:
        return _added_up(sp.coo_array(transitions))
    return sp.csr_array(transitions)


def _added_up(entries: sp.coo_array) -> sp.csr_array:
    """The matrix with repeated entries added up, each sum rounded only once."""
    data = entries.data.astype(np.result_type(entries.data, np.float64))
    matrix = sp.csr_array((data, entries.coords), entries.shape)
    if matrix.nnz == len(data):
        return matrix
    counts = sp.csr_array((np.ones(len(data), int), entries.coords), entries.shape).data
    if len(many := np.flatnonzero((counts > 2) & np.isfinite(matrix.data))):
        ends = np.cumsum(counts)
        terms = data[np.lexsort(entries.coords[::-1])]
        for k, start, end in zip(
            many, (ends - counts)[many].tolist(), ends[many].tolist(), strict=True
        ):
            with suppress(OverflowError):  # no probability is that large
                matrix.data[k] = math.fsum(terms[start:end].tolist())
    return matrix


def _check_compressed(matrix: Any) -> None:
    """SciPy builds these formats without looking at their indices."""
    by_column = matrix.format == "csc"
    size = matrix.shape[not by_column] // getattr(matrix, "blocksize", (1, 1))[1]
    if matrix.indices.min(initial=0) >= 0 and matrix.indices.max(initial=0) < size:
        return
    if (index := inputs.first_fault((matrix.indices < 0) | (matrix.indices >= size))) is not None:
        line = np.searchsorted(matrix.indptr, index[0], "right") - 1
        outer, inner = ("next state", "pair") if by_column else ("pair", "next state")
        raise ModelError(
            f"{outer} {line}: {inner} {matrix.indices[index]} is out of range; "
            f"it must be from 0 to {size - 1}"
        )


def pattern_of(states: Any, actions: Any, matrix: sp.csr_array, copy: bool) -> Pattern:
    """The checked structure of a model, from its canonical matrix."""
    num_pairs, num_states = matrix.shape
    states = indices("states", states, num_pairs, num_states - 1)
    actions = indices("actions", actions, num_pairs, MAX_ACTION)
    check_structure(states, actions, num_states)
    kind = np.int32 if matrix.nnz < 2**31 else np.int64
    indptr, columns = (x.astype(kind, copy=copy) for x in (matrix.indptr, matrix.indices))
    return Pattern(states, actions, indptr, columns[: matrix.nnz], num_states)


def place(
    states: Int[np.ndarray, " L"], actions: Int[np.ndarray, " L"], index: tuple[int, ...]
) -> str:
    pair = index[-1]
    return f"{inputs.member_prefix(index[:-1])}state {states[pair]}, action {actions[pair]}"


def indices(
    name: str, value: Any, count: int, largest: int, each: str = "pair"
) -> Int[np.ndarray, " L"]:
    if is_traced(value):
        raise ModelError(f"{name} fix the structure of a SparseMDP, so they cannot be traced")
    array = inputs.numbers(name, value)
    if array.shape != (count,):
        raise ModelError(
            f"{name} must have shape ({count},), one for each "
            f"{'row of the transitions' if each == 'pair' else each}, not {array.shape}"
        )
    largest = min(largest, MAX_ACTION)  # states are int32 too
    fine = (array >= 0) & (array <= largest)
    if array.dtype.kind == "f":
        fine &= array == np.floor(array)
    if (index := inputs.first_fault(~fine)) is not None:
        raise ModelError(
            f"{each} {index[0]}: {name[:-1]} {array[index]} is out of range; "
            f"it must be a whole number from 0 to {largest}"
        )
    return inputs.aligned_copy(array, np.int32)


def vector(name: str, value: Any, count: int, each: str) -> Any:
    array = inputs.numbers(name, value)
    if array.shape[-1:] != (count,):
        raise ModelError(
            f"{name} must have shape [..., {count}], one for each {each}, not {array.shape}"
        )
    return array


def check_structure(
    states: Int[np.ndarray, " L"], actions: Int[np.ndarray, " L"], num_states: int
) -> None:
    has_action = np.zeros(min(num_states, len(states) + 1), bool)
    has_action[states[states < len(has_action)]] = True
    inputs.check_every_state_has_action(has_action)
    if (order := pair_order(states, actions)) is None:
        return
    repeated = (np.diff(states[order]) == 0) & (np.diff(actions[order]) == 0)
    if (index := inputs.first_fault(repeated)) is not None:
        first, second = order[index[0] : index[0] + 2]
        raise ModelError(
            f"state {states[first]}, action {actions[first]} is given twice, as pairs {first} "
            f"and {second}; keep one, or number the actions differently"
        )


def has_action(
    states: Int[np.ndarray, " L"], exists: Bool[np.ndarray, "*batch L"], num_states: int
) -> Bool[np.ndarray, "*batch S"]:
    """Whether each state has one of the pairs that exist."""
    found = np.zeros((*exists.shape[:-1], num_states), bool)
    *members, pairs = np.nonzero(exists)
    found[(*members, states[pairs])] = True
    return found


def check_pairs(
    states: Int[np.ndarray, " L"],
    actions: Int[np.ndarray, " L"],
    num_states: int,
    rewards: Float[Any, "*batch L"],
    durations: Float[Any, "*batch L"] | None,
    dtype: np.dtype,
    minimize: bool,
) -> Bool[np.ndarray, "*batch L"] | None:
    """Check the rewards and durations that are concrete. Returns which pairs exist, if known."""
    where = partial(place, states, actions)
    exists = inputs.offered(rewards, minimize)
    if durations is not None:
        timing.check(durations, exists, dtype, where)
    if exists is not None and not is_traced(rewards):
        inputs.check_rewards(rewards, exists, dtype, minimize, where)
        if not exists.all():
            inputs.check_every_state_has_action(has_action(states, exists, num_states))
    return exists


def check_rows(
    p: Float[np.ndarray, "*batch nnz"],
    pattern: Pattern,
    exists: Bool[np.ndarray, "*batch L"] | None,
) -> None:
    filled = np.diff(pattern.indptr) > 0
    sums, smallest = np.zeros((2, *p.shape[:-1], len(filled)))
    starts = pattern.indptr[:-1][filled]
    sums[..., filled] = inputs.row_sums(p, lambda x: np.add.reduceat(x, starts, -1, np.float64))
    with np.errstate(invalid="ignore"):
        smallest[..., filled] = np.minimum.reduceat(p, starts, -1)
    where = partial(place, pattern.states, pattern.actions)
    inputs.check_rows(sums, smallest, exists, where, lambda: _columns_hint(p, pattern))


def pair_order(
    states: Int[np.ndarray, " L"], actions: Int[np.ndarray, " L"]
) -> Int[np.ndarray, " L"] | None:
    """The order that sorts the pairs by state and action; None if they are strictly sorted."""
    keys = states.astype(np.int64) * (MAX_ACTION + 1) + actions
    return None if (keys[1:] > keys[:-1]).all() else np.argsort(keys, kind="stable")


def check_rewards_are_by_pair(rewards: Any, matrix: sp.csr_array) -> None:
    """Rewards in the shape of the matrix are probably for each transition."""
    try:
        if np.shape(rewards) != matrix.shape or matrix.shape[1] == 1:
            return
    except (TypeError, ValueError):  # no array, or a list of traced ones
        return
    remedy = "average them: transitions.multiply(rewards).sum(axis=1)"
    if matrix.shape[0] != matrix.shape[1] or sp.issparse(rewards):
        raise ModelError(
            f"rewards must have shape [..., {matrix.shape[0]}], one for each pair, not "
            f"{matrix.shape}; if they are for each transition, {remedy}"
        )
    misreadings.warn(
        f"rewards of shape {matrix.shape} are read as a batch of {matrix.shape[0]} models. If they "
        f"are for each transition, {remedy}. For a batch, set them with replace(rewards=...)"
    )


def _columns_hint(p: Float[np.ndarray, "*batch nnz"], pattern: Pattern) -> str:
    """Advice, if the probabilities of each action sum to one over the states that they leave."""
    numbers = np.unique(pattern.actions, return_inverse=True)[1]
    if p.ndim > 1 or len(numbers) != (numbers.max() + 1) * pattern.num_states:
        return ""
    columns = np.repeat(numbers, np.diff(pattern.indptr)) * pattern.num_states + pattern.indices
    if not inputs.are_near_one(np.bincount(columns, p, len(numbers))).all():
        return ""
    return "the columns of each action's matrix do sum to 1, so transpose those matrices"
