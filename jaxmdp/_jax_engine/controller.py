"""The loop after the opening: policy steps, with the restarted iteration as a fallback.

Any method may propose the next vector, because one sweep certifies it. So the rules here decide
only how soon a solve ends and at which status, never whether its bounds hold.

    Phase     Next vector                       Ends when                     Goes to
    attempt   a policy step                     its linear solve fails, the   reset, at the first
                                                gap stops falling, or the     rounding failure;
                                                margin exceeds the tolerance  otherwise fallback
    reset     the best policy's values, solved  after that step               attempt
              for from zero
    fallback  the restarted iteration, on an    its steps are used up; never  attempt
              iterate of its own                with method="anchored"

A rounding failure is a phase that ends with its gap at the level of rounding. After the first, the
solve starts again from zero, since large offsets in v may be the cause. A later one ends it with
PRECISION_LIMIT. Each attempt is allowed more steps than the last, and so is each fallback. Whenever
a phase stalls, the solve tries to prove that the gain differs by state.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._iteration.methods import Method
from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import choose, cond_if_any
from jaxmdp._jax_engine import diagnostics
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.best_so_far import (
    RUNNING,
    BestSoFar,
    CertifiedPolicy,
    Iterate,
    sweep,
)
from jaxmdp._jax_engine.bounds import Bounds
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.epoch import Epoch
from jaxmdp._jax_engine.policy_iteration import (
    Effort,
    PolicyStep,
    first_damping,
    is_lost_in_rounding,
    leak,
    policy_step,
)
from jaxmdp._jax_engine.varying_gain import gain_varies
from jaxmdp._models.base import MDP
from jaxmdp._models.uncertain import UncertainMDP
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.status import Status

_PATIENCE = 16  # policy steps without progress (the gap may rise as the policy improves); doubles
_PATIENCE_AT_ROUNDING = 3  # at the level of rounding, further steps are random
_FIRST_FALLBACK = 64  # steps, about the cost of an attempt; quadruples
_KRYLOV_ITERATIONS = 4000  # in one policy step, enough for a queue of that length; doubles
_REDUCTION = 0.05  # of the least gap, by the Krylov method: the policy will change anyway
_WORST_SETBACK = 1e-3  # a floor on the least gap over the present one, which scales that reduction
_DAMPING_CUT = 1e-3  # after each step that the damping has limited
_SOFT_DAMPING_CUT = 3e-3  # once, if it may have; too small a cut to cause a rounding failure
_SIMULTANEOUS_STEPS = 2  # of the policy and nature without progress, before they take turns
_REPLIED = 0.02  # of the gap: the residual at which nature has found its best reply
_PROOF_ROUNDS = 4096  # of label propagation for GAIN_VARIES, and 16 more for each step taken


class Search(NamedTuple):
    best: BestSoFar
    iterate: Iterate  # the last sweep
    certified: CertifiedPolicy
    epoch: Epoch
    anchored: Float[Array, " S"]  # the restarted iteration's next vector
    fallback_steps: Int[Array, ""]  # that are left; 0 during an attempt
    attempts: Int[Array, ""]  # that have failed
    damping: Float[Array, ""]
    last_good_gap: Float[Array, ""]  # the gap at the last progress
    idle: Int[Array, ""]  # the steps since then
    rounding_failures: Int[Array, ""]
    reset: Bool[Array, ""]  # the next step starts from zero
    held: Int[Array, " S"] | None  # the last step's policy, if nature is its opponent

    @classmethod
    def begin(cls, best: BestSoFar, problem: Problem[MDP], *, method: Method) -> "Search":
        iterate, zero = best.iterate, jnp.int32(0)
        epoch, anchored = _anchored_step(Epoch.begin(iterate.v), iterate)
        return cls(
            best,
            iterate,
            best.certified,
            epoch,
            anchored,
            fallback_steps=zero if method == "auto" else jnp.int32(1),
            attempts=zero,
            damping=first_damping(iterate.v.dtype),
            last_good_gap=iterate.gap + iterate.margin,
            idle=zero,
            rounding_failures=zero,
            reset=jnp.array(False),
            held=best.certified.policy if _has_opponent(problem) else None,
        )


def _has_opponent(problem: Problem[MDP]) -> bool:
    model = problem.model
    return isinstance(model, UncertainMDP) and not model.optimistic and problem.temperature is None


def _holding(bellman: Bellman, s: Search) -> tuple[Search, Bool[Array, ""]]:
    """With the last policy and its residual, while nature can still gain against it.

    Changing both sides at once may go round. Taking turns is Hoffman and Karp's method.
    """
    if s.held is None:
        return s, jnp.array(False)
    chain, v = Chain(bellman.at(s.iterate.v), s.held), s.iterate.v
    residual = chain.mean_of(bellman.rewards) + chain.drift(v)
    holds = (s.idle >= _SIMULTANEOUS_STEPS) & (jnp.ptp(residual) > _REPLIED * s.iterate.gap)
    certified = s.certified._replace(policy=jnp.where(holds, s.held, s.certified.policy))
    iterate = s.iterate._replace(residual=jnp.where(holds, residual, s.iterate.residual))
    return s._replace(certified=certified, iterate=iterate), holds


def _anchored_step(epoch: Epoch, iterate: Iterate) -> tuple[Epoch, Float[Array, " S"]]:
    # With durations, it is a step of the uniformized model.
    shortest = 1 if iterate.shortest is None else iterate.shortest
    backed_up = iterate.v + shortest * iterate.residual
    return epoch.advance(iterate.v, backed_up - backed_up[0], iterate.gap)


def _doubled(base: int, times: Int[Array, ""]) -> Int[Array, ""]:
    return jnp.int32(base) << jnp.minimum(times, 18)


def _count(flag: Bool[Array, ""]) -> Int[Array, ""]:
    return flag.astype(jnp.int32)


def _tol(s: Search) -> Float[Array, ""]:
    return s.best.tolerance.at(s.certified.lower, s.certified.upper)


def _propose(bellman: Bellman, s: Search) -> PolicyStep:
    """A policy step, with the new vector in the place of the change."""
    # If closed classes have equal gains, steps leave offsets between them that widen the margin.
    # Evaluating the best policy from zero gives values without them.
    certified = choose(s.reset, s.best.certified, s.certified)
    bellman = bellman.at(jnp.where(s.reset, s.best.lower_values, s.iterate.v))
    chain = Chain(bellman, certified.policy, certified.probabilities)
    v = jnp.where(s.reset, 0, s.iterate.v)
    rewards = chain.mean_of(bellman.rewards) + chain.bonus()
    rewards = rewards if chain.sojourns is None else rewards / chain.sojourns
    residual = jnp.where(s.reset, rewards, s.iterate.residual)
    iterations = jnp.minimum(_doubled(_KRYLOV_ITERATIONS, s.attempts), min(4 * len(v) + 100, 2**30))
    # After the gap has risen, a solve accurate only relative to it would give a poor next policy.
    setback = s.best.iterate.gap / s.iterate.gap
    reduction = _REDUCTION * jnp.clip(jnp.where(setback > 0, setback, 1), _WORST_SETBACK, 1)
    effort = Effort(reduction, iterations, s.attempts > 0)
    change, failed = policy_step(chain, residual, s.damping, effort)
    return PolicyStep(v - v[0] + change, failed)


class _Outcome(NamedTuple):
    search: Search
    stalling: Bool[Array, ""]
    blocked: Bool[Array, ""]  # rounding allows no further progress


def _after_policy_step(
    bellman: Bellman, s: Search, before: Search, failed: Bool[Array, ""]
) -> _Outcome:
    iterate, tol = s.iterate, _tol(s)
    change = iterate.v - jnp.where(before.reset, 0, before.iterate.v)
    damping_residual = iterate.per_unit_time(leak(s.damping, bellman.criterion) * jnp.ptp(change))
    overdamped = diagnostics.is_overdamped(iterate, before.iterate, damping_residual, s.damping)
    damping = jnp.where(overdamped, _DAMPING_CUT * s.damping, s.damping)
    if s.certified.probabilities is not None:
        suspect = diagnostics.may_be_overdamped(iterate, before.iterate, damping_residual, tol)
        suspect &= damping == first_damping(iterate.v.dtype)
        damping = jnp.where(suspect, _SOFT_DAMPING_CUT * damping, damping)
    recovering = diagnostics.is_recovering(iterate, before.iterate)
    idle = jnp.where(overdamped, 0, jnp.where(recovering, jnp.minimum(s.idle, before.idle), s.idle))
    at_rounding = diagnostics.is_at_rounding(s.best.iterate)
    is_random = at_rounding & diagnostics.is_near_rounding(iterate)
    patience = jnp.where(is_random, _PATIENCE_AT_ROUNDING, _doubled(_PATIENCE, s.attempts))

    ended = failed | (idle >= patience) | diagnostics.is_limited_by_margin(iterate, tol)
    rounding_failure = ended & (at_rounding | is_lost_in_rounding(s.damping))
    reset = rounding_failure & (s.rounding_failures == 0)
    to_fallback = ended & ~reset
    blocked = rounding_failure & (s.rounding_failures >= 2 - _count(at_rounding))
    s = s._replace(
        fallback_steps=jnp.where(to_fallback, _doubled(_FIRST_FALLBACK, 2 * s.attempts), 0),
        attempts=s.attempts + _count(to_fallback),
        damping=jnp.where(ended, first_damping(iterate.v.dtype), damping),
        last_good_gap=jnp.where(ended, jnp.inf, s.last_good_gap),
        idle=jnp.where(ended, 0, idle),
        rounding_failures=s.rounding_failures + _count(rounding_failure),
        reset=reset,
    )
    return _Outcome(s, ended | overdamped, blocked)


def _after_anchored_step(s: Search, auto: bool) -> _Outcome:
    rounding_failure = diagnostics.is_stuck(
        s.iterate, s.epoch, s.idle
    ) | diagnostics.is_limited_by_margin(s.iterate, _tol(s))
    stalling = rounding_failure | diagnostics.is_stalled(s.iterate, s.epoch)
    from_zero, zero = rounding_failure & (s.rounding_failures == 0), jnp.zeros_like(s.anchored)
    epoch, anchored = choose(
        from_zero, (Epoch.begin(zero), zero), _anchored_step(s.epoch, s.iterate)
    )
    fallback_steps = s.fallback_steps - 1 if auto else s.fallback_steps
    ended = from_zero | (fallback_steps == 0)
    s = s._replace(
        epoch=epoch,
        anchored=anchored,
        fallback_steps=fallback_steps,
        last_good_gap=jnp.where(ended, jnp.inf, s.last_good_gap),
        idle=jnp.where(ended, 0, s.idle),
        rounding_failures=s.rounding_failures + _count(rounding_failure),
    )
    return _Outcome(s, stalling, rounding_failure & ~from_zero)


def _advance(
    bellman: Bellman, before: Search, active: Bool[Array, ""], method: Method
) -> tuple[_Outcome, Bounds]:
    auto, attempting = method == "auto", before.fallback_steps == 0
    v, failed = PolicyStep(before.anchored, jnp.array(False))
    stepping, holds = _holding(bellman, before) if auto else (before, jnp.array(False))
    if auto:
        v, failed = cond_if_any(
            active & attempting, lambda: _propose(bellman, stepping), PolicyStep(v, failed)
        )
    iterate, certified, bounds = sweep(bellman, before.best.tolerance, v)
    progress = diagnostics.has_progressed(iterate, before.last_good_gap)
    s = before._replace(
        best=before.best.including(iterate, certified, bellman.criterion),
        iterate=iterate,
        certified=certified,
        last_good_gap=jnp.where(progress, iterate.gap + iterate.margin, before.last_good_gap),
        idle=jnp.where(progress, 0, before.idle + 1),
    )
    if before.held is not None:  # most of nature's replies do not count as idle
        is_exempt = holds & attempting & ~progress & (before.best.steps % 8 > 0)
        s = s._replace(
            held=stepping.certified.policy, idle=jnp.where(is_exempt, before.idle, s.idle)
        )
    outcome = _after_anchored_step(s, auto)
    if auto:
        outcome = choose(attempting, _after_policy_step(bellman, s, before, failed), outcome)
    return outcome, bounds


def search_until(
    search: Search,
    problem: Problem[MDP],
    settings: Settings,
    pause: Int[Array, ""],
    *,
    method: Method,
) -> Search:
    """Go on until there is a status, or until `pause` steps have been taken in all."""
    bellman = Bellman(problem)

    def active(s: Search) -> Bool[Array, ""]:
        return is_running(s.best) & (s.best.steps < jnp.minimum(pause, settings.max_steps))

    # Under `vmap` a loop's body also runs for members that are done, so it must know which.
    def until_stalling(s: Search) -> tuple[_Outcome, Vector, Vector]:
        def go_on(carry: tuple[_Outcome, Vector, Vector]) -> Bool[Array, ""]:
            return active(carry[0].search) & ~carry[0].stalling

        def step(carry: tuple[_Outcome, Vector, Vector]) -> tuple[_Outcome, Vector, Vector]:
            outcome, bounds = _advance(bellman, carry[0].search, go_on(carry), method)
            return outcome, bounds.low, bounds.high

        no, unused = jnp.array(False), s.iterate.residual
        return lax.while_loop(go_on, step, (_Outcome(s, no, no), unused, unused))

    def one_phase(s: Search) -> Search:
        (s, stalling, blocked), low, high = until_stalling(s)
        best = s.best
        if not bellman.criterion.restarts:
            rounds = _PROOF_ROUNDS + 16 * jnp.minimum(best.steps, 2**24)
            suspect = stalling & is_running(best) & jnp.isfinite(s.iterate.gap)
            bounds = Bounds(s.iterate.residual, low, high, *s.certified[:2])
            varies = cond_if_any(
                suspect, lambda: gain_varies(bellman, s.iterate.v, bounds, rounds), jnp.array(False)
            )
            best = best.stopped(varies, Status.GAIN_VARIES)
        best = best.stopped(blocked, Status.PRECISION_LIMIT)
        return s._replace(best=best.stopped(best.steps >= settings.max_steps, Status.STEP_LIMIT))

    return lax.while_loop(active, one_phase, search)


def finish_solve(
    best: BestSoFar, problem: Problem[MDP], settings: Settings, *, method: Method
) -> BestSoFar:
    search = Search.begin(best, problem, method=method)
    return search_until(search, problem, settings, settings.max_steps, method=method).best


def is_running(best: BestSoFar) -> Bool[Array, "..."]:
    return best.status == RUNNING
