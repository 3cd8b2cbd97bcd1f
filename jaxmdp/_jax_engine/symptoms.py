"""What the last sweeps say about a solve's progress. `controller` decides what to do about it."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmdp._jax_engine.best_so_far import Iterate
from jaxmdp._jax_engine.epoch import Epoch

Flag = Bool[Array, ""]
Scalar = Float[Array, ""]

_PROGRESS = 0.9  # a step is idle unless it cuts the least gap of its state to this share
_NOISE = 8  # roundings of v, which a policy step cannot avoid
_WIDE_NOISE = 64  # what such steps wander within
_GOOD_STEP = 0.1  # of the gap: a policy step that leaves less was not held back by the damping
_SLOW_SOFT_STEP = 0.5  # of the gap: Newton's method on an exponential leaves 1 / e
_LEAST_DAMPING = 1e-30
_LEAST_IDLE = 16  # steps of the restarted iteration, whose gap falls in bursts
_FIRST_LOOK = 8  # steps of it; later looks are at each doubling
_STALLED_EPOCH = 0.8  # of its first gap


def has_progressed(iterate: Iterate, mark: Scalar) -> Flag:
    return iterate.gap + iterate.margin < _PROGRESS * mark


def is_noise(iterate: Iterate, roundings: Array | float = _NOISE) -> Flag:
    """Whether so many roundings of v would explain the gap."""
    unit = iterate.per_unit_time(jnp.finfo(iterate.v.dtype).eps * jnp.abs(iterate.v).max())
    return iterate.gap <= 2 * iterate.margin + roundings * unit


def is_near_noise(iterate: Iterate) -> Flag:
    return is_noise(iterate, _WIDE_NOISE)


def is_hopeless(iterate: Iterate, tol: Scalar) -> Flag:
    """The margin alone exceeds the tolerance, and there is little else left of the gap."""
    return (iterate.gap <= iterate.margin / 2) & (iterate.margin > tol)


def is_recovering(iterate: Iterate, before: Iterate) -> Flag:
    """A soft policy step that overshoots is followed by many that each win a little back."""
    return (iterate.gap < _PROGRESS * before.gap) & ~is_near_noise(iterate)


def is_creeping(iterate: Iterate, before: Iterate, left_behind: Scalar, damping: Scalar) -> Flag:
    """Where moves are rarer than the damping, most of the gap stays behind at each policy step."""
    explained = (iterate.gap > _GOOD_STEP * before.gap) & (iterate.gap <= 2 * left_behind)
    return explained & (iterate.gap > iterate.margin) & (damping > _LEAST_DAMPING)


def may_be_creeping(iterate: Iterate, before: Iterate, left_behind: Scalar, tol: Scalar) -> Flag:
    """The curvature of a soft maximum can hide what stays behind, if that is near `tol`."""
    slow = (iterate.gap > _SLOW_SOFT_STEP * before.gap) & (iterate.gap < before.gap)
    return slow & (left_behind > tol / 16) & (iterate.gap > iterate.margin)


def is_stuck(iterate: Iterate, epoch: Epoch, idle: Array) -> Flag:
    """The restarted iteration has long been idle, within the rounding that its steps pile up."""
    piled_up = _NOISE + jnp.sqrt(epoch.total.astype(iterate.v.dtype))
    return (idle >= jnp.maximum(_LEAST_IDLE, epoch.total // 2)) & is_noise(iterate, piled_up)


def is_stalled(iterate: Iterate, epoch: Epoch) -> Flag:
    is_due = (epoch.total >= _FIRST_LOOK) & (epoch.total & (epoch.total - 1) == 0)
    return is_due & (iterate.gap > _STALLED_EPOCH * epoch.first_gap)
