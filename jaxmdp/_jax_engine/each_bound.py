"""The state of the search for a vector for each bound, which `_iteration/shaping.py` explains.

These vectors have twice the digits of the model's type: each is the exact sum of v and a `tail`.
Otherwise the rounding of v would count at every step, as a margin does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._iteration.shaping import MOST_SETBACKS, SETTLED, Shaping, is_setback
from jaxmdp._jax.arrays import Vector
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.bounds import Bounds, can_prove_tails
from jaxmdp._proof.tolerance import Tolerance

Flag = Bool[Array, ""]
Scalar = Float[Array, ""]
Count = Int[Array, ""]

_SIDES = 0, -1, 1  # in each stage; in the first, one vector is to give both bounds
_FAILURE = 3  # a setback counts so many times if policy steps have failed, which takes long
_QUICK = 0.1  # of the distance: a round that leaves more is slow


class Turn(NamedTuple):
    """What the proof of a round's vector has shown."""

    is_slow: Flag
    is_new: Flag  # a stage begins
    has_given_up: Flag  # the last stage has, and its vector may be far off


class Stage(NamedTuple):
    number: Count
    distance: Scalar  # as in `Shaping`, at the last round
    setbacks: Count

    @classmethod
    def first(cls, dtype: jnp.dtype) -> "Stage":
        return cls(jnp.int32(0), jnp.full((), jnp.inf, dtype), jnp.int32(0))

    @property
    def is_for_one_bound(self) -> Flag:
        return self.number > 0

    @property
    def is_over(self) -> Flag:
        return self.number >= len(_SIDES)

    @property
    def side(self) -> Scalar:
        return jnp.where(self.number == _SIDES.index(-1), -1, 1).astype(self.distance.dtype)

    def after(
        self, shaping: Shaping, aim: Scalar, blocked: Flag, failed: Flag
    ) -> tuple["Stage", Turn]:
        """`blocked` says that one vector can do no more, and `failed` that policy steps have."""
        is_shaped, distance = self.is_for_one_bound, shaping.distance(self.side)
        weight = jnp.where(failed, jnp.int32(_FAILURE), 1)
        setbacks = self.setbacks + jnp.where(is_setback(distance, self.distance), weight, 0)
        is_settled = distance <= SETTLED * aim
        gives_up = ~is_settled & ((setbacks >= MOST_SETBACKS) | ~jnp.isfinite(distance))
        ends = jnp.where(is_shaped, is_settled | gives_up, blocked)
        goes_on = is_shaped & ~ends
        following = Stage(
            self.number + ends.astype(jnp.int32),
            jnp.where(goes_on, distance, jnp.inf),
            jnp.where(goes_on, setbacks, 0),
        )
        is_slow = goes_on & (distance > _QUICK * self.distance)
        return following, Turn(is_slow, ends, is_shaped & gives_up)


def shaping_of(
    bellman: Bellman, v: Vector, bounds: Bounds, tolerance: Tolerance
) -> tuple[Shaping, Scalar]:
    """Also the span of the residual that meets the tolerance."""
    margin = jnp.maximum(bounds.high - bounds.residual, bounds.residual - bounds.low)
    rounding = 0.0 if can_prove_tails(bellman) else bellman.rounding(jnp.abs(v))
    shaping = Shaping.of(bellman.criterion, v, bounds.residual, margin, rounding, v.dtype)
    aim = bellman.criterion.aim(tolerance, v, shaping.level, shaping.level)
    return shaping, shaping.attainable(aim)


def corrected(v: Vector, tail: Vector, x: Vector, origin: Count) -> tuple[Vector, Vector]:
    """v + tail + x, less its value at the origin, as a vector and its tail."""
    v, lost = _sum_and_error(v, -v[origin])
    v, tail = _sum_and_error(v, (x - x[origin]) + (tail - tail[origin] + lost))
    limit = jnp.finfo(v.dtype).eps / 2 * jnp.abs(v)  # the proof counts on it
    return v, jnp.clip(tail, -limit, limit)


def _sum_and_error(a: Vector, b: Vector | Scalar) -> tuple[Vector, Vector]:
    """Knuth's TwoSum."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)
