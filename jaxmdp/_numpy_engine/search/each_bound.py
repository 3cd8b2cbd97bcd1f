"""The search for a vector for each bound, which `_iteration/shaping.py` explains.

The vectors are in float64, also for a float32 model.
"""

from collections.abc import Generator, Iterator

import numpy as np

from jaxmdp._iteration.shaping import MOST_SETBACKS, SETTLED, Shaping, is_setback
from jaxmdp._numpy_engine.bellman import Backup, Bellman, Vector
from jaxmdp._numpy_engine.certify import Proof, prove_unrounded
from jaxmdp._numpy_engine.search import controller
from jaxmdp._numpy_engine.search.steps import Search
from jaxmdp._proof.tolerance import Tolerance

_EPS = float(np.finfo(float).eps)
_REDUCTION = 1e-8  # of the error, by one correction at most; its own rounding could stall it

Round = tuple[Proof, Vector]  # the vector with all its digits


def proofs_for_each_bound(search: Search, bellman: Bellman, start: Vector) -> Iterator[Round]:
    """After this search has met the precision limit near `start`. `bellman` proves them."""
    v = start = start.astype(float)
    for side in -1, 1:
        settled = yield from _refined(search, bellman, v, side)
        v = start if settled is None else settled


def _refined(
    search: Search, bellman: Bellman, v: Vector, side: int
) -> Generator[Round, None, Vector | None]:
    """Yields the proof of each round's vector, and returns the last vector if it has settled."""
    criterion, last_distance, setbacks = bellman.criterion, np.inf, 0
    while setbacks < MOST_SETBACKS:
        proof, backup = prove_unrounded(bellman, v, search.bellman.dtype)
        yield proof, v
        margin = np.maximum(proof.bounds.high - backup.residual, backup.residual - proof.bounds.low)
        # This engine's margins are too narrow to allow for the rounding of the next states' values.
        rounding = _EPS * (abs(v) / bellman.shortest + margin / 4 / np.finfo(bellman.dtype).eps)
        shaping = Shaping.of(criterion, v, backup.residual, margin, rounding, search.bellman.dtype)
        if (components := search.components).count > 1:
            shaping = shaping._replace(origin=components.spread(components.argmax(-margin)))
        aim = criterion.aim(search.tolerance, v, shaping.level, shaping.level).min()
        aim = SETTLED * shaping.attainable(aim)
        if (distance := shaping.distance(side)) <= aim:
            return v
        if not np.isfinite(distance) or search.steps >= search.max_steps:
            break
        setbacks += int(is_setback(distance, last_distance))
        x = _correction(search, bellman.at(v), backup, shaping.error(side), aim / 2)
        v = (v - v[shaping.origin]) + (x - x[shaping.origin])
        last_distance = distance
    return None


def _correction(
    search: Search, bellman: Bellman, backup: Backup, error: Vector, aim: float
) -> Vector:
    """The x that evens out this `error` of the residual. It solves the model whose rewards are
    the advantages of `backup`, moved so that each state's best one is its error."""
    rates = backup.q - bellman.actions.spread(backup.residual) + bellman.actions.spread(error)
    rewards = rates if bellman.durations is None else rates * bellman.durations
    model = bellman.model._replace(
        rows=bellman.model.rows.astype(float),
        rewards=bellman.sign * rewards,
        durations=bellman.durations,
        reward_errors=None,
        nature=None,
    )
    shaped = Bellman(bellman.problem._replace(model=model))
    tol = np.float64(max(aim, _REDUCTION * np.ptp(error)) / bellman.criterion.unit)
    own = Search(
        shaped, search.components, Tolerance.absolute(tol), search.max_steps, _trust, search.report
    )
    own.steps = search.steps
    controller.run(own, np.zeros_like(error), method="auto")
    search.steps = own.steps
    return own.best_vectors()[0] if own.proof is None else own.proof


def _trust(backup: Backup) -> tuple[Vector, float]:
    return backup.v, 0.0
