"""Bounds and an optimal policy for each state of a multichain model."""

from jaxtyping import ArrayLike, Float, Int

from jaxmdp._api import arguments, engines
from jaxmdp._api.warnings import warn_unless_converged
from jaxmdp._derivatives.formula import with_derivative_of
from jaxmdp._derivatives.host_chains import optimal_policy_formula
from jaxmdp._host import engine as numpy_engine
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem
from jaxmdp._results import MultichainSolution


def solve_multichain(
    mdp: MDP,
    *,
    tol: Float[ArrayLike, "*#batch"] | None = None,
    max_steps: int | Int[ArrayLike, "*#batch"] = 100_000,
) -> MultichainSolution:
    """Solve a model whose optimal gain may differ by state, with bounds for each state.

    Finds the maximal end components, bounds the gain of each, and maximises the expected gain of
    the one in which the process settles. It runs on the NumPy engine, small members a block at a
    time. Works under `jit` (through a callback), `vmap` and `grad`. With concrete results, a status
    other than `CONVERGED` emits a `ConvergenceWarning`.

    Args:
        tol: the gap to reach in every state. By default as in `solve`, where the gain's size is
            the median over the states whose gain is not zero.
        max_steps: the most sweeps to take, of both stages together.
    """
    arguments.ordinary_model(mdp, "solve_multichain")
    given = Problem(mdp), arguments.settings(mdp, tol, max_steps)
    answer = with_derivative_of(optimal_policy_formula, numpy_engine.solve_multichain, *given)
    solution = engines.as_result(MultichainSolution, answer, mdp)
    warn_unless_converged(solution, mdp)
    return solution
