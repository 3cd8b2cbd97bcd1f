"""The expected total until the run ends, and the probability of ending in a target."""

from typing import ClassVar, NamedTuple

from jaxtyping import Bool

from jaxmdp._criteria.base import Criterion
from jaxmdp._proof.arrays import AnyArray

States = Bool[AnyArray, "*batch S"]


class _Fields(NamedTuple):
    target: States
    ends: States  # the run ends on entering one of these, which include the target


class Total(_Fields, Criterion):
    """It is solved as a stopping problem, since no backup contracts towards it."""

    core_ndims = (1, 1)
    pays_rewards: ClassVar[bool] = True  # those of the model
    prize: ClassVar[int] = 0  # for entering the target


class Reachability(Total):
    pays_rewards = False
    prize = 1
