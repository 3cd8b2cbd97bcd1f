"""Time post-decision models in float64, to a gap of 1e-6. Each figure is from a fresh process.

A first call includes building the model from its arrays, and not making those or importing.
"""

import argparse
import json
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import measure
import numpy as np
import post_decision_models as models

import jaxmdp

TOL = 1e-6
LARGE = {"life": 3, "most": [20, 4]}
POLICY_SWEEPS = 100  # as in QuantEcon's lecture


def ours(given: models.Arguments, discount: float) -> Any:
    mdp = jaxmdp.PostDecisionMDP(*given)
    if discount == 1:
        solution = jaxmdp.solve(mdp, tol=TOL)
        return jnp.where(solution.converged, solution.gain, jnp.nan)
    solution = jaxmdp.solve_discounted(mdp, discount, tol=TOL)
    return jnp.where(solution.converged, solution.values, jnp.nan)


def optimistic_policy_iteration(given: models.Arguments, discount: float) -> jax.Array:
    """By hand, for a model whose action is the next level."""
    _, (size, shocks), rewards = given
    rewards = rewards.reshape(size, -1, size)

    def one_round(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        v = state[0]
        policy = (rewards + discount * (shocks @ v.T)).argmax(-1)
        earned = jnp.take_along_axis(rewards, policy[..., None], -1)[..., 0]

        def sweep(_: int, v: jax.Array) -> jax.Array:
            return earned + discount * jnp.take_along_axis(v @ shocks.T, policy, 0)

        new = jax.lax.fori_loop(0, POLICY_SWEEPS, sweep, v)
        return new, abs(new - v).max()

    first = jnp.zeros(rewards.shape[:2]), jnp.array(jnp.inf)
    return jax.lax.while_loop(lambda state: state[1] > TOL, one_round, first)[0].ravel()


def discrete_dp(given: models.Arguments, discount: float) -> Callable[[], Any]:
    """With its rows already written out, and its own code compiled on a small model."""
    import scipy.sparse as sp
    from quantecon.markov import DiscreteDP

    def prepared(given: models.Arguments) -> Callable[[], Any]:
        after, (size, shocks), rewards = given
        pairs = np.nonzero(np.isfinite(rewards))
        rows = sp.kron(sp.eye(size), shocks, "csr")[after[pairs]]
        return lambda: (
            DiscreteDP(rewards[pairs], rows, discount, *pairs).solve("mpi", epsilon=TOL).v
        )

    prepared(models.savings(5, 4))()
    return prepared(given)


def one_job(name: str, side: str, sizes: dict[str, Any]) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    make = getattr(models, name)
    given, discount = make(**sizes), models.DISCOUNTS[make]
    if side in ("jit", "by hand"):
        solver, (size, shocks) = (
            ours if side == "jit" else optimistic_policy_iteration,
            given.chance,
        )
        call = jax.jit(lambda after, p, r: solver(models.Arguments(after, (size, p), r), discount))
        arrays = jnp.asarray(given.after, "int32"), jnp.asarray(shocks), jnp.asarray(given.rewards)
        seconds, result = measure.best_seconds(lambda: call(*arrays)), call(*arrays)
    elif side == "DiscreteDP":
        seconds, result = measure.timed(discrete_dp(given, discount))
    else:
        jaxmdp.solve, jaxmdp.solve_discounted, jaxmdp.PostDecisionMDP  # noqa: B018, to import them
        jnp.where(jnp.array(True), jnp.zeros(len(given.rewards) if discount < 1 else ()), jnp.nan)
        solver = ours if side == "ours" else models.bare_solve
        seconds, result = measure.timed(lambda: solver(given, discount))
    found = {"seconds": seconds, "GB": measure.peak_gb(), "result": float(np.ravel(result)[0])}
    return found | {"states": len(given.rewards), "actions": given.rewards.shape[1]}


def row(name: str, sides: tuple[str, str], **sizes: Any) -> list[str]:
    runs = [
        measure.in_fresh_process(__file__, dict(name=name, side=side, sizes=sizes))
        for side in sides
    ]
    for run in runs:
        if "error" in run:
            sys.exit(run["log"])
    one, other = runs
    return [
        f"`{name}`",
        f"{one['states']:,} x {one['actions']}",
        sides[1],
        f"{one['seconds']:.2f} / {other['seconds']:.2f} ({one['seconds'] / other['seconds']:.2g}x)",
        f"{one['GB']:.1f} / {other['GB']:.1f}",
        f"{one['result']:.6f} / {other['result']:.6f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true", help="minutes, and 16 GB")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options, bare = parser.parse_args(), ("ours", "bare")
    if options.job:
        print("\n" + json.dumps(one_job(**options.job)))
        return
    rows = [row(make.__name__, bare) for make in models.DISCOUNTS]
    rows += [row("savings", ("ours", "DiscreteDP")), row("savings", ("jit", "by hand"))]
    if options.large:
        rows += [row("machines", bare, levels=7), row("perishables", bare, **LARGE)]
    header = ["Model", "States x actions", "Against", "Seconds", "Peak GB", "Value or gain"]
    measure.print_table(header, rows)
    measure.describe_machine()


if __name__ == "__main__":
    main()
