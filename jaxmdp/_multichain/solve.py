"""Bounds and an optimal policy for each state of a multichain model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmdp._api import arguments
from jaxmdp._api.solve import read_max_steps, read_tol
from jaxmdp._api.warnings import warn_unless_converged
from jaxmdp._errors import ModelError
from jaxmdp._iteration.bellman import Bellman
from jaxmdp._jax.tracing import is_eager
from jaxmdp._jax_engine.tolerance import DEFAULTS, midpoint, typical_reward
from jaxmdp._models.base import MDP, Pairs
from jaxmdp._multichain.gains import ComponentSolver, Gains
from jaxmdp._multichain.graph import end_components, routes
from jaxmdp._multichain.settling import Quotient, Settled
from jaxmdp._multichain.stopping import STOP
from jaxmdp._results import MultichainSolution, Status


def solve_multichain(
    mdp: MDP, *, tol: float | None = None, max_steps: int = 100_000
) -> MultichainSolution:
    """Solve one model whose optimal gain may differ by state, with bounds for each state.

    Finds the maximal end components, bounds the gain of each, and maximises the expected gain of
    the one in which the process settles. It runs partly on the host, so not under `jit`, `vmap`
    or `grad`. A status other than `CONVERGED` emits a `ConvergenceWarning`.

    Args:
        tol: the gap to reach in every state. By default as in `solve`, where the gain's size is
            the median over the states whose gain is not zero.
        max_steps: the most sweeps to take, of both stages together.
    """
    arguments.model(mdp)
    if not is_eager((mdp, tol, max_steps)):
        raise ValueError(
            "solve_multichain runs on the host, so it cannot be under jit, vmap or grad"
        )
    if mdp.batch_shape or np.asarray(tol).ndim or np.ndim(max_steps):
        raise ModelError(
            f"solve_multichain takes one model, one tol and one max_steps, and the batch shape is "
            f"{mdp.batch_shape}; call it on each member"
        )
    given, budget = read_tol(tol, mdp), int(read_max_steps(max_steps))
    valid, typical, errors = jax.device_get(_overview(mdp))
    if valid:
        share, floor = DEFAULTS[mdp.dtype.itemsize]
        share, floor = (share, floor * float(typical)) if given is None else (0, float(given))
        solution = _solve(mdp, share, floor, float(typical), errors, budget)
    else:
        nan = np.full(mdp.num_states, np.nan, mdp.dtype)
        solution = _result(nan, nan, np.nan, Status.INVALID, 0, np.full(mdp.num_states, -1))
    warn_unless_converged(solution, stacklevel=2)
    return solution


@jax.jit
def _overview(mdp: MDP) -> tuple[Array, Array, Float[Array, "S A"] | None]:
    bellman = Bellman(mdp)
    errors = jax.tree.map(mdp._to_user, bellman.reward_error)
    return bellman.is_valid(), typical_reward(bellman), errors


def _solve(
    mdp: MDP,
    share: float,
    floor: float,
    typical: float,
    reward_errors: Float[np.ndarray, "S A"] | None,
    max_steps: int,
) -> MultichainSolution:
    pairs = mdp._pairs()
    if mdp.minimize:
        pairs = pairs._replace(rewards=-pairs.rewards)
    labels, is_inner = end_components(pairs.states, pairs.transitions)
    inner, leaving = np.flatnonzero(is_inner), np.flatnonzero(~is_inner)
    within = Pairs(*(field[inner] for field in pairs))
    errors = (
        np.zeros_like(within.rewards)
        if reward_errors is None
        else reward_errors[within.states, within.actions]
    )
    components = ComponentSolver(within, errors, labels)
    quotient = Quotient(pairs.states[leaving], pairs.transitions[leaving], labels)

    def policy_of(gains: Gains, settled: Settled) -> Int[np.ndarray, " S"]:
        chosen = np.append(inner, -1)[gains.choice]
        exits = leaving[settled.choice[settled.choice != STOP]]
        if len(exits):  # in a component that is left, all states travel to the one with the exit
            route = routes(within.states, within.transitions, pairs.states[exits])
            chosen = np.where(route < 0, chosen, inner[route])
            chosen[pairs.states[exits]] = exits
        return pairs.actions[chosen]

    # The default tolerance depends on the answer, so a later round may have to be tighter.
    aim, steps, rounds = max(share * typical / 4, floor), 0, []
    for _ in range(3):
        gains = components.solve(aim / 2, max_steps - steps)
        steps += gains.steps
        with np.errstate(all="ignore"):  # whatever comes of it is checked
            settled = quotient.settle(gains.lower, gains.upper, aim, max_steps - steps)
        steps += settled.steps
        lower = _round_down(settled.lower[labels], mdp.dtype)
        upper = -_round_down(-settled.upper[labels], mdp.dtype)
        sizes = np.maximum(lower, -upper)
        sizes = np.sort(sizes[sizes > 0])
        tol = mdp.dtype.type(max(share * sizes[(len(sizes) - 1) // 2] if len(sizes) else 0, floor))
        gap = (upper - lower).max()
        rounds.append((not gap <= tol, gap, lower, upper, tol, gains, settled))
        if gap <= tol or steps >= max_steps or aim <= tol:
            break
        aim = float(tol) / 2

    short, _, lower, upper, tol, gains, settled = min(rounds, key=lambda outcome: outcome[:2])
    if mdp.minimize:
        lower, upper = -upper, -lower
    stopped = Status.STEP_LIMIT if steps >= max_steps else Status.PRECISION_LIMIT
    status = stopped if short else Status.CONVERGED
    return _result(lower, upper, tol, status, steps, policy_of(gains, settled))


def _round_down(x: Float[np.ndarray, " S"], dtype: np.dtype) -> Float[np.ndarray, " S"]:
    """Below `x`, and not subnormal, which JAX would read as zero."""
    with np.errstate(over="ignore"):
        below, tiny = np.nextafter(x.astype(dtype), -np.inf), np.finfo(dtype).tiny
    return np.where(np.abs(below) < tiny, -tiny, below)


def _result(
    lower: Float[np.ndarray, " S"],
    upper: Float[np.ndarray, " S"],
    tol: float,
    status: Status,
    steps: int,
    policy: Int[np.ndarray, " S"],
) -> MultichainSolution:
    low, high = jnp.asarray(lower), jnp.asarray(upper)
    return MultichainSolution(
        gain=midpoint(low, high),
        lower=low,
        upper=high,
        tol=jnp.asarray(tol, lower.dtype),
        status=jnp.int32(int(status)),
        converged=jnp.asarray(status == Status.CONVERGED),
        steps=jnp.int32(steps),
        policy=jnp.asarray(policy, jnp.int32),
    )
