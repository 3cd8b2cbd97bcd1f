"""The best bias among the policies with the best gain."""

from jaxtyping import ArrayLike, Float, Int

from jaxmdp._api import arguments, engines
from jaxmdp._api.warnings import warn_unless_bias_optimal
from jaxmdp._derivatives.formula import with_derivative_of
from jaxmdp._derivatives.host_chains import optimal_policy_formula
from jaxmdp._host import engine as numpy_engine
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem
from jaxmdp._results import BiasOptimalSolution


def solve_bias_optimal(
    mdp: MDP,
    *,
    tol: Float[ArrayLike, "*#batch"] | None = None,
    max_steps: int | Int[ArrayLike, "*#batch"] = 100_000,
) -> BiasOptimalSolution:
    """Find the largest bias among the gain-optimal policies, and a policy that has it.

    That bias is the vector u of Hordijk and Tijms' Theorem 2. Where the gain is zero it is the
    best total reward, as in a shortest-path problem. The gain may differ by state. It runs on the
    NumPy engine, a batch member by member. Works under `jit` (through a callback), `vmap` and
    `grad`. With concrete results, a status other than `CONVERGED` emits a `ConvergenceWarning`.

    Args:
        tol: actions within this of each other count as tied. The bias jumps where actions tie,
            so it has no bounds. By default as in `solve_multichain`.
        max_steps: the most steps to take, those of `solve_multichain` included.
    """
    arguments.ordinary_model(mdp, "solve_bias_optimal")
    arguments.in_discrete_time(mdp, "solve_bias_optimal")
    given = Problem(mdp), arguments.settings(mdp, tol, max_steps)
    answer = with_derivative_of(optimal_policy_formula, numpy_engine.solve_bias_optimal, *given)
    warn_unless_bias_optimal(solution := engines.as_result(BiasOptimalSolution, answer, mdp))
    return solution
