"""The six benchmark workloads, as NumPy and SciPy data to be maximised. Does not import JAX."""

import inspect

import numpy as np
import scipy.sparse as sp

Dense = tuple[np.ndarray, np.ndarray]  # transitions [..., S, A, S] and rewards [..., S, A]
Sparse = tuple[np.ndarray, np.ndarray, sp.csr_matrix, np.ndarray]  # as SparseMDP takes them


def batch_dense(batch: int = 4096, states: int = 32, actions: int = 4, seed: int = 0) -> Dense:
    """Many small models that mix fast."""
    rng = np.random.default_rng(seed)
    P = rng.dirichlet(np.full(states, 0.1), (batch, states, actions))
    return P, rng.random((batch, states, actions))


def batch_periodic(
    batch: int = 512, period: int = 24, width: int = 4, actions: int = 4, seed: int = 0
) -> Dense:
    """Many small models in which every policy has the same period."""
    rng = np.random.default_rng(seed)
    size = period * width
    P = np.zeros((batch, size, actions, size))
    for phase in range(period):
        here, there = phase * width, (phase + 1) % period * width
        P[:, here : here + width, :, there : there + width] = rng.dirichlet(
            np.ones(width), (batch, width, actions)
        )
    season = np.repeat(rng.random((batch, period)), width, axis=1)
    return P, rng.random((batch, size, actions)) + season[..., None]


def reward_sweep(batch: int = 2048, states: int = 128, actions: int = 4, seed: int = 0) -> Dense:
    """One transition array shared by many reward tables."""
    rng = np.random.default_rng(seed)
    P = rng.dirichlet(np.full(states, 0.02), (states, actions))
    return P, rng.random((batch, states, actions))


def _pairs(successors: np.ndarray, probabilities: np.ndarray, rewards: np.ndarray) -> Sparse:
    size, actions, width = successors.shape
    starts = np.arange(size * actions + 1) * width
    P = sp.csr_matrix(
        (probabilities.ravel(), successors.ravel(), starts), shape=(size * actions, size)
    )
    P.sum_duplicates()
    P.eliminate_zeros()
    states = np.repeat(np.arange(size), actions)
    return states, np.tile(np.arange(actions), size), P, rewards.ravel()


def sparse_random(states: int = 200_000, actions: int = 4, width: int = 4, seed: int = 0) -> Sparse:
    """One large model that mixes fast: the cost of a sweep decides."""
    rng = np.random.default_rng(seed)
    successors = rng.integers(states, size=(states, actions, width))
    probabilities = rng.dirichlet(np.ones(width), (states, actions))
    return _pairs(successors, probabilities, rng.random((states, actions)))


def seasonal(period: int = 168, width: int = 50, actions: int = 4, seed: int = 0) -> Sparse:
    """The hours of a week: one model with a long period."""
    rng = np.random.default_rng(seed)
    size = period * width
    following = (np.arange(size) // width + 1) % period * width
    successors = following[:, None, None] + rng.integers(width, size=(size, actions, 3))
    probabilities = rng.dirichlet(np.ones(3), (size, actions))
    season = np.repeat(rng.random(period), width)
    return _pairs(successors, probabilities, rng.random((size, actions)) + season[:, None])


def tandem(capacity: int = 100, seed: int = 0) -> Sparse:
    """Two queues in series under heavy load, each with a slow or fast server: mixes slowly."""
    arrival = 0.28 + 0.01 * np.random.default_rng(seed).random()
    first, second = np.divmod(np.arange(capacity**2), capacity)
    here, top = first * capacity + second, capacity - 1
    moves = np.stack(
        [
            np.where(first < top, here + capacity, here),
            np.where((first > 0) & (second < top), here - capacity + 1, here),
            np.where(second > 0, here - 1, here),
            here,
        ],
        axis=-1,
    )
    rates = np.array([(a, b) for a in (0.2, 0.33) for b in (0.2, 0.33)])
    chances = np.column_stack([np.full(4, arrival), rates, 1 - arrival - rates.sum(1)])
    costs = 0.01 * (first + 2 * second)[:, None] + 5 * (rates**2).sum(1)
    shape = (capacity**2, 4, 4)
    return _pairs(
        np.broadcast_to(moves[:, None], shape).copy(),
        np.broadcast_to(chances, shape).copy(),
        -costs,
    )


WORKLOADS = {
    f.__name__: f
    for f in (batch_dense, batch_periodic, reward_sweep, sparse_random, seasonal, tandem)
}
PERIODIC = ("batch_periodic", "seasonal")


def make(name: str, seed: int = 0, scale: float = 1.0) -> Dense | Sparse:
    """A workload with its states, or its period or capacity, multiplied by `scale`."""
    parameters = inspect.signature(WORKLOADS[name]).parameters
    size = next(key for key in ("states", "period", "capacity") if key in parameters)
    return WORKLOADS[name](seed=seed, **{size: round(scale * parameters[size].default)})


def member(data: Dense, index: int) -> Sparse:
    """One model of a batch, as pairs."""
    transitions, rewards = data
    size, actions = rewards.shape[-2:]
    rows = (transitions[index] if transitions.ndim == 4 else transitions).reshape(-1, size)
    return (
        *np.divmod(np.arange(size * actions), actions),
        sp.csr_matrix(rows),
        rewards[index].ravel(),
    )
