"""Problems for the tests, and each of them as every kind of model.

All have `STATES` states and `ACTIONS` actions, so that they share their compiled code.
"""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxmdp import DenseMDP, FunctionMDP, PostDecisionMDP, SparseMDP

STATES, ACTIONS = 6, 3
KINDS_BY_ROW = ("dense", "sparse", "function")  # these can be split by state
KINDS = (*KINDS_BY_ROW, "post-decision")

# The chain of period 2 with gain 43/120.
PERIODIC_P = np.array([[0, 0, 0.7, 0.3], [0, 0, 0.2, 0.8], [0.5, 0.5, 0, 0], [0.9, 0.1, 0, 0]])[
    :, None
]
PERIODIC_R = np.array([[1.0], [3.0], [0.0], [-2.0]])


def random_model(seed=0, states=STATES, actions=ACTIONS, batch=()):
    rng = np.random.default_rng(seed)
    P = rng.dirichlet(np.full(states, 0.5), (*batch, states, actions))
    return P, rng.normal(size=(*batch, states, actions)) + 1


def _normalised(weights):
    return weights / weights.sum(-1, keepdims=True)


def _named_problems():
    P, R = random_model(1)
    here, eye = np.arange(STATES), np.eye(STATES)
    moves = eye[(here[:, None] + [-1, 0, 1]) % STATES]
    phases = (here[:, None, None] + 1) % 3 == here % 3
    halves = here[:, None, None] // 3 == here // 3
    missing = np.where((here[:, None] + np.arange(ACTIONS)) % 3 == 0, -np.inf, R)
    two_homes = np.where(np.isin(here, (0, 3))[:, None] & (np.arange(ACTIONS) == 1), 1.0, 0.0)
    lure = (
        two_homes * 0.5 + np.where((here == 4)[:, None] & (np.arange(ACTIONS) == 2), 3.0, 0.0) - 1
    )
    return {
        "random": (P, R),
        "periodic": (_normalised(P * phases), R),
        "cycle": (eye[(here[:, None] + np.ones(ACTIONS, int)) % STATES], R),
        "deterministic": (moves, R),
        "slow": (0.999 * eye[:, None] + 0.001 * P, R),
        "rare moves": ((1 - 1e-9) * eye[:, None] + 1e-9 * P, R),
        "rarely joined": (_normalised(P * np.where(halves, 1, 1e-7)), R),
        "transient": (_normalised(P * (here >= 2)), R),
        "tied": (np.repeat(P[:, :1], ACTIONS, 1), np.repeat(R[:, :1], ACTIONS, 1)),
        "two classes of one gain": (moves, two_homes),
        "greedy start with two classes": (moves, lure + two_homes * here[:, None] / 10),
        "missing actions": (np.where(missing[..., None] == -np.inf, 0, P), missing),
        "penalty": (P, np.where(missing == -np.inf, -1e30, R)),
        "mostly penalties": (P, np.where(missing == -np.inf, R, -1e30)),
        "zero rewards": (P, 0 * R),
        "negative rewards": (P, -np.abs(R) - 1),
    }


PROBLEMS = _named_problems()


def _look_up(params, state, action, event):
    return event, params[0][state, action, event], params[1][state, action]


def build(kind, P, R, minimize=False, durations=None):
    """The same model in any storage; P and R may be traced. The sparse one stores its zeros."""
    states, actions = R.shape[-2:]
    if kind == "dense":
        return DenseMDP(P, R, minimize=minimize, durations=durations)
    if kind == "function":
        sizes = {"num_states": states, "num_actions": actions, "num_events": states}
        return FunctionMDP(_look_up, (P, R), **sizes, minimize=minimize)
    if kind == "post-decision":  # with a post-decision state for each pair
        xp = np if isinstance(P, np.ndarray) else jnp
        rows = xp.where(abs(P).sum(-1, keepdims=True) > 0, P, 1 / states).reshape(
            *P.shape[:-3], -1, states
        )
        after = np.arange(states * actions).reshape(states, actions)
        return PostDecisionMDP(after, rows, R, minimize=minimize)
    pairs = np.divmod(np.arange(states * actions), actions)
    full = sp.csr_array(np.full((states * actions, states), 1 / states))
    mdp = SparseMDP(*pairs, full, np.zeros(states * actions), minimize=minimize)
    flat = P.reshape(*P.shape[:-3], -1), R.reshape(*R.shape[:-2], -1)
    durations = None if durations is None else durations.reshape(*durations.shape[:-2], -1)
    return mdp.replace(probabilities=flat[0], rewards=flat[1], durations=durations)


def build_from_rates(kind, rates, reward_rates, lump_rewards=None):
    if kind == "dense":
        return DenseMDP.from_rates(rates, reward_rates, lump_rewards=lump_rewards)
    states, actions = reward_rates.shape[-2:]
    entries = np.divmod(np.arange(states * actions * states), states)
    return SparseMDP.from_rates(
        *np.divmod(np.arange(states * actions), actions),
        (rates.reshape(*rates.shape[:-3], -1), entries),
        reward_rates.reshape(*reward_rates.shape[:-2], -1),
        lump_rewards=None
        if lump_rewards is None
        else lump_rewards.reshape(*lump_rewards.shape[:-2], -1),
    )


def as_table(x, states=STATES):
    """A number for each pair of a model from `build`, as [S, A]."""
    return jnp.reshape(x, (states, -1))


def awkward_models(count, seed, states=5, actions=3):
    """Small models with ties, cycles, rare moves, missing actions, penalties and odd scales."""
    rng = np.random.default_rng(seed)
    P = np.zeros((count, states, actions, states))
    R = np.zeros((count, states, actions))
    for p, r in zip(P, R, strict=True):
        width, rare, whole = rng.integers(1, 4), rng.random() < 0.15, rng.random() < 0.4
        for row in p.reshape(-1, states):
            weights = rng.random(rng.integers(1, width + 1)) + 0.05
            if rare and rng.random() < 0.5:
                weights[0] *= 10.0 ** -rng.integers(3, 10)
            np.add.at(row, rng.integers(states, size=len(weights)), weights / weights.sum())
        p *= 1 + rng.choice([0, 0, 9e-6]) * rng.uniform(-1, 1, (states, actions, 1))
        r[:] = rng.integers(-1, 2, r.shape) if whole else rng.normal(size=r.shape)
        r[:] = (r + rng.choice([0, 0, 1e3])) * rng.choice([1, 1, 1e-12])
        spared = np.arange(actions) == rng.integers(actions, size=(states, 1))
        r[~spared & (rng.random(r.shape) < rng.choice([0, 0.3, 0.7]))] = -np.inf
        if rng.random() < 0.1:
            r[~spared & (rng.random(r.shape) < 0.2)] = -1e30
    return P, R


def load_case(path):
    """An outside reference model, and its optimal gain in each state."""
    with np.load(path) as case:
        shape = len(case["states"]), int(case["num_states"])
        rows = sp.csr_array((case["data"], case["indices"], case["indptr"]), shape)
        minimize = str(case["sense"]) == "min"
        mdp = SparseMDP(case["states"], case["actions"], rows, case["rewards"], minimize=minimize)
        return mdp, case["gain"]


def to_dense(mdp):
    shape = mdp.num_states, mdp.num_actions
    P, R, mask = np.zeros((*shape, shape[0])), np.zeros(shape), np.zeros(shape, bool)
    pairs = np.asarray(mdp.states), np.asarray(mdp.actions)
    P[pairs], R[pairs], mask[pairs] = mdp.transitions.toarray(), mdp.rewards, True
    return DenseMDP(P, R, mask, minimize=mdp.minimize)


def sparse_cycle(rewards):
    size = len(rewards)
    states = np.arange(size)
    rows = sp.csr_array((np.ones(size), (states, (states + 1) % size)))
    return SparseMDP(states, 0 * states, rows, rewards)


def speed_queue(places, arrival=0.3):
    """A queue with three speeds, whose holding cost is the square of its length. Costs."""
    length, action = np.divmod(np.arange(3 * (places + 1)), 3)
    up, down = arrival * (length < places), np.array([0.2, 0.3, 0.4])[action] * (length > 0)
    targets = np.clip(length[:, None] + [1, -1, 0], 0, places)
    at = np.repeat(np.arange(len(length)), 3), targets.ravel()
    rows = sp.coo_array((np.column_stack([up, down, 1 - up - down]).ravel(), at))
    costs = length**2 + np.array([5.0, 40.0, 135.0])[action]
    return SparseMDP(length, action, rows, costs, minimize=True)


def from_successors(successors, seed=0):
    """A sparse model with random chances and rewards, from its next states [S, A, k]."""
    rng, (size, actions, width) = np.random.default_rng(seed), successors.shape
    chances = rng.dirichlet(np.ones(width), size * actions).ravel()
    starts = width * np.arange(size * actions + 1)
    rows = sp.csr_array((chances, successors.ravel().copy(), starts), (size * actions, size))
    rows.sum_duplicates()
    return SparseMDP(
        *np.divmod(np.arange(size * actions), actions), rows, rng.random(size * actions)
    )


def corridor(length):
    """Walk left or right; both ends pay 1."""
    P, R, here = np.zeros((length, 2, length)), np.zeros((length, 2)), np.arange(length)
    P[here, 0, np.maximum(here - 1, 0)] = P[here, 1, np.minimum(here + 1, length - 1)] = 1
    R[[0, -1]] = 1
    return P, R


def birth_death(up, down):
    """A chain as a sparse matrix, and its stationary law by detailed balance."""
    rows = sp.diags_array([down[1:], 1 - up - down, up[:-1]], offsets=[-1, 0, 1]).tocsr()
    logarithm = np.append([0], np.cumsum(np.log(up[:-1]) - np.log(down[1:])))
    law = np.exp(logarithm - logarithm.max())
    return rows, law / law.sum()


def two_conventions(players, noise):
    """Kandori, Mailath and Rob's game with one revision a step: a chain with two wells."""
    k = np.arange(players + 1)
    join = np.where(k / (players - 1) > 1 / 3, 1 - noise / 2, noise / 2)
    leave = np.where((k - 1) / (players - 1) > 1 / 3, noise / 2, 1 - noise / 2)
    return birth_death((1 - k / players) * join, k / players * leave)


def as_chain(rows, rewards):
    """A sparse model with one action."""
    states = np.arange(rows.shape[0])
    return SparseMDP(states, 0 * states, sp.csr_array(rows), rewards)


def queue_cost(policy):
    """Of a policy of `speed_queue`, by detailed balance."""
    length, policy = np.arange(len(policy)), np.array(policy)
    down = np.array([0.2, 0.3, 0.4])[policy] * (length > 0)
    _, law = birth_death(0.3 * (length < length[-1]), down)
    return law @ (length**2 + np.array([5.0, 40.0, 135.0])[policy])
