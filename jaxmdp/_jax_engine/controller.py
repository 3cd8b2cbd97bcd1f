"""Which method takes the next round of a search, given the proof of the last round's vector.

Any method may propose a vector, because one sweep certifies it. So the rules here decide only how
soon a solve ends and at which status, never whether its bounds hold.

    Phase      A round is                      Followed by
    SWEEPS     plain sweeps                    POLICY, as soon as sweeps are the dearer way
    POLICY     policy iteration on a damped    RESTARTED, if a linear solve fails or the gap
               problem                         stops falling
    RESTARTED  the restarted iteration         POLICY; but with method="anchored", itself

The damped problem is T v - v - damping (v - anchor) = constant. That is the paper's discounted
problem round an anchor, so every policy has a value and policy iteration ends. Its solution leaves
a gap of the damping times the span of v - anchor. So the anchor moves to a solution that has cut
the gap, and otherwise the damping falls.

Nature's rows are fixed during a round. Rounds of policy iteration are therefore Hoffman and Karp's
method, which also ends where the two sides would go round if they changed at once.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import choose
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.best_so_far import Iterate
from jaxmdp._jax_engine.each_bound import Turn
from jaxmdp._jax_engine.policy_iteration import PROGRESS, SOLVED, Damping, is_lost_in_rounding
from jaxmdp._jax_engine.precision import precision
from jaxmdp._problem import Method

Flag = Bool[Array, ""]
Scalar = Float[Array, ""]
Count = Int[Array, ""]

_ANCHOR_PROGRESS = 0.1  # of the anchor's gap: a solution that leaves less becomes the anchor
_DAMPING_CUT = 1e-2  # after any other solution, as where moves are rarer than the damping
_LEAST_DAMPING = 1e-30  # below it, the search counts as stuck
_IDLE_SWEEPS = 2  # rounds without progress; nature's first reply may widen the gap
_PATIENCE = 16  # policy steps or rounds without progress; doubles with each failed attempt
_PATIENCE_AT_ROUNDING = 6  # rounds; further ones would be random
_ROUNDINGS = 64  # of v: the range in which the gap of an exact policy step varies
_FIRST_FALLBACK = 16  # steps of the restarted iteration; quadruples with each failed attempt
_FIRST_ANCHORED = 8  # steps in a round of method="anchored"; later ones double the total


class Phase(enum.IntEnum):
    SWEEPS = 0
    POLICY = 1
    RESTARTED = 2


class Verdict(NamedTuple):
    stalled: Flag  # the gain may differ by state
    from_zero: Flag  # the next vector is zero
    blocked: Flag  # rounding allows no further progress with one vector


class Controller(NamedTuple):
    phase: Count
    failed: Flag  # the last round's policy steps did
    attempts: Count  # of policy iteration that have failed
    anchor: Vector
    anchor_gap: Scalar
    damping: Scalar
    least_width: Scalar  # of the bounds, at the last progress
    idle: Count  # the rounds since then
    was_blocked: Flag
    was_warm: Flag  # the search began with the caller's values

    @classmethod
    def begin(cls, v: Vector, method: Method) -> "Controller":
        unknown, no = jnp.full((), jnp.inf, v.dtype), jnp.array(False)
        return cls(
            phase=jnp.int32(Phase.SWEEPS if method == "auto" else Phase.RESTARTED),
            failed=no,
            attempts=jnp.int32(0),
            anchor=v,
            anchor_gap=unknown,
            damping=jnp.full((), precision(v.dtype).first_damping, v.dtype),
            least_width=unknown,
            idle=jnp.int32(0),
            was_blocked=no,
            was_warm=(v != 0).any(),
        )

    def is_in(self, phase: Phase) -> Flag:
        return self.phase == int(phase)

    def _moved_to(self, phase: Phase, condition: Flag) -> "Controller":
        return self._replace(phase=jnp.where(condition, jnp.int32(phase), self.phase))

    def after_sweeps(self, v: Vector, slow: Flag) -> "Controller":
        """If they were `slow`, policy iteration carries on from `v` within the same round."""
        return self._replace(anchor=jnp.where(slow, v, self.anchor))._moved_to(Phase.POLICY, slow)

    @property
    def patience(self) -> Count:
        return _doubled(_PATIENCE, self.attempts)

    @property
    def is_cautious(self) -> Flag:
        """Whether to use the surest linear solver, and not the quickest."""
        return self.attempts > 0

    def restarted_steps(self, steps: Count, method: Method) -> Count:
        """The length of a round of the restarted iteration, after so many steps in all."""
        if method == "auto":
            return _doubled(_FIRST_FALLBACK, 2 * self.attempts)
        return jnp.maximum(_FIRST_ANCHORED, steps)

    def damped(self, bellman: Bellman, v: Vector) -> Damping:
        return Damping.of(bellman, self.damping, v - self.anchor)

    def after(
        self, bellman: Bellman, iterate: Iterate, tol: Scalar, method: Method
    ) -> tuple["Controller", Verdict]:
        """For the next round."""
        progress = iterate.width < PROGRESS * self.least_width
        now = self._replace(
            least_width=jnp.where(progress, iterate.width, self.least_width),
            idle=jnp.where(progress, 0, self.idle + 1),
        )
        stalled = ~progress
        if method == "auto":
            now, overdamped = now._with_anchor_or_damping(bellman, iterate)
            stalled |= overdamped | self.failed

        margin_decides = iterate.gap < (iterate.margin - tol) / 2  # no nearby vector can do
        is_finite = jnp.isfinite(iterate.gap)
        stuck = margin_decides | ~is_finite | now._is_stuck(iterate)
        # Closed classes of equal gain may lie far apart in v, which widens the margin. So the
        # search tries once more, anchored at zero. With restarts, v has no such freedom.
        blocked = stuck & (self.was_blocked | (margin_decides & bellman.criterion.restarts))
        again = Controller.begin(jnp.zeros_like(iterate.v), method)._replace(
            attempts=self.attempts + (~margin_decides).astype(jnp.int32),
            was_blocked=jnp.array(True),
        )
        if method == "auto":
            now, again = now._next_phase(iterate), again._replace(phase=jnp.int32(Phase.POLICY))
        retries = stuck & ~blocked
        from_zero = retries & (~is_finite | self.was_warm | (method != "auto"))
        verdict = Verdict((stalled | stuck) & is_finite, from_zero, blocked)
        return choose(retries, again, now), verdict

    def for_one_bound(self, v: Vector, turn: Turn, method: Method) -> "Controller":
        """For a round that corrects the vector of one bound. Each is anchored at its own start.

        Rounding may fail every such round, so failures make it cautious but no more patient.
        """
        cuts = turn.is_slow & self.is_in(Phase.POLICY)
        damping = jnp.where(cuts, _DAMPING_CUT * self.damping, self.damping)
        now = self._replace(
            anchor=v,
            damping=jnp.where(turn.is_new, precision(v.dtype).first_damping, damping),
            attempts=jnp.minimum(self.attempts + self.failed.astype(jnp.int32), 1),
        )
        if method != "auto":
            return now
        return now._moved_to(Phase.POLICY, turn.is_slow | self.is_in(Phase.RESTARTED))

    def _with_anchor_or_damping(
        self, bellman: Bellman, iterate: Iterate
    ) -> tuple["Controller", Flag]:
        """With the next damped problem if this one is solved, and whether the damping is cut."""
        left = jnp.ptp(iterate.residual - self.damped(bellman, iterate.v).pull)
        solved = self.is_in(Phase.POLICY) & (left <= SOLVED * iterate.gap)
        has_progressed = iterate.gap <= _ANCHOR_PROGRESS * self.anchor_gap
        cuts = solved & ~has_progressed
        # Rounding can hide that the problem is solved, and must not leave the damping's bias.
        moves = self.is_in(Phase.POLICY) & ~cuts & (solved | _is_at_rounding(iterate))
        is_first = self.is_in(Phase.SWEEPS) & (self.anchor_gap == jnp.inf)
        following = self._replace(
            anchor=jnp.where(moves, iterate.v, self.anchor),
            anchor_gap=jnp.where(moves | is_first, iterate.gap, self.anchor_gap),
            damping=jnp.where(cuts, _DAMPING_CUT * self.damping, self.damping),
            idle=jnp.where(cuts, 0, self.idle),
        )
        return following, cuts

    def _is_stuck(self, iterate: Iterate) -> Flag:
        """Whether progress has stopped, and rounding explains why."""
        is_singular = is_lost_in_rounding(self.damping) & self._attempt_has_failed
        has_stopped = self.failed | (self.idle >= _PATIENCE_AT_ROUNDING)
        is_random = _is_at_rounding(iterate) & has_stopped
        return is_random | is_singular | (self.damping < _LEAST_DAMPING)

    @property
    def _attempt_has_failed(self) -> Flag:
        return self.is_in(Phase.POLICY) & (self.failed | (self.idle >= self.patience))

    def _next_phase(self, iterate: Iterate) -> "Controller":
        has_failed, resumes = self._attempt_has_failed, self.is_in(Phase.RESTARTED)
        resumed = Controller.begin(iterate.v, "auto")._replace(
            attempts=self.attempts,
            anchor_gap=iterate.gap,
            was_blocked=self.was_blocked,
            was_warm=self.was_warm,
        )
        now = self._replace(attempts=self.attempts + has_failed.astype(jnp.int32))
        now = choose(resumes, resumed, now)
        sweeps_are_idle = self.is_in(Phase.SWEEPS) & (self.idle >= _IDLE_SWEEPS)
        now = now._moved_to(Phase.POLICY, resumes | sweeps_are_idle)
        return now._moved_to(Phase.RESTARTED, has_failed)


def _is_at_rounding(iterate: Iterate) -> Flag:
    return iterate.gap <= 2 * iterate.margin + _ROUNDINGS * iterate.rounding


def _doubled(base: int, times: Count) -> Count:
    return jnp.int32(base) << jnp.minimum(times, 24)
