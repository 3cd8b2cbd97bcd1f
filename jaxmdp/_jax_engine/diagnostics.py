"""What the last sweeps say about a solve's progress. `controller` decides what to do about it."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmdp._jax_engine.best_so_far import Iterate
from jaxmdp._jax_engine.epoch import Epoch

Flag = Bool[Array, ""]
Scalar = Float[Array, ""]

_PROGRESS = 0.9  # a step makes progress if it cuts the least gap of its phase to this fraction
_ROUNDINGS = 8  # of v, which a policy step cannot avoid
_MANY_ROUNDINGS = 64  # the range in which the gap of such steps varies
_GOOD_STEP = 0.1  # of the gap: a policy step that leaves less was not held back by the damping
_SLOW_SOFT_STEP = 0.5  # of the gap: Newton's method on an exponential leaves 1 / e
_LEAST_DAMPING = 1e-30
_LEAST_IDLE = 16  # steps of the restarted iteration, whose gap falls in bursts
_FIRST_TEST = 8  # steps of it before the first test for a stall; later ones are at each doubling
_STALLED_EPOCH = 0.8  # of its first gap


def has_progressed(iterate: Iterate, last_good_gap: Scalar) -> Flag:
    return iterate.gap + iterate.margin < _PROGRESS * last_good_gap


def is_at_rounding(iterate: Iterate, roundings: Array | float = _ROUNDINGS) -> Flag:
    """Whether so many roundings of v would explain the gap."""
    unit = iterate.per_unit_time(jnp.finfo(iterate.v.dtype).eps * jnp.abs(iterate.v).max())
    return iterate.gap <= 2 * iterate.margin + roundings * unit


def is_near_rounding(iterate: Iterate) -> Flag:
    return is_at_rounding(iterate, _MANY_ROUNDINGS)


def is_limited_by_margin(iterate: Iterate, tol: Scalar) -> Flag:
    """The margin alone exceeds the tolerance, and there is little else left of the gap."""
    return (iterate.gap <= iterate.margin / 2) & (iterate.margin > tol)


def is_recovering(iterate: Iterate, before: Iterate) -> Flag:
    """A soft policy step that overshoots is followed by many that each cut the gap a little."""
    return (iterate.gap < _PROGRESS * before.gap) & ~is_near_rounding(iterate)


def is_overdamped(
    iterate: Iterate, before: Iterate, damping_residual: Scalar, damping: Scalar
) -> Flag:
    """Where moves are rarer than the damping, a policy step removes little of the gap."""
    explained = (iterate.gap > _GOOD_STEP * before.gap) & (iterate.gap <= 2 * damping_residual)
    return explained & (iterate.gap > iterate.margin) & (damping > _LEAST_DAMPING)


def may_be_overdamped(
    iterate: Iterate, before: Iterate, damping_residual: Scalar, tol: Scalar
) -> Flag:
    """The curvature of a soft maximum can hide the damping's residual if that is near `tol`."""
    slow = (iterate.gap > _SLOW_SOFT_STEP * before.gap) & (iterate.gap < before.gap)
    return slow & (damping_residual > tol / 16) & (iterate.gap > iterate.margin)


def is_stuck(iterate: Iterate, epoch: Epoch, idle: Array) -> Flag:
    """The restarted iteration has long made no progress, and its rounding explains the gap."""
    accumulated = _ROUNDINGS + jnp.sqrt(epoch.total.astype(iterate.v.dtype))
    return (idle >= jnp.maximum(_LEAST_IDLE, epoch.total // 2)) & is_at_rounding(
        iterate, accumulated
    )


def is_stalled(iterate: Iterate, epoch: Epoch) -> Flag:
    is_due = (epoch.total >= _FIRST_TEST) & (epoch.total & (epoch.total - 1) == 0)
    return is_due & (iterate.gap > _STALLED_EPOCH * epoch.first_gap)
