"""What a given policy earns."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmdp._api import arguments
from jaxmdp._errors import ConvergenceWarning
from jaxmdp._iteration.bellman import Bellman
from jaxmdp._iteration.invalid import blank_unless
from jaxmdp._jax.batching import Task
from jaxmdp._jax.operands import Batched
from jaxmdp._jax.tracing import is_traced
from jaxmdp._jax_engine.chains.chain import Chain, matrix_bytes
from jaxmdp._jax_engine.chains.long_run import LongRun
from jaxmdp._models import inputs
from jaxmdp._models.base import MDP
from jaxmdp._models.tables.base import divide_by_sum, sums_to_one
from jaxmdp._results import Evaluation


def evaluate(
    mdp: MDP,
    policy: Int[ArrayLike, "*#batch S"] | Float[ArrayLike, "..."],
    *,
    initial: Float[ArrayLike, "*#batch S"] | None = None,
) -> Evaluation:
    """The gain, the bias and the occupancy of a policy, whatever its chain's classes and periods.

    The results come from linear solves and are not certified. Where those fail, the results are
    NaN, with a `ConvergenceWarning` if they are concrete. Works under `jit`, `vmap` and `grad`.

    Args:
        policy: integers `[..., S]`, an action for each state; or floating numbers in the shape of
            the rewards (`[..., S, A]` for a `FunctionMDP`), the probability of each action.
        initial: the distribution of the first state, which matters to the occupancy if the chain
            has several closed classes. By default uniform.
    """
    arguments.model(mdp)
    actions, probabilities = _read_policy(mdp, policy)
    if initial is not None:
        initial = _read_initial(mdp, initial)
    task = Task(_evaluate, workspace=matrix_bytes(mdp))
    fields = mdp._map(task, actions, probabilities, Batched(initial, 1))
    unfit, failed = fields.pop("unfit"), fields.pop("failed")
    if not is_traced((unfit, fields)):
        if (index := inputs.first_fault(np.asarray(unfit))) is not None:
            _refuse(mdp, actions.value, index)
        if count := np.count_nonzero(failed):
            warnings.warn(
                f"the linear solves failed for {count} of {failed.size} policies, whose results "
                "are NaN: the chain is too close to falling apart for this precision. "
                + ("" if mdp.dtype == np.float64 else inputs.FLOAT64_ADVICE),
                ConvergenceWarning,
                stacklevel=2,
            )
    return Evaluation(**fields)


def _read_policy(mdp: MDP, policy: Any) -> tuple[Batched, Batched]:
    array = inputs.numbers("policy", policy, ValueError)
    randomised = jnp.issubdtype(array.dtype, jnp.floating)
    shape = mdp._pair_shape if randomised else (mdp.num_states,)
    if array.shape[-len(shape) :] != shape:
        raise ValueError(
            f"the policy has shape {array.shape} and type {array.dtype}; it must be integers "
            f"[..., {mdp.num_states}], an action for each state, or floating numbers "
            f"[..., {', '.join(map(str, mdp._pair_shape))}], a probability for each pair"
        )
    if randomised:
        array = policy if is_traced(array) else inputs.keep_edges(array, mdp.dtype)
        return Batched(None, 1), Batched(jnp.asarray(array, mdp.dtype), len(shape))
    if not is_traced(array):
        array = np.clip(array.astype(np.int64), -(2**31), 2**31 - 1)  # must not wrap round
    return Batched(jnp.asarray(array, jnp.int32), 1), Batched(None, len(shape))


def _read_initial(mdp: MDP, initial: Any) -> Float[Array, "*batch S"]:
    initial = arguments.state_vector("initial", initial, mdp)
    if not is_traced(initial):
        host = np.asarray(initial, np.float64)
        fine = (np.abs(host.sum(-1) - 1) <= inputs.ROW_SUM_TOLERANCE) & (host.min(-1) >= 0)
        if (index := inputs.first_fault(~fine)) is not None:
            raise ValueError(
                f"{inputs.member_prefix(index)}initial sums to {host[index].sum():.9g} and its "
                f"least entry is {host[index].min():.9g}; it must be a probability distribution"
            )
    return initial


def _refuse(mdp: MDP, actions: Int[Array, "*#batch S"] | None, index: tuple[int, ...]) -> None:
    place = f"{inputs.member_prefix(index[:-1])}state {index[-1]}"
    if actions is None:
        raise ValueError(
            f"{place}: the policy's probabilities must be at least 0, sum to 1, and be 0 where "
            "the action does not exist"
        )
    own = tuple(
        k if n > 1 else 0 for k, n in zip(index[-actions.ndim :], actions.shape, strict=True)
    )
    raise ValueError(f"{place}: the policy takes action {actions[own]}, which does not exist there")


def _unfit_states(
    bellman: Bellman, actions: Int[Array, " S"] | None, probabilities: Float[Array, "..."] | None
) -> Bool[Array, " S"]:
    if probabilities is None:
        assert actions is not None
        return ~bellman.max_over_actions(bellman.one_hot(actions))
    weights = bellman.mdp._from_user(probabilities)
    wrong = ~(weights >= 0) | (~bellman.exists & (weights != 0))
    return bellman.max_over_actions(wrong) | ~sums_to_one(bellman.sum_over_actions(weights), 64)


def _evaluate(
    mdp: MDP,
    actions: Int[Array, " S"] | None,
    probabilities: Float[Array, "..."] | None,
    initial: Float[Array, " S"] | None,
) -> dict[str, Array]:
    given = mdp, probabilities, initial
    bellman = Bellman(mdp)
    unfit = bellman.is_valid() & _unfit_states(bellman, actions, probabilities)
    if initial is None:
        initial = jnp.full(mdp.num_states, 1 / mdp.num_states, mdp.dtype)
    valid = bellman.is_valid() & ~unfit.any()
    valid &= sums_to_one(initial.sum(), mdp.num_states) & (initial >= 0).all()
    if probabilities is not None:
        weights = mdp._from_user(probabilities)
        sums = bellman.table.broadcast_to_pairs(
            bellman.sum_over_actions(jnp.where(bellman.exists, weights, 0))
        )
        probabilities = mdp._to_user(divide_by_sum(weights, sums))
    chain = Chain(bellman, actions, probabilities)
    long_run = LongRun(chain)

    # An invalid member solves for zero, which ends at once.
    rewards = jnp.where(valid, bellman.sign * chain.mean_of(bellman.rewards), 0)
    gain = long_run.average(rewards)
    shares = long_run.limit(initial / initial.sum(), valid)
    fields = {
        "gain": gain,
        "bias": long_run.bias(rewards, gain),
        "occupancy": mdp._to_user(chain.weights * bellman.table.broadcast_to_pairs(shares)),
    }
    failed = valid & ~jnp.isfinite(lax.stop_gradient(fields["bias"] + shares)).all()
    return blank_unless(valid & ~failed, given, fields) | {"unfit": unfit, "failed": failed}
