"""The best reward within budgets, and its trade-off against one cost."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmdp._answers import ConstrainedAnswer
from jaxmdp._api import arguments, engines
from jaxmdp._api.solve_total import total_until
from jaxmdp._api.warnings import warn_if_infeasible, warn_unless_converged
from jaxmdp._batched import Batched
from jaxmdp._blas import blas_threads_for
from jaxmdp._budgets.front import Gap, corners
from jaxmdp._budgets.policies import is_valid
from jaxmdp._budgets.totals import policies_of
from jaxmdp._building.labels import FIRST_STATE
from jaxmdp._criteria.gain import Gain
from jaxmdp._criteria.total import Total
from jaxmdp._derivatives.formula import with_derivative_of
from jaxmdp._derivatives.lottery import lottery_formula
from jaxmdp._errors import ConvergenceWarning, ModelError
from jaxmdp._host import engine as numpy_engine
from jaxmdp._jax.tracing import is_traced
from jaxmdp._models import inputs, misreadings
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem
from jaxmdp._results import ConstrainedSolution, Front

Target = Bool[ArrayLike, "*#batch S"] | Int[ArrayLike, " k"]


def solve_constrained(
    mdp: MDP,
    constraints: Sequence[tuple[Float[ArrayLike, "..."], Float[ArrayLike, "*#batch"]]],
    *,
    initial: arguments.Initial = FIRST_STATE,
    discount: Float[ArrayLike, "*#batch"] | None = None,
    tol: Float[ArrayLike, "*#batch"] | None = None,
    max_steps: int | Int[ArrayLike, "*#batch"] = 100_000,
    target: Target | None = None,
) -> ConstrainedSolution:
    """Find the best expected gain or total, discounted or not, of the policies that keep budgets.

    The answer is a lottery over deterministic policies, with bounds that prove it. Budgets that
    cannot be kept give the status `INFEASIBLE` and a warning. It runs on the NumPy engine, and
    works under `jit`, `vmap` and `grad`. Members that differ only in budgets share their work.

    Args:
        constraints: a list of (costs, budget). The costs are shaped like the rewards, and their
            expected long-run average, discounted total or total may be at most the budget. With
            durations they are paid at each decision, as the rewards are, and the average is per
            unit of time. For "at least", negate both.
        initial: the first state, or its distribution.
        discount: `None` for the long-run average, and 1 for totals.
        tol: the gap `upper - lower` to reach. By default as in `solve`: 1e-6 of the value (float32:
            1e-4), with a floor for values near zero.
        max_steps: the most sweeps to take in the search for policies.
        target: a Boolean mask or state numbers, as in `solve_total`. The value and the costs are
            then totals until the run enters one of these states. Only policies whose totals are
            all finite count.

    Raises:
        ModelError: for totals, if a policy can improve the value or a cost without end, or if none
            has finite totals. Under `jit` it is a warning, and the status is `INVALID`.
    """
    answer, budgets = constrained_answer(
        mdp, constraints, initial, discount, tol, max_steps, target
    )
    solution = engines.as_result(ConstrainedSolution, answer, mdp)
    warn_unless_converged(solution, mdp)
    warn_if_infeasible(answer, budgets, of_totals=_asks_for_totals(discount, target))
    return solution


def constrained_answer(
    mdp: MDP,
    constraints: Any,
    initial: Any,
    discount: Any,
    tol: Any,
    max_steps: Any,
    target: Any,
) -> tuple[ConstrainedAnswer, list[Array]]:
    """And the budgets, once they are checked."""
    problem = _problem(mdp, discount, target, "solve_constrained")
    costs, budgets = _constraints(constraints, mdp)
    start = arguments.initial(initial, mdp)
    settings = arguments.settings(mdp, tol, max_steps)
    engines.require_memory(problem, [Batched(x, 0) for x in budgets], tables=2)

    def compute(own: Problem[MDP], *others: Any) -> ConstrainedAnswer:
        # A transformation drops the float64 input of a float32 model, which may change the lottery.
        model = own.model if is_traced(mdp._stored()) else mdp
        return numpy_engine.solve_constrained(own._replace(model=model), *others)

    answer = with_derivative_of(lottery_formula, compute, problem, costs, budgets, start, settings)
    return answer, budgets


def pareto_front(
    mdp: MDP,
    costs: Float[ArrayLike, "..."],
    *,
    initial: arguments.Initial = FIRST_STATE,
    discount: float | None = None,
    tol: float | None = None,
    target: Target | None = None,
) -> Front:
    """Find the corners of the curve of the best value against the budget for one cost.

    It takes one concrete model, since the number of corners depends on its numbers. For a batch, or
    under `jit` or `grad`, give `solve_constrained` an array of budgets, whose arguments these are.

    Args:
        tol: the most by which the best value may exceed the straight line between two corners. By
            default 1e-6 of the value (float32: 1e-4), but at least 1e-11 (float32: 2e-6) of the
            larger of those two corners.
    """
    problem = _problem(mdp, discount, target, "pareto_front")
    table = _costs("costs", costs, mdp)
    start = arguments.initial(initial, mdp)
    gap = arguments.settings(mdp, tol, 0).tol
    remedy = "give solve_constrained an array of budgets"
    if not engines.is_concrete(problem, (table, start, gap)):
        raise TypeError(f"pareto_front cannot run under jit, vmap or grad; {remedy}")
    shapes = (
        table.shape[: -len(mdp._pair_shape)],
        start.shape[:-1],
        () if gap is None else gap.shape,
    )
    if batch := engines.batch_shape(problem) or max(shapes):
        raise ModelError(f"pareto_front takes one model, not a batch of shape {batch}; {remedy}")
    member = Problem(mdp._on_host(), jax.tree.map(np.asarray, problem.criterion))
    host_costs = [np.asarray(table)]
    host_start = np.asarray(start)
    with np.errstate(all="ignore"), blas_threads_for(8 * member.model.rows.size):
        if not is_valid(member, host_costs, host_start):
            raise ModelError("the model or the costs are not valid; build it from concrete arrays")
        policies = policies_of(member, host_costs, host_start)
        found = corners(policies, None if gap is None else float(gap))
    if found.unproved:
        _warn_of_gaps(found.unproved, mdp)
    numbers = {name: getattr(found, name).astype(mdp.dtype) for name in ("spent", "value")}
    return engines.as_result(Front, found, mdp, **numbers, policies=found.policies.astype("i4"))


def _warn_of_gaps(gaps: list[Gap], mdp: MDP) -> None:
    widest = max(gap.size for gap in gaps)
    spent = [policy.spent.item() for gap in gaps for policy in (gap.left, gap.right)]
    warnings.warn(
        f"rounding leaves the curve uncertain by {widest:.3g} for budgets "
        f"from {min(spent):.3g} to {max(spent):.3g}, so a corner may be missing there. "
        "Raise tol. " + ("" if mdp.dtype == np.float64 else inputs.FLOAT64_ADVICE),
        ConvergenceWarning,
        stacklevel=3,
    )


def _problem(mdp: MDP, discount: Any, target: Any, user: str) -> Problem[MDP]:
    arguments.ordinary_model(mdp, user)
    if _asks_for_totals(discount, target):
        return Problem(mdp, _total(mdp, discount, target))
    if discount is None:
        return Problem(mdp, Gain())
    arguments.in_discrete_time(mdp, f"{user} with a discount", counts_steps=True)
    need = "at least 0 and less than 1, or 1 in every member for totals"
    arguments.checked("discount", discount, mdp.dtype, lambda x: (x >= 0) & (x < 1), need)
    return Problem(mdp, arguments.discount(discount, mdp, may_be_one=False))


def _asks_for_totals(discount: Any, target: Any) -> bool:
    if target is not None:
        return True
    if discount is None:
        return False
    factors = inputs.numbers("discount", discount, ValueError)
    return not is_traced(factors) and factors.size > 0 and bool((factors == 1).all())


def _total(mdp: MDP, discount: Any, target: Any) -> Total:
    """A discount only adds its batch axes."""
    total = total_until(target, mdp)
    if discount is None:
        return total
    if is_traced(discount):
        raise ValueError("with a target, the discount is 1 and cannot be traced; leave it out")
    need = "1, or left out, since with a target the rewards and costs are not discounted"
    ones = arguments.checked("discount", discount, mdp.dtype, lambda x: x == 1, need)
    batch = inputs.broadcast_batch(discount=ones.shape, target=total.ends.shape[:-1])
    mask = inputs.namespace_for(total.ends).broadcast_to(total.ends, (*batch, mdp.num_states))
    return Total(mask, mask)


def _constraints(constraints: Any, mdp: MDP) -> tuple[list[Array], list[Array]]:
    if not isinstance(constraints, list | tuple):
        raise TypeError(
            f"constraints must be a list of (costs, budget), not {inputs.shown(constraints)}"
        )
    costs = []
    budgets = []
    for k, pair in enumerate(constraints):
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise TypeError(
                f"constraints[{k}] must be a pair (costs, budget); write even one constraint in a "
                "list, as [(costs, budget)]"
            )
        costs.append(_costs(f"constraint {k}: costs", pair[0], mdp))
        name = f"constraint {k}: budget"
        need = "a number, or inf for no limit"
        with np.errstate(over="ignore"):
            budgets.append(arguments.checked(name, pair[1], mdp.dtype, lambda x: x > -np.inf, need))
    return costs, budgets


def _costs(name: str, value: Any, mdp: MDP) -> Float[Array, "..."]:
    array = inputs.numbers(name, value, ValueError)
    shape = mdp._pair_shape
    misreadings.check_labels(by_pair=len(shape) == 1, costs=value)
    if array.shape[-len(shape) :] != shape:
        raise ValueError(
            f"{name} must have shape [..., {', '.join(map(str, shape))}], as the rewards do, "
            f"not {array.shape}"
        )
    inputs.broadcast_batch(model=mdp.batch_shape, **{name: array.shape[: -len(shape)]})

    def is_fine(x: np.ndarray) -> np.ndarray:
        if (fine := abs(x.astype(float)) <= np.finfo(mdp.dtype).max).all():
            return fine
        if (exists := mdp._known_pairs()) is None:
            return np.ones_like(fine)
        faulty = (~fine & exists).reshape(
            -1, *np.broadcast_shapes(x.shape, exists.shape)[-x.ndim :]
        )
        return ~faulty.any((0, *(1 + k for k, n in enumerate(x.shape) if n == 1)), keepdims=True)[0]

    with np.errstate(over="ignore"):
        return arguments.checked(name, value, mdp.dtype, is_fine, "finite")
