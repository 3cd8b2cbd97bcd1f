"""Policy iteration for a block, on the damped problem of `search/policy_iteration.py`."""

import numpy as np

from jaxmdp._numpy_engine.bellman import Vector, excess_over_sojourns
from jaxmdp._numpy_engine.blocks.linear import DENSE_STATES, bordered_matrices, solve_each
from jaxmdp._numpy_engine.blocks.search import BlockSearch
from jaxmdp._numpy_engine.linear.solver import LinearSolver
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._numpy_engine.transitions import Members, block_diagonal

_PATIENCE = 8  # steps that do not halve the least gap, after which a member is dropped
_SOLVED = 0.25  # the damped problem is solved when it has this fraction of the gap
_REDUCTION = 1e-3  # of the residual, by a Krylov method


def policy_steps(search: BlockSearch) -> None:
    bellman, anchor = search.bellman, search.backup.v
    damping = np.finfo(bellman.dtype).eps ** 0.5 * bellman.criterion.unit / bellman.shortest
    damping = np.broadcast_to(np.float64(damping), search.gap.shape)
    idle = np.zeros_like(search.steps)
    last_good_gap = search.gap
    anchor_gap = search.gap
    while search.active.any():
        v, _, _, residual = search.backup
        is_solved = np.ptp(residual - damping * (v - anchor), 0) <= _SOLVED * search.gap
        # If that has not halved the gap, the gain varies or moves are rarer than the damping.
        search.active = search.active & ~(is_solved & (search.gap > anchor_gap / 2))
        if not len(members := np.flatnonzero(search.active)):
            return
        anchor = np.where(is_solved, v, anchor)
        anchor_gap = np.where(is_solved, search.gap, anchor_gap)
        b = (residual - damping * (v - anchor))[:, members]
        v = v.copy()
        v[:, members] += _change(search, members, b, damping[members])
        search.step(v, search.active)
        halved = search.gap < last_good_gap / 2
        idle = np.where(halved, 0, idle + 1)
        last_good_gap = np.where(halved, search.gap, last_good_gap)
        search.active = search.active & (idle < _PATIENCE)


def _change(search: BlockSearch, members: Members, b: Vector, damping: np.ndarray) -> Vector:
    """The x, up to a constant, that makes the damped residual b constant under the greedy
    policy."""
    bellman = search.bellman
    size = len(b)
    q, top = (x.take(members, 1) for x in search.backup[1:3])
    criterion = bellman.criterion.of_members(members)
    durations = np.ones_like(b)
    if bellman.temperature is None:
        choice = bellman.actions.argmax(q, top)
        chains = bellman.transitions.chain(choice, members)
        durations = durations if bellman.durations is None else bellman.durations[choice, members]
    else:
        maximum = bellman.maximum._replace(temperature=bellman.temperature[members])
        chains = bellman.mixed_chain(maximum.softmax(q, top), members)
    b = excess_over_sojourns(b, durations, bellman.whole)
    leak = damping * durations
    if isinstance(chains, np.ndarray) or size <= DENSE_STATES:
        matrices = bordered_matrices(chains, criterion, leak, durations / durations.mean(0))
        x = solve_each(matrices, b.T[..., None])[..., 0].T
        x[0] = 0
        return x
    # The members' chains are the components of one chain, with right-hand sides of one size.
    chain = block_diagonal(chains, size)
    scale = np.fmax(abs(b).max(0), np.finfo(float).tiny)
    chain.data *= np.repeat(criterion.scale(np.ones(len(members))), np.diff(chain.indptr[::size]))
    chain.sum_duplicates()
    linear = LinearSolver(Segments(np.full(len(members), size)))
    linear.prepare(chain, (leak + criterion.ending).T.ravel(), durations.T.ravel())
    found = linear.solve((b / scale).T.ravel(), _REDUCTION)
    return np.full_like(b, np.nan) if found is None else found.reshape(-1, size).T * scale
