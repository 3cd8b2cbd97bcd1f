"""Whittle indices of one arm, or of a block of arms at once, and whether rounding decides them."""

import numpy as np
from jaxtyping import Bool

from jaxmdp._answers import IndexAnswer
from jaxmdp._budgets.arms import Arms
from jaxmdp._budgets.subsidies import (
    AGREEMENT,
    EPS,
    MOST_GROWTH,
    SAFE_GROWTH,
    SAFE_SPREAD,
    Found,
    Path,
    centred,
    typical_size,
)
from jaxmdp._numpy_engine.bellman import Bellman
from jaxmdp._problem import Problem
from jaxmdp._proof.status import Status
from jaxmdp._views.host import HostModel

_LEAST_TIE = 1e-10  # of the rewards that move a state's advantage
BYTES_PER_ENTRY = 80  # of working memory, for each of S x S entries


def indices_of_member(problem: Problem[HostModel]) -> IndexAnswer:
    model = problem.model
    if not Bellman(problem).is_valid():
        size = model.num_states
        status = np.int32(Status.INVALID)
        nan = np.full(size, np.nan, model.dtype)
        none = np.zeros((size, size), bool)
        return IndexAnswer(nan, np.False_, status, none, np.ones((size, 2), bool))
    answer = _answer(Arms.of(Bellman(problem._replace(model=model.most_precise()))), model.dtype)
    return IndexAnswer._make(x[0] for x in answer)


def indices_of_block(problem: Problem[HostModel]) -> tuple[IndexAnswer, Bool[np.ndarray, " B"]]:
    """The answers, and the members that are valid."""
    bellman = Bellman(problem)
    answer = _answer(Arms.of(bellman), problem.model.dtype)
    return IndexAnswer._make(np.moveaxis(x, 0, -1) for x in answer), bellman.is_valid()


def _answer(arms: Arms, dtype: np.dtype) -> IndexAnswer:
    tie = max(_LEAST_TIE, 8 * float(np.finfo(dtype).eps))
    found = Path(arms, tie).follow()
    is_decided = found.growth <= MOST_GROWTH
    largest = abs(centred(arms.rewards)).max((1, 2))
    is_uneven = largest > SAFE_SPREAD * typical_size(arms.rewards)[:, 0]
    if len(doubtful := np.flatnonzero(is_decided & (is_uneven | (found.growth > SAFE_GROWTH)))):
        doubtful_arms = Arms._make(x[doubtful] for x in arms)
        first_run = Found._make(x[doubtful] for x in found)
        is_decided[doubtful] = _is_confirmed(doubtful_arms, first_run, tie)
    indexable = found.indexable & is_decided
    return IndexAnswer(
        np.where(indexable[:, None], found.indices, np.nan).astype(dtype),
        indexable,
        np.where(is_decided, np.int32(Status.CONVERGED), np.int32(Status.PRECISION_LIMIT)),
        found.rests,
        arms.exists.swapaxes(1, 2),
    )


def _is_confirmed(arms: Arms, found: Found, tie: float) -> Bool[np.ndarray, " B"]:
    """By a second run, whose inputs and updates are rounded differently."""
    noise = 1 + 4 * EPS * np.random.default_rng(0).normal(size=arms.moves.shape[1:])
    again = Path(arms._replace(moves=arms.moves * noise), tie).follow(noise[0])
    sizes = np.minimum(abs(found.indices), abs(again.indices)) + typical_size(arms.rewards)
    is_near = abs(found.indices - again.indices) <= AGREEMENT * sizes
    agree = (is_near | (found.indices == again.indices)).all(1)
    return (agree | ~again.indexable) & (again.indexable == found.indexable)
