"""The discounted total reward."""

from jaxtyping import ArrayLike, Float, Int

from jaxmdp._api import arguments, engines
from jaxmdp._api.engines import Engine
from jaxmdp._api.solve import answer_of
from jaxmdp._api.warnings import warn_unless_converged
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem
from jaxmdp._results import DiscountedSolution


def solve_discounted(
    mdp: MDP,
    discount: Float[ArrayLike, "*#batch"],
    *,
    tol: Float[ArrayLike, "*#batch"] | None = None,
    max_steps: int | Int[ArrayLike, "*#batch"] = 100_000,
    init: Float[ArrayLike, "*#batch S"] | None = None,
    temperature: Float[ArrayLike, "*#batch"] | None = None,
    progress: bool = False,
    engine: Engine = "auto",
) -> DiscountedSolution:
    """Find the optimal discounted values and an optimal policy, with bounds in every state.

    Solves V(i) = max over a of r(i, a) + discount * sum_j p(j | i, a) V(j), by the methods of
    `solve`, so a discount near 1 costs no more steps than the average reward does. Works under
    `jit`, `vmap` and `grad`, also in the discount. The other arguments are as in `solve`.

    Args:
        discount: at least 0 and less than 1. 1 - discount is formed before any rounding to
            float32, unless the discount is itself an argument of `jit` in float32.
        tol: the gap `upper - lower` to reach in every state. By default 1e-6 (float32: 1e-4) of
            that state's own value, of the median value or of a typical reward, whichever is
            largest. The result's `tol` is the largest over the states. `lower > 0`, not
            `values > 0`, proves that a value is positive.
    """
    arguments.in_discrete_time(mdp, "solve_discounted", counts_steps=True)
    criterion = arguments.discount(discount, mdp, may_be_one=False)
    settings = arguments.settings(mdp, tol, max_steps, init)
    problem = Problem(mdp, criterion, arguments.temperature(temperature, mdp))
    answer = answer_of(problem, settings, progress=progress, engine=engine)
    solution = engines.as_result(DiscountedSolution, answer, mdp, values=answer.estimate)
    warn_unless_converged(solution, mdp)
    return solution
