"""The long-run average reward. The extremes of any vector's residual bound it."""

from typing import NamedTuple

from jaxmdp._answers import Numbers, Vectors
from jaxmdp._criteria.base import Criterion


class _NoFields(NamedTuple):
    pass


class Gain(_NoFields, Criterion):
    def estimate(self, gain: Numbers, values: Vectors) -> Numbers:
        return gain
