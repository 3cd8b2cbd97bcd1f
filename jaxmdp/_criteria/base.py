"""The questions that the engines and the derivative rule ask a criterion.

Every solve looks for a vector v, zero in state 0, whose residual T v - v is nearly the same in all
states. A criterion says what T is, how small the residual's span must be, and which bounds follow.
"""

from collections.abc import Callable
from typing import Any, ClassVar

from jaxtyping import Bool, Float, Int

from jaxmdp._answers import Answer, Numbers, Vectors
from jaxmdp._proof.arrays import AnyArray
from jaxmdp._proof.tolerance import Tolerance

Scalar = Float[AnyArray, ""]
Pairs = Float[AnyArray, "*pairs"]


class Criterion:
    """A subclass is also a named tuple of its arrays, which makes it a pytree.

    The methods take NumPy's arrays or JAX's. `estimate`, `conclude` and `unit` must allow for batch
    axes in front. The others see one member, or a block with one last axis for its members. The
    defaults are those of T v = max_a [r + P v].
    """

    # For each field, the number of its last axes that are not batch axes.
    core_ndims: ClassVar[tuple[int, ...]] = ()
    # Whether `with_restarts` leads from every state to state 0. Then every policy has one closed
    # class, and the gain cannot differ by state.
    restarts: ClassVar[bool] = False
    # Whether the lower bound of one vector and the upper bound of another can be reported together.
    bounds_combine: ClassVar[bool] = False

    def is_valid(self) -> Bool[AnyArray, ""] | bool:
        return True

    def in_float64(self) -> "Criterion":
        """As the NumPy engine's backups use it."""
        return self

    def astype(self, dtype: Any) -> "Criterion":
        """With its floating fields in `dtype`."""
        fields: Any = self
        return fields._make(x.astype(dtype) if x.dtype.kind == "f" else x for x in fields)

    def of_members(self, members: Int[AnyArray, " n"]) -> "Criterion":
        """From a block, with its scalar fields for these members, which may repeat."""
        fields: Any = self
        pairs = zip(fields, self.core_ndims, strict=True)
        return fields._make(x if core_ndim else x[members] for x, core_ndim in pairs)

    def scale(self, ahead: AnyArray) -> AnyArray:
        """What a backup adds to the rewards, given P v. It is linear, and also applies to P."""
        return ahead

    @property
    def ending(self) -> Scalar | float:
        """The probability that `scale` takes from each row."""
        return 0.0

    def with_restarts(self, moving: AnyArray, restarting: Callable[[], AnyArray]) -> AnyArray:
        """The mean over one step, which follows P or else ends the run and goes to state 0."""
        return moving

    def sharp_terms(
        self, drift: Pairs, size: Pairs, rewards: Pairs, here: Pairs
    ) -> tuple[Pairs, Pairs, Pairs]:
        """`scale(P v) - v`, and the `size` and `rewards` whose margins cover its rounding.

        The arguments are as in `_proof/margins.py`, and `here` is v in each pair's own state.
        """
        return drift, size, rewards

    @property
    def unit(self) -> Numbers | float:
        """The span of the residual that makes the final bounds 1 apart."""
        return 1.0

    def residual_tolerance(self, tolerance: Tolerance) -> Tolerance:
        """For the span of the residual, from the tolerance for the final bounds."""
        return tolerance

    def raised_tolerance(
        self, tolerance: Tolerance, v: Float[AnyArray, " S"], lower: Scalar, upper: Scalar
    ) -> Tolerance:
        """With what these bounds on v's residual prove about the size of the answer."""
        return tolerance

    def estimate(self, gain: Numbers, values: Vectors) -> Float[AnyArray, "..."]:
        """What is optimised, from the solution of gain + v = T v. The bounds get its derivative."""
        raise NotImplementedError

    def conclude(self, relative: Answer, tol: Numbers | None) -> Answer:
        """The final bounds and status, from those of the residual and the user's `tol`."""
        raise NotImplementedError
