"""`iterate` for one member: equation (2) as a scan over n."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxmdp._iteration.restarts import step
from jaxmdp._jax.platform import by_platform
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.epoch import Epoch
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem
from jaxmdp._proof.overflow import are_within_limit

_SHORT_SCAN = 64
_UNROLL = 4


class Start(NamedTuple):
    """y_0 = v + offset, kept apart so that a large offset does not cost v its precision."""

    v: Float[Array, " S"]
    offset: Float[Array, ""]
    gamma: Float[Array, ""]


class _Carry(NamedTuple):
    v: Float[Array, " S"]
    offset: Float[Array, ""]  # y_n in the reference state
    gamma: Float[Array, ""]
    swept: Float[Array, " S"]  # the vector that the last step backed up
    restarts: tuple[Epoch, Float[Array, " S"]] | None  # and the vector to back up next


def checkpointed_scan(body: Callable[..., Any], carry: PyTree, xs: Array) -> tuple[PyTree, PyTree]:
    """`lax.scan`, of which reverse mode stores about 2 sqrt(N) carries and recomputes the rest."""
    body = jax.checkpoint(body, prevent_cse=False)
    if len(xs) <= _SHORT_SCAN:
        return lax.scan(body, carry, xs)
    length = math.isqrt(len(xs))
    whole = len(xs) // length * length
    stretch = jax.checkpoint(lambda carry, xs: lax.scan(body, carry, xs), prevent_cse=False)
    carry, most = lax.scan(stretch, carry, xs[:whole].reshape(-1, length))
    carry, rest = lax.scan(body, carry, xs[whole:])
    return carry, jax.tree.map(
        lambda a, b: jnp.concatenate([a.reshape(whole, *b.shape[1:]), b]), most, rest
    )


def run(
    mdp: MDP,
    alphas: Float[Array, " N"],
    start: Start,
    temperature: Float[Array, ""] | None,
    laziness: Float[Array, ""] | None,
    *,
    reference: int,
    keep_vectors: bool,
    restarted: bool,
    scan: Callable[..., Any] = lax.scan,
) -> dict[str, Array]:
    """The fields of a `Trace` that depend on the model, computed in relative form."""
    bellman = Bellman(Problem(mdp, temperature=temperature)).normalised(mdp.dtype)
    sign = bellman.sign

    def moving(x: Float[Array, " S"]) -> Float[Array, " S"]:
        """On the lazy chain, r + P' x is the backup of this part of x, plus the rest of x."""
        return x if laziness is None else (1 - laziness) * x

    def vectors(carry: _Carry, q: Float[Array, "*pairs"]) -> dict[str, Array]:
        v = sign * carry.v
        return {"y": v + sign * carry.offset, "v": v, "policy": bellman.greedy(q)}

    def body(carry: _Carry, alpha: Float[Array, ""]) -> tuple[_Carry, dict[str, Array]]:
        if carry.restarts is None:
            x = step(carry.v, alpha)
        else:
            epoch, x = carry.restarts
            alpha = epoch.alpha
        q, w, residual = bellman(moving(x))
        if laziness is not None:
            w += laziness * x
        fine = are_within_limit(mdp.dtype, x, residual)
        lower, upper = (
            jnp.where(fine, residual, -jnp.inf).min(),
            jnp.where(fine, residual, jnp.inf).max(),
        )
        g = w[reference]
        restarts = None if carry.restarts is None else epoch.advance(x, w - g, upper - lower)
        carry = _Carry(w - g, g + alpha * carry.offset, 1 + alpha * carry.gamma, x, restarts)
        lower, upper = bellman.oriented(lower, upper)
        record = {"g": sign * g, "lower": lower, "upper": upper}
        record |= {"alpha": alpha, "gamma": carry.gamma}
        return carry, record | (vectors(carry, q) if keep_vectors else {})

    v = sign * (start.v - start.v[reference])
    offset = sign * (start.offset + start.v[reference])
    first = _Carry(v, offset, start.gamma, v, (Epoch.begin(v), v) if restarted else None)
    last, fields = scan(body, first, alphas)
    if not keep_vectors:
        final = vectors(last, bellman(moving(last.swept)).q)
        fields |= {name: x[None] for name, x in final.items()}
    of_schedule = {name: fields.pop(name) for name in ("alpha", "gamma")}
    valid = bellman.is_valid() & jnp.isfinite(v).all()
    return blank_unless(valid, (mdp, alphas, start, temperature), fields) | of_schedule


def run_fast(*arguments: Any, **options: Any) -> dict[str, Array]:
    """On an accelerator, a few steps share the kernels that count them and record their results."""
    scan = partial(run, *arguments, **options)
    return by_platform(scan, partial(scan, scan=partial(lax.scan, unroll=_UNROLL)))


def run_checkpointed(*arguments: Any, **options: Any) -> dict[str, Array]:
    return run(*arguments, **options, scan=checkpointed_scan)
