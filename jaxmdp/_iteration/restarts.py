"""Equation (2) with b = 1, restarted from its own iterate.

The plain iteration closes its gap like 1/n because it keeps pulling towards zero. Moving the
anchor to the current iterate whenever the gap has fallen enough makes it converge geometrically,
and it stays indifferent to periods.
"""

from typing import Any

from jaxtyping import Float

from jaxmdp._proof.arrays import AnyArray

_SUFFICIENT = 0.2  # restart when the gap is this fraction of the epoch's first
_NECESSARY = 0.8  # or this fraction, and rising
_LONG_EPOCH = 0.36  # or when the epoch is this fraction of all steps


def step(
    values: Float[AnyArray, " S"],
    alpha: Float[AnyArray, ""],
    anchor: Float[AnyArray, " S"] | None = None,
) -> Float[AnyArray, " S"]:
    """The vector to back up next, from the last backup's values.

    Equation (2) is y_n = T(alpha_n y_{n-1}): it pulls the iterate towards zero. A restart puts an
    anchor in the place of zero, and alpha = 1 is classic value iteration.
    """
    return alpha * values if anchor is None else alpha * values + (1 - alpha) * anchor


def is_time_to_restart(gap: Any, first_gap: Any, last_gap: Any, length: Any, total: Any) -> Any:
    """For JAX's scalars or Python's. The steps of this epoch and of all are floating numbers."""
    return (
        (gap <= _SUFFICIENT * first_gap)
        | ((gap <= _NECESSARY * first_gap) & (gap > last_gap))
        | (length >= _LONG_EPOCH * total)
    )
