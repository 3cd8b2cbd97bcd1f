"""The first stage of a solve: plain sweeps for as long as they pay, then a certified one.

Models that mix fast end here. The others go on in `search`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._iteration.backup import Operator
from jaxmdp._models.base import MDP
from jaxmdp._solving.bounds import coarse_margin
from jaxmdp._solving.record import RUNNING, Record, Settings, sweep
from jaxmdp._solving.results import Status
from jaxmdp._solving.tolerance import Tolerance

_SLOW = 0.85  # a plain sweep must cut the gap to this share


class _Plain(NamedTuple):
    v: Float[Array, " S"]
    gap: Float[Array, ""]
    steps: Int[Array, ""]
    go_on: Bool[Array, ""]


def _plain_sweeps(
    operator: Operator,
    settings: Settings,
    tolerance: Tolerance,
    v: Float[Array, " S"],
    valid: Bool[Array, ""],
) -> _Plain:
    """Classic value iteration. Its bounds only ever tighten, so only the last need certifying."""
    components = settings.components
    noise = coarse_margin(operator, v, jnp.zeros((), v.dtype))

    def one_sweep(s: _Plain) -> _Plain:
        _, values, residual = operator(s.v)
        residual = components.levelled(residual, residual)
        least, most = residual.min(), residual.max()
        gap, tol = most - least, tolerance.at(least, most)
        rate = gap / s.gap
        stay = ~(gap > tol + jnp.where(s.steps == 0, 2 * noise, 0)) | ~(gap < jnp.inf)
        next_will_do = (s.steps > 0) & (rate * gap <= 0.6 * tol)
        go_on = ~stay & ~next_will_do & (rate <= _SLOW) & (s.steps + 2 < settings.max_steps)
        return _Plain(jnp.where(stay, s.v, components.pinned(values)), gap, s.steps + ~stay, go_on)

    first = _Plain(
        v, jnp.full((), jnp.inf, v.dtype), jnp.int32(0), valid & (settings.max_steps > 1)
    )
    return lax.while_loop(lambda s: s.go_on, one_sweep, first)


def open_solve(
    mdp: MDP, settings: Settings, init: Float[Array, " S"] | None, *, auto: bool
) -> Record:
    operator = Operator(mdp, settings.temperature)
    tolerance = Tolerance.of(operator, settings.tol)
    v = jnp.zeros(mdp.num_states, mdp.dtype) if init is None else operator.sign * init
    v = settings.components.pinned(v)
    valid = operator.is_valid() & jnp.isfinite(v).all() & (tolerance.floor >= 0)
    steps = jnp.int32(0)
    if auto:
        v, _, steps, _ = _plain_sweeps(operator, settings, tolerance, v, valid)
    point, witness, _ = sweep(operator, settings.components, tolerance, v)

    swept = settings.max_steps > 0  # if not, all that is kept is a policy
    lower, upper = (
        jnp.where(swept, witness.lower, -jnp.inf),
        jnp.where(swept, witness.upper, jnp.inf),
    )
    witness = witness._replace(lower=lower, upper=upper)
    record = Record(point, witness, upper, tolerance, steps + swept, jnp.int32(RUNNING))
    record = record.stopped(~valid, Status.INVALID)
    record = record.stopped(tolerance.is_met(lower, upper), Status.CONVERGED)
    return record.stopped(record.steps >= settings.max_steps, Status.STEP_LIMIT)
