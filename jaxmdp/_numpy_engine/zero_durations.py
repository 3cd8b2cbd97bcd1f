"""Turn a model in which some decisions take no time into one in which all do.

For any vector t, the durations d + P t - t add up to the same time as d over every closed class of
every policy. So they give the same gains. With t a small multiple of minus the most instant steps
that can be expected next, each instant step takes over a little of the duration before it.
"""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int

from jaxmdp._errors import ModelError
from jaxmdp._numpy_engine.bellman import Bellman, Vector
from jaxmdp._numpy_engine.graphs.digraphs import entry_rows
from jaxmdp._numpy_engine.graphs.end_components import end_components
from jaxmdp._numpy_engine.stopping.policy_iteration import Steps, Stopping
from jaxmdp._numpy_engine.stopping.quotient import Quotient
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._problem import Problem
from jaxmdp._proof import margins
from jaxmdp._proof.validity import are_positive
from jaxmdp._views.host import HostModel

_COUNT_ERROR = 1e-2  # of a step
_MOST_SWEEPS = 2**20
_LARGEST_ERROR = 0.1  # of a new duration; `margins.per_unit_time` holds up to 0.2


def refuse_stopped_time(states: Int[np.ndarray, " n"], rows: sp.csr_array, who: str) -> None:
    """`rows` are those that take no time, and their `states` are sorted."""
    if len(states) and len(endless := states[end_components(states, rows)[1]]):
        raise ModelError(
            f"state {endless[0]}: {who} time for ever here, by actions whose durations are all "
            "zero, so there is no gain per unit of time; give one of them a positive duration"
        )


def with_positive_durations(model: HostModel) -> tuple[HostModel, Vector | None]:
    """The model and, if it had to change, t. Its values are the original's plus gain * t."""
    if model.durations is None or model.durations.all() or not Bellman(Problem(model)).is_valid():
        return model, None
    rows, durations = sparse_rows(model.rows).astype(float), model.durations.astype(float)
    entries = entry_rows(rows)
    rows.data /= np.bincount(entries, rows.data)[entries]
    counts = _instant_steps(model, np.flatnonzero(durations == 0))

    terms = rows.data * (counts[model.states][entries] - counts[rows.indices])
    fall, size = np.bincount(entries, terms), np.bincount(entries, abs(terms))
    unit = (durations / (1 + np.maximum(-fall, 0)))[durations > 0].min()
    errors = durations * (margins.unit_roundoff(model.dtype) + 2 * margins.unit_roundoff(float))
    if model.duration_errors is not None:
        errors += 1.25 * durations * model.duration_errors
    errors += unit * margins.borrowed_time_error(model.dtype, model.width, size, counts.max())
    durations += unit * fall
    errors /= durations
    if not (sound := are_positive(durations, model.dtype) & (errors <= _LARGEST_ERROR)).all():
        raise ModelError(
            f"state {model.states[sound.argmin()]}: a policy can expect {counts.max():.3g} steps "
            f"in a row that take no time, which {model.dtype} cannot tell from stopping time for "
            "ever; give one of those actions a positive duration"
        )
    return model._replace(durations=durations, duration_errors=errors), -unit * counts


def _instant_steps(model: HostModel, pairs: Int[np.ndarray, " n"]) -> Vector:
    """About the most of these pairs that a policy can expect to take in a row, from each state."""
    refuse_stopped_time(model.states[pairs], sparse_rows(model.rows)[pairs], "a policy can stop")
    size = model.num_states
    given = pairs, np.arange(size), np.full((2, size), np.nan)
    quotient = Quotient.of(model, *given, with_rewards=False)
    counts = np.zeros(size)
    is_open = np.bincount(quotient.owners, minlength=quotient.size) > 0
    problem = Stopping(quotient, is_open, Steps(_MOST_SWEEPS))
    sums = sparse_rows(model.rows)[quotient.pairs].sum(1, dtype=float)
    repeats = sums / quotient.outflows
    nodes = problem.nodes
    start = problem.options.first
    threshold = _COUNT_ERROR * repeats
    counts[nodes] = problem.optimise(start, repeats, threshold, counts[nodes])[1]
    return counts
