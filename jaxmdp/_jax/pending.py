"""A branch that only the members who need it take, also under the caller's own `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxmdp._jax.control_flow import cond_if_any
from jaxmdp._jax.packing import Arrays, Packing
from jaxmdp._jax.platform import by_platform

T = TypeVar("T")

_GROUP_BYTES = 1024**3  # of the members that take the branch at once on an accelerator


def if_pending(pending: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `pending`. It has no derivative.

    Under `vmap`, a CPU computes for one pending member after another, so none waits for a slower
    one. An accelerator computes for all members at once if any is pending, so loops in `compute`
    should end at once for the others.
    """
    program = jax.make_jaxpr(compute)()  # its constants are the arrays that `compute` closes over
    results: Packing = Packing(otherwise)

    @jax.jit
    def run(operands: Arrays) -> Arrays:
        return results.pack(jax.core.eval_jaxpr(program.jaxpr, operands))

    return results.unpack(_branch(run)(pending, list(program.consts), results.pack(otherwise)))


def _branch(run: Callable[[Arrays], Arrays]) -> Callable[[Array, Arrays, Arrays], Arrays]:
    @jax.custom_batching.custom_vmap
    def branch(pending: Bool[Array, ""], operands: Arrays, otherwise: Arrays) -> Arrays:
        return cond_if_any(pending, lambda: run(operands), otherwise)

    @branch.def_vmap
    def _(size: int, batched: list, pending: Array, operands: Arrays, otherwise: Arrays) -> tuple:
        def for_all(x: Array, is_batched: bool) -> Array:
            return jnp.asarray(x) if is_batched else jnp.broadcast_to(x, (size, *jnp.shape(x)))

        pending, otherwise = jax.tree.map(for_all, (pending, otherwise), (batched[0], batched[2]))
        operands = [*map(jnp.asarray, operands)]
        if size == 0:
            return otherwise, [True] * len(otherwise)
        # Shared operands count too, since each member may need a matrix of their size.
        member_bytes = sum(
            x.nbytes // (size if own else 1) for x, own in zip(operands, batched[1], strict=True)
        )
        group = min(size, max(1, _GROUP_BYTES // member_bytes))
        take = partial(_in_groups, run, pending, operands, batched[1], otherwise)
        return by_platform(lambda: take(1), lambda: take(group)), [True] * len(otherwise)

    return branch


def _in_groups(
    run: Callable[[Arrays], Arrays],
    pending: Bool[Array, " n"],
    operands: Arrays,
    batched: list[bool],
    otherwise: Arrays,
    group: int,
) -> Arrays:
    """Replace the results of the pending members, `group` at a time."""
    axes = [0 if own else None for own in batched]
    if group == len(pending):

        def of_member(pending: Array, operands: Arrays, otherwise: Arrays) -> Arrays:
            return cond_if_any(pending, lambda: run(operands), otherwise)

        return jax.vmap(of_member, (0, axes, 0))(pending, operands, otherwise)

    def one_group(carry: tuple[Arrays, Array]) -> tuple[Arrays, Array]:
        results, waiting = carry
        rows = waiting.argmax()
        if group > 1:
            rows = jnp.nonzero(waiting, size=group, fill_value=rows)[0]
        selected = [x[rows] if own else x for x, own in zip(operands, batched, strict=True)]
        found = (jax.vmap(run, (axes,), axis_size=group) if group > 1 else run)(selected)
        results = [x.at[rows].set(new) for x, new in zip(results, found, strict=True)]
        return results, waiting.at[rows].set(False)

    return lax.while_loop(lambda carry: carry[1].any(), one_group, (otherwise, pending))[0]
