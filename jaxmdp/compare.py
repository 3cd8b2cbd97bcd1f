"""Classic value iteration and the paper's iteration, side by side on one model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmdp import _memory
from jaxmdp._api import arguments
from jaxmdp._api.iterate import iterate, trace_variant
from jaxmdp._iteration.trace import Trace
from jaxmdp._models import inputs
from jaxmdp._models.base import MDP
from jaxmdp._numpy_engine.graphs.periods import period_of
from jaxmdp.schedules import Schedule, power

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Comparison", "Row", "run", "value_iteration"]

_EXPONENTS = (1.0, 0.8, 0.6)


def value_iteration(mdp: MDP, num_steps: int, *, laziness: float = 0.0) -> Trace:
    """Classic value iteration, on the transitions `laziness * I + (1 - laziness) * P`.

    Laziness leaves the gain as it is and removes any period. Without it the bounds hold, but on
    a periodic chain they need not meet.
    """
    return trace_variant(mdp, num_steps, laziness=laziness)


class Row(NamedTuple):
    """How one method did.

    Attributes:
        method: Its name, which is also its key in `Comparison.traces`.
        steps: The first step at which the gap was within the tolerance, or None.
        gap: `upper - lower` at the last step.
        period: The period of the chain that the last step's policy makes of the original model.
            With several closed classes, the least common multiple of their periods.
    """

    method: str
    steps: int | None
    gap: float
    period: int


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `run`. Each trace has the bounds of every step and the vectors of the last."""

    traces: dict[str, Trace]
    rows: tuple[Row, ...]
    tol: float

    def table(self) -> str:
        """The rows as aligned text."""
        cells = [("method", f"steps to gap {self.tol:g}", "final gap", "period")]
        for method, steps, gap, period in self.rows:
            reached = f"{steps:,}" if steps else f"over {len(self.traces[method].lower):,}"
            cells.append((method, reached, f"{gap:.1e}", str(period)))
        first, *others = (max(map(len, column)) for column in zip(*cells, strict=True))
        return "\n".join(
            "   ".join([name.ljust(first), *map(str.rjust, numbers, others)])
            for name, *numbers in cells
        )

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw each method's bounds and all the gaps, on `figure` or a new pyplot figure."""
        from jaxmdp import _plots  # matplotlib is slow to import

        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        bounds = {name: (trace.lower, trace.upper) for name, trace in self.traces.items()}
        _plots.draw_bounds(figure, bounds, self.tol)
        return figure

    def __repr__(self) -> str:
        return self.table()


def run(
    mdp: MDP,
    num_steps: int,
    *,
    schedules: Mapping[str, Schedule] | Iterable[Schedule | float] | None = None,
    tol: float = 1e-6,
) -> Comparison:
    """Run every method for `num_steps` steps on one model. Not for use under `jax.jit`.

    The methods are classic value iteration, the same with a laziness of 1/2, the paper's
    iteration with each schedule, and the paper's iteration restarted as in `solve`.

    Args:
        mdp: A model without batch axes.
        num_steps: The number of steps that each method takes.
        schedules: A list of schedules, in which a number b stands for `schedules.power(b)`, or
            a dict that names them. The default is `[1, 0.8, 0.6]`.
        tol: The gap `upper - lower` that counts as reached.
    """
    arguments.ordinary_model(mdp, "compare")
    arguments.in_discrete_time(mdp, "compare")
    if mdp.batch_shape:
        raise ValueError(f"compare takes one model, not a batch of shape {mdp.batch_shape}")
    if not tol > 0:
        raise ValueError(f"tol must be positive, not {tol}")
    if not isinstance(schedules, Mapping):
        given = enumerate(_EXPONENTS if schedules is None else schedules, start=1)
        schedules = dict(
            (f"schedule {k}", item) if callable(item) else (f"b = {item:g}", power(item))
            for k, item in given
        )
    num_steps = inputs.positive_int("num_steps", num_steps, ValueError)
    _memory.require(
        (len(schedules) + 3) * num_steps * 6 * mdp.dtype.itemsize,
        f"a comparison over {num_steps:,} steps",
        "lower num_steps",
    )
    model = mdp._as_stored()
    traces = {
        "classic": trace_variant(mdp, num_steps, keep_vectors=False),
        "classic, lazy": trace_variant(mdp, num_steps, laziness=0.5, keep_vectors=False),
        **{
            f"modified, {name}": iterate(mdp, num_steps, schedule=schedule, keep_vectors=False)
            for name, schedule in schedules.items()
        },
        "modified, restarted": trace_variant(mdp, num_steps, restarted=True, keep_vectors=False),
    }
    rows = []
    for method, trace in traces.items():
        gaps = np.asarray(trace.upper) - np.asarray(trace.lower)
        steps = int(np.argmax(gaps <= tol)) + 1 if np.any(gaps <= tol) else None
        chosen = np.flatnonzero(model.actions == np.asarray(trace.policy)[-1, model.states])
        rows.append(Row(method, steps, float(gaps[-1]), period_of(model.rows[chosen])))
    return Comparison(traces, tuple(rows), float(tol))
