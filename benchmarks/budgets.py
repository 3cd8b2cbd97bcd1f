"""Time `solve_constrained` and `whittle_indices` beside HiGHS and markovianbandit-pkg.

    python benchmarks/budgets.py [FOLDER]

Each archive in the folder is a sparse model whose `rewards` have a row to maximise and further rows
that must reach their `thresholds`, from the state `initial`. Each of our times is the first call in
a fresh process, in float64, and includes building the model. A peer's is the solve alone.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import measure
import numpy as np
import scipy.sparse as sp
import workloads

from jaxmdp import DenseMDP, SparseMDP, solve_constrained, whittle_indices

Calls = tuple[Callable[[], Any], Callable[[], Any] | None]  # ours and the peer's


def with_budgets(model: workloads.Sparse, budgets: np.ndarray) -> Calls:
    states, _, rows, rewards = model
    costs = (rewards + np.random.default_rng(1).random(len(rewards))) / 2

    def by_highs() -> list[float]:
        from scipy.optimize import linprog

        balance = sp.eye_array(rows.shape[1], format="csr")[states].T - rows.T
        equations, sums = (
            sp.vstack([balance, np.ones((1, len(states)))]),
            np.zeros(rows.shape[1] + 1),
        )
        sums[-1] = 1
        return [-linprog(-rewards, [costs], [b], equations, sums).fun for b in budgets]

    return lambda: solve_constrained(SparseMDP(*model), [(costs, budgets)]).value, by_highs


def arms() -> Calls:
    P, R = workloads.batch_dense(1000, 20, 2)

    def by_peer() -> list[np.ndarray]:
        from markovianbandit import restless_bandit_from_P0P1_R0R1 as arm

        parts = zip(P.swapaxes(1, 2).copy(), R.swapaxes(1, 2).copy(), strict=True)
        return [arm(*p, *r).whittle_indices() for p, r in parts]

    return lambda: whittle_indices(DenseMDP(P, R)).indices, by_peer


def from_file(path: str) -> Calls:
    case = dict(np.load(path))
    rows = sp.csr_array((case["data"], case["indices"], case["indptr"]))
    constraints = [*zip(-case["rewards"][1:], -case["thresholds"][1:], strict=True)]

    def ours() -> jax.Array:
        mdp = SparseMDP(case["states"], case["actions"], rows, case["rewards"][0])
        return solve_constrained(mdp, constraints, initial=int(case["initial"])).value

    return ours, None


CASES: dict[str, Callable[[], Calls]] = {
    "2,000 states, one budget": lambda: with_budgets(
        workloads.sparse_random(2000), np.array([0.5])
    ),
    "100 states, 17 budgets": lambda: with_budgets(
        workloads.sparse_random(100), np.linspace(0.36, 0.62, 17)
    ),
    "1,000 arms of 20 states": arms,
}


def one_case(name: str) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    ours, peer = CASES[name]() if name in CASES else from_file(name)
    seconds, found = measure.timed(ours)
    if peer is None:
        return {"ours": seconds}
    theirs, expected = measure.timed(peer)
    if theirs < 10:  # again, without its imports and its compilation
        theirs, expected = measure.timed(peer)
    known = np.isfinite(found)
    np.testing.assert_allclose(found[known], np.array(expected)[known], 1e-5, 1e-7)
    return {"ours": seconds, "peer": theirs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print("\n" + json.dumps(one_case(**options.job)))
        return
    rows = []
    for name in [*CASES, *map(str, sorted(options.folder.glob("*.npz")) if options.folder else [])]:
        r = measure.in_fresh_process(__file__, {"name": name})
        peer = f"{r['peer']:.3g} ({r['peer'] / r['ours']:.3g}x)" if "peer" in r else ""
        rows.append([Path(name).stem, r.get("log") or f"{r['ours']:.3g}", peer])
    measure.print_table(["Seconds", "jaxmdp", "The peer"], rows)


if __name__ == "__main__":
    main()
