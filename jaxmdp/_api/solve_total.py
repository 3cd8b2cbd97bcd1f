"""The total reward until a run ends, and the probability of reaching a target."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxmdp._api import arguments, engines
from jaxmdp._api.warnings import warn_unless_converged
from jaxmdp._criteria.total import Reachability, States, Total
from jaxmdp._derivatives.formula import with_derivative_of
from jaxmdp._derivatives.host_chains import total_formula
from jaxmdp._host import engine as numpy_engine
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem, Settings
from jaxmdp._results import TotalSolution

# For an uncertain model. The rows that nature picks for another criterion give no worst case here.
_TOTAL_BY_HORIZON = (
    "make any target absorbing, with rewards of 0, and use solve_finite_horizon with a long horizon"
)
_CHANCE_BY_HORIZON = (
    "make the target and any states to avoid absorbing, set all rewards to 0, and use "
    "solve_finite_horizon with a long horizon and terminal=1 in the target, 0 elsewhere"
)


def solve_total(
    mdp: MDP,
    target: Bool[ArrayLike, "*#batch S"] | Int[ArrayLike, " k"] | None = None,
    *,
    must_arrive: bool = False,
    tol: Float[ArrayLike, "*#batch"] | None = None,
    max_steps: int | Int[ArrayLike, "*#batch"] = 100_000,
) -> TotalSolution:
    """Find the best expected sum of the rewards, with bounds in every state.

    Rewards may have both signs, and a total may be infinite. Durations change no total. The policy
    earns its bound, so it does not put off the end for ever as a greedy one may. It runs on the
    NumPy engine, small members a block at a time, and works under `jit`, `vmap` and `grad`.

    Args:
        target: a Boolean mask or state numbers. The run ends on entering one of these states, whose
            own rewards are not paid. Without a target, the rewards are summed for ever.
        must_arrive: the rule of Storm and PRISM, for rewards or costs of at least 0: a policy that
            may miss the target has an infinite total.
        tol: the gap `upper - lower` to reach in every state. By default 1e-6 (float32: 1e-4) of
            each state's own value. With rewards of both signs, the median value or a typical
            reward takes its place if that is larger.
        max_steps: the most sweeps to take.

    Raises:
        ModelError: if the sum may have no limit, because rewards and losses can cancel for ever.
    """
    arguments.ordinary_model(mdp, "solve_total", _TOTAL_BY_HORIZON)
    if must_arrive and target is None:
        raise ValueError("must_arrive=True needs a target to arrive at; pass one, or leave it out")
    settings = arguments.settings(mdp, tol, max_steps)
    solution = _solve(Problem(mdp, total_until(target, mdp)), settings, mdp.minimize, must_arrive)
    warn_unless_converged(solution, mdp)
    return solution


def solve_reachability(
    mdp: MDP,
    target: Bool[ArrayLike, "*#batch S"] | Int[ArrayLike, " k"],
    *,
    avoid: Bool[ArrayLike, "*#batch S"] | Int[ArrayLike, " k"] | None = None,
    minimize: bool = False,
    tol: Float[ArrayLike, "*#batch"] | None = None,
    max_steps: int | Int[ArrayLike, "*#batch"] = 100_000,
) -> TotalSolution:
    """Find the greatest probability of ever entering the target, with bounds in every state.

    The model's rewards and direction are ignored. The other arguments are as in `solve_total`, so
    by default a probability of 1e-46 has six digits too.

    Args:
        avoid: states in which the run ends as a failure, unless they are in the target.
        minimize: find the least probability instead.
    """
    arguments.ordinary_model(mdp, "solve_reachability", _CHANCE_BY_HORIZON)
    mask = _target(target, mdp)
    others = arguments.state_set("avoid", avoid, mdp)
    inputs.broadcast_batch(target=mask.shape[:-1], avoid=others.shape[:-1])
    xp = inputs.namespace_for(mask, others)
    criterion = Reachability(mask, xp.logical_or(*xp.broadcast_arrays(mask, others)))
    settings = arguments.settings(mdp, tol, max_steps)
    solution = _solve(Problem(mdp, criterion), settings, minimize, must_arrive=False)
    warn_unless_converged(solution, mdp)
    return solution


def total_until(target: Any, mdp: MDP) -> Total:
    """Or for ever, if `target` is None."""
    mask = arguments.state_set("target", None, mdp) if target is None else _target(target, mdp)
    return Total(mask, mask)


def _target(value: Any, mdp: MDP) -> States:
    mask = arguments.state_set("target", value, mdp)
    if not is_traced(mask) and (index := inputs.first_fault(~np.any(mask, -1))) is not None:
        raise ValueError(f"{inputs.member_prefix(index)}the target is empty; give it a state")
    return mask


def _solve(
    problem: Problem[MDP], settings: Settings, minimize: bool, must_arrive: bool
) -> TotalSolution:
    solve = partial(
        numpy_engine.solve_total, minimize=bool(minimize), must_arrive=bool(must_arrive)
    )
    answer = with_derivative_of(total_formula, solve, problem, settings)
    return engines.as_result(TotalSolution, answer, problem.model)
