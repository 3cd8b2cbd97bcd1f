"""Which numbers answer each criterion, under the names that tables and JSON give them."""

import numpy as np
from jaxtyping import Float

from jaxmdp._cli.problem import Problem
from jaxmdp._cli.results import Results


def answer(problem: Problem, results: Results) -> dict[str, Float[np.ndarray, "M ..."]]:
    """What was optimised, first, and what goes with it: all [M], or all [M, S]."""
    bounds = {"lower": results.lower, "upper": results.upper}
    return {
        "average": {"gain": results.gain, **bounds},
        "discount": {"value": results.gain, **bounds},
        "total": {"value": results.gain, **bounds},
        "reach": {"value": results.gain, **bounds},
        "horizon": {"value": results.gain},
        "bias_optimal": {"gain": results.gain, "bias": results.values},
    }[problem.config.criterion]


def by_member(problem: Problem, results: Results) -> dict[str, Float[np.ndarray, " M"]]:
    """The answer, from the start state if it depends on the state."""
    columns = answer(problem, results)
    return {name: x[:, problem.start] if x.ndim > 1 else x for name, x in columns.items()}


def by_state(problem: Problem, results: Results) -> dict[str, Float[np.ndarray, "M ... S"]]:
    """The numbers that stand beside each action of the policy."""
    if results.gain.shape == results.policy.shape:
        return answer(problem, results)
    return {"value": results.values}
