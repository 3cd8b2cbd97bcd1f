"""The loop of a solve. Each round proves one vector, and then corrects it if that is not enough.

Most models take two rounds: the first sweeps, with policy steps if those are slow, and the second
only proves the result. The members of a batch prove and sweep together. The rest they do alone.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxmdp._answers import Numbers, SearchResult
from jaxmdp._iteration.methods import Method
from jaxmdp._jax.arrays import Vector
from jaxmdp._jax.control_flow import choose, cond_if_any
from jaxmdp._jax.packing import while_packed
from jaxmdp._jax.pending import if_pending
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.best_so_far import BestSoFar, Iterate
from jaxmdp._jax_engine.bounds import sharp_bounds
from jaxmdp._jax_engine.controller import Controller, Phase
from jaxmdp._jax_engine.correction import Correction
from jaxmdp._jax_engine.policy_iteration import policy_iteration
from jaxmdp._jax_engine.tolerance import tolerance_of
from jaxmdp._jax_engine.value_iteration import for_sweeps, plain_sweeps, restarted_iteration
from jaxmdp._jax_engine.varying_gain import gain_varies
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance

RUNNING = -1  # a status that users never see


class Search(NamedTuple):
    v: Vector  # the next to be proved; 0 in state 0
    steps: Int[Array, ""]  # the vectors so far, with that one
    status: Int[Array, ""]
    tolerance: Tolerance
    best: BestSoFar
    controller: Controller

    @property
    def is_running(self) -> Bool[Array, "..."]:
        return self.status == RUNNING

    def stopped(self, condition: Bool[Array, ""], status: Status) -> "Search":
        return self._replace(
            status=jnp.where(condition & self.is_running, int(status), self.status)
        )

    def result(self) -> tuple[SearchResult, Numbers]:
        """Also the upper bound of the vector behind the lower one."""
        best, certified = self.best, self.best.certified
        found = SearchResult(
            lower=certified.lower,
            upper=best.upper,
            tolerance=self.tolerance,
            status=self.status,
            steps=self.steps,
            policy=certified.policy,
            probabilities=certified.probabilities,
            values=best.values,
            lower_values=certified.values,
            upper_values=best.upper_values,
        )
        return found, certified.upper


def search(
    problem: Problem[MDP], settings: Settings, *, method: Method
) -> tuple[SearchResult, Numbers]:
    bellman = Bellman(problem).listed()
    one_round = partial(_one_round, bellman, for_sweeps(bellman), settings.max_steps, method)
    first = _first(bellman, settings, method)
    return while_packed(lambda s: s.is_running, one_round, first).result()


def begin(problem: Problem[MDP], settings: Settings, *, method: Method) -> Search:
    """With `resume`, the same search for a caller that runs the loop itself."""
    return _first(Bellman(problem), settings, method)


def resume(problem: Problem[MDP], settings: Settings, s: Search, *, method: Method) -> Search:
    bellman = Bellman(problem).listed()
    following = _one_round(bellman, for_sweeps(bellman), settings.max_steps, method, s)
    return choose(s.is_running, following, s)


def _first(bellman: Bellman, settings: Settings, method: Method) -> Search:
    mdp, init = bellman.mdp, settings.init
    v = jnp.zeros(mdp.num_states, mdp.dtype) if init is None else bellman.sign * init
    v = v - v[0]
    tolerance = tolerance_of(bellman, settings.tol)
    valid = bellman.is_valid() & jnp.isfinite(v).all() & (tolerance.floor >= 0)
    return Search(
        v,
        steps=jnp.clip(settings.max_steps, 0, 1).astype(jnp.int32),
        status=jnp.where(valid, jnp.int32(RUNNING), jnp.int32(Status.INVALID)),
        tolerance=tolerance,
        best=BestSoFar.begin(bellman, v),
        controller=Controller.begin(v, method),
    )


def _one_round(
    bellman: Bellman, rough: Bellman | None, max_steps: Int[Array, ""], method: Method, s: Search
) -> Search:
    """Under `vmap` it also runs for members that have ended, so it must not keep them busy."""
    criterion, linear = bellman.criterion, bellman.at(s.v, with_errors=True)
    bounds = sharp_bounds(linear, s.v, s.tolerance, wanted=s.is_running)
    iterate = Iterate.of(linear, s.v, bounds)
    iterate = iterate._replace(  # with no step allowed, all that is kept is a policy
        lower=jnp.where(max_steps > 0, iterate.lower, -jnp.inf),
        upper=jnp.where(max_steps > 0, iterate.upper, jnp.inf),
    )
    tolerance = criterion.raised_tolerance(s.tolerance, s.v, iterate.lower, iterate.upper)
    met = tolerance.is_met(iterate.lower, iterate.upper)
    best = s.best.including(iterate, bounds, met, combine=criterion.bounds_combine)
    s = s._replace(tolerance=tolerance, best=best).stopped(met, Status.CONVERGED)

    tol = tolerance.at(iterate.lower, iterate.upper)
    controller, verdict = s.controller.after(bellman, iterate, tol, method)
    suspect = s.is_running & verdict.stalled & (not criterion.restarts)
    s = s.stopped(verdict.blocked, Status.PRECISION_LIMIT)
    s = s.stopped(s.steps >= max_steps, Status.STEP_LIMIT)

    correction = Correction.of(linear, iterate, bounds.advantages, tolerance, s.steps, max_steps)
    goes_on, no = s.is_running & ~verdict.from_zero, jnp.array(False)
    x, steps = jnp.zeros_like(s.v), s.steps
    if method == "auto":
        sweeps = goes_on & controller.is_in(Phase.SWEEPS)
        sweep = partial(plain_sweeps, correction, rough, sweeps)
        x, steps, slow = cond_if_any(sweeps, sweep, (x, steps, no))
        controller = controller.after_sweeps(s.v + x, slow)
    is_slow = goes_on & ~controller.is_in(Phase.SWEEPS) & (steps < max_steps)

    def alone() -> tuple[Vector, Int[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
        varies = no if criterion.restarts else gain_varies(bellman, s.v, bounds, steps, suspect)
        found = _slow_steps(bellman, correction, controller, x, steps, is_slow & ~varies, method)
        return *found, varies

    x, steps, failed, varies = if_pending(is_slow | suspect, alone, (x, steps, no, no))
    return s._replace(
        v=jnp.where(verdict.from_zero, 0, s.v + x),
        steps=steps + (s.is_running & verdict.from_zero & ~varies).astype(jnp.int32),
        status=jnp.where(varies, int(Status.GAIN_VARIES), s.status),
        controller=controller._replace(failed=failed),
    )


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
    damping = controller.damped(bellman, correction.start.v)
    caution = controller.patience, controller.is_cautious
    return policy_iteration(correction, damping, x, steps, *caution, wanted & ~restarts)
