"""A regularised step of policy iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._criteria.base import Criterion
from jaxmdp._jax_engine.bellman import excess_over_sojourns
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.linear import banded, lu
from jaxmdp._jax_engine.linear.poisson import solve_poisson
from jaxmdp._jax_engine.precision import precision

_ROUNDED_DAMPING = 16  # times eps


class PolicyStep(NamedTuple):
    change: Float[Array, " S"]
    failed: Bool[Array, ""]


class Effort(NamedTuple):
    """What a Krylov method is asked for."""

    reduction: Float[Array, ""]  # of the residual
    max_iterations: Int[Array, ""]
    cautious: Bool[Array, ""]


def first_damping(dtype: DTypeLike) -> Float[Array, ""]:
    return jnp.full((), precision(dtype).first_damping, dtype)


def is_lost_in_rounding(damping: Float[Array, ""]) -> Bool[Array, ""]:
    return damping < _ROUNDED_DAMPING * jnp.finfo(damping.dtype).eps


def leak(damping: Float[Array, ""], criterion: Criterion) -> Float[Array, ""]:
    """What is added to the diagonal: the damping in the criterion's unit, unless rounding would
    lose that unit. A discount makes the system regular by itself, and must not be swamped."""
    unit = jnp.asarray(criterion.unit, damping.dtype)
    return damping * jnp.where(is_lost_in_rounding(unit / 4), 1, unit)


def policy_step(
    chain: Chain,
    residual: Float[Array, " S"],
    damping: Float[Array, ""],
    effort: Effort | None = None,
) -> PolicyStep:
    """The change to v that makes the residual constant under this policy. It is 0 in state 0.

    It solves (leak I + I - P + mean) x = residual - mean residual. The leak keeps the system
    regular where the policy has several closed classes, and leaves a residual of `leak * x`.
    With durations, the residual and the mean are weighted by the sojourn times.
    """
    size, lost = len(residual), leak(damping, chain.criterion)
    b, lengths = residual - residual.mean(), jnp.ones_like(residual)
    if (sojourns := chain.sojourns) is not None:
        b, lengths = excess_over_sojourns(residual, sojourns), sojourns / sojourns.mean()
    failed = jnp.array(False)
    if chain.is_small:
        matrix = lost * jnp.eye(size, dtype=b.dtype) - chain.generator()
        # The same x but for a constant: it is 0 in state 0, whose column stands for the gain.
        # Adding the mean to every entry instead would round away small probabilities.
        first = jnp.arange(size) == 0
        matrix = jnp.where(first[None], lengths[:, None], matrix)
        x = jnp.where(first, 0, lu.solve_once(matrix, b))
    elif chain.bandwidth is not None:
        # Neither the mean nor the criterion's restarts lie in the band. Both only add a constant.
        x = banded.solve(
            lambda x: lost * lengths * x - chain.drift(x, restarts=False), chain.bandwidth, b
        )
        x -= x[0]
    else:
        assert effort is not None
        x, reached = solve_poisson(
            lambda x: chain.apply(x) - lost * x,
            lambda x: lengths * x.mean(),
            b,
            effort.reduction,
            effort.max_iterations,
            cautious=effort.cautious,
        )
        x, failed = x - x[0], ~(reached < 0.9)
    failed |= ~jnp.isfinite(x).all()
    return PolicyStep(jnp.where(failed, 0, x), failed)
