"""Plain sweeps and the restarted iteration, for a block."""

import copy
import itertools

import numpy as np

from jaxmdp._iteration.restarts import is_time_to_restart, step
from jaxmdp._numpy_engine.bellman import Bellman, Scalar, Vector
from jaxmdp._numpy_engine.blocks.search import BlockSearch, Flags
from jaxmdp._proof.tolerance import midpoint

_STRIDE = 4  # sweeps between convergence tests
_WORTHWHILE = 56, 1000  # policy iteration costs 1.5 sweeps for each state, within this range
_EPS = float(np.finfo(float).eps)
_FIRST_TEST = 64  # steps of the restarted iteration before a test for a stall; doubles
_STALLED = 0.9  # of the least gap at the last such test


def plain_sweeps(search: BlockSearch) -> None:
    """Classic value iteration, for each member while at its present rate it would soon be done.

    A plain model's correction to v needs few digits, so it is swept in float32, as the model with
    rewards shaped by v. If that is not enough, the correction is corrected in turn.
    """
    sweeping, rough = search.active, None
    is_first_choice = search.bellman.model.nature is not None  # it may not narrow the gap at all
    while sweeping.any():
        bellman, backup, gap = search.bellman, search.backup, search.gap
        is_plain = bellman.temperature is None and bellman.durations is None
        if is_plain and (rough is None or rough.model is not bellman.model):
            rough = copy.copy(bellman)
            rough.transitions = bellman.transitions.in_float32()
            rough.criterion = bellman.criterion.astype(np.float32)
        if rough is None:
            v = backup.v + bellman.change(backup, bellman.whole)
            v, slow = _converge(search, bellman, v, sweeping, np.zeros_like(gap), np.ones_like(gap))
        else:
            centre = midpoint(search.least, search.most)
            shaped = backup.q - bellman.actions.spread(backup.v + centre)
            rough.rewards = np.divide(shaped, gap, out=np.empty(shaped.shape, np.float32))
            x = ((backup.residual - centre) / gap).astype(np.float32)
            x, slow = _converge(search, rough, x, sweeping, centre, gap)
            v = backup.v + gap * x
        search.step(v, sweeping)
        sweeping = sweeping & search.active & ~slow & ((search.gap < gap / 2) | is_first_choice)
        is_first_choice = False


def _converge(
    search: BlockSearch, bellman: Bellman, x: Vector, going: Flags, centre: Scalar, unit: Scalar
) -> tuple[Vector, Flags]:
    """Sweep x in place, and say which members were too slow.

    The residual of this `bellman` is the model's less `centre`, over `unit`.
    """
    strides, rounding = np.clip(1.5 * len(x), *_WORTHWHILE) / _STRIDE, 4 * np.finfo(x.dtype).eps
    last_gap = search.gap / unit
    slow = np.zeros_like(going)
    members = np.arange(len(going))
    least, most, size = np.zeros((3, len(going)))
    while (going := going & (search.steps + _STRIDE < search.max_steps)).any():
        if len(kept := np.flatnonzero(going[members])) <= len(members) // 2:
            bellman, members = bellman.of_members(kept), members[kept]
        old = new = x.take(members, 1)
        for _ in range(_STRIDE - 1):
            new = bellman.sweep(new, bellman.whole)
        backup = bellman(new)
        new += bellman.change(backup, bellman.whole)
        new = x[:, members] = np.where(going[members], new - new[0], old)
        least[members], most[members] = backup.residual.min(0), backup.residual.max(0)
        size[members] = abs(new).max(0)
        search.steps += _STRIDE * going
        gap, noise = most - least, rounding * size / bellman.shortest
        aim = search.aim(centre + unit * least, centre + unit * most) / unit
        enough = np.maximum(aim - noise, noise)  # in this precision
        going = going & (gap > enough)
        final = np.minimum(enough, np.maximum(aim, _EPS))
        slow |= going & ~(gap * (gap / last_gap) ** strides <= final)
        going = going & ~slow
        last_gap = gap
    return x, slow


def restarted_iteration(search: BlockSearch) -> None:
    """Equation (2) with b = 1, restarted from its own iterate. It drops the members that stall."""
    anchor = search.backup.v
    length = np.zeros_like(search.gap)
    first_gap = last_gap = tested_gap = np.full_like(length, np.inf)
    for total in itertools.count():
        if total >= _FIRST_TEST and total.bit_count() == 1:
            search.active = search.active & (search.least_gap < _STALLED * tested_gap)
            tested_gap = search.least_gap
        if not search.active.any():
            return
        v, gap = search.backup.v, search.gap
        restart = is_time_to_restart(gap, first_gap, last_gap, length, total)
        anchor, first_gap = np.where(restart, v, anchor), np.where(restart, gap, first_gap)
        last_gap = gap
        length = np.where(restart, 0, length) + 1
        backed_up = v + search.bellman.shortest * search.backup.residual  # as if uniformized
        search.step(step(backed_up, length / (length + 1), anchor), search.active)
