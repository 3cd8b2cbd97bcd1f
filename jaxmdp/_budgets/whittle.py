"""Whittle indices of one arm, or of a block of arms at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmdp._answers import IndexAnswer
from jaxmdp._budgets.index_updates import advantages, after_resting, first_system
from jaxmdp._models.host import HostModel
from jaxmdp._numpy_engine.bellman import Bellman
from jaxmdp._problem import Problem
from jaxmdp._proof.status import Status

BYTES_PER_ENTRY = 80  # of working memory, for each of S x S entries

_EPS = float(np.finfo(float).eps)
# The growth is the largest number in the elimination. Beyond the first, the indices are computed
# again from inputs that differ by rounding, and must agree. Beyond the second they are given up.
_SAFE_GROWTH, _MOST_GROWTH = 1e3, 1e12
_AGREEMENT = 1e-6


class _Arms(NamedTuple):
    """The second axis is the action. One that a state lacks is a copy of the other."""

    moves: Float[np.ndarray, "B 2 S S"]  # P - I
    rewards: Float[np.ndarray, "B 2 S"]
    exists: Bool[np.ndarray, "B 2 S"]


class _Found(NamedTuple):
    indices: Float[np.ndarray, "B S"]
    order: Int[np.ndarray, "B S"]
    indexable: Bool[np.ndarray, " B"]
    growth: Float[np.ndarray, " B"]


def indices_of_member(problem: Problem[HostModel]) -> IndexAnswer:
    model = problem.model
    if not Bellman(problem).is_valid():
        size, status = model.num_states, np.int32(Status.INVALID)
        nan, none = np.full(size, np.nan, model.dtype), np.full(size, -1, np.int32)
        return IndexAnswer(nan, np.False_, status, none, np.ones((size, 2), bool))
    answer = _answer(_arms(Bellman(problem._replace(model=model.most_precise()))), model.dtype)
    return IndexAnswer._make(x[0] for x in answer)


def indices_of_block(problem: Problem[HostModel]) -> tuple[IndexAnswer, Bool[np.ndarray, " B"]]:
    """The answers, and the members that are valid."""
    bellman = Bellman(problem)
    answer = _answer(_arms(bellman), problem.model.dtype)
    return IndexAnswer._make(np.moveaxis(x, 0, -1) for x in answer), bellman.is_valid()


def _arms(bellman: Bellman) -> _Arms:
    size, actions = bellman.num_states, bellman.model.actions
    exists, rewards = (x.reshape(len(x), -1) for x in (bellman.exists, bellman.rewards))
    members, factor = (
        np.arange(exists.shape[1]),
        np.reshape(bellman.criterion.scale(1.0), (-1, 1, 1)),
    )
    ending, diagonal = np.reshape(bellman.criterion.ending, (-1, 1)), np.arange(size)
    parts = []
    for action in 0, 1:
        choice = bellman.actions.argmax(exists * (1.0 + (actions == action))[:, None])
        chain = bellman.transitions.chain(choice, members if bellman.rewards.ndim > 1 else None)
        moves = factor * (chain if isinstance(chain, np.ndarray) else chain.toarray()).reshape(
            -1, size, size
        )
        moves[..., 0] += ending
        moves[:, diagonal, diagonal] = 0
        moves[:, diagonal, diagonal] = -moves.sum(-1)
        parts.append((moves, rewards[choice, members].T, (actions[choice] == action).T))
    return _Arms(*(np.stack(x, 1) for x in zip(*parts, strict=True)))


def _answer(arms: _Arms, dtype: np.dtype) -> IndexAnswer:
    tie = max(1e-10, 8 * float(np.finfo(dtype).eps))
    found = _in_order(arms, tie)
    is_decided = found.growth <= _MOST_GROWTH
    if len(doubtful := np.flatnonzero(is_decided & (found.growth > _SAFE_GROWTH))):
        moves, rewards, exists = (x[doubtful] for x in arms)
        noise = 1 + 4 * _EPS * np.random.default_rng(0).normal(size=moves.shape[1:])
        again, own = _in_order(_Arms(moves * noise, rewards, exists), tie), found.indices[doubtful]
        allowed = _AGREEMENT * (abs(own) + np.median(abs(_centred(rewards)), (1, 2))[:, None])
        agree = ((own == again.indices) | (abs(own - again.indices) <= allowed)).all(1)
        is_decided[doubtful] = (agree | ~again.indexable) & (
            again.indexable == found.indexable[doubtful]
        )
    indexable = found.indexable & is_decided
    return IndexAnswer(
        np.where(indexable[:, None], found.indices, np.nan).astype(dtype),
        indexable,
        np.where(is_decided, np.int32(Status.CONVERGED), np.int32(Status.PRECISION_LIMIT)),
        np.where(indexable[:, None], found.order, -1).astype(np.int32),
        arms.exists.swapaxes(1, 2),
    )


def _centred(rewards: Float[np.ndarray, "B 2 S"]) -> Float[np.ndarray, "B 2 S"]:
    """A constant changes no index, but would cost digits. No penalty moves this one."""
    least = np.take_along_axis(rewards[:, 0], abs(rewards[:, 0]).argmin(1)[:, None], 1)
    return rewards - least[..., None]


def _effects(moves: Float[np.ndarray, "B 2 S S"]) -> tuple[np.ndarray, Float[np.ndarray, " B"]]:
    """While all states act; and the growth so far, which is infinite for a singular system."""
    matrix, difference = first_system(moves[:, 0], moves[:, 1])
    is_regular = np.ones(len(matrix), bool)
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        is_regular = np.linalg.slogdet(matrix).sign != 0
        inverse = np.linalg.inv(np.where(is_regular[:, None, None], matrix, np.eye(len(matrix[0]))))
    # Slow moves alone are no difficulty, so each column counts in units of its state's outflow.
    growth = (abs(inverse[:, 1:]).max(1, initial=0) * -moves[:, 1].diagonal(0, 1, 2)).max(1)
    return difference @ inverse, np.where(is_regular, growth, np.inf)


def _in_order(arms: _Arms, tie: float) -> _Found:
    """Raise the subsidy until the next state rests. Numbers within a relative `tie` are equal."""
    (count, _, size), (effect, growth) = arms.rewards.shape, _effects(arms.moves)
    growth = np.maximum(growth, abs(effect).max((1, 2)))
    resting, acting = _centred(arms.rewards).swapaxes(0, 1)
    can_rest, can_act = arms.exists.swapaxes(0, 1)
    acts, rests = can_rest & can_act, ~can_act
    indices, order = np.where(can_act, np.inf, -np.inf), np.full((count, size), -1)
    members, own_sizes = np.arange(count), abs(arms.rewards).sum(1)
    subsidy, indexable = np.full((count, 1), -np.inf), np.ones(count, bool)
    for step in range(size):
        if not (is_open := acts.any(1) & indexable & (growth <= _MOST_GROWTH)).any():
            break
        gain, work = advantages(effect, resting, acting, rests)
        noise = tie + 16 * _EPS * growth[:, None]
        sizes = own_sizes + np.abs(np.where(rests, resting, acting)).max(1, keepdims=True)
        # A state in which no subsidy matters would be a closed class of its own if it rested.
        is_moot = acts & (abs(work) <= noise) & (abs(gain) <= noise * sizes)
        growth[is_open & is_moot.any(1)] = np.inf
        ratios = np.where(acts & (work > noise), gain / work, np.inf)
        least = ratios.min(1, keepdims=True)
        # Of equal indices, one with a tiny pivot waits: it would split the chain.
        pivots = 1 + effect.diagonal(0, 1, 2)
        tied = np.where(ratios <= least + tie * (abs(least) + sizes), abs(pivots), 0)
        state = np.where(tied >= 1e-3 * tied.max(1, keepdims=True), ratios, np.inf).argmin(1)
        subsidy = np.maximum(subsidy, ratios[members, state, None])
        scale = abs(gain) + abs(subsidy) * (1 + abs(work)) + sizes
        acts_again = np.where(
            subsidy < np.inf, gain - subsidy * work > noise * scale, work < -noise
        )
        indexable &= ~(is_open & (rests & can_act & acts_again).any(1))
        is_open &= subsidy[:, 0] < np.inf
        chosen = members[is_open], state[is_open]
        indices[chosen], order[is_open, step] = subsidy[is_open, 0], state[is_open]
        acts[chosen], rests[chosen] = False, True
        acts[~is_open] = False
        pivot = np.where(acts.any(1), pivots[members, state], np.inf)
        column, row = effect[members, :, state], effect[members, state]
        largest = np.maximum(abs(column).max(1), 1) * np.maximum(abs(row).max(1), 1)
        growth = np.maximum(growth, largest / abs(pivot))
        effect = after_resting(effect, column, row, pivot)
    return _Found(indices, order, indexable, growth)
