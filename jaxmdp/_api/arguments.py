"""Check the arguments that several entry points share."""

import reprlib
from collections.abc import Callable
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmdp._building.labels import StateNumber
from jaxmdp._criteria.discount import Discount, StageDiscount
from jaxmdp._criteria.gain import Gain
from jaxmdp._errors import ModelError
from jaxmdp._jax.rounding import as_stored
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings
from jaxmdp._models.base import MDP
from jaxmdp._models.uncertain import refuse_uncertain
from jaxmdp._problem import Policy, Settings

Initial = int | Int[ArrayLike, ""] | Float[ArrayLike, "*#batch S"]

_MOST_STEPS = 2**30


def model(mdp: Any) -> None:
    if not isinstance(mdp, MDP):
        raise TypeError(
            f"expected a model, such as a DenseMDP or a SparseMDP, not {type(mdp).__name__}; "
            "build one first, as in DenseMDP(transitions, rewards)"
        )


def ordinary_model(mdp: Any, user: str, remedy: str = "") -> None:
    """For a `user` that knows nothing of uncertain probabilities."""
    model(mdp)
    refuse_uncertain(mdp, user, remedy)


def in_discrete_time(mdp: MDP, user: str, *, counts_steps: bool = False) -> None:
    """For a `user` that has no meaning with durations. A discount or a horizon `counts_steps`."""
    model(mdp)
    if not mdp._has_durations:
        return
    remedy = "pass mdp.uniformized(), which has the same gain and the same policies that earn it"
    if counts_steps:
        remedy = (
            "a discount or a horizon in continuous time is not supported. solve and solve_total "
            "take this model; to count decisions and not time, pass mdp.replace(durations=None). "
            "To discount time, end the run with that chance and use solve_total (docs/criteria.md)"
        )
    raise ModelError(f"{user} takes a model in discrete time, and this one has durations; {remedy}")


def checked(
    name: str, value: Any, dtype: Any, fine: Callable[[np.ndarray], np.ndarray], need: str
) -> Array:
    """`value` as a JAX array. If it is concrete, each of its entries must be `fine`."""
    return inputs.to_device(value, _checked(name, value, fine, need), dtype)


def _checked(name: str, value: Any, fine: Callable[[np.ndarray], np.ndarray], need: str) -> Any:
    return _require(name, inputs.numbers(name, value, ValueError), fine, need)


def _require(name: str, array: Any, fine: Callable[[np.ndarray], np.ndarray], need: str) -> Any:
    if not is_traced(array) and (index := inputs.first_fault(~fine(array))) is not None:
        place = f"{name}[{', '.join(map(str, index))}]" if index else name
        raise ValueError(f"{place} is {array[index]}; it must be {need}")
    return array


def state_vector(
    name: str, value: Any, mdp: MDP, *, may_forbid: bool = False
) -> Float[Array, "*batch S"]:
    """A number for each state. One that is not finite makes its member invalid, unless it is the
    reward of a missing action and `may_forbid`."""
    misreadings.check_labels(by_pair=False, **{name: value})
    array = inputs.numbers(name, value, ValueError)
    if array.shape[-1:] != (mdp.num_states,):
        raise ValueError(
            f"{name} must have shape [..., {mdp.num_states}], a number for each state, "
            f"not {array.shape}"
        )
    if array.ndim == 1:  # in a batch, the row of an invalid member is rightly NaN
        missing = inputs.missing_reward(mdp.minimize) if may_forbid else np.nan
        need = f"finite, or {missing} to forbid the state" if may_forbid else "finite"
        _require(name, array, lambda x: np.isfinite(x) | (x == missing), need)
    return inputs.to_device(value, array, mdp.dtype)


def distribution(initial: Any, mdp: MDP) -> Float[Array, "*batch S"]:
    initial = state_vector("initial", initial, mdp)
    if not is_traced(initial):
        host = np.asarray(initial, np.float64)
        fine = (np.abs(host.sum(-1) - 1) <= inputs.ROW_SUM_TOLERANCE) & (host.min(-1) >= 0)
        if (index := inputs.first_fault(~fine)) is not None:
            raise ValueError(
                f"{inputs.member_prefix(index)}initial sums to {host[index].sum():.9g} and its "
                f"least entry is {host[index].min():.9g}; it must be a probability distribution"
            )
    return initial


def initial(value: Any, mdp: MDP) -> Float[Array, "*batch S"]:
    """The distribution of the first state, from one or from that state's number."""
    array, size = inputs.numbers("initial", value, ValueError), mdp.num_states
    if array.ndim:
        return distribution(value, mdp)
    warn_of_renumbering("initial", value, mdp)
    if array.dtype.kind not in "iu" or not (is_traced(array) or 0 <= array < size):
        raise ValueError(
            f"initial is {array}; it must be a state from 0 to {size - 1}, or a distribution"
        )
    is_start = inputs.namespace_for(array).arange(size, dtype=np.int32) == array.astype(np.int32)
    return inputs.to_device(None, is_start, mdp.dtype)


def state_set(name: str, value: Any, mdp: MDP) -> Bool[Any, "*batch S"]:
    """A mask, from a mask or from state numbers. None is the empty set."""
    size = mdp.num_states
    forms = f"a Boolean mask of shape [{size}], or state numbers from 0 to {size - 1}"
    if isinstance(value, set | frozenset):
        value = list(value)
    xp = inputs.namespace_for(value)
    try:
        array = xp.asarray([] if value is None else value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be {forms}, not {reprlib.repr(value)}") from None
    if array.dtype == bool:
        misreadings.check_labels(by_pair=False, **{name: value})
        if array.shape[-1:] != (size,):
            raise ValueError(f"{name} is a mask of shape {array.shape}; it must be {forms}")
        return array
    if array.ndim > 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} has shape {array.shape} and type {array.dtype}; it must be {forms}"
        )
    warn_of_renumbering(name, value, mdp)
    _require(name, array, lambda x: (x >= 0) & (x < size), f"a state, from 0 to {size - 1}")
    if xp is np and array.size == size > 2 and array.max() <= 1:
        raise ValueError(
            f"{name} has a 0 or a 1 for each state; if it is a mask, make it Boolean, and if these "
            "are state numbers, give each once"
        )
    return xp.isin(xp.arange(size, dtype=array.dtype if xp is jnp else int), array)


def warn_of_renumbering(name: str, value: Any, mdp: MDP) -> None:
    """Where state numbers may have been meant as the whole-number states of `build`."""
    if mdp._renumbered is None or is_traced(value):
        return
    for number in np.asarray(value, object).flat:
        if isinstance(number, StateNumber) or not isinstance(number, Real):
            continue
        if not 0 <= float(number) < mdp.num_states or mdp._renumbered[int(float(number))]:
            return misreadings.warn(
                f"{name} is read as state numbers, but build has numbered the states in the order "
                f"in which it found them, so number {number} is not the state {number}. Pass "
                f"labels.index({number}) in its place"
            )


def temperature(value: Any, mdp: MDP) -> Float[Array, "*batch"] | None:
    if value is None:
        return None
    in_discrete_time(mdp, "a temperature")
    info = jnp.finfo(mdp.dtype)
    need = "positive and finite (None gives the plain maximum)"
    return checked(
        "temperature", value, mdp.dtype, lambda t: (t >= info.tiny) & (t <= info.max), need
    )


def discount(value: Any, mdp: MDP, *, may_be_one: bool) -> Discount:
    need = "from 0 to 1"
    if not may_be_one:
        need = (
            "at least 0 and less than 1. Without a discount, use solve for the average reward, or "
            "solve_total or solve_bias_optimal for the total"
        )
    factor = _checked(
        "discount", value, lambda x: (x >= 0) & ((x < 1) | may_be_one & (x == 1)), need
    )
    rest: Any
    if is_traced(factor):
        # Rounded, or XLA may merge the product that made it into the subtraction.
        factor = as_stored(factor, np.float64 if factor.dtype == np.float64 else mdp.dtype)
        rest = 1 - factor
    else:  # fractions and long doubles keep their digits until after the subtraction
        exact = np.asarray(value)
        rest = 1 - (exact if exact.dtype in (object, np.longdouble) else exact.astype(np.float64))
    parts = (
        inputs.to_device(None, x, mdp.dtype) for x in (factor, inputs.numbers("discount", rest))
    )
    return (StageDiscount if may_be_one else Discount)(*parts)


def gain_or_discount(value: Any, mdp: MDP, user: str) -> Gain | Discount:
    """For a `user` whose discount may be None."""
    if value is None:
        return Gain()
    in_discrete_time(mdp, f"{user} with a discount", counts_steps=True)
    return discount(value, mdp, may_be_one=False)


def policy(value: Any, mdp: MDP) -> Policy:
    array = inputs.numbers("policy", value, ValueError)
    randomised = jnp.issubdtype(array.dtype, jnp.floating)
    shape = mdp._pair_shape if randomised else (mdp.num_states,)
    misreadings.check_labels(by_pair=randomised and len(shape) == 1, policy=value)
    if array.shape[-len(shape) :] != shape:
        raise ValueError(
            f"the policy has shape {array.shape} and type {array.dtype}; it must be integers "
            f"[..., {mdp.num_states}], an action for each state, or floating numbers "
            f"[..., {', '.join(map(str, mdp._pair_shape))}], a probability for each pair"
        )
    if randomised:
        weights = inputs.to_device(value, inputs.keep_nonzero(array, mdp.dtype), mdp.dtype)
        return Policy(None, weights)
    actions = inputs.policy_actions(array, mdp.num_states)
    return Policy(inputs.to_device(value, actions, np.int32), None)


def refuse_invalid(policy: Policy, invalid: Bool[Array, "*batch S"]) -> None:
    """`invalid` marks the states in which the policy does not fit the model."""
    if is_traced(invalid):
        return
    if policy.actions is not None:
        inputs.check_policy(policy.actions, ~np.asarray(invalid))
    else:
        inputs.check_probabilities(np.asarray(invalid))


def settings(mdp: MDP, tol: Any, max_steps: Any, init: Any = None) -> Settings:
    return Settings(
        None if tol is None else _tol(tol, mdp),
        _max_steps(max_steps),
        None if init is None else state_vector("init", init, mdp),
    )


def _tol(value: Any, mdp: MDP) -> Float[Array, "*batch"]:
    largest = np.finfo(mdp.dtype).max
    need = "finite and at least 0"
    return checked("tol", value, mdp.dtype, lambda x: (x >= 0) & (x <= largest), need)


def _max_steps(value: Any) -> Int[Any, "*batch"]:
    steps = inputs.numbers("max_steps", value, ValueError)
    steps = (jnp if is_traced(steps) else np).minimum(steps, _MOST_STEPS)
    need = "a whole number from 0"
    steps = _require("max_steps", steps, lambda n: (n >= 0) & (n % 1 == 0), need)
    return steps.astype(np.int32)
