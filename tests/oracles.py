"""Answers found without the library: exact fractions, linear programs and plain NumPy."""

import itertools

import numpy as np
import scipy.sparse as sp
from gmpy2 import mpq as Fraction  # exact too, and far faster than Python's
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp


def fractions(x):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(x, float))


def solve_exactly(matrix, columns):
    """Gauss-Jordan elimination on object arrays of fractions."""
    rows = [[*a, *b] for a, b in zip(matrix.tolist(), columns.tolist(), strict=True)]
    size = len(rows)
    for k in range(size):
        pivot = next(i for i in range(k, size) if rows[i][k])
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [Fraction(x) / rows[k][k] for x in rows[k]]
        for i in range(size):
            if i != k and (factor := rows[i][k]):
                rows[i] = [
                    x - factor * y if y else x for x, y in zip(rows[i], rows[k], strict=True)
                ]
    return np.array([row[size:] for row in rows], object)


def cesaro_limit(P):
    size = len(P)
    reach = np.linalg.matrix_power((P != 0) | np.eye(size, dtype=bool), size)
    recurrent = (reach <= reach.T).all(1)
    limit = np.zeros((size, size), object)
    for members in {tuple(np.flatnonzero(reach[i])) for i in np.flatnonzero(recurrent)}:
        block = np.ix_(members, members)
        balance = np.eye(len(members), dtype=object) - P[block].T + 1
        limit[block] = solve_exactly(balance, np.ones((len(members), 1), object)).T
    if len(transient := np.flatnonzero(~recurrent)):
        inside = np.eye(len(transient), dtype=object) - P[np.ix_(transient, transient)]
        limit[transient] = solve_exactly(inside, P[transient] @ limit)
    return limit


def stationary_law(P):
    """Of an irreducible chain, by an elimination that never subtracts, so rare moves are kept."""
    P = np.array(P, float)
    for end in range(len(P), 1, -64):  # the states before a block learn of it all at once
        start = max(end - 64, 1)
        for k in range(end - 1, start - 1, -1):
            gone = slice(k + 1, end)
            P[k, :k] += P[k, gone] @ P[gone, :k]
            P[:k, k] = (P[:k, k] + P[:k, gone] @ P[gone, k]) / P[k, :k].sum()
        P[:start, :start] += P[:start, start:end] @ P[start:end, :start]
    law = np.ones(len(P))
    for k in range(1, len(P)):
        law[k] = law[:k] @ P[:k, k]
        law[: k + 1] /= law[: k + 1].sum()
    return law


def long_run_shares(P):
    """From a uniform start, for a chain that is too large for fractions."""
    count, labels = connected_components(sp.csr_array(P > 0), connection="strong")
    closed = [labels == k for k in range(count) if not P[labels == k][:, labels != k].any()]
    transient, shares = ~np.any(closed, 0), np.zeros(len(P))
    masses = [1.0]
    if len(closed) > 1:
        inside = np.eye(transient.sum()) - P[np.ix_(transient, transient)]
        visits = np.linalg.solve(inside.T, np.ones(len(inside)))
        masses = [(c.sum() + visits @ P[np.ix_(transient, c)].sum(1)) / len(P) for c in closed]
    for members, mass in zip(closed, masses, strict=True):
        shares[members] = mass * stationary_law(P[np.ix_(members, members)])
    return shares


class Exact:
    """A dense model, to be maximised, with each row divided exactly by its sum."""

    def __init__(self, P, R):
        self.exists = -np.inf != R
        P = fractions(np.where(self.exists[..., None], P, 1.0))
        self.P = P / P.sum(-1, keepdims=True)
        self.R = fractions(np.where(self.exists, R, 0.0))
        self.states = np.arange(len(R))
        self._limits, self._optimal = {}, None

    def uniformize(self, durations):
        """Schweitzer's transformation, for fractions that are positive."""
        moving = (durations[self.exists].min() / np.where(self.exists, durations, 1))[..., None]
        self.P = moving * self.P + (1 - moving) * np.eye(len(self.R), dtype=object)[:, None]
        self.R = self.R / np.where(self.exists, durations, 1)
        return self

    @classmethod
    def from_rates(cls, rates, reward_rates, lump_rewards):
        exact, rates = cls(np.ones_like(rates), reward_rates), fractions(rates)
        totals, stay = rates.sum(-1), np.eye(len(rates), dtype=object)[:, None]
        exact.R = exact.R + fractions(lump_rewards) * totals
        exact.P = stay + (rates - stay * totals[..., None]) / (1 + totals.max())
        return exact

    def policies(self):
        return itertools.product(*map(np.flatnonzero, self.exists))

    def ratio(self, policy, durations):
        """The gain per unit of time, where durations may be zero; None if time stops."""
        limit = self.limit(policy)
        time = limit @ durations[self.states, policy]
        return limit @ (self.gain(policy) / time) if time.all() else None

    def discounted(self, policy, discount):
        matrix = np.eye(len(policy), dtype=object) - discount * self.P[self.states, policy]
        return solve_exactly(matrix, self.R[self.states, policy][:, None])[:, 0]

    def optimal_discounted(self, policy, discount):
        while True:
            values = self.discounted(policy, discount)
            scores = np.where(self.exists, self.R + discount * (self.P @ values), -np.inf)
            if not (better := scores.max(1) > values).any():
                return values
            policy = np.where(better, scores.argmax(1), policy)

    def limit(self, policy):
        policy = tuple(map(int, policy))
        assert self.exists[self.states, policy].all()
        if policy not in self._limits:
            self._limits[policy] = cesaro_limit(self.P[self.states, policy])
        return self._limits[policy]

    def gain(self, policy):
        return self.limit(policy) @ self.R[self.states, policy]

    def bias(self, policy):
        matrix = (
            np.eye(len(policy), dtype=object) - self.P[self.states, policy] + self.limit(policy)
        )
        return solve_exactly(matrix, (self.R[self.states, policy] - self.gain(policy))[:, None])[
            :, 0
        ]

    def optimal_gain(self, hint=None):
        """Multichain policy iteration, which proves its answer wherever it starts."""
        policy = np.array(self.exists.argmax(1) if hint is None else hint)
        while self._optimal is None:
            gain = self.gain(policy)
            scores, allowed = self.P @ gain, self.exists
            if not (allowed & (scores > gain[:, None])).any():
                allowed = allowed & (scores == gain[:, None])
                scores = self.R + self.P @ self.bias(policy)
            scores = np.where(allowed, scores, -np.inf)
            better = scores.max(1) > scores[self.states, policy]
            policy = np.where(better, scores.argmax(1), policy)
            if not better.any():
                self._optimal = gain
        return self._optimal


def within(lower, exact, upper):
    """Whether floating bounds contain all these fractions. Python compares the two exactly."""
    lower, upper = (np.broadcast_to(x, exact.shape).tolist() for x in (lower, upper))
    return all(a <= g <= b for a, g, b in zip(lower, exact, upper, strict=True))


def lp_gain(P, R):
    """The optimal gain of each state, from the multichain linear program."""
    states, actions = np.nonzero(-np.inf != R)
    size = len(R)
    own = sp.eye_array(size, format="csr")[states]
    drift = sp.csr_array(P[states, actions]) - own
    constraints = sp.block_array([[drift, None], [-own, drift]])
    limits = np.concatenate([np.zeros(len(states)), -R[states, actions]])
    result = linprog(np.repeat([1.0, 0.0], size), constraints, limits, bounds=(None, None))
    assert result.success
    return result.x[:size]


def soft_gain(P, R, temperature):
    """By policy iteration, for a model in which every state can be reached from every other."""
    size, exists = len(R), -np.inf != R
    P, v = np.where(exists[..., None], P, 0), np.zeros(size)
    for _ in range(100):
        q = R + P @ v
        backup = temperature * logsumexp(q / temperature, axis=1)
        policy = np.exp((q - backup[:, None]) / temperature)
        policy /= policy.sum(1, keepdims=True)
        v += np.linalg.solve(np.eye(size) - np.einsum("sa,sat->st", policy, P) + 1, backup - v)
        v -= v[0]
    residual = temperature * logsumexp((R + P @ v) / temperature, axis=1) - v
    assert np.ptp(residual) < 1e-12 * max(1, temperature)
    return residual.mean()


def finite_difference(function, x, direction, step=1e-5):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def lp_within_budgets(P, R, costs, budgets, initial, discount=None):
    """Hordijk and Kallenberg's linear program; None if it is infeasible."""
    states, actions = np.nonzero(-np.inf != R)
    own, rows = np.eye(len(R))[states].T, P[states, actions].T
    spending, earning = np.array([c[states, actions] for c in costs]), -R[states, actions]
    if discount is None:
        equations = np.block([[own - rows, 0 * own], [own, own - rows]])
        given = np.r_[earning, 0 * earning], np.c_[spending, 0 * spending], budgets
        result = linprog(*given, equations, np.r_[0 * initial, initial])
    else:
        result = linprog(earning, spending, budgets, own - discount * rows, initial)
    return -result.fun if result.success else None


def least_mean(v, lower=None, upper=None, row=None, radius=None, keep_support=True):
    """Of v over one set of rows, in exact fractions, by the dual of its linear program."""
    if radius is None:
        lower, upper = np.maximum(lower, 0), np.minimum(upper, 2)
        if (ends := lower if lower.sum() > 1 else upper if upper.sum() < 1 else None) is not None:
            return ends @ v / ends.sum()
        return max(t + lower @ np.maximum(v - t, 0) - upper @ np.maximum(t - v, 0) for t in v)
    least = (v[row > 0] if keep_support else v).min()
    return max(row @ np.minimum(v, t) / row.sum() - radius / 2 * (t - least) for t in v[v >= least])


def least_mean_by_lp(v, lower=None, upper=None, row=None, radius=None, keep_support=True):
    size = len(v)
    if radius is None:
        return linprog(v, A_eq=np.ones((1, size)), b_eq=[1], bounds=np.c_[lower, upper].clip(0)).fun
    added = [(0, None if p > 0 or not keep_support else 0) for p in row]
    ones, limits = np.ones(size), added + [(0, p) for p in row]
    found = linprog(np.r_[v, -v], [np.r_[ones, ones]], [radius], [np.r_[ones, -ones]], [0], limits)
    return row @ v + found.fun


def advantage_curves(P, R, discount):
    """Subsidies, and the exact advantage of acting in each state of an arm, by plain solves.

    They are two far ones, and between them all at which an advantage changes its sign. Without a
    discount it is None unless the policies that it tries have one closed class.
    """
    exact, far, step = Exact(P, R), Fraction(10**30), Fraction(1, 10**60)
    factor = 1 if discount is None else Fraction(str(discount))
    paid = np.stack([exact.R, np.broadcast_to([1, 0], R.shape)], -1)  # times 1, and the subsidy
    policy, subsidy, curves = exact.exists[:, 1].astype(int), -far, {}
    while far not in curves:
        matrix = np.eye(len(R), dtype=object) - factor * exact.P[exact.states, policy]
        try:
            values = solve_exactly(matrix + (discount is None), paid[exact.states, policy])
        except StopIteration:
            return None
        lines = paid + factor * exact.P @ values
        scores = np.where(exact.exists, lines @ [1, subsidy + step], -np.inf)
        if (better := scores.max(1) > scores[exact.states, policy]).any():
            policy = np.where(better, scores.argmax(1), policy)
            continue
        gaps = lines[:, 1] - lines[:, 0]
        curves[subsidy] = gaps @ [1, subsidy]
        roots = [-gap / slope for gap, slope in gaps[exact.exists.all(1)] if slope]
        subsidy = min([far] + [root for root in roots if root > subsidy])
    return np.array([*curves], object), np.array([*curves.values()])
