"""Policy iteration on the end components of joined members, each component at its own pace.

It solves the damped problem of `search.policy_iteration`, without that one's remedies. The anchor
is each component's best vector so far, so a poor policy leaves no trace in later values.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxmdp._numpy_engine.bellman import Backup, Bellman, Choice, excess_over_sojourns
from jaxmdp._numpy_engine.graphs.routes import routes
from jaxmdp._numpy_engine.linear.solver import LinearSolver
from jaxmdp._numpy_engine.membership import STRAGGLERS, Membership
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._numpy_engine.transitions import sparse_rows

MOST_STEPS = 32
_PATIENCE = 8  # steps, before a few slow components are left behind
_DAMPING = 1e-10  # of the shortest step
_NOISE = 8 * float(np.finfo(float).eps)
_LARGE = 64  # states in a component, from which even planning its factors is costly
_REDUCTION = 1e-4  # of the residual, by a Krylov method

Gaps = Float[np.ndarray, " n"]  # one for each component


def search_joined(
    bellman: Bellman, components: Segments, members: Membership, tol: Gaps
) -> tuple[Backup, Int[np.ndarray, " n"]]:
    """The best backup, and the steps of each component. `members` are those of the states."""
    actions = bellman.actions
    linear = LinearSolver(components, krylov_first=components.sizes.max() > _LARGE)
    durations = np.ones(len(bellman.rewards)) if bellman.durations is None else bellman.durations
    shortest = components.min(actions.min(durations))
    best = bellman(np.zeros(bellman.num_states))
    choice = _first_choice(bellman, components, best)
    steps = np.ones(components.count, int)
    for step in range(1, MOST_STEPS):
        gaps = _gaps(components, best)
        noise = _NOISE * components.max(abs(best.v)) / shortest
        is_open = gaps > np.maximum(tol, noise)
        if is_open.mean() <= (STRAGGLERS if step > _PATIENCE else 0):
            break
        steps += is_open
        sojourns = durations[choice]
        leak = _DAMPING * sojourns / components.spread(shortest)
        linear.prepare(bellman.transitions.chain(choice), leak, sojourns)
        b = excess_over_sojourns(best.q[choice] - (best.top - best.residual), sojourns, components)
        change = linear.solve_each(np.where(components.spread(is_open), b, 0), _REDUCTION, members)
        if change is None:
            break
        trial = bellman(best.v + components.pinned(change))
        choice = bellman.greedy(trial.q, trial.top)
        wins = (_gaps(components, trial) < gaps)[components.owners]
        masks = wins, wins[actions.owners], wins, wins
        best = Backup(*map(np.where, masks, trial, best))
    return best, steps


def _gaps(components: Segments, backup: Backup) -> Gaps:
    return components.max(backup.residual) - components.min(backup.residual)


def _first_choice(bellman: Bellman, components: Segments, backup: Backup) -> Choice:
    """It heads for each component's best reward, which a greedy one may take long to find."""
    choice = bellman.greedy(backup.q, backup.top)
    goals = components.argmax(backup.top)
    states, pairs = routes(bellman.actions.owners, sparse_rows(bellman.rows), goals)
    choice[states] = pairs
    return choice
