"""Maximum-entropy inverse reinforcement learning."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxmdp._api import arguments, engines
from jaxmdp._api.engines import Engine
from jaxmdp._api.evaluate import policy_answer
from jaxmdp._api.solve import answer_of
from jaxmdp._batched import Batched
from jaxmdp._criteria.base import Criterion
from jaxmdp._errors import ConvergenceWarning
from jaxmdp._jax.arrays import pytree_dataclass, with_implicit_promotion
from jaxmdp._jax.host import to_jax
from jaxmdp._jax.internals import known_value
from jaxmdp._jax.snapshot import Snapshot, take_snapshot
from jaxmdp._jax.tasks import Task
from jaxmdp._jax.tracing import hashable, is_traced
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._models import inputs, misreadings
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem
from jaxmdp._proof.status import Status

_SOLVE_STEPS = 2000  # for each warm-started solve
_LEAST_ENDING = 16  # roundings, in 1 - discount


@pytree_dataclass
class Fit:
    """The result of `fit_rewards`.

    Attributes:
        params: the fitted parameters.
        rewards: `reward_fn(params)`, with -inf (costs: +inf) where the model has that.
        occupancy: the target that was fitted: that of the policy which the observations imply.
        losses: the loss before each step.
    """

    params: PyTree
    rewards: Float[Array, "..."]
    occupancy: Float[Array, "..."]
    losses: Float[Array, " N"]


class _Target(NamedTuple):
    occupancy: Float[Array, "..."]
    initial: Float[Array, "*#batch S"]  # from which it is counted


def fit_rewards(
    mdp: MDP,
    occupancy: Float[ArrayLike, "..."],
    *,
    reward_fn: Callable[[PyTree], Float[Array, "..."]] | None = None,
    params: PyTree = None,
    temperature: float = 1.0,
    regularization: float = 0.0,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 500,
    discount: Float[ArrayLike, "*#batch"] | None = None,
    initial: arguments.Initial | None = None,
) -> Fit:
    """Find rewards under which the entropy-regularised optimal policy behaves as observed.

    Minimises the soft gain minus the reward that the target occupancy earns, which is convex in
    the rewards. With a discount the soft value of `initial` takes the place of the gain: that is
    maximum causal entropy. Rewards are identified only up to shaping, so compare policies and
    occupancies.

    Args:
        mdp: gives the transitions, the actions that exist, and whether to fit costs. Its rewards
            are not used otherwise. With a batch, the losses of the members are added.
        occupancy: counts or shares of the state-action pairs, in the shape of the rewards
            (`[S, A]` for a `FunctionMDP`). Counts break flow balance, which would leave the loss
            unbounded, so the target is the occupancy of the policy that they imply (uniform in
            states never seen). Without a discount it ignores counts in transient states, with a
            `UserWarning`.
        reward_fn: maps `params` to rewards. By default the parameters are the rewards.
        params: where to start. Needed with `reward_fn`; otherwise zeros by default.
        temperature: that of the observed agent.
        regularization: adds this times half the squared norm of `params` to the loss.
        optimizer: any of Optax's, line searches included. By default Adam with a decaying rate.
        discount: that of the observed agent, at least 0 and less than 1. Give one for data from
            episodes that end. The counts themselves need not be discounted.
        initial: the first state, or its distribution, from which the target is counted. By
            default the states' shares of the counts.
    """
    arguments.ordinary_model(mdp, "fit_rewards")
    arguments.in_discrete_time(mdp, "fit_rewards")
    num_steps = inputs.positive_int("num_steps", num_steps, ValueError)
    if temperature is None:
        raise ValueError("fit_rewards needs a positive temperature")
    if reward_fn is not None and params is None:
        raise ValueError("with reward_fn, pass the params to start from")
    criterion = arguments.gain_or_discount(discount, mdp, "fit_rewards")
    problem = Problem(mdp, criterion, arguments.temperature(temperature, mdp))
    _warn_if_too_close_to_one(criterion, mdp)
    need = "finite and at least 0"
    weight = arguments.checked(
        "regularization", regularization, mdp.dtype, lambda x: (x >= 0) & (x < np.inf), need
    )
    target = _target(Problem(mdp, criterion), occupancy, initial)
    params = jax.tree.map(
        partial(_parameter, mdp), jnp.zeros_like(target.occupancy) if params is None else params
    )
    if reward_fn is None:
        params = jnp.nan_to_num(jnp.asarray(params), nan=jnp.nan, posinf=0, neginf=0)
        reward_fn = jnp.asarray
    function, captured = take_snapshot(hashable(reward_fn), params)
    shape = jax.eval_shape(function, params, *captured).shape
    if shape[-len(mdp._pair_shape) :] != mdp._pair_shape:
        raise ValueError(f"the rewards to fit have shape {shape}; it must end in {mdp._pair_shape}")
    on_host = engines.uses_numpy("auto", problem, params, solves=num_steps)
    engine = "numpy" if on_host else "jax"
    fit, statuses = _descend(
        problem, target, params, weight, captured, function, optimizer, num_steps, engine
    )
    if not is_traced(statuses):
        _warn(np.asarray(statuses))
    return fit


def _warn_if_too_close_to_one(criterion: Criterion, mdp: MDP) -> None:
    ending = known_value(criterion.ending) if criterion.restarts else None
    if ending is not None and (np.asarray(ending) < _LEAST_ENDING * np.finfo(mdp.dtype).eps).any():
        misreadings.warn(
            f"the discount is too close to 1 for a fit in {mdp.dtype}: beside the occupancy of the "
            "states where runs end, rounding hides that of the others. Lower the discount. "
            + ("" if mdp.dtype == np.float64 else inputs.FLOAT64_ADVICE)
        )


def _parameter(mdp: MDP, leaf: Any) -> Array:
    own = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    return jnp.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype) if own else mdp.dtype)


def _implied(mdp: MDP, counts: Float[Array, "..."]) -> tuple[Array, Array, Array]:
    """The policy and the shares of the states that counts imply, and any counts out of place."""
    bellman = Bellman(Problem(mdp))
    counts = mdp._from_user(counts)
    visits = bellman.sum_over_actions(counts)
    weights = jnp.where(
        bellman.table.broadcast_to_pairs(visits) > 0, counts, bellman.exists.astype(counts.dtype)
    )
    policy = weights / bellman.table.broadcast_to_pairs(bellman.sum_over_actions(weights))
    misplaced = ~bellman.exists & (counts > 0)
    return mdp._to_user(policy), visits / visits.sum(), mdp._to_user(misplaced)


def _target(problem: Problem[MDP], occupancy: Any, initial: Any) -> _Target:
    mdp = problem.model
    need, ndim = "finite and at least 0", len(mdp._pair_shape)
    misreadings.check_labels(by_pair=ndim == 1, occupancy=occupancy)
    counts = arguments.checked(
        "occupancy", occupancy, mdp.dtype, lambda x: (x >= 0) & (x < np.inf), need
    )
    if counts.shape[-ndim:] != mdp._pair_shape:
        raise ValueError(f"occupancy has shape {counts.shape}; it must end in {mdp._pair_shape}")
    policy, visits, misplaced = mdp._map(Task(_implied), Batched(counts, ndim))
    if not is_traced(visits):
        if (index := inputs.first_fault(np.asarray(misplaced))) is not None:
            raise ValueError(f"occupancy{list(index)} is positive, but that action does not exist")
        if np.isnan(visits).any():
            raise ValueError("occupancy is all zeros; it must hold at least one observation")
    start = visits if initial is None else arguments.initial(initial, mdp)
    target = to_jax(policy_answer(problem, policy, start, "auto").occupancy, mdp._stored())
    if not is_traced(target):
        _warn_of_lost_counts(problem, np.asarray(counts), np.asarray(target))
    return _Target(target, start)


def _warn_of_lost_counts(
    problem: Problem[MDP], counts: Float[np.ndarray, "..."], target: Float[np.ndarray, "..."]
) -> None:
    """Of counts whose share of the target is zero, but for rounding."""
    mdp = problem.model
    axes = tuple(range(-len(mdp._pair_shape), 0))
    shares = counts / counts.sum(axes, keepdims=True)
    is_lost = target < np.finfo(target.dtype).eps * shares
    if (index := inputs.first_fault(is_lost)) is None:
        return
    member, pair = index[: -len(axes)], index[-len(axes) :]
    lost = (shares * is_lost)[member].sum()
    cause = (
        "transient states, which the observed policy leaves for good. The fit is to the long run, "
        "so it ignores them. If they come from episodes, pass a discount, such as discount=0.99, "
        "or make the model restart: let each move that ends an episode lead to the first state of "
        "the next"
    )
    if problem.criterion.restarts:
        cause = (
            "states that the observed policy reaches from initial never, or too late to count. The "
            "fit ignores them; leave initial out to start from every state that was seen"
        )
    misreadings.warn(
        f"{inputs.member_prefix(member)}{100 * lost:.3g}% of the counts, such as that of the pair "
        f"{list(pair)}, lie in {cause}"
    )


@partial(jax.jit, static_argnums=(5, 6, 7, 8))
@with_implicit_promotion  # which Optax needs
def _descend(
    problem: Problem[MDP],
    target: _Target,
    params: PyTree,
    regularization: Float[Array, ""],
    captured: list[Array],
    reward_fn: Snapshot,
    optimizer: optax.GradientTransformation | None,
    num_steps: int,
    engine: Engine,
) -> tuple[Fit, Array]:
    mdp, criterion, temperature = problem
    assert temperature is not None
    sign = -1 if mdp.minimize else 1
    missing = inputs.missing_reward(mdp.minimize)
    absent = mdp._pair_rewards() == missing

    def rewards_of(params: PyTree) -> Float[Array, "..."]:
        rewards = reward_fn(params, *captured)
        return jnp.where(absent, missing, rewards.astype(mdp.dtype))

    pairs = mdp._pair_shape
    shapes = jax.eval_shape(rewards_of, params).shape, target.occupancy.shape
    batch = np.broadcast_shapes(temperature.shape, *(shape[: -len(pairs)] for shape in shapes))
    uses = jnp.broadcast_to(target.occupancy, batch + pairs)

    def loss(params: PyTree, values: Array) -> tuple[Array, tuple[Array, Array]]:
        rewards = rewards_of(params)
        own = problem._replace(model=mdp._with_pair_rewards(rewards))
        answer = answer_of(own, arguments.settings(mdp, None, _SOLVE_STEPS, values), engine=engine)
        best = answer.estimate * target.initial if criterion.restarts else answer.estimate
        earned = (uses * jnp.where(uses > 0, rewards, 0)).sum()
        penalty = regularization / 2 * optax.tree.norm(params, squared=True)
        return sign * (best.sum() - earned) + penalty, (answer.values, answer.status)

    if optimizer is None:  # the rewards that matter are of the order of the temperature
        decay = optax.cosine_decay_schedule(1.0, num_steps, alpha=1e-3)
        optimizer = optax.adam(lambda n: 0.1 * temperature.mean() * decay(n), b2=0.99)
    method = optax.with_extra_args_support(optimizer)

    def descend(carry: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        params, state, values = carry
        (value, (values, status)), grad = jax.value_and_grad(loss, has_aux=True)(params, values)
        updates, state = method.update(
            grad, state, params, value=value, grad=grad, value_fn=lambda p: loss(p, values)[0]
        )
        return (optax.apply_updates(params, updates), state, values), (value, status)

    first = params, method.init(params), jnp.zeros((*batch, mdp.num_states), mdp.dtype)
    (params, _, _), (losses, statuses) = lax.scan(descend, first, length=num_steps)
    fit = Fit(params=params, rewards=rewards_of(params), occupancy=target.occupancy, losses=losses)
    return fit, statuses


def _warn(statuses: np.ndarray) -> None:
    causes = {
        Status.INVALID: "the rewards stopped being finite; lower the learning rate",
        Status.GAIN_VARIES: "the gain differs by state; the states must all communicate",
        Status.STEP_LIMIT: "a solve did not converge; raise the temperature",
    }
    for status, cause in causes.items():
        if (index := inputs.first_fault(statuses == status)) is not None:
            message = f"fit_rewards met {status.name} at step {index[0]}: {cause}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
            return
