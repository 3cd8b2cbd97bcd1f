"""What follows the opening: policy steps, with the restarted iteration to fall back on.

Any method may propose the next vector, because one sweep certifies it. So the rules here decide
only how soon a solve ends and at which status, never whether its bounds hold.

    State    Next vector                        Ends when                       Goes to
    attempt  a policy step                      its linear solve fails, it is   afresh at the first
                                                idle too long, or hopeless      strike; else a turn
    afresh   the best policy's values from 0    after that step                 attempt
    turn     the restarted iteration, from an   its steps are used up; never,   attempt
             iterate that no attempt disturbs   with method="anchored"

A strike is a state that rounding ends. The first starts again from zero, since large offsets in v
may be to blame, and a later one is PRECISION_LIMIT. Each attempt is more patient than the last, and
each turn longer. Whenever a state stalls, the solve looks for a proof that the gain varies.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._iteration.methods import Method
from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import choose, cond_if_any
from jaxmdp._jax_engine import symptoms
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
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.status import Status

_PATIENCE = 16  # idle policy steps, as the gap may rise while the policy improves; doubles
_PATIENCE_IN_NOISE = 3  # there more steps would only draw lots
_FIRST_TURN = 64  # steps, about the cost of an attempt; quadruples
_KRYLOV_ITERATIONS = 4000  # in one policy step, enough for a queue of that length; doubles
_REDUCTION = 0.05  # of the least gap, by the Krylov method: the policy will change anyway
_WORST_SETBACK = 1e-3  # the least gap over the present one, as far as that method heeds it
_DAMPING_CUT = 1e-3  # for each step that creeps
_SOFT_DAMPING_CUT = 3e-3  # once, for one that may creep; so mild that it risks no strike
_PROOF_ROUNDS = 4096  # of spreading labels for GAIN_VARIES, and 16 more for each step taken


class Search(NamedTuple):
    best: BestSoFar
    iterate: Iterate  # the last sweep
    certified: CertifiedPolicy
    epoch: Epoch
    anchored: Float[Array, " S"]  # the restarted iteration's next vector
    turn: Int[Array, ""]  # the steps left to it; 0 during an attempt
    attempts: Int[Array, ""]  # that have failed
    damping: Float[Array, ""]
    mark: Float[Array, ""]  # the gap at the last progress
    idle: Int[Array, ""]  # the steps since
    strikes: Int[Array, ""]  # how often rounding has blocked the way
    afresh: Bool[Array, ""]  # the next step starts from zero

    @classmethod
    def begin(cls, best: BestSoFar, *, method: Method) -> "Search":
        iterate, zero = best.iterate, jnp.int32(0)
        epoch, anchored = _anchored_step(Epoch.begin(iterate.v), iterate)
        return cls(
            best,
            iterate,
            best.certified,
            epoch,
            anchored,
            turn=zero if method == "auto" else jnp.int32(1),
            attempts=zero,
            damping=first_damping(iterate.v.dtype),
            mark=iterate.gap + iterate.margin,
            idle=zero,
            strikes=zero,
            afresh=jnp.array(False),
        )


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
    # Where closed classes share a gain, steps leave offsets between them that ruin the margin.
    # Evaluating the best policy from zero gives values without them.
    certified = choose(s.afresh, s.best.certified, s.certified)
    chain = Chain(bellman, certified.policy, certified.probabilities)
    v = jnp.where(s.afresh, 0, s.iterate.v)
    rewards = chain.mean_of(bellman.rewards) + chain.bonus()
    rewards = rewards if chain.stays is None else rewards / chain.stays
    residual = jnp.where(s.afresh, rewards, s.iterate.residual)
    iterations = jnp.minimum(_doubled(_KRYLOV_ITERATIONS, s.attempts), min(4 * len(v) + 100, 2**30))
    # A share of the present gap, after a setback, would blur the next policy and bring another.
    setback = s.best.iterate.gap / s.iterate.gap
    reduction = _REDUCTION * jnp.clip(jnp.where(setback > 0, setback, 1), _WORST_SETBACK, 1)
    effort = Effort(reduction, iterations, s.attempts > 0)
    change, failed = policy_step(chain, residual, s.damping, effort)
    return PolicyStep(v - v[0] + change, failed)


class _Verdict(NamedTuple):
    search: Search
    stalling: Bool[Array, ""]
    blocked: Bool[Array, ""]  # by rounding, for good


def _after_policy_step(
    bellman: Bellman, s: Search, before: Search, failed: Bool[Array, ""]
) -> _Verdict:
    iterate, tol = s.iterate, _tol(s)
    change = iterate.v - jnp.where(before.afresh, 0, before.iterate.v)
    left_behind = iterate.per_unit_time(leak(s.damping, bellman.criterion) * jnp.ptp(change))
    creeping = symptoms.is_creeping(iterate, before.iterate, left_behind, s.damping)
    damping = jnp.where(creeping, _DAMPING_CUT * s.damping, s.damping)
    if s.certified.probabilities is not None:
        suspect = symptoms.may_be_creeping(iterate, before.iterate, left_behind, tol)
        suspect &= damping == first_damping(iterate.v.dtype)
        damping = jnp.where(suspect, _SOFT_DAMPING_CUT * damping, damping)
    recovering = symptoms.is_recovering(iterate, before.iterate)
    idle = jnp.where(creeping, 0, jnp.where(recovering, jnp.minimum(s.idle, before.idle), s.idle))
    in_noise = symptoms.is_noise(s.best.iterate)
    wandering = in_noise & symptoms.is_near_noise(iterate)
    patience = jnp.where(wandering, _PATIENCE_IN_NOISE, _doubled(_PATIENCE, s.attempts))

    over = failed | (idle >= patience) | symptoms.is_hopeless(iterate, tol)
    strike = over & (in_noise | is_lost_in_rounding(s.damping))
    afresh = strike & (s.strikes == 0)
    to_turn = over & ~afresh
    blocked = strike & (s.strikes >= 2 - _count(in_noise))
    s = s._replace(
        turn=jnp.where(to_turn, _doubled(_FIRST_TURN, 2 * s.attempts), 0),
        attempts=s.attempts + _count(to_turn),
        damping=jnp.where(over, first_damping(iterate.v.dtype), damping),
        mark=jnp.where(over, jnp.inf, s.mark),
        idle=jnp.where(over, 0, idle),
        strikes=s.strikes + _count(strike),
        afresh=afresh,
    )
    return _Verdict(s, over | creeping, blocked)


def _after_anchored_step(s: Search, auto: bool) -> _Verdict:
    strike = symptoms.is_stuck(s.iterate, s.epoch, s.idle) | symptoms.is_hopeless(
        s.iterate, _tol(s)
    )
    stalling = strike | symptoms.is_stalled(s.iterate, s.epoch)
    from_zero, zero = strike & (s.strikes == 0), jnp.zeros_like(s.anchored)
    epoch, anchored = choose(
        from_zero, (Epoch.begin(zero), zero), _anchored_step(s.epoch, s.iterate)
    )
    turn = s.turn - 1 if auto else s.turn
    over = from_zero | (turn == 0)
    s = s._replace(
        epoch=epoch,
        anchored=anchored,
        turn=turn,
        mark=jnp.where(over, jnp.inf, s.mark),
        idle=jnp.where(over, 0, s.idle),
        strikes=s.strikes + _count(strike),
    )
    return _Verdict(s, stalling, strike & ~from_zero)


def _advance(
    bellman: Bellman, before: Search, active: Bool[Array, ""], method: Method
) -> tuple[_Verdict, Bounds]:
    auto, attempting = method == "auto", before.turn == 0
    v, failed = PolicyStep(before.anchored, jnp.array(False))
    if auto:
        v, failed = cond_if_any(
            active & attempting, lambda: _propose(bellman, before), PolicyStep(v, failed)
        )
    iterate, certified, bounds = sweep(bellman, before.best.tolerance, v)
    progress = symptoms.has_progressed(iterate, before.mark)
    s = before._replace(
        best=before.best.including(iterate, certified, bellman.criterion),
        iterate=iterate,
        certified=certified,
        mark=jnp.where(progress, iterate.gap + iterate.margin, before.mark),
        idle=jnp.where(progress, 0, before.idle + 1),
    )
    verdict = _after_anchored_step(s, auto)
    if auto:
        verdict = choose(attempting, _after_policy_step(bellman, s, before, failed), verdict)
    return verdict, bounds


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
    def until_stalling(s: Search) -> tuple[_Verdict, Vector, Vector]:
        def go_on(carry: tuple[_Verdict, Vector, Vector]) -> Bool[Array, ""]:
            return active(carry[0].search) & ~carry[0].stalling

        def step(carry: tuple[_Verdict, Vector, Vector]) -> tuple[_Verdict, Vector, Vector]:
            verdict, bounds = _advance(bellman, carry[0].search, go_on(carry), method)
            return verdict, bounds.low, bounds.high

        no, unused = jnp.array(False), s.iterate.residual
        return lax.while_loop(go_on, step, (_Verdict(s, no, no), unused, unused))

    def stretch(s: Search) -> Search:
        (s, stalling, blocked), low, high = until_stalling(s)
        best = s.best
        if not bellman.criterion.restarts:
            rounds = _PROOF_ROUNDS + 16 * jnp.minimum(best.steps, 2**24)
            suspect = stalling & is_running(best) & jnp.isfinite(s.iterate.gap)
            bounds = Bounds(s.iterate.residual, low, high, *s.certified[:2])
            varies = cond_if_any(
                suspect, lambda: gain_varies(bellman, bounds, rounds), jnp.array(False)
            )
            best = best.stopped(varies, Status.GAIN_VARIES)
        best = best.stopped(blocked, Status.PRECISION_LIMIT)
        return s._replace(best=best.stopped(best.steps >= settings.max_steps, Status.STEP_LIMIT))

    return lax.while_loop(active, stretch, search)


def finish_solve(
    best: BestSoFar, problem: Problem[MDP], settings: Settings, *, method: Method
) -> BestSoFar:
    search = Search.begin(best, method=method)
    return search_until(search, problem, settings, settings.max_steps, method=method).best


def is_running(best: BestSoFar) -> Bool[Array, "..."]:
    return best.status == RUNNING
