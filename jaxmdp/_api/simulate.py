"""Sample paths of a policy."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxmdp._api import arguments, engines, stages
from jaxmdp._batched import Batched, mark_fields
from jaxmdp._building.labels import FIRST_STATE
from jaxmdp._jax.arrays import require_room
from jaxmdp._jax.operands import Operands
from jaxmdp._jax.tasks import Task
from jaxmdp._jax.tracing import is_traced
from jaxmdp._jax_engine.simulate import rollout
from jaxmdp._models import inputs
from jaxmdp._models.base import MDP
from jaxmdp._models.staged import StagedModel
from jaxmdp._problem import Problem
from jaxmdp._results import FiniteHorizonSolution, Rollout


def simulate(
    mdp: MDP | Sequence[MDP],
    policy: Int[ArrayLike, "*#batch S"] | Float[ArrayLike, "..."] | FiniteHorizonSolution,
    num_steps: int,
    key: PRNGKeyArray,
    *,
    initial_state: int | Int[ArrayLike, "*#batch"] = FIRST_STATE,
    by_stage: bool = False,
) -> Rollout:
    """Follow a policy for `num_steps` decisions. Works under `jit` and `vmap`.

    Args:
        mdp: one model, or a list with a model for each step.
        policy: as in `evaluate`: an action for each state, or a probability for each pair. A
            `FiniteHorizonSolution` is followed stage by stage, by any `probabilities` that it has.
        num_steps: not traced.
        key: a `jax.random.key`, or an array of them, which gives a path for each. The members of
            a batch get independent paths.
        initial_state: the number of the state in which the path begins; by default 0.
        by_stage: the model's last batch axis counts the steps, as in `solve_finite_horizon`.

    Raises:
        MemoryError: if the paths cannot fit in memory.
    """
    key = _typed(key)
    staged = None
    if by_stage:
        staged, num_steps = stages.staged(mdp, num_steps, "num_steps")
    runs = stages.runs(mdp, num_steps, "num_steps")
    for model, _ in runs:
        arguments.ordinary_model(model, "simulate")
    if not isinstance(initial_state, jax.Array):  # which comes from an earlier path
        arguments.warn_of_renumbering("initial_state", initial_state, runs[0][0])
    if isinstance(policy, FiniteHorizonSolution) and (most := policy.policy.shape[-2]) < num_steps:
        raise ValueError(f"num_steps is {num_steps}, but the plan has {most} stages; take no more")
    if len(runs) == 1:
        return _path(runs[0][0], policy, slice(0, runs[0][1]), key, initial_state, staged)
    batch = inputs.broadcast_batch(**{f"stage {k}": x.batch_shape for k, x in enumerate(mdp)})  # type: ignore[arg-type]
    paths, first = [], 0
    state: Any = jnp.broadcast_to(
        start := _start(initial_state, runs[0][0]).value, np.broadcast_shapes(start.shape, batch)
    )
    for model, length in runs:
        own = jax.vmap(jax.random.fold_in, (0, None))(key.ravel(), first).reshape(key.shape)
        paths.append(_path(model, policy, slice(first, first + length), own, state))
        state, first = paths[-1].states[..., -1], first + length
    later = (dataclasses.replace(path, states=path.states[..., 1:]) for path in paths[1:])
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), paths[0], *later)


def _path(
    mdp: MDP,
    policy: Any,
    steps: slice,
    key: Array,
    initial_state: Any,
    staged: StagedModel | None = None,
) -> Rollout:
    num_steps, ndim = steps.stop - steps.start, len(mdp._pair_shape)
    is_plan = isinstance(policy, FiniteHorizonSolution)
    followed = arguments.policy(_of_steps(policy, steps, ndim) if is_plan else policy, mdp)
    marked = mark_fields(followed, 1 + is_plan, ndim + is_plan, 0)
    if staged is not None and not is_plan:
        operands, leaves = Operands.of(marked)
        remedy = "To follow a plan, pass the FiniteHorizonSolution itself"
        stages.warn_of_stage_axis("policy", operands.batch_shape(leaves), mdp, remedy)
    given = marked, _start(initial_state, mdp)
    first = mdp if staged is None else staged.stage(0)
    batch = engines.batch_shape(Problem(first), *given, Batched(key, 0))
    require_room(
        math.prod(batch) * num_steps * (8 + 4 * mdp.dtype.itemsize),
        f"{math.prod(batch):,} path(s) of {num_steps:,} steps",
        "take fewer steps at a time, passing states[..., -1] on as initial_state=",
    )
    if key.shape != batch:
        members = np.arange(math.prod(batch), dtype=np.uint32)
        key = jax.vmap(jax.random.fold_in)(jnp.broadcast_to(key, batch).ravel(), members)
    options = (
        ("num_steps", num_steps),
        ("generator", jax.random.key_impl(key)),
        ("is_plan", is_plan),
    )
    bits = Batched(jax.random.key_data(key.reshape(batch)), 1)
    path, invalid_states = (staged or mdp)._map(Task(rollout, options), *given, bits)
    if is_plan or staged is not None:
        _refuse_invalid_stage(invalid_states, steps.start, "plan" if is_plan else "policy")
    else:
        arguments.refuse_invalid(followed, invalid_states)
    return path


def _of_steps(plan: FiniteHorizonSolution, steps: slice, pair_ndim: int) -> Array:
    if plan.probabilities is None:
        return plan.policy[..., steps, :]
    return plan.probabilities[(..., steps, *[slice(None)] * pair_ndim)]


def _refuse_invalid_stage(invalid: Bool[Array, "*batch N S"], first_stage: int, what: str) -> None:
    if not is_traced(invalid) and (index := inputs.first_fault(np.asarray(invalid))):
        *member, step, state = index
        raise ValueError(
            f"{inputs.member_prefix(tuple(member))}stage {first_stage + step}, state {state}: the "
            f"{what} takes an action that does not exist there, or its probabilities do not sum to "
            "one; is it another model's?"
        )


def _start(state: Any, mdp: MDP) -> Batched:
    def is_a_state(x: np.ndarray) -> np.ndarray:
        return (x >= 0) & (x < mdp.num_states) & (x % 1 == 0)

    need = f"a state, from 0 to {mdp.num_states - 1}"
    return Batched(arguments.checked("initial_state", state, np.int32, is_a_state, need), 0)


def _typed(key: Any) -> Array:
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype == np.uint32 and key.ndim:  # from jax.random.PRNGKey
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}")
