"""Classic value iteration, for as long as it converges quickly. It solves the models that mix fast.

After one sweep in full precision, the rest is a problem about the correction to v: that of the
model with its rewards shaped by v. The correction needs few digits, so it is swept in float32,
which halves the memory traffic. If float32 is not enough, the correction is corrected in turn.

Under `vmap` the loops run while any member goes on, and the others keep their state.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.control_flow import batch_max, repeat
from jaxmdp._jax.platform import by_platform
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.bounds import coarse_margin
from jaxmdp._problem import Settings
from jaxmdp._proof.tolerance import Tolerance, midpoint

_SLOW = 0.85  # a sweep must cut the gap to this fraction
_ROOM = 2.5  # times a sweep's rounding, kept free: just missing tol would start the controller
_CPU_STRIDE, _ACCELERATOR_STRIDE = 4, 8  # sweeps between convergence tests


class Sweeps(NamedTuple):
    v: Float[Array, " S"]
    gap: Float[Array, ""]  # at the last test
    steps: Int[Array, ""]
    go_on: Bool[Array, ""]
    slow: Bool[Array, ""]  # whether it has stopped with a gap that may be too wide


def _any_goes_on(s: Sweeps) -> Bool[Array, ""]:
    return batch_max(s.go_on)


def _correct(
    shaped: Bellman,
    settings: Settings,
    tol_at: Callable[[Array, Array], Array],
    first: Sweeps,
    stride: int,
) -> tuple[Sweeps, Bool[Array, ""]]:
    """Sweep until the gap is small, or falls slowly, or is at rounding level (then also True)."""
    unit_noise = 2 * jnp.finfo(first.v.dtype).eps
    if shaped.durations is not None:
        unit_noise /= shaped.shortest

    def one_stride(carry: tuple[Sweeps, Array]) -> tuple[Sweeps, Array]:
        s, was_lost = carry
        x = repeat(stride - 1, lambda _, x: shaped(x).values, s.v)
        _, x, residual = shaped(x)
        least, most = residual.min(), residual.max()
        gap, x = most - least, x - x[0]
        steps = s.steps + stride * s.go_on.astype(jnp.int32)
        noise, tol = unit_noise * jnp.abs(x).max(), tol_at(least, most)
        unsure, lost = s.go_on & (gap + _ROOM * noise > tol), gap <= 2 * noise
        go_on = unsure & (gap <= _SLOW**stride * s.gap) & ~lost
        go_on &= steps + stride < settings.max_steps
        needs_digits = s.go_on & lost & (gap + noise > tol)
        slow = s.slow | (unsure & ~go_on & ~needs_digits)
        return Sweeps(jnp.where(s.go_on, x, s.v), gap, steps, go_on, slow), was_lost | needs_digits

    return lax.while_loop(lambda c: _any_goes_on(c[0]), one_stride, (first, jnp.array(False)))


def plain_sweeps(
    bellman: Bellman,
    settings: Settings,
    tolerance: Tolerance,
    v: Float[Array, " S"],
    valid: Bool[Array, ""],
) -> Sweeps:
    """A better vector, and the steps taken. One step is left to certify it."""
    run = partial(_in_rounds, bellman, settings, tolerance, v, valid)
    return by_platform(lambda: run(_CPU_STRIDE), lambda: run(_ACCELERATOR_STRIDE))


def _in_rounds(
    bellman: Bellman,
    settings: Settings,
    tolerance: Tolerance,
    v: Float[Array, " S"],
    valid: Bool[Array, ""],
    stride: int,
) -> Sweeps:
    # A soft maximum adds terms of the temperature's size, however small the correction is.
    rough_type = jnp.float32 if bellman.temperature is None else v.dtype
    fixed = None if bellman.is_uncertain else bellman.normalised(rough_type)
    margin = coarse_margin(bellman, v, jnp.zeros((), v.dtype))

    def one_round(s: Sweeps) -> Sweeps:
        backup = (linear := bellman.at(s.v))(s.v)
        rough = fixed or linear.normalised(rough_type)
        least, most = backup.residual.min(), backup.residual.max()
        aim = bellman.criterion.raised_tolerance(tolerance, s.v, least, most)
        gap, centre, tol = most - least, midpoint(least, most), aim.at(least, most)
        # A vector that meets the tolerance is not changed, and its step counts when it is
        # certified.
        moves = s.go_on & (gap > tol + jnp.where(s.steps == 0, 2 * margin, 0)) & (gap < s.gap / 2)
        shaped, x, unit = rough.shaped(s.v, backup, centre, gap)
        dtype = x.dtype

        steps = s.steps + moves.astype(jnp.int32)
        room = moves & (steps + stride < settings.max_steps)
        first = Sweeps(x, jnp.ones((), dtype), steps, room, s.slow)

        def tol_at(low: Float[Array, ""], high: Float[Array, ""]) -> Float[Array, ""]:
            low, high = (centre + gap * x.astype(gap.dtype) for x in (low, high))
            return (aim.at(low, high) / gap).astype(dtype)

        end, lost = _correct(shaped, settings, tol_at, first, stride)
        v = s.v + unit * end.v.astype(gap.dtype)
        v = jnp.where(moves, v - v[0], s.v)
        again, slow = lost, end.slow
        if bellman.is_uncertain:  # nature picks anew, and its first choice may not narrow the gap
            again, slow = moves & ~slow, slow | (s.go_on & ~moves & (gap > tol))
            gap = jnp.where(s.steps == 0, jnp.inf, gap)
        return Sweeps(v, gap, end.steps, again & (end.steps + 1 < settings.max_steps), slow)

    unknown, go_on = jnp.full((), jnp.inf, v.dtype), valid & (settings.max_steps > 1)
    return lax.while_loop(
        _any_goes_on, one_round, Sweeps(v, unknown, jnp.int32(0), go_on, jnp.array(False))
    )
