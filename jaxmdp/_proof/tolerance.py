"""The gap at which a solve stops."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmdp._proof.arrays import AnyArray, namespace
from jaxmdp._proof.overflow import magnitude_limit

Scalar = Float[AnyArray, ""]


class _Defaults(NamedTuple):
    fraction_of_gain: float
    fraction_of_reward: float  # the floor, for gains near zero
    loss_cap: float  # with no positive reward, a typical one is at most so many smallest losses


_DEFAULTS = {8: _Defaults(1e-6, 1e-10, 1e4), 4: _Defaults(1e-4, 1e-5, 1e3)}  # by the type's bytes
_REWARD_CAP = 16  # a typical reward is at most so many largest ones, whatever the penalties are
_NEGLIGIBLE = 1e-3  # of the temperature: beside smaller rewards, the entropy is the typical one


class Tolerance(NamedTuple):
    """The greater of `floor` and `fraction` of the gain's size."""

    fraction: Scalar
    floor: Scalar

    @classmethod
    def absolute(cls, tol: Scalar) -> "Tolerance":
        return cls(namespace(tol).zeros_like(tol), tol)

    @classmethod
    def default(cls, typical_reward: Scalar) -> "Tolerance":
        defaults = _DEFAULTS[typical_reward.dtype.itemsize]
        fraction = namespace(typical_reward).full_like(typical_reward, defaults.fraction_of_gain)
        return cls(fraction, defaults.fraction_of_reward * typical_reward)

    @property
    def typical_reward(self) -> Scalar:
        """That of a default."""
        return self.floor / _DEFAULTS[self.floor.dtype.itemsize].fraction_of_reward

    def at(self, lower: Scalar, upper: Scalar) -> Scalar:
        xp = namespace(self.floor, lower)
        gain = xp.maximum(lower, -upper)  # its size is at least this
        return xp.maximum(self.fraction * xp.where(xp.isfinite(gain), gain, 0), self.floor)

    def is_met(self, lower: Scalar, upper: Scalar) -> Bool[AnyArray, ""]:
        return (upper - lower <= self.at(lower, upper)) & (upper - lower < np.inf)


def midpoint(lower: AnyArray, upper: AnyArray) -> AnyArray:
    return lower / 2 + upper / 2


def typical_reward(
    median: Scalar,
    largest: Scalar,
    smallest_loss: Scalar,
    temperature: Scalar | None,
    largest_error: Scalar | float = 0.0,
) -> Scalar:
    """The size of a reward that no penalty can inflate.

    `median` is that of the sizes of the states' best rewards, zeros left out, rounded down to a
    power of two; 0 if there are none. A penalty on an action that can be avoided never counts in
    it. States with nothing but penalties could still be the majority, so there is a cap: a
    multiple of the `largest` reward or, if that is not positive, of the smallest loss.
    """
    xp, dtype = namespace(median), median.dtype
    cap = xp.where(
        largest > 0, _REWARD_CAP * largest, _DEFAULTS[dtype.itemsize].loss_cap * smallest_loss
    )
    median = xp.minimum(median, magnitude_limit(dtype))  # a reward over a duration may overflow
    # With all best rewards zero the gain is zero, and zero values prove it. But those may be means
    # that have cancelled, whose error shows how large their terms were.
    info = np.finfo(dtype)
    of_terms = xp.minimum(4 / float(info.eps) * largest_error, magnitude_limit(dtype))
    size = xp.where(median > 0, xp.minimum(median, cap), float(info.tiny) ** 0.5 + of_terms)
    size = size.astype(dtype)
    if temperature is None:
        return size
    entropy = temperature.astype(dtype)
    return xp.where(size < _NEGLIGIBLE * entropy, entropy, size)


def default_fraction(dtype: np.dtype) -> float:
    """Of a value's size."""
    return _DEFAULTS[dtype.itemsize].fraction_of_gain
