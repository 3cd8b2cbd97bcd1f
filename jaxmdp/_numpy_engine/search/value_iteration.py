"""The methods that solve no linear system: plain sweeps, and the restarted iteration."""

import itertools
import math
from collections import deque
from collections.abc import Iterator

from jaxmdp._iteration.restarts import is_time_to_restart, step
from jaxmdp._numpy_engine.search.steps import Iterate, Search, Stagnation, Stopped
from jaxmdp._proof.status import Status

_WINDOW = 4  # of sweeps, over which their rate is measured
_BETWEEN_CHOICES = 12  # of nature, each of which costs as much as many sweeps
_STALLED = 0.9  # of the gap, left after a window
_STALLED_EPOCH = 0.8  # of its first gap: then it is worth asking whether the gain varies


def plain_sweeps(search: Search, iterate: Iterate) -> Iterate:
    """Classic value iteration, while at its present rate it would soon be done."""
    if (worthwhile := search.bellman.transitions.sweeps_per_solve) < 2 * _WINDOW:
        return iterate
    # In a small model, a test costs more than a backup.
    stride = _WINDOW if search.bellman.transitions.is_small else 1
    gaps = deque([math.inf] * (_WINDOW // stride), _WINDOW // stride)
    if search.bellman.model.nature is not None:
        stride = _BETWEEN_CHOICES
        gaps = deque([math.inf], 1)
    if search.bellman.durations is not None:  # short durations magnify the first changes of v
        iterate = search.step(search.sweep(iterate.v, _WINDOW))
    while iterate.rounding < iterate.gap < gaps[0]:
        rate = iterate.gap / gaps[0]
        if iterate.gap * rate ** (worthwhile / _WINDOW) > max(search.aim, iterate.rounding):
            break
        gaps.append(iterate.gap)
        v = iterate.v + search.bellman.change(iterate.backup, search.components)
        iterate = search.step(search.sweep(v, stride - 1))
    if iterate.gap > _STALLED * gaps[0]:
        search.stop_if_gain_varies(iterate)
    return iterate


def restarted_iteration(search: Search, iterate: Iterate) -> Iterator[Iterate]:
    """Equation (2) with b = 1, restarted from its own iterate. It yields after every step."""
    anchor, first_gap, last_gap, length = iterate.v, math.inf, math.inf, 0
    stagnation = Stagnation()
    for total in itertools.count():
        if is_time_to_restart(iterate.gap, first_gap, last_gap, length, total):
            anchor, first_gap, length = iterate.v, iterate.gap, 0
        last_gap = iterate.gap
        length = length + 1
        backed_up = iterate.v + search.bellman.shortest * iterate.residual  # as if uniformized
        iterate = search.step(step(backed_up, length / (length + 1), anchor))
        stagnation.update(iterate.gap)
        at_rounding = iterate.gap <= (8 + math.sqrt(total)) * iterate.noise
        stuck = at_rounding and stagnation.steps >= max(16, total // 2)
        is_test_due = total >= 8 and total.bit_count() == 1  # at each power of two
        if stuck or (is_test_due and iterate.gap > _STALLED_EPOCH * first_gap):
            search.stop_if_gain_varies(iterate)
        if stuck:
            raise Stopped(Status.PRECISION_LIMIT)
        yield iterate
