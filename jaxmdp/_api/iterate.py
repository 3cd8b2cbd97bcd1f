"""Hordijk and Tijms' modified value iteration."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmdp import schedules
from jaxmdp._api import arguments
from jaxmdp._batched import Batched, mark_fields
from jaxmdp._iteration.trace import Trace
from jaxmdp._jax.arrays import require_room
from jaxmdp._jax.operands import Operands
from jaxmdp._jax.tasks import Task
from jaxmdp._jax.tracing import is_traced
from jaxmdp._jax_engine import iterate as scan
from jaxmdp._models import inputs
from jaxmdp._models.base import MDP


def iterate(
    mdp: MDP,
    num_steps: int,
    *,
    schedule: schedules.Schedule | None = None,
    y0: Float[ArrayLike, "*#batch S"] | None = None,
    reference_state: int = 0,
    keep_vectors: bool = True,
    start: Trace | None = None,
    temperature: Float[ArrayLike, "*#batch"] | None = None,
) -> Trace:
    """Run equation (2) of Hordijk and Tijms for `num_steps` steps.

        y_n(i) = max over a of  r(i, a) + alpha_n sum_j p(j | i, a) y_{n-1}(j)

    The least and the greatest of y_n - alpha_n y_{n-1} bound the optimal gain at every step. If
    the gain is the same in all states, they meet even where the chain is periodic, though only
    like 1/n: for an answer with a proof, use `solve`. Works under `jit`, `vmap` and `grad`.

    Args:
        mdp: a model, or a batch of them.
        num_steps: how many steps to take; not traced.
        schedule: alpha_n as a function of n = 1, 2, ...; by default `schedules.power(1.0)`, or
            the schedule of `start`.
        y0: the first iterate; by default zero.
        reference_state: the state in which `v` is zero.
        keep_vectors: if false, `y`, `v` and `policy` are kept for the last step only.
        start: an earlier trace to carry on from, with its step numbers. Excludes `y0`.
        temperature: replaces the maximum by t log sum exp(. / t).

    Raises:
        MemoryError: if the trace cannot fit in memory.
    """
    arguments.in_discrete_time(mdp, "iterate")
    num_steps = inputs.positive_int("num_steps", num_steps, ValueError)
    if start is not None and y0 is not None:
        raise ValueError("start and y0 both say where to begin; pass only one")
    if start is None:
        first, done = _fresh(mdp, y0), inputs.constant(np.int32(0))
    else:
        first, done = _carried_on(mdp, start, schedule)
    if schedule is None:
        schedule = schedules.power(1.0) if start is None else start.schedule
    if not callable(schedule):
        raise TypeError(
            f"schedule must be a function of n, such as schedules.power(0.75), not {schedule!r}"
        )
    _require_room(mdp.batch_shape, mdp, num_steps, keep_vectors)
    with jax.ensure_compile_time_eval():  # a schedule in plain Python needs the numbers
        n = done + jnp.arange(1, num_steps + 1, dtype=jnp.int32)
    fields = _run(
        mdp,
        _alphas(schedule, n, mdp.dtype),
        first,
        Batched(arguments.temperature(temperature, mdp), 0),
        reference=_reference(reference_state, mdp),
        keep_vectors=keep_vectors,
    )
    return _trace(fields, n, schedule)


def trace_variant(
    mdp: MDP,
    num_steps: int,
    *,
    laziness: float = 0.0,
    restarted: bool = False,
    keep_vectors: bool = True,
) -> Trace:
    """Classic value iteration on laziness * I + (1 - laziness) * P, or the restarted iteration."""
    arguments.ordinary_model(mdp, "this comparison")
    arguments.in_discrete_time(mdp, "this comparison")
    num_steps = inputs.positive_int("num_steps", num_steps, ValueError)
    need = "at least 0 and less than 1"
    lazy = arguments.checked("laziness", laziness, mdp.dtype, lambda x: (x >= 0) & (x < 1), need)
    _require_room(mdp.batch_shape, mdp, num_steps, keep_vectors)
    fields = _run(
        mdp,
        jnp.ones(num_steps, mdp.dtype),
        _fresh(mdp, None),
        Batched(None, 0),
        laziness=lazy,
        keep_vectors=keep_vectors,
        restarted=restarted,
    )
    # Only the classic iteration on the model itself is one that `iterate` can carry on.
    classic = not restarted and not is_traced(lazy) and not np.asarray(lazy).any()
    n = jnp.arange(1, num_steps + 1, dtype=jnp.int32)
    return _trace(fields, n, schedules.constant(1.0) if classic else None)


def _run(
    mdp: MDP,
    alphas: Float[Array, "*#batch N"],
    start: scan.Start,
    temperature: Batched,
    *,
    keep_vectors: bool,
    laziness: Float[Array, "*#batch"] | None = None,
    reference: int = 0,
    restarted: bool = False,
) -> dict[str, Array]:
    given = Batched(alphas, 1), mark_fields(start, 1, 0, 0), temperature, Batched(laziness, 0)
    operands, leaves = Operands.of(*given)
    _require_room(
        operands.batch_shape(leaves, mdp.batch_shape), mdp, alphas.shape[-1], keep_vectors
    )
    options = {"reference": reference, "keep_vectors": bool(keep_vectors), "restarted": restarted}
    task = Task(scan.run_fast, tuple(options.items()), differentiable=scan.run_checkpointed)
    return mdp._map(task, *given)


def _trace(fields: dict[str, Array], n: Int[Array, " N"], schedule: Any) -> Trace:
    shape = fields["g"].shape
    if isinstance(schedule, schedules._Power | schedules._Constant):
        # Like every other leaf the parameter gets the batch axes, so that a trace can be indexed.
        schedule = jax.tree.map(lambda x: jnp.broadcast_to(x, shape[:-1]), schedule)
    elif schedule is not None and not isinstance(schedule, jax.tree_util.Partial):
        schedule = jax.tree_util.Partial(schedule)  # a function is no array: make it static
    return Trace(**fields, n=jnp.broadcast_to(n, shape), schedule=schedule)


def _fresh(mdp: MDP, y0: Any) -> scan.Start:
    zero = jnp.zeros((), mdp.dtype)
    if y0 is None:
        return scan.Start(jnp.zeros(mdp.num_states, mdp.dtype), zero, zero)
    return scan.Start(arguments.state_vector("y0", y0, mdp), zero, zero)


def _carried_on(mdp: MDP, trace: Trace, schedule: Any) -> tuple[scan.Start, Int[Array, ""]]:
    if not isinstance(trace, Trace):
        raise TypeError(f"start must be a Trace, not {type(trace).__name__}; a vector goes in y0")
    if trace.schedule is None and schedule is None:
        raise ValueError("this trace has no schedule to carry on with; pass schedule=")
    done = trace.n[..., -1]
    if not is_traced(done) and np.ptp(np.asarray(done)) != 0:
        raise ValueError("the members of start have taken different numbers of steps")
    v = arguments.state_vector("start.v", trace.v[..., -1, :], mdp)
    offset = trace.y[..., -1, 0] - v[..., 0]
    return scan.Start(v, offset.astype(v.dtype), trace.gamma[..., -1].astype(v.dtype)), done.max()


def _reference(state: Any, mdp: MDP) -> int:
    try:
        return range(mdp.num_states)[operator.index(state)]
    except (TypeError, IndexError):
        raise ValueError(
            f"reference_state must be an integer from 0 to {mdp.num_states - 1} that is not "
            f"traced, not {state!r}"
        ) from None


def _alphas(schedule: schedules.Schedule, n: Int[Array, " N"], dtype: Any) -> Array:
    """The schedule's values `[..., N]`, found outside the loop so that it need not recompile."""

    def mapped(numbers: Array) -> Array:
        return jax.vmap(lambda k: jnp.asarray(schedule(k)), out_axes=-1)(numbers)

    needs_numbers = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)
    try:
        try:
            alphas = mapped(jnp.asarray(n, float))  # n ** 2 would overflow as an integer
        except (TypeError, IndexError):
            alphas = mapped(n)  # it indexes an array
    except (*needs_numbers, jax.errors.TracerIntegerConversionError):
        if is_traced(n):
            raise
        alphas = jnp.asarray(np.stack([schedule(k) for k in n.tolist()], -1))  # plain Python
    return arguments.checked("the schedule's alpha", alphas, dtype, np.isfinite, "finite")


def _require_room(batch: tuple[int, ...], mdp: MDP, num_steps: int, keep_vectors: bool) -> None:
    size = mdp.dtype.itemsize
    vectors = (num_steps if keep_vectors else 1) * mdp.num_states * (2 * size + 4)
    members = math.prod(batch)
    require_room(
        members * (vectors + num_steps * (5 * size + 4)),
        f"a trace of {num_steps:,} steps, {mdp.num_states:,} states and {members:,} member(s)",
        "pass keep_vectors=False" if keep_vectors else "take fewer steps at a time, with start=",
    )
