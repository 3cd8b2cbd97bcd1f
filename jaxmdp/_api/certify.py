"""Bounds on the gain from any vector."""

from jaxtyping import ArrayLike, Float

from jaxmdp._api import arguments, engines
from jaxmdp._api.engines import Engine
from jaxmdp._batched import Batched
from jaxmdp._derivatives.certificate import plain_bounds
from jaxmdp._derivatives.formula import with_derivative_of
from jaxmdp._errors import ModelError
from jaxmdp._host import engine as numpy_engine
from jaxmdp._jax_engine import certify as jax_engine
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem
from jaxmdp._results import Certificate


def certify(
    mdp: MDP,
    values: Float[ArrayLike, "*#batch S"],
    *,
    temperature: Float[ArrayLike, "*#batch"] | None = None,
    engine: Engine = "auto",
) -> Certificate:
    """Bound the optimal gain by one sweep from `values`, wherever they come from.

    The bounds are the least and the greatest of max_a [r + P v] - v, widened by a proven rounding
    margin. They hold for the gain of every state, and the greedy policy earns at least the lower
    one (costs at most the upper one). Their derivatives are those of the bounds without the margin.
    `engine` is as in `solve`.
    """
    arguments.model(mdp)
    if mdp._has_zero_durations():
        raise ModelError(
            "certify needs positive durations, and this model has one of zero; solve and "
            "solve_multichain give bounds for it"
        )
    values = arguments.state_vector("values", values, mdp)
    problem = Problem(mdp, temperature=arguments.temperature(temperature, mdp))
    engines.require_memory(problem, Batched(values, 1), tables=0 if temperature is None else 2)
    on_host = engines.uses_numpy(engines.checked(engine, mdp), problem, Batched(values, 1))
    compute = numpy_engine.certify if on_host else jax_engine.certify
    answer = with_derivative_of(plain_bounds, compute, problem, values)
    return engines.as_result(Certificate, answer, mdp)
