"""The solver's entry point."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmdp._api import arguments
from jaxmdp._api.warnings import warn_unless_converged
from jaxmdp._jax.batching import Task
from jaxmdp._jax.operands import Batched, mark_fields
from jaxmdp._jax.tracing import is_eager, is_traced
from jaxmdp._jax_engine.best_so_far import BestSoFar, Settings
from jaxmdp._jax_engine.components import Components
from jaxmdp._jax_engine.controller import finish_solve, is_running
from jaxmdp._jax_engine.derivatives import Solved, with_implicit_derivative
from jaxmdp._jax_engine.tolerance import midpoint
from jaxmdp._jax_engine.value_iteration import open_solve
from jaxmdp._models import inputs
from jaxmdp._models.base import MDP
from jaxmdp._results import Solution, Status

_MOST_STEPS = 2**30


def solve(
    mdp: MDP,
    *,
    tol: Float[ArrayLike, "*#batch"] | None = None,
    max_steps: int | Int[ArrayLike, "*#batch"] = 100_000,
    method: Literal["auto", "anchored"] = "auto",
    init: Float[ArrayLike, "*#batch S"] | None = None,
    temperature: Float[ArrayLike, "*#batch"] | None = None,
    progress: bool = False,
) -> Solution:
    """Find the optimal gain g and an optimal policy, with bounds that prove them.

    Solves g + v(i) = max over a of r(i, a) + sum_j p(j | i, a) v(j), with v(0) = 0. The chains
    may be periodic or slow and may have transient states; the one condition is that the optimal
    gain is the same in all states. Works under `jit`, `vmap` and `grad`. With concrete results,
    a status other than `CONVERGED` emits a `ConvergenceWarning`.

    Args:
        mdp: a model, or a batch of them.
        tol: the gap `upper - lower` to reach. By default 1e-6 of the gain's size (float32: 1e-4),
            but at least 1e-10 of a typical reward (float32: 1e-5).
        max_steps: the most steps to take. Each backs up one vector over all actions.
        method: "anchored" is Hordijk and Tijms' iteration with restarts, and solves no linear
            system. "auto" tries plain sweeps and policy steps first, and falls back on it.
        init: values to start from, such as those of a similar model's solution.
        temperature: solves the entropy-regularised problem, in which the maximum is
            t log sum exp(. / t), and gives its policy in `probabilities`.
        progress: show the gap and the members done on stderr. Not under a JAX transformation.
    """
    arguments.model(mdp)
    if method not in ("auto", "anchored"):
        raise ValueError(f'method must be "auto" or "anchored", not {method!r}')
    if init is not None:
        init = arguments.state_vector("init", init, mdp)
    if progress and not is_eager((mdp, tol, max_steps, init, temperature)):
        raise ValueError("progress=True runs from Python, so it cannot be under jit, vmap or grad")
    solver = partial(_solve, auto=method == "auto", progress=progress)
    given = read_tol(tol, mdp), read_max_steps(max_steps), init
    temperature = arguments.temperature(temperature, mdp).value
    solution, _ = with_implicit_derivative(solver, mdp, temperature, lax.stop_gradient(given))
    if not is_traced(solution.status):
        warn_unless_converged(lax.stop_gradient(solution), stacklevel=2)
    return solution


def read_tol(tol: Any, mdp: MDP) -> Float[Array, "*batch"] | None:
    if tol is None:
        return None
    largest = np.finfo(mdp.dtype).max
    need = "finite and at least 0"
    return arguments.checked("tol", tol, mdp.dtype, lambda x: (x >= 0) & (x <= largest), need)


def read_max_steps(max_steps: Any) -> Int[Array, "*batch"]:
    steps = inputs.numbers("max_steps", max_steps, ValueError)
    steps = (jnp if is_traced(steps) else np).minimum(steps, _MOST_STEPS)
    need = "a whole number from 0"
    return arguments.checked("max_steps", steps, jnp.int32, lambda n: (n >= 0) & (n % 1 == 0), need)


def search(
    mdp: MDP,
    settings: Settings,
    init: Float[Array, "*batch S"] | None = None,
    *,
    auto: bool = True,
    progress: bool = False,
) -> BestSoFar:
    marked = mark_fields(settings, 0, 0, 0, None)
    if progress:
        from jaxmdp._jax_engine.progress import solve_with_progress  # rich is slow to import

        return solve_with_progress(mdp, marked, Batched(init, 1), auto=auto)
    task = Task(open_solve, (("auto", auto),), is_running, finish_solve)
    return mdp._map(task, marked, Batched(init, 1))


def _solve(mdp: MDP, temperature: Array | None, given: tuple, **options: bool) -> Solved:
    tol, max_steps, init = given
    settings = Settings(tol, max_steps, temperature, Components())
    best = search(mdp, settings, init, **options)
    return _conclude(best, mdp.minimize), best.searched


@partial(jax.jit, static_argnums=1)
def _conclude(best: BestSoFar, minimize: bool) -> Solution:
    certified, tolerance = best.certified, best.tolerance
    converged = best.status == int(Status.CONVERGED)
    # The best bounds may come from two vectors. If they meet `tol` only together, no `values`
    # prove it. The status must follow the bounds, so these are then reported a little wider.
    lower, upper, values = certified.lower, best.upper, best.iterate.v
    wider = jnp.minimum(certified.upper, lower + 2 * tolerance.at(lower, upper))
    upper = jnp.where(tolerance.is_met(lower, upper), jnp.maximum(upper, wider), upper)
    tol = tolerance.at(lower, upper)
    if minimize:
        lower, upper, values = -upper, -lower, 0 - values
    valid = best.status != int(Status.INVALID)

    def blank(x: Array, filler: float = jnp.nan) -> Array:
        return jnp.where(valid.reshape(valid.shape + (1,) * (x.ndim - valid.ndim)), x, filler)

    return Solution(
        gain=blank(midpoint(lower, upper)),
        lower=blank(lower),
        upper=blank(upper),
        tol=blank(tol),
        status=best.status,
        converged=converged,
        steps=blank(best.steps, 0),
        policy=blank(certified.policy, -1),
        values=blank(values),
        probabilities=jax.tree.map(blank, certified.probabilities),
    )
