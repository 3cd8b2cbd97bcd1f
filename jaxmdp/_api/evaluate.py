"""What a given policy earns."""

import warnings
from typing import Any, overload

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxmdp._answers import PolicyAnswer
from jaxmdp._api import arguments, engines
from jaxmdp._api.engines import Engine
from jaxmdp._batched import Batched
from jaxmdp._derivatives.formula import with_derivative_of
from jaxmdp._derivatives.host_chains import evaluation_formula
from jaxmdp._errors import ConvergenceWarning
from jaxmdp._host import engine as numpy_engine
from jaxmdp._jax.tracing import is_traced
from jaxmdp._jax_engine import evaluate as jax_engine
from jaxmdp._models import inputs
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem
from jaxmdp._results import DiscountedEvaluation, Evaluation

AnyPolicy = Int[ArrayLike, "*#batch S"] | Float[ArrayLike, "..."]


@overload
def evaluate(
    mdp: MDP,
    policy: AnyPolicy,
    *,
    initial: arguments.Initial | None = None,
    discount: None = None,
    engine: Engine = "auto",
) -> Evaluation: ...


@overload
def evaluate(
    mdp: MDP,
    policy: AnyPolicy,
    *,
    initial: arguments.Initial | None = None,
    discount: Float[ArrayLike, "*#batch"],
    engine: Engine = "auto",
) -> DiscountedEvaluation: ...


def evaluate(
    mdp: MDP,
    policy: AnyPolicy,
    *,
    initial: arguments.Initial | None = None,
    discount: Float[ArrayLike, "*#batch"] | None = None,
    engine: Engine = "auto",
) -> Evaluation | DiscountedEvaluation:
    """The gain, the bias and the occupancy of a policy, whatever its chain's classes and periods.

    The results come from linear solves and are not certified. Where those fail, the results are
    NaN, with a `ConvergenceWarning` if they are concrete. Works under `jit`, `vmap` and `grad`.

    Args:
        policy: integers `[..., S]`, an action for each state; or floating numbers in the shape of
            the rewards (`[..., S, A]` for a `FunctionMDP`), the probability of each action.
        initial: the first state, or its distribution; by default uniform. It matters to the
            occupancy with a discount, or if the chain has several closed classes.
        discount: at least 0 and less than 1. The result is then a `DiscountedEvaluation`, with
            the discounted values and occupancy.
        engine: as in `solve`. "numpy" stays accurate on nearly decomposable chains.
    """
    arguments.ordinary_model(mdp, "evaluate")
    problem = Problem(mdp, arguments.gain_or_discount(discount, mdp, "evaluate"))
    answer = policy_answer(problem, policy, initial, engine)
    if discount is not None:
        return engines.as_result(DiscountedEvaluation, answer, mdp, values=answer.estimate)
    if not is_traced(answer) and _has_lost_its_bias(answer):
        warnings.warn(
            "the bias is NaN: parts of the chain are joined so rarely that rounding decides it. "
            "The gain and the occupancy are accurate.",
            RuntimeWarning,
            stacklevel=2,
        )
    return engines.as_result(Evaluation, answer, mdp, gain=answer.estimate)


def _has_lost_its_bias(answer: PolicyAnswer) -> bool:
    return bool((np.isnan(np.asarray(answer.bias)) & ~np.isnan(np.asarray(answer.estimate))).any())


def policy_answer(problem: Problem[MDP], policy: Any, initial: Any, engine: Engine) -> PolicyAnswer:
    """`evaluate`, for a caller that does not need the bias."""
    mdp = problem.model
    policy = arguments.policy(policy, mdp)
    if initial is not None:
        initial = arguments.initial(initial, mdp)
    given = policy.marked(mdp._pair_shape), Batched(initial, 1)
    engines.require_memory(problem, *given, vectors=2, tables=1, vectors_under_jit=1)
    if on_host := engines.uses_numpy(engines.checked(engine, mdp), problem, *given):
        answer = with_derivative_of(
            evaluation_formula, numpy_engine.evaluate, problem, policy, initial
        )
    else:
        answer = jax_engine.evaluate(problem, policy, initial)
    if not is_traced(answer):
        arguments.refuse_invalid(policy, answer.invalid_states)
        if count := np.count_nonzero(failed := np.asarray(answer.failed)):
            warnings.warn(
                f"the linear solves failed for {count} of {failed.size} policies, whose results "
                "are NaN: the chain is too close to falling apart for this precision. "
                + ("" if on_host else 'Try engine="numpy", which resolves rarer moves. ')
                + ("" if mdp.dtype == np.float64 else inputs.FLOAT64_ADVICE),
                ConvergenceWarning,
                stacklevel=3,
            )
    return answer
