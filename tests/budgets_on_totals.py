"""Random models whose runs may end or not, and the linear program for budgets on their totals."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from jaxmdp import DenseMDP, SparseMDP


class Episodes(NamedTuple):
    """The first of the costs is minimised, from `initial`."""

    P: np.ndarray  # [S, A, S]
    costs: np.ndarray  # [K + 1, S, A]
    target: np.ndarray  # [S]
    initial: np.ndarray  # [S]

    def model(self, sign=1):
        return DenseMDP(self.P, sign * self.costs[0], minimize=sign > 0)

    def equations(self):
        """Flow out less flow in, and the costs, of the pairs that a run can use before it ends."""
        reached = self.initial > 0
        for _ in self.P:
            reached = reached | self.P[reached & ~self.target].any((0, 1))
        live = reached & ~self.target
        states, actions = np.nonzero(np.broadcast_to(live[:, None], self.costs[0].shape))
        flow = (np.eye(len(live))[states] - self.P[states, actions]).T
        return live, flow, self.costs[:, states, actions]

    def free_states(self):
        """Those from which a policy pays nothing, for ever."""
        free = np.ones(len(self.P), bool)
        for _ in self.P:
            stays = ~self.costs.any(0) & ~self.P[..., ~free].any(-1)
            free = self.target | stays.any(1)
        return free

    def least(self, budgets, objective=0):
        """Over the occupancies, with a flow out of each free state; inf if there is none."""
        live, flow, costs = self.equations()
        if not live.any():
            return 0.0 if (np.asarray(budgets) >= 0).all() else np.inf
        stopping = np.eye(len(live))[live][:, self.free_states() & live]
        costs = np.pad(costs, [(0, 0), (0, stopping.shape[1])])
        limited = np.flatnonzero(np.isfinite(budgets))
        found = linprog(
            costs[objective],
            A_ub=costs[1 + limited],
            b_ub=np.asarray(budgets)[limited],
            A_eq=np.hstack([flow[live], stopping]),
            b_eq=self.initial[live],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        assert found.status in (0, 2), found.message
        return found.fun if found.success else np.inf

    def has_a_useful_cycle(self):
        """Whether some circulation meets a cost, and pays no more than 0 of it."""
        live, flow, costs = self.equations()
        for cost in costs if live.any() else ():
            found = linprog(cost, A_eq=np.vstack([flow, abs(cost)]), b_eq=np.append(0.0 * live, 1))
            if found.success and found.fun < 1e-9:
                return True
        return False


def random_episodes(seed, states=6, actions=3, count=1):
    """With walls, free cycles, traps, and in some, costs of both signs. The numbers are dyadic."""
    rng = np.random.default_rng(seed)
    P = np.zeros((states, actions, states))
    for row in P.reshape(-1, states):
        successors = rng.choice(states, rng.integers(1, 4), replace=False)
        row[successors] = rng.multinomial(16, rng.dirichlet(np.ones(len(successors)))) / 16
    shape = count + 1, states, actions
    costs = rng.integers(1, 33, shape) / 8
    costs *= rng.random(shape) < rng.choice([0.3, 0.7, 1.0], (count + 1, 1, 1))
    costs *= np.where(rng.random(shape) < rng.choice([0, 0, 0.1], (count + 1, 1, 1)), -0.5, 1)
    target = np.arange(states) == states - 1
    if rng.random() < 0.5:  # a failure, which may be a trap that costs for ever
        P[-2] = np.eye(states)[-2]
        costs[:, -2] *= rng.random() < 0.2
        costs[1, :-2] = P[:-2, :, -2]
    if rng.random() < 0.3:  # the chance of arriving
        costs[rng.integers(count + 1)] = -P[..., -1]
    spread = rng.multinomial(8, np.ones(states) / states) / 8
    return Episodes(P, costs, target, spread if rng.random() < 0.3 else np.eye(states)[0])


def grid_world(size, slip=0.1, holes=0.12, seed=0):
    """From one corner to the other, between holes. Returns the model, its risks and the goal.

    A hole is absorbing and costs no time. Walking into a wall takes a step and risks little.
    """
    count = size * size
    is_hole = np.random.default_rng(seed).random(count) < holes
    is_hole[[0, 1, size, count - 1]] = False
    places = np.stack(np.divmod(np.arange(count), size), 1)
    steps = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])
    ahead = (places[:, None] + steps).clip(0, size - 1) @ [size, 1]
    ahead[is_hole] = np.flatnonzero(is_hole)[:, None]
    pairs = np.arange(4 * count)
    rows = sum(
        sp.csr_array(
            (np.full(len(pairs), chance), (pairs, np.roll(ahead, turn, 1).ravel())),
            (len(pairs), count),
        )
        for turn, chance in [(0, 1 - slip), (1, slip / 2), (-1, slip / 2)]
    )
    rows.eliminate_zeros()
    is_alive = np.repeat(~is_hole, 4)
    mdp = SparseMDP(*np.divmod(pairs, 4), rows, 1.0 * is_alive, minimize=True)
    return mdp, is_alive * (rows @ (1.0 * is_hole)), count - 1
