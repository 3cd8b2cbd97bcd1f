"""The best bias among the policies with the best gain."""

from jaxtyping import ArrayLike, Float, Int

from jaxmdp._api import arguments, engines
from jaxmdp._api.warnings import warn_unless_bias_optimal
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
    NumPy engine, a batch member by member, so not under `jit`, `vmap` or `grad`. A status other
    than `CONVERGED` emits a `ConvergenceWarning`.

    Args:
        tol: actions within this of each other count as tied. The bias jumps where actions tie,
            so it has no bounds. By default as in `solve_multichain`.
        max_steps: the most steps to take, those of `solve_multichain` included.
    """
    arguments.in_discrete_time(mdp, "solve_bias_optimal")
    engines.require_eager("solve_bias_optimal", mdp, tol, max_steps)
    answer = numpy_engine.solve_bias_optimal(Problem(mdp), arguments.settings(mdp, tol, max_steps))
    warn_unless_bias_optimal(solution := engines.as_result(BiasOptimalSolution, answer))
    return solution
