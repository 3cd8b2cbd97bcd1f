"""Five post-decision models, and the bare solver that a researcher would write for them.

Each gives (after, chance, rewards), the arguments of `PostDecisionMDP`. All maximise.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, bicgstab
from scipy.stats import binom, norm, poisson

_MOST_DEMAND = 80


class Arguments(NamedTuple):
    after: np.ndarray
    chance: tuple[Any, ...]
    rewards: np.ndarray


def _tauchen(size: int, persistence: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(-3, 3, size) * noise / np.sqrt(1 - persistence**2)
    below = norm.cdf(((x[:-1] + x[1:]) / 2 - persistence * x[:, None]) / noise)
    return x, np.diff(below, prepend=0, append=1)


def _choose_next(rewards: np.ndarray, shocks: np.ndarray) -> Arguments:
    """From rewards [level, shock, next level]."""
    size, count, _ = rewards.shape
    after = np.broadcast_to(np.arange(size) * count + np.arange(count)[:, None], rewards.shape)
    return Arguments(after.reshape(-1, size), (size, shocks), rewards.reshape(-1, size))


def savings(size: int = 150, shocks: int = 100, interest: float = 1.01) -> Arguments:
    """With the parameters of QuantEcon's lecture."""
    income, moves = _tauchen(shocks, 0.9, 0.1)
    wealth = np.linspace(0.01, 5, size)
    eaten = interest * wealth[:, None, None] + np.exp(income)[:, None] - wealth
    return _choose_next(np.where(eaten > 0, -1 / eaten, -np.inf), moves)


def investment(size: int = 100, shocks: int = 150, friction: float = 25.0) -> Arguments:
    """With the parameters of QuantEcon's lecture."""
    demand, moves = _tauchen(shocks, 0.9, 1.0)
    output = np.linspace(0, 20, size)
    now = output[:, None, None]
    return _choose_next((9 - now + demand[:, None]) * now - friction * (output - now) ** 2, moves)


def machines(count: int = 8, levels: int = 5, seed: int = 0) -> Arguments:
    """Each machine wears by itself, and one may be renewed each day."""
    rng, states = np.random.default_rng(seed), np.arange(levels**count)
    wear = np.indices((levels,) * count).reshape(count, -1)
    renewed = (states - wear[k] * levels ** (count - 1 - k) for k in range(count))
    after = np.column_stack([states, *renewed])
    losses = (rng.uniform(0.5, 2, (count, 1)) * wear**2.0).sum(0)
    chance, level = [], np.arange(levels)
    risks = rng.uniform(0.05, 0.2, count), rng.uniform(0, 0.02, count)
    for worse, broken in zip(*risks, strict=True):
        moves = np.eye(levels) * (1 - worse - broken)
        moves[level, np.minimum(level + 1, levels - 1)] += worse
        moves[:, -1] += broken
        chance.append(moves)
    return Arguments(after, tuple(chance), -losses[after] - np.r_[0, rng.uniform(5, 15, count)])


def replenishment(products: int = 3, levels: int = 40, seed: int = 0) -> Arguments:
    """A lorry fills any of the products to a half, three quarters or all of their shelves."""
    rng, shape = np.random.default_rng(seed), (levels,) * products
    stock, level = np.indices(shape).reshape(products, -1, 1), np.arange(levels)
    heights = np.array([0, levels // 2, 3 * levels // 4, levels - 1])
    filled = np.maximum(stock, heights[np.indices((4,) * products).reshape(products, 1, -1)])
    chance, rewards = [], -20.0 * (filled > stock).any(0)
    for k, mean in enumerate(rng.uniform(2, 6, products)):
        moves = poisson.pmf(level[:, None] - level, mean)
        moves[:, 0] = poisson.sf(level - 1, mean)  # unmet demand is lost
        chance.append(moves)
        earned = 4 * (level - moves @ level) - 0.1 * level
        rewards += earned[filled[k]] - 3 * (filled[k] > stock[k])
    return Arguments(np.ravel_multi_index(tuple(filled), shape), tuple(chance), rewards)


def _sales(have: tuple[int, ...], means: tuple[float, float]) -> np.ndarray:
    """The chance of each pair of sales. Half of the unmet demand for the second product asks for
    the first."""
    sold = np.zeros((2 * _MOST_DEMAND, have[1] + 1))
    own = poisson.pmf(np.arange(_MOST_DEMAND), means[0])
    for demand in range(_MOST_DEMAND):
        unmet = max(demand - have[1], 0)
        asked = np.convolve(own, binom.pmf(np.arange(unmet + 1), unmet, 0.5))
        sold[: len(asked), demand - unmet] += poisson.pmf(demand, means[1]) * asked
    return np.vstack([sold[: have[0]], sold[have[0] :].sum(0)])


def perishables(
    life: int = 2, means: tuple[float, float] = (7, 3), most: tuple[int, int] = (14, 6)
) -> Arguments:
    """Hendrix and others' two products, of which the oldest units sell first.

    A state is yesterday's order and then the older stock by age. The state after a decision is
    (order, present state), so the second factor is sparse and not square.
    """
    one_age, orders = (most[0] + 1, most[1] + 1), (most[0] + 1) * (most[1] + 1)
    stock = np.indices(one_age * life, np.int16).reshape(life, 2, -1)  # [age, product, state]
    total, size = stock.sum(0), orders**life
    revenue, numbers, parts = np.zeros(size), [], []
    for have in np.ndindex(*total.max(1) + 1):
        sold = _sales(have, means)
        units = np.indices(sold.shape).reshape(2, -1)
        states = np.flatnonzero((have == total.T).all(1))
        revenue[states] = sold.ravel() @ units.sum(0)
        own = stock[:, :, states, None].astype(np.int32)
        left = np.clip(own[::-1].cumsum(0)[::-1] - units[:, None], 0, own)[:-1]
        carried = np.ravel_multi_index(tuple(left.reshape(2 * life - 2, -1)), one_age * (life - 1))
        starts = sold.size * np.arange(len(states) + 1, dtype=np.int32)
        entries = np.tile(sold.ravel(), len(states)), carried.astype(np.int32), starts
        parts.append(sp.csr_array(entries, (len(states), size // orders)))
        parts[-1].sum_duplicates()
        numbers.append(states)
    moves = sp.vstack(parts, "csr")[np.argsort(np.concatenate(numbers))]
    after = size * np.arange(orders, dtype=np.int32) + np.arange(size, dtype=np.int32)[:, None]
    ordered = np.indices(one_age).sum(0).ravel()
    return Arguments(after, (orders, moves), revenue[:, None] - 0.5 * ordered)


DISCOUNTS = {savings: 0.98, investment: 1 / 1.01, machines: 1, replenishment: 1, perishables: 1}


def _ahead(chance: tuple[Any, ...], v: np.ndarray) -> np.ndarray:
    """Each pass moves the first axis to the end."""
    for m in chance:
        v = v.reshape(m, -1).T if isinstance(m, int) else v.reshape(m.shape[1], -1).T @ m.T
    return v.ravel()


def bare_solve(model: Arguments, discount: float, tol: float = 1e-6) -> Any:
    """The values, or the gain if the discount is 1, by policy iteration with BiCGStab."""
    after, chance, rewards = model
    v, states = np.zeros(len(rewards)), np.arange(len(rewards))
    while True:
        q = (discount * _ahead(chance, v))[after]
        q += rewards
        policy = q.argmax(1)
        residual, chosen = q[states, policy] - v, after[states, policy]
        if np.ptp(residual) <= tol * (1 - discount or 1):
            return v + residual.mean() / (1 - discount) if discount < 1 else residual.mean()

        def apply(x: np.ndarray, chosen: np.ndarray = chosen) -> np.ndarray:
            return (1 + 1e-9) * x - discount * _ahead(chance, x)[chosen] + x.mean()

        matrix = LinearOperator((len(v), len(v)), apply, dtype=float)
        x, _ = bicgstab(matrix, residual - residual.mean(), rtol=0.03, maxiter=100)
        v += x - x[0]
