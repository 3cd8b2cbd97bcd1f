"""The linear solve of a policy step, by the method that costs least."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import cond_if_any
from jaxmdp._jax.platform import by_platform
from jaxmdp._jax_engine.bellman import excess_over_sojourns
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.costs import Costs
from jaxmdp._jax_engine.linear import banded, lu
from jaxmdp._jax_engine.linear.poisson import solve_poisson

Flag = Bool[Array, ""]

_ITERATIONS_PER_PATIENCE = 250  # of a Krylov method; at first that is enough for a queue of 4,000


class PolicyStep(NamedTuple):
    change: Vector
    failed: Flag
    exact: Flag  # as in `Effort`, for the next step


class Effort(NamedTuple):
    reduction: Float[Array, ""]  # of the residual, by a Krylov method
    patience: Int[Array, ""]  # of the policy iteration; a Krylov method's own limit grows with it
    cautious: Flag  # as for `solve_poisson`
    exact: Flag  # use LU wherever it is possible


class _System(NamedTuple):
    """(leak + I - P) x + g lengths = b, where g is free and x is 0 in state 0."""

    chain: Chain
    leak: Float[Array, "#S"]
    lengths: Float[Array, "#S"]
    b: Vector


def policy_step(
    chain: Chain, residual: Vector, rate: Float[Array, ""], effort: Effort
) -> PolicyStep:
    """The change x that makes `residual - rate * x` constant under this policy.

    With durations, each state's equation is multiplied by its sojourn time.
    """
    if (sojourns := chain.sojourns) is None:
        system = _System(chain, rate[None], jnp.ones(1, rate.dtype), residual - residual.mean())
    else:
        b = excess_over_sojourns(residual, sojourns)
        system = _System(chain, rate * sojourns, sojourns / sojourns.mean(), b)

    costs, exact = Costs.of(chain.bellman), effort.exact
    if costs.only_lu:
        x = _by_lu(system)
    elif costs.lu is None:
        x = _without_lu(system, effort)
    else:
        # An accelerator factorises sooner than it launches the many kernels of another method.
        exact |= by_platform(lambda: jnp.array(False), lambda: jnp.array(True))
        quickly = partial(_without_lu, system, effort, int(costs.lu / (2 * costs.product)))
        x = cond_if_any(~exact, quickly, jnp.full_like(residual, jnp.nan))
        exact = ~jnp.isfinite(x).all()
        x = cond_if_any(exact, lambda: _by_lu(system), x)
    failed = ~jnp.isfinite(x).all()
    return PolicyStep(jnp.where(failed, 0, x), failed, exact)


def _by_lu(system: _System) -> Vector:
    """Column 0 stands for g. Adding a mean to every entry would round away small probabilities."""
    chain, leak, lengths, b = system
    first = jnp.arange(len(b)) == 0
    matrix = jnp.where(jnp.eye(len(b), dtype=bool), leak[:, None], 0) - chain.generator()
    matrix = jnp.where(first[None], lengths[:, None], matrix)
    return jnp.where(first, 0, lu.solve_once(matrix, b[:, None])[:, 0])


def _without_lu(system: _System, effort: Effort, budget: int | None = None) -> Vector:
    table, by_krylov = system.chain.bellman.table, partial(_by_krylov, system, effort, budget)
    if table.bandwidth is not None:
        return _within_band(system, table.bandwidth)
    if (band := table.possible_band()) is None:
        return by_krylov()
    width, fits = band
    x = cond_if_any(fits, partial(_within_band, system, width), jnp.zeros_like(system.b))
    return cond_if_any(~fits, by_krylov, x)


def _within_band(system: _System, width: int) -> Vector:
    """Neither g nor the criterion's restarts lie in the band. Both only add a constant."""
    chain, leak, _, b = system
    x = banded.solve(lambda x: leak * x - chain.drift(x, restarts=False), width, b)
    return x - x[0]


def _by_krylov(system: _System, effort: Effort, budget: int | None) -> Vector:
    """NaN if it gains nothing; or, with a `budget` of iterations, unless it gains all it should."""
    chain, leak, lengths, b = system
    most = min(4 * len(b) + 100, 2**30) // _ITERATIONS_PER_PATIENCE + 1
    iterations = _ITERATIONS_PER_PATIENCE * jnp.minimum(effort.patience, most)
    scale = 1 / (1 + leak)
    x, reached = solve_poisson(
        lambda x: scale * chain.apply(x),
        lambda x: scale * lengths * x.mean(),
        scale * b,
        effort.reduction,
        iterations if budget is None else jnp.minimum(iterations, budget),
        cautious=effort.cautious,
    )
    return jnp.where(reached <= (0.9 if budget is None else effort.reduction), x - x[0], jnp.nan)
