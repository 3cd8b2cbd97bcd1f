"""The first stage of a solve: plain sweeps for as long as they pay, then a certified one.

Models that mix fast end here. The others go on in `search`.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmdp._iteration.backup import Operator
from jaxmdp._models.base import MDP
from jaxmdp._solving.plain import plain_sweeps
from jaxmdp._solving.record import RUNNING, Record, Settings, sweep
from jaxmdp._solving.results import Status
from jaxmdp._solving.tolerance import Tolerance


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
        plain = plain_sweeps(operator, settings, tolerance, v, valid)
        v, steps = plain.v, plain.steps
    point, witness, _ = sweep(operator, settings.components, tolerance, v)

    swept = settings.max_steps > 0  # if not, all that is kept is a policy
    lower, upper = (
        jnp.where(swept, witness.lower, -jnp.inf),
        jnp.where(swept, witness.upper, jnp.inf),
    )
    witness = witness._replace(lower=lower, upper=upper)
    record = Record(
        point, witness, upper, tolerance, steps + swept, jnp.int32(RUNNING), jnp.array(False)
    )
    record = record.stopped(~valid, Status.INVALID)
    record = record.stopped(tolerance.is_met(lower, upper), Status.CONVERGED)
    return record.stopped(record.steps >= settings.max_steps, Status.STEP_LIMIT)
