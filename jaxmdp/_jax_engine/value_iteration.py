"""Corrections by sweeps alone: classic value iteration, and the restarted iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import batch_max, repeat
from jaxmdp._jax.packing import while_packed
from jaxmdp._jax.platform import assumed_platform
from jaxmdp._jax.reductions import maxima
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.correction import Correction
from jaxmdp._jax_engine.costs import Costs
from jaxmdp._jax_engine.epoch import Epoch

Flag = Bool[Array, ""]
Scalar = Float[Array, ""]
Count = Int[Array, ""]

_QUICK = 0.85  # sweeps go on for as long as each cuts the gap to this fraction
# Unless they are about to end, quick and slow sweeps use only one part in so many of `max_steps`.
# So a low limit leads to policy steps sooner.
_QUICK_SHARE, _SLOW_SHARE = 4, 32
_TWO_LEVELS = 0.1  # of the gap: the mean distance of the residuals from their nearer extreme
_UNSTEADY = 0.1  # of the gap: the least by which the residual changes while values spread
_NEAR_ROUNDING = 16  # roundings of x, below which a slow gap says nothing of the model
_ROOM = 3  # roundings of x that are kept free, since just missing `tol` costs another round


def for_sweeps(bellman: Bellman) -> Bellman | None:
    """The operator for `plain_sweeps`; None while nature has yet to pick its rows.

    A correction needs few digits, and float32 halves the memory traffic. But a soft maximum adds
    terms of the temperature's size, however small the correction is.
    """
    if bellman.is_uncertain:
        return None
    return bellman.normalised(jnp.float32 if bellman.temperature is None else bellman.mdp.dtype)


class _Sweeps(NamedTuple):
    x: Vector  # in the unit of the rescaled operator
    drift: Scalar  # what a sweep adds to all of x. Unless it is taken off, it costs digits.
    gap: Scalar  # at the last test
    steps: Count
    go_on: Flag
    slow: Flag


def plain_sweeps(
    correction: Correction, rough: Bellman | None, solves: Count, wanted: Flag
) -> tuple[Vector, Count, Flag]:
    """The correction, the steps so far, and whether policy steps should carry on from there.

    The steps so far may cost as much as so many `solves` by policy iteration. Under `vmap` the loop
    runs while any member goes on, and the others keep their state.
    """
    first_gap, steps, max_steps = correction.goal.gap, correction.steps, correction.max_steps
    rough = rough or for_sweeps(correction.bellman)
    assert rough is not None
    bellman, x, unit = correction.bellman.rescaled(rough, first_gap)
    budget = jnp.minimum(solves * Costs.of(bellman).policy_iteration, max_steps // _SLOW_SHARE)
    quick_budget = max_steps // _QUICK_SHARE
    stride = 8 if assumed_platform() == "accelerator" else 4  # there each test waits for the host

    def widened(x: Array) -> Array:
        return x.astype(first_gap.dtype)

    def one_stride(s: _Sweeps) -> _Sweeps:
        x = repeat(stride - 1, lambda _, x: bellman(x).values - s.drift, s.x)
        _, x, residual = bellman(x)
        drift = (x[0] + (stride - 1) * s.drift) / stride
        x -= x[0]
        change = x - s.x - stride * residual  # the same in all states if the residual is steady
        most, minus_least, size, *changes = maxima(residual, -residual, jnp.abs(x), change, -change)
        least, gap, rounding = -minus_least, most + minus_least, bellman.rounding(size)
        aim = correction.aim(unit * widened(x), *(first_gap * widened(y) for y in (least, most)))
        aim = (aim / first_gap).astype(gap.dtype)
        unfinished = s.go_on & (gap + _ROOM * rounding > aim) & (gap > 4 * rounding)

        taken = s.steps + stride * s.go_on.astype(jnp.int32)
        rate = gap / s.gap

        def ends_within(limit: Count) -> Flag:
            strides = ((limit - taken) // stride).astype(gap.dtype)
            return (strides > 0) & (gap * rate**strides <= jnp.maximum(aim, rounding))

        has_room = (taken < quick_budget) | ends_within(max_steps - max_steps // 4)
        is_quick = (rate <= _QUICK**stride) & has_room
        # While values spread from a goal, as in a maze, states go from one level of the residual
        # to another, and the gap hardly falls. Policy steps would spread them no faster.
        spreads = jnp.minimum(residual - least, most - residual).mean() <= _TWO_LEVELS * gap
        spreads &= changes[0] + changes[1] >= _UNSTEADY * gap
        pays = is_quick | ends_within(budget) | (spreads & (taken + stride <= budget))
        go_on = unfinished & pays & (taken + stride <= max_steps)
        # Near the rounding of float32 the gap falls unevenly, and another round does better.
        slow = s.slow | (unfinished & ~go_on & (gap > _NEAR_ROUNDING * rounding))
        return _Sweeps(jnp.where(s.go_on, x, s.x), drift, gap, taken, go_on, slow)

    has_room = wanted & (steps + 1 + stride <= max_steps)
    zero, one = jnp.zeros((), x.dtype), jnp.ones((), x.dtype)
    first = _Sweeps(x - x[0], zero, one, steps + 1, has_room, ~has_room)
    end = while_packed(lambda s: batch_max(s.go_on), one_stride, first)
    x = unit * widened(end.x)
    return jnp.where(jnp.isfinite(x), x, 0), end.steps, end.slow


class _Restarted(NamedTuple):
    x: Vector
    epoch: Epoch
    steps: Count
    go_on: Flag


def restarted_iteration(
    model: Bellman, correction: Correction, x: Vector, steps: Count, length: Count, wanted: Flag
) -> tuple[Vector, Count]:
    """The correction after at most `length` further steps, and the steps so far.

    It needs no linear solve, and converges on every model whose gain is the same in all states.
    With durations, it runs on the uniformized model.
    """
    last = steps + jnp.minimum(length, correction.max_steps - steps)

    def residual_at(x: Vector) -> Vector:
        if model.is_uncertain:  # nature picks anew at every step
            return model(correction.v + x).residual - correction.goal.base + correction.goal.error
        return correction.bellman(x).residual

    def one_step(s: _Restarted) -> _Restarted:
        residual = residual_at(s.x)
        (gap, aim, noise), _ = correction.measured(s.x, residual)
        finished = gap <= jnp.maximum(aim, noise)
        finished &= s.steps > steps
        backed_up = s.x + model.shortest * residual
        epoch, x = s.epoch.advance(s.x, backed_up - backed_up[0], gap)
        taken = s.steps + (~finished).astype(jnp.int32)
        return _Restarted(jnp.where(finished, s.x, x), epoch, taken, ~finished & (taken < last))

    first = _Restarted(x, Epoch.begin(x)._replace(total=length), steps, wanted)
    end = while_packed(lambda s: s.go_on, one_step, first)
    return end.x, end.steps
