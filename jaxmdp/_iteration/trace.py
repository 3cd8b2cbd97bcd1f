"""The record of an iteration."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmdp._jax.arrays import pytree_dataclass
from jaxmdp._jax.tracing import is_concrete


@pytree_dataclass
class Trace:
    """The quantities of equation (2) at each step, as computed: they have no rounding margin.

    With `keep_vectors=False`, `y`, `v` and `policy` hold the last step only. A member that is
    invalid has NaN and policy -1.

    Attributes:
        y: the iterate y_n.
        v: y_n less its value in the reference state s.
        policy: the actions that attain the maximum; the lowest at a tie.
        g: y_n(s) - alpha_n y_{n-1}(s), which tends to the gain.
        lower: L_n, the least of y_n - alpha_n y_{n-1}.
        upper: U_n, the greatest.
        alpha: the schedule's values.
        gamma: gamma_n = 1 + alpha_n gamma_{n-1}; y_n grows like gamma_n times the gain.
        n: the step numbers.
        schedule: the schedule, with which `iterate(..., start=trace)` carries on.
    """

    y: Float[Array, "*batch N S"]
    v: Float[Array, "*batch N S"]
    policy: Int[Array, "*batch N S"]
    g: Float[Array, "*batch N"]
    lower: Float[Array, "*batch N"]
    upper: Float[Array, "*batch N"]
    alpha: Float[Array, "*batch N"]
    gamma: Float[Array, "*batch N"]
    n: Int[Array, "*batch N"]
    schedule: Any = None

    def __repr__(self) -> str:
        if not is_concrete(self.g) or self.g.ndim == 0 or self.g.size == 0:
            return f"Trace(g={self.g!r}, ...)"
        n, lower, upper = np.ravel(self.n), np.asarray(self.lower), np.asarray(self.upper)
        text = f"Trace of steps {n[0]} to {n[-1]}"
        if lower.ndim == 1:
            return f"{text}: the gain is in [{lower[-1]:.9g}, {upper[-1]:.9g}]"
        gap = np.fmax.reduce(upper[..., -1] - lower[..., -1], axis=None)
        return f"{text}, batch {lower.shape[:-1]}: the widest last gap is {gap:.3g}"
