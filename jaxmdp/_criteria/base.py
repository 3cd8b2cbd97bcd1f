"""The questions that the engines and the derivative rule ask a criterion.

Every solve looks for a vector v whose residual T v - v is nearly the same in all states. A
criterion says what T is, which bounds follow from those on the residual, and how close they
must be.
"""

from collections.abc import Callable
from typing import Any, ClassVar

from jaxtyping import Bool, Float, Int

from jaxmdp._answers import Bound, Counts, Numbers, SearchResult, Vectors
from jaxmdp._proof.arrays import AnyArray, Pairs, namespace
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance, midpoint

Scalar = Float[AnyArray, ""]
Vector = Float[AnyArray, " S"]
Final = Float[AnyArray, "..."]  # a bound on what the criterion optimises
Flag = Bool[AnyArray, ""]


class Criterion:
    """A subclass is also a named tuple of its arrays, which makes it a pytree.

    The methods take NumPy's arrays or JAX's. `estimate` and `unit` must allow for batch axes in
    front. The others see one member, or a block with one last axis for its members. The defaults
    are those of the gain, with T v = max_a [r + P v].
    """

    # For each field, the number of its last axes that are not batch axes.
    core_ndims: ClassVar[tuple[int, ...]] = ()
    # Whether `with_restarts` leads from every state to state 0. Then every policy has one closed
    # class, and the gain cannot differ by state.
    restarts: ClassVar[bool] = False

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

    def aim(self, tolerance: Tolerance, v: Vector, lower: Scalar, upper: Scalar) -> Scalar:
        """A span of the residual that meets the tolerance, given these bounds on v's residual."""
        return self.unit * tolerance.at(lower, upper)

    def bound(self, v: Vector, residual: Scalar, side: int) -> Bound:
        """From a lower (`side` -1) or an upper (1) bound on v's residual."""
        return Bound(v, residual, residual)

    def is_tighter(self, tolerance: Tolerance, new: Final, old: Final, side: int) -> Flag:
        """Or as tight."""
        return side * new <= side * old

    def judge(self, tolerance: Tolerance, lower: Final, upper: Final) -> tuple[Scalar, Flag]:
        """The tolerance to report, and whether these bounds meet it."""
        return tolerance.at(lower, upper), tolerance.is_met(lower, upper)

    def estimate(self, gain: Numbers, values: Vectors) -> Float[AnyArray, "..."]:
        """What is optimised, from the solution of gain + v = T v. The bounds get its derivative."""
        raise NotImplementedError

    def between(self, below: Bound, above: Bound) -> Vector:
        """The values that go with the midpoint of two vectors' bounds."""
        values = midpoint(below.values, above.values)
        return values - values[0]

    def conclude(
        self,
        tolerance: Tolerance,
        below: Bound,
        above: Bound,
        values: Vector,
        policy: tuple[Int[AnyArray, " S"], Pairs | None],
        status: Counts,
        steps: Counts,
    ) -> SearchResult:
        """The result is CONVERGED if the bounds meet the tolerance, and only then."""
        xp = namespace(values, status)
        tol, is_met = self.judge(tolerance, below.final, above.final)
        is_met &= status != int(Status.INVALID)
        stopped = xp.where(status == int(Status.CONVERGED), int(Status.PRECISION_LIMIT), status)
        return SearchResult(
            below.final,
            above.final,
            tol,
            xp.where(is_met, int(Status.CONVERGED), stopped).astype("int32"),
            steps,
            *policy,
            gain=midpoint(below.residual, above.residual),
            values=values,
        )
