"""What each action is worth, given what each state is."""

from jaxtyping import Array, ArrayLike, Float

from jaxmdp._api import arguments, engines
from jaxmdp._batched import Batched
from jaxmdp._host import engine as numpy_engine
from jaxmdp._jax.host import to_jax
from jaxmdp._jax.tasks import Task
from jaxmdp._jax_engine.bellman import Bellman
from jaxmdp._jax_engine.invalid import blank_unless
from jaxmdp._jax_engine.members import map_members
from jaxmdp._models.base import MDP
from jaxmdp._problem import Problem


def action_values(
    mdp: MDP,
    values: Float[ArrayLike, "*#batch S"],
    *,
    discount: Float[ArrayLike, "*#batch"] = 1.0,
) -> Float[Array, "..."]:
    """r + discount * P values, in the shape of the rewards (`[..., S, A]` for a `FunctionMDP`).

    A missing action has -inf (costs: +inf). Works under `jit`, `vmap` and `grad`. For a `SparseMDP`
    the result is a list of pairs, so `argmax(-1)` gives no policy.
    """
    arguments.in_discrete_time(mdp, "action_values", counts_steps=True)
    given = Batched(arguments.state_vector("values", values, mdp), 1)
    problem = Problem(mdp, arguments.discount(discount, mdp, may_be_one=True))
    engines.require_memory(problem, given, tables=1)
    if engines.uses_numpy("auto", problem, given, backups=1):
        return to_jax(numpy_engine.action_values(problem, given), mdp._stored())
    return map_members(Task(_one_member), problem, given)


def _one_member(problem: Problem[MDP], values: Float[Array, " S"]) -> Float[Array, "..."]:
    bellman = Bellman(problem)
    q = problem.model._to_user(bellman.sign * bellman(bellman.sign * values).q)
    return blank_unless(bellman.is_valid(), (problem, values), q)
