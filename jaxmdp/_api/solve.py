"""The solver's entry point."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from jaxtyping import ArrayLike, Float, Int

from jaxmdp._answers import Answer
from jaxmdp._api import arguments, engines
from jaxmdp._api.engines import Engine
from jaxmdp._api.warnings import warn_unless_converged
from jaxmdp._criteria.gain import Gain
from jaxmdp._derivatives.rule import solve_differentiably
from jaxmdp._models.base import MDP
from jaxmdp._problem import METHODS, Method, Problem, Report, Settings
from jaxmdp._progress import bar
from jaxmdp._results import Solution


def solve(
    mdp: MDP,
    *,
    tol: Float[ArrayLike, "*#batch"] | None = None,
    max_steps: int | Int[ArrayLike, "*#batch"] = 100_000,
    method: Method = "auto",
    init: Float[ArrayLike, "*#batch S"] | None = None,
    temperature: Float[ArrayLike, "*#batch"] | None = None,
    progress: bool = False,
    engine: Engine = "auto",
) -> Solution:
    """Find the optimal gain g and an optimal policy, with bounds that prove them.

    Solves g + v(i) = max over a of r(i, a) + sum_j p(j | i, a) v(j), with v(0) = 0. The chains
    may be periodic or slow and may have transient states; the one condition is that the optimal
    gain is the same in all states. With durations, g is per unit of time, and is multiplied by the
    duration in that equation. Works under `jit`, `vmap` and `grad`. With concrete results,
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
        engine: "numpy" compiles no solver, and "jax" is one compiled loop. "auto" takes "numpy"
            on a CPU outside `jit`, unless the model is sharded or the work is huge. Under `jit`,
            "numpy" runs through a callback.
    """
    arguments.model(mdp)
    if method not in METHODS:
        names = " or ".join(f'"{name}"' for name in METHODS)
        raise ValueError(f"method must be {names}, not {method!r}")
    settings = arguments.settings(mdp, tol, max_steps, init)
    problem = Problem(mdp, Gain(), arguments.temperature(temperature, mdp))
    answer = answer_of(problem, settings, method, progress, engine)
    solution = engines.as_result(Solution, answer, mdp)
    warn_unless_converged(solution, mdp, anchored=method == "anchored")
    return solution


def answer_of(
    problem: Problem[MDP],
    settings: Settings,
    method: Method = "auto",
    progress: bool = False,
    engine: Engine = "auto",
) -> Answer:
    """The one path of every criterion, from checked arguments to a differentiable answer."""
    if progress and not engines.is_concrete(problem, settings):
        raise ValueError("progress=True runs from Python, so it cannot be under jit, vmap or grad")
    engine = engines.checked(engine, problem.model)
    has_bounds_by_state = not isinstance(problem.criterion, Gain)
    engines.require_memory(
        problem,
        settings.marked(),
        vectors=4 if has_bounds_by_state else 1,
        tables=0 if problem.temperature is None else 2,
        vectors_under_jit=1 if has_bounds_by_state else 0,
    )
    with _progress_bar(problem, settings) if progress else nullcontext() as report:
        choose = partial(engines.choose, engine, method, report)
        return solve_differentiably(choose, problem, settings)


@contextmanager
def _progress_bar(problem: Problem[MDP], settings: Settings) -> Iterator[Report]:
    members = math.prod(engines.batch_shape(problem, settings.marked()))
    with bar(members, stays=True) as update:
        yield lambda done, step, gap: update(
            done, f"gap {gap:.2e}, {done:,}/{members:,} done, step {step:,}"
        )
