"""Eight jobs inside `jit`, each by jaxmdp and by the short loop that a researcher would write."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from numpy.random import Generator

import jaxmdp


class Job(NamedTuple):
    arguments: tuple[np.ndarray, ...]
    ours: Callable[..., tuple[Any, Array]]  # it also says what has converged
    by_hand: Callable[..., Any]  # it proves nothing


def until_still(
    update: Callable[[Array], Array],
    x: Array,
    tol: float,
    size: Callable[[Array], Array] = lambda change: abs(change).max(),
) -> Array:
    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        new = update(carry[0])
        return new, size(jnp.where(new == carry[0], 0, new - carry[0]))

    return lax.while_loop(lambda carry: carry[1] > tol, step, (x, jnp.array(jnp.inf, x.dtype)))[0]


def neighbours(side: int) -> np.ndarray:
    x, y = np.divmod(np.arange(side**2), side)
    moves = (0, 1), (1, 0), (0, -1), (-1, 0)
    places = [np.clip(x + i, 0, side - 1) * side + np.clip(y + j, 0, side - 1) for i, j in moves]
    return np.stack(places, 1)


def posterior(rng: Generator, members: int = 1024, size: int = 32) -> Job:
    """The gains of sampled models, and their gradient in the rewards.

    By hand: relative value iteration, and one linear solve.
    """

    def ours(P: Array, R: Array) -> tuple[Any, Array]:
        def total(R: Array) -> tuple[Array, jaxmdp.Solution]:
            solution = jaxmdp.solve(jaxmdp.DenseMDP(P, R))
            return solution.gain.sum(), solution

        gradient, solution = jax.grad(total, has_aux=True)(R)
        return (solution.gain, (gradient * R).sum((1, 2))), solution.converged

    def by_hand(P: Array, R: Array) -> tuple[Array, Array]:
        def backup(v: Array) -> Array:
            return (R + P @ v).max(1) - (R[0] + P[0] @ v).max()

        v = until_still(backup, jnp.zeros(size), 1e-5)
        chosen = jnp.arange(size), (R + P @ v).argmax(1)
        shares = jnp.linalg.solve((jnp.eye(size) - P[chosen] + 1).T, jnp.ones(size))
        return (R[0] + P[0] @ v).max(), shares @ R[chosen]

    transitions = rng.dirichlet(np.full(size, 0.1), (members, size, 4))
    return Job((transitions, rng.random((members, size, 4))), ours, jax.vmap(by_hand))


def bus_engine(rng: Generator, size: int = 90, discount: float = 0.9999) -> Job:
    """A dynamic logit's likelihood and its gradient, in float64.

    By hand: Newton's method, differentiated through its last step.
    """
    later = [np.eye(size)[np.minimum(np.arange(size) + k, size - 1)] for k in range(3)]
    keep = np.tensordot([0.39, 0.6, 0.01], later, 1)
    P = jnp.asarray(np.stack([keep, keep[[0] * size]], 1))
    counts = rng.poisson((90, 1), (size, 2))

    def rewards(x: Array) -> Array:
        return jnp.stack([-1e-3 * x[1] * jnp.arange(size), jnp.full(size, -x[0])], 1)

    def ours(x: Array) -> tuple[Array, Array]:
        mdp = jaxmdp.DenseMDP(P, rewards(x))
        solution = jaxmdp.solve_discounted(mdp, discount, temperature=1.0, tol=1e-5)
        return (counts * solution.log_probabilities).sum(), solution.converged

    def newton(v: Array, R: Array) -> Array:
        q = R + discount * P @ v
        chain = (lax.stop_gradient(jax.nn.softmax(q))[..., None] * P).sum(1)
        return v + jnp.linalg.solve(jnp.eye(size) - discount * chain, jax.nn.logsumexp(q, 1) - v)

    def by_hand(x: Array) -> Array:
        v = until_still(lambda v: newton(v, lax.stop_gradient(rewards(x))), jnp.zeros(size), 1e-6)
        q = rewards(x) + discount * P @ newton(v, rewards(x))
        return (counts * jax.nn.log_softmax(q)).sum()

    parameters = np.array([10.0, 2.3]) + rng.random(2)
    return Job((parameters,), jax.grad(ours, has_aux=True), jax.grad(by_hand))


def inverse_learning(
    rng: Generator, side: int = 32, discount: float = 0.99, temperature: float = 0.1
) -> Job:
    """The soft value of a slippery grid, and its gradient in the rewards.

    By hand: soft sweeps, then sweeps of the visits.
    """
    to, slips, size = neighbours(side), 0.8 * np.eye(4) + 0.05, side**2
    places = np.arange(16 * size) // 4, np.repeat(to, 4, 0).ravel()
    rows = sp.csr_array((np.tile(slips.ravel(), size), places))
    grid = jaxmdp.SparseMDP(*np.divmod(np.arange(4 * size), 4), rows, np.zeros(4 * size))

    def ours(r: Array) -> tuple[Array, Array]:
        mdp = grid.replace(rewards=jnp.repeat(r, 4))
        solution = jaxmdp.solve_discounted(mdp, discount, temperature=temperature)
        return solution.values.mean(), solution.converged

    def by_hand(r: Array) -> Array:
        def backup(v: Array) -> Array:
            return r + temperature * jax.nn.logsumexp(discount * v[to] @ slips.T / temperature, 1)

        pull = jax.vjp(backup, until_still(backup, jnp.zeros(size), 1e-5))[1]
        return until_still(lambda x: 1 / size + pull(x)[0], jnp.zeros(size), 1e-6)

    x, y = np.divmod(np.arange(size), side)
    rewards = 0.2 * np.sin(5 * x / side + rng.random()) * np.cos(7 * y / side)
    return Job((rewards,), jax.grad(ours, has_aux=True), by_hand)


class Mazes:
    """Each has walls of its own, and a goal."""

    def __init__(self, rng: Generator, members: int, side: int) -> None:
        walls, goals = rng.random((members, side**2)) < 0.3, rng.integers(side**2, size=members)
        walls[np.arange(members), goals] = False
        self.arguments, self.states = (walls, goals), jnp.arange(side**2)
        self.sizes = {"num_states": side**2, "num_actions": 4, "num_events": 1}
        self._to = jnp.asarray(neighbours(side))

    def move(self, walls: Array, goal: Array, state: Array, action: Array) -> Array:
        there = self._to[state, action]
        return jnp.where(walls[there] | walls[state] | (state == goal), state, there)

    def table(self, walls: Array, goal: Array) -> Array:
        return self.move(walls, goal, self.states[:, None], jnp.arange(4))


def mazes(rng: Generator, members: int = 1024, side: int = 13, discount: float = 0.99) -> Job:
    """The goal pays 1, once. By hand: value iteration."""
    family = Mazes(rng, members, side)

    def step(maze: tuple[Array, Array], state: Array, action: Array, _: Array) -> tuple:
        following = family.move(*maze, state, action)
        return following, 1.0, 1.0 * ((following == maze[1]) & (state != maze[1]))

    def ours(*maze: Array) -> tuple[Array, Array]:
        solution = jaxmdp.solve_discounted(jaxmdp.FunctionMDP(step, maze, **family.sizes), discount)
        return solution.values, solution.converged

    def by_hand(walls: Array, goal: Array) -> Array:
        to = family.table(walls, goal)
        pays = (to == goal) & (family.states != goal)[:, None]
        return until_still(lambda v: (pays + discount * v[to]).max(1), jnp.zeros(side**2), 1e-7)

    return Job(family.arguments, jax.vmap(ours), jax.vmap(by_hand))


def shortest_paths(rng: Generator, members: int = 1024, side: int = 13) -> Job:
    """The same mazes as totals. By hand: Bellman and Ford's method."""
    family = Mazes(rng, members, side)

    def step(maze: tuple[Array, Array], state: Array, action: Array, _: Array) -> tuple:
        return family.move(*maze, state, action), 1.0, 1.0

    def ours(*maze: Array) -> tuple[Array, Array]:
        mdp = jaxmdp.FunctionMDP(step, maze, **family.sizes, minimize=True)
        solution = jaxmdp.solve_total(mdp, family.states == maze[1])
        return solution.values, solution.converged

    def by_hand(walls: Array, goal: Array) -> Array:
        to, start = family.table(walls, goal), jnp.where(family.states == goal, 0, jnp.inf)
        return until_still(lambda d: jnp.minimum(d, 1 + d[to].min(1)), start, 0)

    return Job(family.arguments, jax.vmap(ours), jax.vmap(by_hand))


def network(rng: Generator, side: int = 40) -> Job:
    """The criss-cross network of three queues, in float64. By hand: relative value iteration."""
    shape, size = (side,) * 3, side**3
    moves = jnp.array([[1, 0, 0], [0, 0, 1], [-1, 1, 0], [0, 0, -1], [0, -1, 0]])

    def step(rates: Array, state: Array, action: Array, event: Array) -> tuple:
        x = jnp.stack(jnp.unravel_index(state, shape))
        y = x + moves[event] * jnp.array([True, True, action == 0, action == 1, True])[event]
        y = jnp.where(((y >= 0) & (y < side)).all(), y, x)
        following = jnp.ravel_multi_index(tuple(y), shape, mode="clip")
        return following, rates[event] / rates.sum(), 1.0 * x.sum()

    def ours(rates: Array) -> tuple[Array, Array]:
        sizes = {"num_states": size, "num_actions": 2, "num_events": 5}
        solution = jaxmdp.solve(jaxmdp.FunctionMDP(step, rates, **sizes, minimize=True), tol=1e-5)
        return solution.gain, solution.converged

    def by_hand(rates: Array) -> Array:
        indices = jnp.indices((5, 2, size)).reshape(3, -1)[::-1]
        to, _, costs = jax.vmap(step, (None, 0, 0, 0))(rates, *indices)
        to, p, costs = to.reshape(5, 2, -1), rates / rates.sum(), costs[:size]

        def backup(v: Array) -> Array:
            return costs + jnp.minimum(*sum(p[e] * v[to[e]] for e in range(5)))

        v = until_still(lambda v: (w := backup(v)) - w[0], jnp.zeros(size), 1e-5, jnp.ptp)
        return backup(v)[0]

    return Job((np.array([0.6, 0.6, 2, 2, 1]) + 0.02 * rng.random(5),), ours, by_hand)


class Cohort:
    """When to treat a disease that worsens by grades until death, for each draw of its rates.

    Mortality grows with age, so each stage has its own rows.
    """

    def __init__(self, rng: Generator, draws: int, stages: int, size: int) -> None:
        self.draws = np.stack([rng.beta(4, 16, draws), rng.gamma(4, 0.02, draws)], 1)
        self.ages, self.size = jnp.arange(float(stages)), size

    def stage(self, draw: Array, age: Array) -> tuple[Array, Array]:
        grades, eye = jnp.arange(self.size), jnp.eye(self.size)
        worsens = draw[0] * jnp.array([[1], [0.5]])
        dies = 0.002 * jnp.exp(0.05 * age) * (1 + grades[:, None])
        stay, worse = eye[:, None], eye[jnp.minimum(grades + 1, self.size - 1), None]
        if_alive = stay + worsens * (worse - stay)
        quality = jnp.linspace(1, 0, self.size)[:, None] - draw[1] * jnp.array([0, 1])
        rewards = quality * (grades < self.size - 1)[:, None] * (1 - dies)
        return if_alive + dies[..., None] * (eye[-1] - if_alive), rewards

    def all_stages(self, draw: Array) -> tuple[Array, Array]:
        return jax.vmap(self.stage, (None, 0))(draw, self.ages)

    def ours(self, P: Array, R: Array) -> tuple[Any, Array]:
        plan = jaxmdp.solve_finite_horizon(jaxmdp.DenseMDP(P, R), discount=0.97, by_stage=True)
        return (plan.values[..., :-1, :], plan.policy), jnp.isfinite(plan.values[..., 0, 0])

    def by_hand(self, model_of: Callable[[Any], tuple[Array, Array]], stages: Any) -> Any:
        def backup(v: Array, stage: Any) -> tuple[Array, tuple[Array, Array]]:
            P, R = model_of(stage)
            q = R + 0.97 * (P @ v)
            return q.max(1), (q.max(1), q.argmax(1))

        return lax.scan(backup, jnp.zeros(self.size), stages, reverse=True)[1]


def cohort(rng: Generator, draws: int = 10_000, stages: int = 75, size: int = 5) -> Job:
    """The arrays of all draws and stages are given. By hand: a scan over them."""
    family = Cohort(rng, draws, stages, size)
    arrays = jax.vmap(family.all_stages)(family.draws)
    return Job(arrays, family.ours, jax.vmap(lambda *x: family.by_hand(lambda stage: stage, x)))


def cohort_from_draws(rng: Generator, draws: int = 10_000, stages: int = 75, size: int = 5) -> Job:
    """Only the draws are given. By hand: a scan that computes each stage and stores none."""
    family = Cohort(rng, draws, stages, size)

    def ours(draws: Array) -> tuple[Any, Array]:
        return lax.map(lambda draw: family.ours(*family.all_stages(draw)), draws, batch_size=40)

    def by_hand(draw: Array) -> Any:
        return family.by_hand(lambda age: family.stage(draw, age), family.ages)

    return Job((family.draws,), ours, jax.vmap(by_hand))


JOBS: dict[str, Callable[..., Job]] = {
    job.__name__: job
    for job in (
        posterior,
        bus_engine,
        inverse_learning,
        mazes,
        shortest_paths,
        network,
        cohort,
        cohort_from_draws,
    )
}
IN_FLOAT64 = {"bus_engine", "network"}
