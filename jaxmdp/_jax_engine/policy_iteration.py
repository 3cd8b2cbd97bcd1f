"""A correction by policy iteration, on the damped problem of `controller`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import cond_if_any
from jaxmdp._jax.packing import while_packed
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.correction import Correction
from jaxmdp._jax_engine.policy_step import Effort, PolicyStep, policy_step

Flag = Bool[Array, ""]
Scalar = Float[Array, ""]
Count = Int[Array, ""]

PROGRESS = 0.9  # a step makes progress if it cuts the least gap to this fraction
SOLVED = 0.25  # the damped problem is solved when it has this fraction of the gap
_ROUNDED_DAMPING = 16  # times eps
_REPLIED = 0.01  # of the first gap: at this, the policy has answered nature well enough
_REDUCTION = 0.05  # of the least gap, by a Krylov method: the policy will change anyway
_ENOUGH = 0.3  # of the gap that meets the tolerance: the last step need not go further
_FEW_STEPS = 256  # with no more allowed, each step must be as exact as it can be


def is_lost_in_rounding(damping: Scalar) -> Flag:
    return damping < _ROUNDED_DAMPING * jnp.finfo(damping.dtype).eps


class Damping(NamedTuple):
    """The damped residual at v + x is the residual less `pull + rate * x`."""

    rate: Scalar
    pull: Vector

    @classmethod
    def of(cls, bellman: Bellman, damping: Scalar, from_anchor: Vector) -> "Damping":
        """A discount makes the system regular by itself, unless rounding loses it."""
        ending = jnp.asarray(bellman.criterion.ending, damping.dtype)
        rate = jnp.where(is_lost_in_rounding(ending / 4), damping, 0) / bellman.shortest
        return cls(rate, rate * from_anchor)


class _Steps(NamedTuple):
    x: Vector
    best: Vector
    least_gap: Scalar  # of the damped problem, as is the next
    last_gap: Scalar
    idle: Count
    steps: Count
    exact: Flag
    go_on: Flag
    failed: Flag


def policy_iteration(
    correction: Correction,
    damping: Damping,
    x: Vector,
    steps: Count,
    patience: Count,
    cautious: Flag,
    wanted: Flag,
) -> tuple[Vector, Count, Flag]:
    """The correction from `x` on, the steps so far, and whether it has failed.

    It fails with a linear solve, or after `patience` steps without progress. Then, and when the
    steps are used up, the result is the best vector and not the last.
    """
    bellman = correction.bellman
    enough = _REPLIED * correction.goal.gap if bellman.has_natures_rows else 0

    def one_step(s: _Steps) -> _Steps:
        q, _, residual = bellman(s.x)
        damped = residual - damping.pull - damping.rate * s.x
        undamped, (most, minus_least) = correction.measured(s.x, residual, damped, -damped)
        gap = most + minus_least
        finished = (undamped.gap <= undamped.aim) | (gap <= SOLVED * undamped.gap)
        finished |= gap <= jnp.maximum(undamped.noise, enough)
        finished &= s.steps > correction.steps

        # A soft step that overshoots is followed by many that each cut the gap a little.
        is_idle = ~(gap < PROGRESS * s.last_gap)
        idle = jnp.where(gap < PROGRESS * s.least_gap, 0, s.idle + is_idle.astype(jnp.int32))
        better = finished | (gap < s.least_gap)
        least_gap = jnp.where(better, gap, s.least_gap)
        failed = ~finished & (idle >= patience)
        go_on = s.go_on & ~finished & ~failed & (s.steps < correction.max_steps)

        def step() -> PolicyStep:
            chain = Chain(bellman, bellman.greedy(q), bellman.probabilities(q))
            # After the gap has risen, a solve accurate only relative to it gives a poor policy.
            reduction = _REDUCTION * jnp.clip(least_gap / gap, jnp.finfo(gap.dtype).eps ** 0.5, 1)
            reduction = jnp.maximum(reduction, _ENOUGH * undamped.aim / gap)
            effort = Effort(reduction, patience, cautious, s.exact)
            return policy_step(chain, damped, damping.rate, effort)

        no_step = PolicyStep(jnp.zeros_like(s.x), jnp.array(False), s.exact)
        change, has_broken_down, exact = cond_if_any(go_on, step, no_step)
        return _Steps(
            x=s.x + change,
            best=jnp.where(better, s.x, s.best),
            least_gap=least_gap,
            last_gap=gap,
            idle=idle,
            steps=s.steps + go_on.astype(jnp.int32),
            exact=exact,
            go_on=go_on & ~has_broken_down,
            failed=failed | has_broken_down,
        )

    unknown = jnp.full((), jnp.inf, x.dtype)
    exact = cautious | (correction.max_steps <= _FEW_STEPS)
    first = _Steps(x, x, unknown, unknown, jnp.int32(0), steps, exact, wanted, jnp.array(False))
    end = while_packed(lambda s: s.go_on, one_step, first)
    return end.best, end.steps, end.failed
