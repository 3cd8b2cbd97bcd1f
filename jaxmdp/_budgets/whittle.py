"""Whittle indices of one arm, or of a block of arms at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmdp._answers import IndexAnswer
from jaxmdp._budgets.index_updates import Advantage, after_resting, first_system, when_all_act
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
        allowed = _AGREEMENT * (abs(own) + _typical(rewards)[:, None])
        agree = ((own == again.indices) | (abs(own - again.indices) < allowed)).all(1)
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


def _typical(rewards: Float[np.ndarray, "B 2 S"]) -> Float[np.ndarray, " B"]:
    """The size of the differences between rewards."""
    return abs(rewards - rewards.mean((1, 2), keepdims=True)).mean((1, 2))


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
    rewards = arms.rewards - arms.rewards[:, 1:].mean(-1, keepdims=True)
    now = when_all_act(effect, rewards[:, 0], rewards[:, 1], ~arms.exists[:, 1])
    acts, rests = arms.exists[:, 0] & arms.exists[:, 1], np.zeros((count, size), bool)
    indices, order = np.where(arms.exists[:, 1], np.inf, -np.inf), np.full((count, size), -1)
    members, typical = np.arange(count), _typical(rewards)[:, None]
    subsidy, indexable = np.full((count, 1), -np.inf), np.ones(count, bool)
    for step in range(size):
        is_open = acts.any(1) & indexable & (growth <= _MOST_GROWTH)
        if not is_open.any():
            break
        noise = tie + 16 * _EPS * growth[:, None]
        # A state in which no subsidy matters would be a closed class of its own if it rested.
        is_moot = acts & (abs(now.work) <= noise) & (abs(now.gain) <= noise * typical)
        growth[is_open & is_moot.any(1)] = np.inf
        ratios = np.where(acts & (now.work > noise), now.gain / now.work, np.inf)
        least = ratios.min(1, keepdims=True)
        subsidy = np.maximum(subsidy, least)
        scale = abs(now.gain) + abs(subsidy) * (1 + abs(now.work)) + typical
        acts_again = np.where(
            subsidy < np.inf, now.gain - subsidy * now.work > noise * scale, now.work < -noise
        )
        indexable &= ~(is_open & (rests & acts_again).any(1))
        is_open &= subsidy[:, 0] < np.inf
        # Of equal indices, the largest pivot goes first: a zero one would split the chain.
        pivots = 1 + now.effect.diagonal(0, 1, 2)
        is_least = ratios <= least + tie * (abs(least) + typical)
        state = np.where(is_least, abs(pivots), -1).argmax(1)
        chosen = members[is_open], state[is_open]
        indices[chosen], order[is_open, step] = subsidy[is_open, 0], state[is_open]
        acts[chosen], rests[chosen] = False, True
        acts[~is_open] = False
        pivot = np.where(acts.any(1), pivots[members, state], np.inf)
        own, column = Advantage(*(x[members, state] for x in now)), now.effect[members, :, state]
        largest = np.maximum(abs(column).max(1), 1) * np.maximum(abs(own.effect).max(1), 1)
        growth = np.maximum(growth, largest / abs(pivot))
        now = after_resting(now, column, own, pivot)
    return _Found(indices, order, indexable, growth)
