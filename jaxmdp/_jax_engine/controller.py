"""The second stage of a solve: policy steps, with the restarted iteration to fall back on.

Any method may propose the next vector, because one sweep certifies it. So the rules here decide
only how soon a solve ends and at which status, never whether its bounds hold.

The restarted iteration keeps an iterate of its own, which no policy step disturbs. An attempt
at policy steps sets out from it; if the attempt fails, the iteration takes a longer turn than
before and the next attempt gets more patience.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._iteration.bellman import Bellman
from jaxmdp._iteration.restarts import Epoch
from jaxmdp._jax.control_flow import choose, cond_if_any
from jaxmdp._jax_engine.best_so_far import (
    RUNNING,
    BestSoFar,
    CertifiedPolicy,
    Iterate,
    Settings,
    sweep,
)
from jaxmdp._jax_engine.chains.chain import Chain
from jaxmdp._jax_engine.policy_iteration import PolicyStep, policy_step
from jaxmdp._jax_engine.varying_gain import gain_varies
from jaxmdp._models.base import MDP
from jaxmdp._proof.status import Status

_FIRST_DAMPING = {8: 1e-6, 4: 1e-3}  # by the size of the floating type
_LEAST_DAMPING = 1e-30
_PROGRESS = 0.9  # a step is idle unless it cuts the least gap of its turn to this share
_PATIENCE = 16  # idle policy steps; doubled with every attempt
_PATIENCE_IN_NOISE = 3
_FIRST_TURN = 64  # steps of the restarted iteration; quadrupled with every attempt
_KRYLOV_ITERATIONS = 4000  # doubled with every attempt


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
    def begin(cls, best: BestSoFar, *, auto: bool) -> "Search":
        iterate, zero = best.iterate, jnp.int32(0)
        epoch, anchored = _anchored_step(Epoch.begin(iterate.v), iterate)
        return cls(
            best,
            iterate,
            best.certified,
            epoch,
            anchored,
            turn=zero if auto else jnp.int32(1),
            attempts=zero,
            damping=_first_damping(iterate.v),
            mark=iterate.gap + iterate.margin,
            idle=zero,
            strikes=zero,
            afresh=jnp.array(False),
        )


def _anchored_step(epoch: Epoch, iterate: Iterate) -> tuple[Epoch, Float[Array, " S"]]:
    backed_up = iterate.v + iterate.residual
    return epoch.advance(iterate.v, backed_up - backed_up[0], iterate.gap)


def _first_damping(v: Float[Array, " S"]) -> Float[Array, ""]:
    return jnp.full((), _FIRST_DAMPING[v.dtype.itemsize], v.dtype)


def _doubled(base: int, times: Int[Array, ""]) -> Int[Array, ""]:
    return jnp.int32(base) << jnp.minimum(times, 18)


def _is_noise(iterate: Iterate, roundings: Array | float) -> Bool[Array, ""]:
    """Whether so many roundings of v would explain the gap."""
    unit = jnp.finfo(iterate.v.dtype).eps * jnp.abs(iterate.v).max()
    return iterate.gap <= 2 * iterate.margin + roundings * unit


def _propose(bellman: Bellman, s: Search) -> PolicyStep:
    """A policy step, with the new vector in the place of the change."""
    # Where closed classes share a gain, steps leave offsets between them that ruin the margin.
    # Evaluating the best policy from zero gives values without them.
    certified = choose(s.afresh, s.best.certified, s.certified)
    chain = Chain(bellman, certified.policy, certified.probabilities)
    v = jnp.where(s.afresh, 0, s.iterate.v)
    rewards = chain.mean_of(bellman.rewards) + chain.bonus()
    residual = jnp.where(s.afresh, rewards, s.iterate.residual)
    iterations = jnp.minimum(_doubled(_KRYLOV_ITERATIONS, s.attempts), min(4 * len(v) + 100, 2**30))
    change, failed = policy_step(chain, residual, s.damping, iterations, s.attempts > 0)
    v += change
    return PolicyStep(v - v[0], failed)


def _judge_attempt(s: Search, before: Search, failed: Array) -> tuple[Search, Array, Array]:
    """After a policy step: the new state, whether it is stalling, and whether it is blocked."""
    iterate, info = s.iterate, jnp.finfo(s.damping.dtype)
    change = iterate.v - jnp.where(before.afresh, 0, before.iterate.v)
    # Where moves are rarer than the damping, most of the gap stays behind at each step.
    left_behind = s.damping * (change.max() - change.min())
    creeping = (iterate.gap > 0.1 * before.iterate.gap) & (iterate.gap <= 2 * left_behind)
    if s.certified.probabilities is not None:  # the curvature of a soft maximum can hide that
        tol = s.best.tolerance.at(s.certified.lower, s.certified.upper)
        slow = (iterate.gap > 0.5 * before.iterate.gap) & (iterate.gap < before.iterate.gap)
        creeping |= slow & (left_behind > tol / 16) & (s.damping == _first_damping(iterate.v))
    creeping &= (iterate.gap > iterate.margin) & (s.damping > _LEAST_DAMPING)
    # With a temperature, a step that overshoots is followed by many that each win a little back.
    recovering = (iterate.gap < _PROGRESS * before.iterate.gap) & ~_is_noise(iterate, 64)
    idle = jnp.where(creeping, 0, jnp.where(recovering, jnp.minimum(s.idle, before.idle), s.idle))
    in_noise = _is_noise(s.best.iterate, 8)
    patience = jnp.where(
        in_noise & _is_noise(iterate, 64), _PATIENCE_IN_NOISE, _doubled(_PATIENCE, s.attempts)
    )
    over = failed | (idle >= patience) | _is_hopeless(s)
    strike = over & (in_noise | (s.damping < 16 * info.eps))
    afresh = strike & (s.strikes == 0)
    fall_back = over & ~afresh
    blocked = strike & (s.strikes >= jnp.where(in_noise, 1, 2))
    stalling = over | creeping
    damping = jnp.where(creeping, 1e-3 * s.damping, s.damping)
    s = s._replace(
        turn=jnp.where(fall_back, _doubled(_FIRST_TURN, 2 * s.attempts), 0),
        attempts=s.attempts + fall_back,
        damping=jnp.where(over, _first_damping(iterate.v), damping),
        mark=jnp.where(over, jnp.inf, s.mark),
        idle=jnp.where(over, 0, idle),
        strikes=s.strikes + strike,
        afresh=afresh,
    )
    return s, stalling, blocked


def _is_hopeless(s: Search) -> Bool[Array, ""]:
    """The margin alone exceeds the tolerance, and there is little else left of the gap."""
    tol = s.best.tolerance.at(s.certified.lower, s.certified.upper)
    return (s.iterate.gap <= 0.5 * s.iterate.margin) & (s.iterate.margin > tol)


def _judge_turn(s: Search, auto: bool) -> tuple[Search, Array, Array]:
    """The same after a step of the restarted iteration."""
    iterate, total = s.iterate, s.epoch.total
    epoch, anchored = _anchored_step(s.epoch, iterate)
    stuck = (s.idle >= jnp.maximum(16, total // 2)) & _is_noise(
        iterate, 8 + jnp.sqrt(total.astype(iterate.v.dtype))
    )
    strike = stuck | _is_hopeless(s)
    afresh = strike & (s.strikes == 0)  # a start with large offsets may be to blame
    zero = jnp.zeros_like(anchored)
    epoch, anchored = choose(afresh, (Epoch.begin(zero), zero), (epoch, anchored))
    stalling = strike | (
        (total >= 8) & (total & (total - 1) == 0) & (iterate.gap > 0.8 * s.epoch.first_gap)
    )
    turn = s.turn - 1 if auto else s.turn
    reset = afresh | (turn == 0)
    s = s._replace(
        epoch=epoch,
        anchored=anchored,
        turn=turn,
        mark=jnp.where(reset, jnp.inf, s.mark),
        idle=jnp.where(reset, 0, s.idle),
        strikes=s.strikes + strike,
    )
    return s, stalling, strike & ~afresh


def _advance(
    bellman: Bellman, settings: Settings, before: Search, active: Bool[Array, ""], auto: bool
) -> Search:
    attempting = before.turn == 0
    v, failed = PolicyStep(before.anchored, jnp.array(False))
    if auto:
        v, failed = cond_if_any(
            active & attempting, lambda: _propose(bellman, before), PolicyStep(v, failed)
        )
    iterate, certified, bounds = sweep(bellman, before.best.tolerance, v)
    progress = iterate.gap + iterate.margin < _PROGRESS * before.mark
    s = before._replace(
        best=before.best.including(iterate, certified),
        iterate=iterate,
        certified=certified,
        mark=jnp.where(progress, iterate.gap + iterate.margin, before.mark),
        idle=jnp.where(progress, 0, before.idle + 1),
    )
    verdict = _judge_turn(s, auto)
    if auto:
        verdict = choose(attempting, _judge_attempt(s, before, failed), verdict)
    s, stalling, blocked = verdict

    best = s.best
    rounds = 4096 + 16 * jnp.minimum(best.steps, 2**24)
    suspect = active & stalling & (best.status == RUNNING) & jnp.isfinite(iterate.gap)
    varies = cond_if_any(suspect, lambda: gain_varies(bellman, bounds, rounds), jnp.array(False))
    best = best.stopped(varies, Status.GAIN_VARIES)
    best = best.stopped(blocked, Status.PRECISION_LIMIT)
    return s._replace(best=best.stopped(best.steps >= settings.max_steps, Status.STEP_LIMIT))


def search_until(
    search: Search, mdp: MDP, settings: Settings, pause: Int[Array, ""], *, auto: bool
) -> Search:
    """Go on until there is a status, or until `pause` steps have been taken in all."""
    bellman = Bellman(mdp, settings.temperature)

    def active(s: Search) -> Bool[Array, ""]:
        return (s.best.status == RUNNING) & (s.best.steps < pause)

    # Under `vmap` the body also runs for members that are done, so it must know which.
    return lax.while_loop(active, lambda s: _advance(bellman, settings, s, active(s), auto), search)


def finish_solve(
    best: BestSoFar, mdp: MDP, settings: Settings, init: object, *, auto: bool
) -> BestSoFar:
    search = Search.begin(best, auto=auto)
    return search_until(search, mdp, settings, settings.max_steps, auto=auto).best


def is_running(best: BestSoFar) -> Bool[Array, "..."]:
    return best.status == RUNNING
