"""Seconds and steps on ordinary models of 10,000 and 100,000 states, in float64."""

import sys
from functools import partial
from pathlib import Path

import jax
import measure
import numpy as np

from jaxmdp import (
    solve,
    solve_bias_optimal,
    solve_discounted,
    solve_multichain,
    solve_reachability,
    solve_total,
)

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests import families

MODELS = {
    "Corridor": families.corridor,
    "River": families.river,
    "Cycle ratio": families.cycle_ratio,
    "Slippery grid": lambda size: families.slippery_grid(round(size**0.5)),
    "Frozen lake": lambda size: families.lake(round(size**0.5), holes=0.1, seed=1),
}
SOLVERS = {
    "solve": solve,
    "solve_discounted": partial(solve_discounted, discount=0.9999),
    "solve_multichain": solve_multichain,
    "solve_total": lambda mdp: solve_total(
        mdp.replace(rewards=np.ones(len(mdp.states)), minimize=True), [mdp.num_states - 1]
    ),
    "solve_reachability": lambda mdp: solve_reachability(mdp, [mdp.num_states - 1]),
    "solve_bias_optimal": solve_bias_optimal,
}
CASES = {
    "Corridor": ["solve", "solve_discounted", "solve_bias_optimal"],
    "River": ["solve", "solve_discounted", "solve_total", "solve_bias_optimal"],
    "Cycle ratio": ["solve"],
    "Slippery grid": ["solve_total", "solve_bias_optimal"],
    "Frozen lake": ["solve_multichain", "solve_reachability"],
}


def cell(model: str, solver: str, size: int) -> str:
    seconds, solution = measure.timed(partial(SOLVERS[solver], MODELS[model](size)))
    assert solution.converged
    return f"{seconds:.2f} ({solution.steps})"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    measure.describe_machine()
    rows = [
        [model, f"`{solver}`", *(cell(model, solver, size) for size in (10**4, 10**5))]
        for model, solvers in CASES.items()
        for solver in solvers
    ]
    measure.print_table(["Seconds (steps)", "", "10,000 states", "100,000 states"], rows)


if __name__ == "__main__":
    main()
