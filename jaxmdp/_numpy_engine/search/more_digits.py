"""Vectors in float64, for a float32 model whose bounds no vector in float32 brings together.

Unless the input has been kept, the rounding of the model remains. Its margin is widest where the
values are steepest, as at the far end of a long queue. But a state that is seldom visited hardly
moves the answer. So each bound gets a vector of its own, which solves the model with that margin
in its rewards.
"""

from collections.abc import Iterator

import numpy as np

from jaxmdp._numpy_engine.bellman import Bellman, Vector
from jaxmdp._numpy_engine.bounds import bounds
from jaxmdp._numpy_engine.search import controller
from jaxmdp._numpy_engine.search.steps import Search
from jaxmdp._numpy_engine.zero_durations import with_positive_durations
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance

_SEARCH_FRACTION = 1 / 16  # of the tolerance
_ROOM = 1.1  # for the change of the margin with the vector


def vectors_in_float64(search: Search) -> Iterator[tuple[Bellman, Vector]]:
    """After this search has met the precision limit: the solution, and then one for each bound.

    Each comes with the operator that proves most from it.
    """
    bellman = search.bellman
    if bellman.dtype == np.float64 or not any(search.tolerance):
        return
    if bellman.temperature is None and bellman.model.as_given is not None:
        model = with_positive_durations(bellman.model.as_given())[0]
        bellman = Bellman(bellman.problem._replace(model=model))
    start = np.zeros(bellman.num_states)
    if (v := _solved(search, bellman, start, start)) is None:
        return
    yield bellman, v
    if bellman.criterion.bounds_combine:
        found = bounds(bellman, backup := bellman.at(v)(v))
        for end in found.low, found.high:
            if (x := _solved(search, bellman, _ROOM * (end - backup.residual), v)) is not None:
                yield bellman, x


def _solved(search: Search, bellman: Bellman, extra: Vector, start: Vector) -> Vector | None:
    """For the stored numbers, if each state earns `extra` more per unit of time."""
    times, model = 1.0 if bellman.durations is None else bellman.durations, bellman.model
    rewards = bellman.sign * (bellman.rewards + times * extra[bellman.actions.owners])
    model = model._replace(
        rows=model.rows.astype(float), rewards=rewards, durations=bellman.durations
    )
    wide = Bellman(bellman.problem._replace(model=model))
    if search.steps >= search.max_steps or not wide.is_valid():
        return None
    tolerance = Tolerance(*(_SEARCH_FRACTION * np.float64(x) for x in search.tolerance))
    own = Search(
        wide, search.components, tolerance, search.max_steps, lambda b: (b.v, 0.0), search.report
    )
    own.steps = search.steps
    status = controller.run(own, start, method="auto")
    search.steps = own.steps
    return own.proof if status == Status.CONVERGED else None
