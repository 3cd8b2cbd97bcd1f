"""Ordinary models of any size, on which a solver may give up or take a step for each state."""

import numpy as np
import scipy.sparse as sp

from jaxmdp import SparseMDP


def listed(size, parts):
    """The arguments of a `SparseMDP`, from (states, action, reward, [(next states, chance)])."""
    columns, entries, count = [], [], 0
    for states, action, reward, moves in parts:
        states, action, reward = np.broadcast_arrays(np.atleast_1d(states), action, 1.0 * reward)
        columns.append((states, action, reward))
        entries += [np.broadcast_arrays(count + np.arange(len(states)), j, p) for j, p in moves]
        count += len(states)
    i, j, p = map(np.concatenate, zip(*entries, strict=True))
    states, actions, rewards = map(np.concatenate, zip(*columns, strict=True))
    return states, actions, sp.csr_array((1.0 * p, (i, j)), (count, size)), rewards


def _neighbours(states, side):
    x, y = np.divmod(states, side)
    steps = (-1, 0), (0, 1), (1, 0), (0, -1)
    return [np.clip(x + dx, 0, side - 1) * side + np.clip(y + dy, 0, side - 1) for dx, dy in steps]


def slippery_grid(side):
    """A cost of 1 a step until the last state."""
    s, goal = np.arange(side**2 - 1), side**2 - 1
    to = _neighbours(s, side)
    moves = [(s, a, 1, [(to[a], 0.8), (to[a - 3], 0.1), (to[a - 1], 0.1)]) for a in range(4)]
    return SparseMDP(*listed(side**2, [*moves, (goal, 0, 0, [(goal, 1)])]), minimize=True)


def lake(side, holes=0.1, seed=1):
    """Holes and the last state absorb. That pays 1, so the gain is the chance of getting there."""
    ends = np.random.default_rng(seed).random(side**2) < holes
    ends[0], ends[-1] = False, True
    s, absorbing = np.flatnonzero(~ends), np.flatnonzero(ends)
    to = _neighbours(s, side)
    moves = [(s, a, 0, [(to[b], 1 / 3) for b in (a, a - 3, a - 1)]) for a in range(4)]
    stays = absorbing, 0, absorbing == side**2 - 1, [(absorbing, 1)]
    return SparseMDP(*listed(side**2, [*moves, stays]))


def corridor(size):
    """Quit for nothing, or walk on to a prize of 1 at the end."""
    s, end = np.arange(size - 1), size - 1
    parts = [(s, 0, 0, [(end, 1)]), (s, 1, s == end - 1, [(s + 1, 1)]), (end, 0, 0, [(end, 1)])]
    return SparseMDP(*listed(size, parts))


def river(size):
    """Drift down to a small reward, or swim up to a large one. The gain tends to 6/7."""
    s = np.arange(size)
    down, up = np.maximum(s - 1, 0), np.minimum(s + 1, size - 1)
    swim = s, 1, s == size - 1, [(up, 0.35), (s, 0.6), (down, 0.05)]
    return SparseMDP(*listed(size, [(s, 0, 0.005 * (s == 0), [(down, 1)]), swim]))


def cycle_ratio(size, seed=0):
    """A random graph with durations: the gain is the best ratio of any cycle."""
    s, rng = np.arange(size), np.random.default_rng(seed)
    targets = (s + 1) % size, rng.integers(size, size=size), rng.integers(size, size=size)
    pairs = listed(size, [(s, a, rng.random(size), [(to, 1)]) for a, to in enumerate(targets)])
    durations = np.where(pairs[1] == 0, 1 + rng.random(3 * size), rng.integers(1, 100, 3 * size))
    return SparseMDP(*pairs, durations=durations)


def queue(size, arrival, services, rates=False):
    """Each customer costs 1, and the service number a costs 3 a^2."""
    s = np.arange(size)
    up, down = np.minimum(s + 1, size - 1), np.maximum(s - 1, 0)
    parts = [
        (s, a, s + 3 * a * a, [(up, arrival), (down, mu), (s, 0 if rates else 1 - arrival - mu)])
        for a, mu in enumerate(services)
    ]
    return (SparseMDP.from_rates if rates else SparseMDP)(*listed(size, parts), minimize=True)
