"""The loop of a solve. Each round proves one vector, and then corrects it if that is not enough.

Most models take two rounds: the first sweeps, with policy steps if those are slow, and the second
only proves the result. The members of a batch prove and sweep together. The rest they do alone.
Where rounding keeps the bounds of one vector apart, later rounds find a vector for each.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxmdp._answers import SearchResult
from jaxmdp._criteria.base import Criterion
from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import choose, cond_if_any
from jaxmdp._jax.packing import while_packed
from jaxmdp._jax.pending import if_pending
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.best_so_far import BestSoFar, Iterate
from jaxmdp._jax_engine.bounds import Bounds, can_prove_tails, sharp_bounds
from jaxmdp._jax_engine.controller import Controller, Phase
from jaxmdp._jax_engine.correction import Correction, Goal
from jaxmdp._jax_engine.each_bound import Stage, corrected, shaping_of
from jaxmdp._jax_engine.policy_iteration import policy_iteration
from jaxmdp._jax_engine.tolerance import tolerance_of
from jaxmdp._jax_engine.value_iteration import for_sweeps, plain_sweeps, restarted_iteration
from jaxmdp._jax_engine.varying_gain import gain_varies
from jaxmdp._models.base import MDP
from jaxmdp._problem import Method, Problem, Settings
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance

RUNNING = -1  # a status that users never see
_FAR_OFF = 4  # times the least width: such a vector is a poor start for those of each bound


class Search(NamedTuple):
    v: Vector  # the next to be proved
    tail: Vector  # the further digits of a vector for one bound
    steps: Int[Array, ""]  # the vectors so far, with that one
    status: Int[Array, ""]
    tolerance: Tolerance
    best: BestSoFar
    stage: Stage
    controller: Controller

    @property
    def is_running(self) -> Bool[Array, "..."]:
        return self.status == RUNNING

    def stopped(self, condition: Bool[Array, ""], status: Status) -> "Search":
        return self._replace(
            status=jnp.where(condition & self.is_running, int(status), self.status)
        )

    def result(self, criterion: Criterion) -> SearchResult:
        below, above, policy = self.best.below, self.best.above, self.best.policy
        between = criterion.between(below, above)
        values = jnp.where(self.stage.is_for_one_bound, between, self.best.values)
        return criterion.conclude(
            self.tolerance, below, above, values, policy, self.status, self.steps
        )


def search(problem: Problem[MDP], settings: Settings, *, method: Method) -> SearchResult:
    bellman = Bellman(problem).listed()
    one_round = partial(_one_round, bellman, for_sweeps(bellman), settings.max_steps, method)
    first = _first(bellman, settings, method)
    return while_packed(lambda s: s.is_running, one_round, first).result(problem.criterion)


def begin(problem: Problem[MDP], settings: Settings, *, method: Method) -> Search:
    """With `resume` and `end`, the same search for a caller that runs the loop itself."""
    return _first(Bellman(problem), settings, method)


def resume(problem: Problem[MDP], settings: Settings, s: Search, *, method: Method) -> Search:
    bellman = Bellman(problem).listed()
    following = _one_round(bellman, for_sweeps(bellman), settings.max_steps, method, s)
    return choose(s.is_running, following, s)


def end(problem: Problem[MDP], s: Search) -> SearchResult:
    return s.result(problem.criterion)


def _first(bellman: Bellman, settings: Settings, method: Method) -> Search:
    mdp, init = bellman.mdp, settings.init
    v = jnp.zeros(mdp.num_states, mdp.dtype) if init is None else bellman.sign * init
    v = v - v[0]
    tolerance = tolerance_of(bellman, settings.tol)
    valid = bellman.is_valid() & jnp.isfinite(v).all() & (tolerance.floor >= 0)
    return Search(
        v,
        tail=jnp.zeros_like(v),
        steps=jnp.clip(settings.max_steps, 0, 1).astype(jnp.int32),
        status=jnp.where(valid, jnp.int32(RUNNING), jnp.int32(Status.INVALID)),
        tolerance=tolerance,
        best=BestSoFar.begin(bellman, v),
        stage=Stage.first(v.dtype),
        controller=Controller.begin(v, method),
    )


class _Plan(NamedTuple):
    """For the rest of a round."""

    goal: Goal
    origin: Int[Array, ""]  # the state where the next vector is 0
    start: Vector  # the vector to correct or, if the round `only_proves`, the next
    only_proves: Bool[Array, ""]
    suspect: Bool[Array, ""]  # the gain may differ by state


def _one_round(
    bellman: Bellman, rough: Bellman | None, max_steps: Int[Array, ""], method: Method, s: Search
) -> Search:
    """Under `vmap` it also runs for members that have ended, so it must not keep them busy."""
    linear = bellman.at(s.v, with_errors=True)
    s, iterate, bounds = _proved(linear, s, max_steps)
    s, plan = _planned(bellman, s, iterate, bounds, method)
    s = s.stopped(s.steps >= max_steps, Status.STEP_LIMIT)

    correction = Correction.of(linear, s.v, bounds.advantages, plan.goal, s.steps, max_steps)
    goes_on, no = s.is_running & ~plan.only_proves, jnp.array(False)
    x, steps, controller = jnp.zeros_like(s.v), s.steps, s.controller
    if method == "auto":
        sweeps = goes_on & controller.is_in(Phase.SWEEPS)
        sweep = partial(plain_sweeps, correction, rough, 1 + s.stage.number, sweeps)
        x, steps, slow = cond_if_any(sweeps, sweep, (x, steps, no))
        controller = controller.after_sweeps(s.v + x, slow)
    is_slow = goes_on & ~controller.is_in(Phase.SWEEPS) & (steps < max_steps)

    def alone() -> tuple[Vector, Int[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
        varies = no
        if not bellman.criterion.restarts:
            varies = gain_varies(bellman, s.v, bounds, steps, plan.suspect)
        found = _slow_steps(bellman, correction, controller, x, steps, is_slow & ~varies, method)
        return *found, varies

    x, steps, failed, varies = if_pending(is_slow | plan.suspect, alone, (x, steps, no, no))
    v, tail = corrected(plan.start, s.tail, x, plan.origin)
    return s._replace(
        v=v,
        tail=jnp.where(s.stage.is_for_one_bound & can_prove_tails(bellman), tail, 0),
        steps=steps + (s.is_running & plan.only_proves & ~varies).astype(jnp.int32),
        status=jnp.where(varies, int(Status.GAIN_VARIES), s.status),
        controller=controller._replace(failed=failed),
    )


def _proved(
    linear: Bellman, s: Search, max_steps: Int[Array, ""]
) -> tuple[Search, Iterate, Bounds]:
    """The search with the bounds of its vector."""
    criterion, tail = linear.criterion, s.tail if can_prove_tails(linear) else None
    bounds = sharp_bounds(linear, s.v, s.tolerance, s.is_running, tail)
    iterate = Iterate.of(linear, s.v, bounds)
    iterate = iterate._replace(  # with no step allowed, all that is kept is a policy
        lower=jnp.where(max_steps > 0, iterate.lower, -jnp.inf),
        upper=jnp.where(max_steps > 0, iterate.upper, jnp.inf),
    )
    best, met = s.best.including(criterion, s.tolerance, iterate, bounds)
    _, two_meet = criterion.judge(s.tolerance, best.below.final, best.above.final)
    met |= two_meet & s.stage.is_for_one_bound
    return s._replace(best=best).stopped(met, Status.CONVERGED), iterate, bounds


def _planned(
    bellman: Bellman, s: Search, iterate: Iterate, bounds: Bounds, method: Method
) -> tuple[Search, _Plan]:
    """The search at the stage and with the method of the correction that comes next."""
    criterion, was_for_both = bellman.criterion, ~s.stage.is_for_one_bound
    aim = criterion.aim(s.tolerance, s.v, iterate.lower, iterate.upper)
    controller, verdict = s.controller.after(bellman, iterate, aim, method)
    suspect = s.is_running & was_for_both & verdict.stalled & (not criterion.restarts)

    shaping, aim = shaping_of(bellman, s.v, bounds, s.tolerance)
    stage, turn = s.stage.after(shaping, aim, verdict.blocked & s.is_running, s.controller.failed)
    is_for_one = stage.is_for_one_bound
    for_one = Goal.for_one_bound(iterate, shaping.error(stage.side), aim / criterion.unit)
    goal = choose(is_for_one, for_one, Goal.for_both_bounds(iterate, s.tolerance))
    controller = choose(is_for_one, s.controller.for_one_bound(s.v, turn, method), controller)

    is_far_off = ~(iterate.width <= _FAR_OFF * s.best.width)
    from_best = turn.has_given_up | (was_for_both & is_for_one & is_far_off)
    from_zero = verdict.from_zero & ~is_for_one
    plan = _Plan(
        goal,
        origin=jnp.where(is_for_one & ~from_best, shaping.origin, 0),
        start=jnp.where(from_zero, 0, jnp.where(from_best, s.best.values, s.v)),
        only_proves=from_zero | from_best | (is_for_one & ~(goal.gap > 0)),
        suspect=suspect,
    )
    s = s._replace(tail=jnp.where(from_best, 0, s.tail), stage=stage, controller=controller)
    return s.stopped(
        stage.is_over | (is_for_one & (s.best.width == jnp.inf)), Status.PRECISION_LIMIT
    ), plan


def _slow_steps(
    bellman: Bellman,
    correction: Correction,
    controller: Controller,
    x: Vector,
    steps: Int[Array, ""],
    wanted: Bool[Array, ""],
    method: Method,
) -> tuple[Vector, Int[Array, ""], Bool[Array, ""]]:
    """The correction from `x` on, the steps so far, and whether policy iteration has failed."""
    restarts = wanted & controller.is_in(Phase.RESTARTED)
    length = controller.restarted_steps(steps, method)
    x, steps = restarted_iteration(bellman, correction, x, steps, length, restarts)
    if method != "auto":
        return x, steps, jnp.array(False)
    damping = controller.damped(bellman, correction.v)
    caution = controller.patience, controller.is_cautious
    return policy_iteration(correction, damping, x, steps, *caution, wanted & ~restarts)
