"""`solve` and `solve_discounted` as one compiled loop, with its derivative."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmdp._iteration.methods import Method
from jaxmdp._jax.host import on_host_or_jitted
from jaxmdp._jax.operands import Batched
from jaxmdp._jax.tasks import Stage, Task
from jaxmdp._jax.tracing import is_traced
from jaxmdp._jax_engine import opening
from jaxmdp._jax_engine.best_so_far import BestSoFar, Settings
from jaxmdp._jax_engine.controller import finish_solve, is_running
from jaxmdp._jax_engine.derivatives import Problem, Solved, with_implicit_derivative
from jaxmdp._jax_engine.progress import Report, solve_with_progress
from jaxmdp._models.base import MDP
from jaxmdp._proof.arrays import AnyArray, namespace
from jaxmdp._proof.discounting import Discount, discounted_fields
from jaxmdp._proof.status import Status, reported_upper
from jaxmdp._proof.tolerance import midpoint
from jaxmdp._results import Solution


def solve(
    mdp: MDP,
    tol: Float[Array, "*#batch"] | None,
    max_steps: Int[Array, "*#batch"],
    init: Float[Array, "*#batch S"] | None,
    temperature: Float[Array, "*#batch"] | None,
    discount: Discount | None,
    *,
    method: Method,
    report: Report | None,
) -> dict[str, Any]:
    """The fields of a `Solution`, or with a discount those of a `DiscountedSolution`."""
    solver = partial(_solve, method=method, report=report)
    given = lax.stop_gradient((tol, max_steps, init))
    solution = with_implicit_derivative(solver, Problem(mdp, temperature, discount), given)[0]
    return vars(solution) if discount is None else _discounted(vars(solution), discount, given[0])


_discounted_fields = on_host_or_jitted(discounted_fields)


def _discounted(relative: dict[str, Any], discount: Discount, tol: Array | None) -> dict[str, Any]:
    fields = _discounted_fields(*lax.stop_gradient((relative, discount, tol)))
    if is_traced((relative, discount)):
        moving = {name: fields[name] for name in ("values", "lower", "upper")}
        fields |= _moved(moving, relative["values"], relative["gain"], discount.rest)
    return fields | {"probabilities": relative["probabilities"]}


@jax.jit
def _moved(fields: dict[str, Array], v: Array, gain: Array, rest: Array) -> dict[str, Array]:
    """The bounds have the derivative of the values, and the margins have none."""
    values = v + (gain / jnp.broadcast_to(rest, gain.shape))[..., None]
    change = values - lax.stop_gradient(values)
    return {name: x + jnp.where(jnp.isfinite(change), change, 0) for name, x in fields.items()}


def _solve(problem: Problem, given: tuple, *, method: Method, report: Report | None) -> Solved:
    (mdp, temperature, discount), (tol, max_steps, init) = problem, given
    settings = Settings(tol, max_steps, temperature, discount)
    task = Task(opening.begin, (("method", method),), opening.stages(mdp, method), proves=True)
    if report:
        best = solve_with_progress(mdp, task, settings, Batched(init, 1), report)
    else:
        task = dataclasses.replace(task, fallbacks=(Stage(finish_solve, is_running),))
        best = mdp._map(task, settings.marked(), Batched(init, 1))
    return _conclude(best, np.bool(mdp.minimize)), best.searched


@on_host_or_jitted
def _conclude(best: BestSoFar, minimize: Bool[AnyArray, ""]) -> Solution:
    certified, tolerance, v = best.certified, best.tolerance, best.iterate.v
    xp, valid = namespace(v), best.status != int(Status.INVALID)
    lower = certified.lower
    upper = reported_upper(tolerance, lower, certified.upper, best.upper)
    tol = tolerance.at(lower, upper)
    lower, upper = xp.where(minimize, -upper, lower), xp.where(minimize, -lower, upper)

    def blank(x: AnyArray, filler: float = np.nan) -> AnyArray:
        return xp.where(valid.reshape(valid.shape + (1,) * (x.ndim - valid.ndim)), x, filler)

    return Solution(
        gain=blank(midpoint(lower, upper)),
        lower=blank(lower),
        upper=blank(upper),
        tol=blank(tol),
        status=best.status,
        converged=best.status == int(Status.CONVERGED),
        steps=blank(best.steps, 0),
        policy=blank(certified.policy, -1),
        values=blank(xp.where(minimize, 0 - v, v)),
        probabilities=jax.tree.map(blank, certified.probabilities),
    )
