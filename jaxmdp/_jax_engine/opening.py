"""How a solve begins: plain sweeps, a few policy steps if those are slow, and one certified sweep.

Most models end here. The others go on in `controller`, which costs far more to compile.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._iteration.methods import Method
from jaxmdp._jax.control_flow import batch_max, cond_if_any
from jaxmdp._jax.tasks import Stage
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.best_so_far import RUNNING, BestSoFar, sweep
from jaxmdp._jax_engine.chains import chain
from jaxmdp._jax_engine.policy_iteration import first_damping, policy_step
from jaxmdp._jax_engine.precision import precision
from jaxmdp._jax_engine.tolerance import tolerance_of
from jaxmdp._jax_engine.value_iteration import plain_sweeps
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance

_PATIENCE = 3  # policy steps in a row that do not halve the least gap


class Opening(NamedTuple):
    v: Float[Array, " S"]
    steps: Int[Array, ""]  # at most max_steps - 1, so that one is left to certify v
    tolerance: Tolerance
    valid: Bool[Array, ""]
    slow: Bool[Array, ""]  # whether plain sweeps may not have been enough


def begin(problem: Problem[MDP], settings: Settings, *, method: Method) -> Opening:
    mdp, bellman, init = problem.model, Bellman(problem), settings.init
    tolerance = tolerance_of(bellman, settings.tol)
    v = jnp.zeros(mdp.num_states, mdp.dtype) if init is None else bellman.sign * init
    v = v - v[0]
    valid = bellman.is_valid() & jnp.isfinite(v).all() & (tolerance.floor >= 0)
    if method != "auto":
        return Opening(v, jnp.int32(0), tolerance, valid, jnp.array(False))
    plain = plain_sweeps(bellman, settings, tolerance, v, valid)
    return Opening(plain.v, plain.steps, tolerance, valid, plain.slow)


class _Steps(NamedTuple):
    v: Float[Array, " S"]
    best: Float[Array, " S"]
    least_gap: Float[Array, ""]
    idle: Int[Array, ""]
    steps: Int[Array, ""]
    go_on: Bool[Array, ""]


def _first_policy_steps(
    opening: Opening, problem: Problem[MDP], settings: Settings, *, method: Method
) -> Opening:
    """Policy iteration without margins or safeguards, for as long as the gap falls quickly."""
    bellman, fraction = Bellman(problem), precision(opening.v.dtype).fraction_for_gap

    def chain_of(linear: Bellman, q: Float[Array, "*pairs"]) -> chain.Chain:
        return chain.Chain(linear, bellman.greedy(q), bellman.probabilities(q))

    if not chain_of(bellman.at(opening.v), bellman.rewards).is_small:
        return opening  # Krylov steps need the controller's safeguards

    def one_step(s: _Steps) -> _Steps:
        q, _, residual = (linear := bellman.at(s.v))(s.v)
        least, most = residual.min(), residual.max()
        tol = bellman.criterion.raised_tolerance(opening.tolerance, s.v, least, most)
        gap = most - least
        halved, enough = gap < s.least_gap / 2, gap <= fraction * tol.at(least, most)
        better, idle = s.go_on & (halved | enough), jnp.where(halved, 0, s.idle + 1)
        go_on = s.go_on & ~enough & (idle < _PATIENCE) & (s.steps + 1 < settings.max_steps)

        def stepped() -> Float[Array, " S"]:
            return s.v + policy_step(chain_of(linear, q), residual, first_damping(q.dtype)).change

        return _Steps(
            cond_if_any(go_on, stepped, s.v),
            jnp.where(better, s.v, s.best),
            jnp.where(better, gap, s.least_gap),
            idle,
            s.steps + go_on.astype(jnp.int32),
            go_on,
        )

    unknown = jnp.full((), jnp.inf, opening.v.dtype)
    first = _Steps(opening.v, opening.v, unknown, jnp.int32(0), opening.steps, opening.slow)
    end = lax.while_loop(lambda s: batch_max(s.go_on), one_step, first)
    return opening._replace(v=end.best, steps=end.steps, slow=end.steps > opening.steps)


def _is_slow(opening: Opening) -> Bool[Array, "..."]:
    return opening.slow


def _certified(
    opening: Opening, problem: Problem[MDP], settings: Settings, *, method: Method
) -> BestSoFar:
    v, steps, tolerance, valid, slow = opening
    bellman = Bellman(problem)
    iterate, certified, _ = sweep(bellman, tolerance, v)
    swept = settings.max_steps > 0  # if not, all that is kept is a policy
    lower = jnp.where(swept, certified.lower, -jnp.inf)
    upper = jnp.where(swept, certified.upper, jnp.inf)
    certified = certified._replace(lower=lower, upper=upper)
    tolerance = bellman.criterion.raised_tolerance(tolerance, v, lower, upper)
    steps += swept.astype(jnp.int32)
    best = BestSoFar(iterate, certified, upper, v, v, tolerance, steps, jnp.int32(RUNNING), slow)
    best = best.stopped(~valid, Status.INVALID)
    best = best.stopped(tolerance.is_met(lower, upper), Status.CONVERGED)
    return best.stopped(steps >= settings.max_steps, Status.STEP_LIMIT)


def stages(mdp: MDP, method: Method) -> tuple[Stage, ...]:
    """What follows `begin`. The result is a `BestSoFar`."""
    if method == "auto" and mdp.num_states <= chain.DIRECT_STATES:  # no larger chain is small
        return Stage(_first_policy_steps, _is_slow), Stage(_certified)
    return (Stage(_certified),)
