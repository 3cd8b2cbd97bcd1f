"""Check and convert the sets of an uncertain model."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from jaxmdp import _memory
from jaxmdp._errors import ModelError
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings, pair_tables, sparse_inputs
from jaxmdp._models.dense import DenseMDP
from jaxmdp._models.mixture import added_up
from jaxmdp._models.sparse import SparseMDP
from jaxmdp._proof.arrays import AnyArray

Base = DenseMDP | SparseMDP


def checked_sets(mdp: Base, given: dict[str, Any], keep_support: bool) -> dict[str, Any]:
    """The `given` ends or radius, broadcast to the model's entries or pairs."""
    if [*given] not in (["lower", "upper"], ["radius"]):
        raise ModelError(
            f"give either lower and upper, or radius; not {' and '.join(given) or 'nothing'}"
        )
    if "radius" in given:
        core, like = mdp._pair_shape, "rewards"
    elif not keep_support:
        raise ModelError("keep_support=False is for a radius; intervals say where a row may lead")
    elif isinstance(mdp, DenseMDP):
        core, like = mdp.transitions.shape[-3:], "transitions"
    else:
        core, like = (mdp._num_stored(),), "probabilities"
    sets = {name: _broadcast(name, x, core, like) for name, x in given.items()}
    batches = {name: x.shape[: -len(core)] for name, x in sets.items()}
    inputs.broadcast_batch(model=mdp.batch_shape, **batches)
    with np.errstate(all="ignore"):
        _check_values(mdp, sets)
        _warn_of_mean_rewards(mdp, sets)
    return sets


def _broadcast(name: str, value: Any, core: tuple[int, ...], like: str) -> Float[AnyArray, "..."]:
    """With the `core` as its last axes. On the host, unless it is traced."""
    misreadings.check_labels(by_pair=len(core) == 1, **{name: value})
    if sp.issparse(value):
        raise ModelError(f"{name} must be an array shaped like the {like}, not a sparse matrix")
    array = inputs.numbers(name, value)
    shape = (*array.shape[: max(0, array.ndim - len(core))], *core)
    if any(n not in (1, size) for n, size in zip(array.shape[::-1], shape[::-1], strict=False)):
        raise ModelError(
            f"{name} has shape {array.shape}; it must broadcast to [..., "
            f"{', '.join(map(str, core))}], as the {like} do. Any batch axes come in front of "
            f"those, as in {name}[:{', None' * len(core)}]"
        )
    if not is_traced(array):
        _require_memory(name, shape, inputs.float_dtype(array))
    return inputs.namespace_for(array).broadcast_to(array, shape)


def _require_memory(name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    needed = math.prod(shape) * np.dtype(dtype).itemsize
    _memory.require(needed, f"{name}, in the shape {shape},", "take fewer members at a time")


def _check_values(mdp: Base, sets: dict[str, Any]) -> None:
    """Of the pairs that exist, as far as both are known."""
    if is_traced(sets) or (isinstance(mdp, SparseMDP) and is_traced(mdp._structure())):
        return
    if (radius := sets.get("radius")) is not None:
        _refuse(mdp, ~(radius >= 0), "the radius is {:.9g}; it must be at least 0", radius)
        return
    lower, upper = (sets[name].astype(float) for name in ("lower", "upper"))
    text = "the ends are {:.9g} and {:.9g}; upper must be at least lower, and at least 0"
    _refuse(mdp, ~((lower <= upper) & (upper >= 0)), text, lower, upper, by_entry=True)
    least, most = (_row_sums(mdp, np.clip(x, 0, 2)) for x in (lower, upper))
    empty = "no row lies within the intervals, since the {} ends sum to {{:.9g}}; widen them"
    _refuse(mdp, least > 1 + inputs.ROW_SUM_TOLERANCE, empty.format("lower"), least)
    _refuse(mdp, most < 1 - inputs.ROW_SUM_TOLERANCE, empty.format("upper"), most)


def _refuse(
    mdp: Base, faulty: np.ndarray, text: str, *numbers: np.ndarray, by_entry: bool = False
) -> None:
    """`faulty` and the `numbers`, which `text` shows, are for each pair or else `by_entry`."""
    if not faulty.any():
        return
    if (exists := mdp._known_pairs()) is None:  # then a NaN is taken to belong to a missing action
        exists = ~np.isnan(sum(numbers))
    elif by_entry:
        exists = exists[..., None if isinstance(mdp, DenseMDP) else _entry_pairs(mdp)]
    faulty = faulty & exists
    if (index := inputs.first_fault(faulty)) is None:
        return
    place = _entry_place(mdp, index) if by_entry else _pair_place(mdp, index)
    values = (np.broadcast_to(x, faulty.shape)[index] for x in numbers)
    raise ModelError(f"{place}: {text.format(*values)}")


def _entry_pairs(mdp: SparseMDP) -> Int[np.ndarray, " nnz"]:
    return mdp._host_pattern().entry_pairs()


def _row_sums(mdp: Base, x: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    if isinstance(mdp, DenseMDP):
        return x.sum(-1)
    return added_up(x, _entry_pairs(mdp), len(mdp.states))


def _pair_place(mdp: Base, index: tuple[int, ...]) -> str:
    if isinstance(mdp, DenseMDP):
        return pair_tables.place(index)
    pattern = mdp._host_pattern()
    return sparse_inputs.place(pattern.states, pattern.actions, index)


def _entry_place(mdp: Base, index: tuple[int, ...]) -> str:
    pair, following = index[:-1], index[-1]
    if isinstance(mdp, SparseMDP):
        pair = (*index[:-1], _entry_pairs(mdp)[index[-1]])
        following = mdp._host_pattern().indices[index[-1]]
    return f"{_pair_place(mdp, pair)}, next state {following}"


def _warn_of_mean_rewards(mdp: Base, sets: dict[str, Any]) -> None:
    """Where nature may move a row whose next states paid differently before they were averaged."""
    if mdp._paid_by_next_state is None:
        return
    if is_traced(sets):
        moves: Any = True  # as far as is known
    elif "radius" in sets:
        moves = sets["radius"] > 0
    else:
        moves = _row_sums(mdp, 1.0 * (sets["lower"] < sets["upper"])) > 0
    exists = mdp._known_pairs()
    doubtful = mdp._paid_by_next_state & moves & (True if exists is None else exists)
    if (index := inputs.first_fault(doubtful)) is None:
        return
    place = _pair_place(mdp, index[-len(mdp._pair_shape) :])  # without the member
    misreadings.warn(
        f"{place}: its reward is a mean over next states that pay "
        "differently. Nature moves the row but not that mean, so the result is not the worst or "
        "the best case. Pay the reward in the next state instead, with a state for each outcome"
    )


def estimates_and_radii(counts: Any, confidence: Any) -> tuple[AnyArray, AnyArray]:
    """The observed frequencies, and the radii of Weissman and others with a union bound."""
    misreadings.check_labels(counts=counts)
    counts, confidence = inputs.numbers("counts", counts), inputs.numbers("confidence", confidence)
    if counts.ndim < 3 or counts.shape[-3] != counts.shape[-1] or 0 in counts.shape[-3:]:
        raise ModelError(f"counts must have shape [..., S, A, S], not {counts.shape}")
    if not is_traced(counts) and (at := inputs.first_fault(~((counts >= 0) & (counts < np.inf)))):
        place = f"state {at[-3]}, action {at[-2]}, next state {at[-1]}"
        raise ModelError(
            f"{inputs.member_prefix(at[:-3])}{place}: the count is {counts[at]}; it must be a "
            "finite number from 0"
        )
    try:
        batch = np.broadcast_shapes(counts.shape[:-3], confidence.shape)
    except ValueError:
        raise ModelError(
            f"confidence has shape {confidence.shape}; it must be one number, or one for each "
            f"member of the batch of counts, whose shape is {counts.shape[:-3]}"
        ) from None
    _require_memory("radius", (*batch, *counts.shape[-3:-1]), inputs.float_dtype(counts))
    if not is_traced(confidence) and not ((confidence > 0) & (confidence < 1)).all():
        raise ModelError(f"confidence must be above 0 and below 1, not {confidence}")
    xp = inputs.namespace_for(counts, confidence)
    size, actions = counts.shape[-3:-1]
    counts, confidence = (xp.asarray(x, float) for x in (counts, confidence))
    visits = counts.sum(-1)
    seen = xp.where(visits == 0, 1, visits)
    subsets = size * np.log(2) + np.log1p(-(2.0 ** (1 - max(size, 2))))  # log(2^S - 2)
    exponent = float(subsets + np.log(size * actions)) - xp.log1p(-confidence)
    exponent = xp.where((confidence > 0) & (confidence < 1), exponent, np.nan)
    radius = xp.minimum(xp.sqrt(2 * exponent[..., None, None] / seen), 2)
    rows = xp.where(visits[..., None] == 0, 1 / size, counts / seen[..., None])
    return rows, xp.where(visits == 0, 2, radius)
