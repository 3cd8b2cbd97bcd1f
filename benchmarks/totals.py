"""Time `solve_total` and `solve_reachability` beside Storm's sound mode.

    python benchmarks/totals.py FOLDER

Each archive in the folder is a sparse model with three more keys: a mask `target`, the `kind`
("reach" or "total"), and the exact `values` under Storm's rule. Each measurement is the first call
in a fresh process, in float64. jaxmdp's includes building the model, and Storm's does not.
"""

import argparse
import faulthandler
import json
import warnings
from pathlib import Path

import jax
import measure
import numpy as np
import peers
import scipy.sparse as sp

from jaxmdp import SparseMDP, solve_reachability, solve_total

CAP = 20  # seconds


def one_case(path: str, solver: str) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    warnings.simplefilter("ignore")
    case = dict(np.load(path))
    shape, target = (len(case["states"]), int(case["num_states"])), case["target"]
    rows = sp.csr_array((case["data"], case["indices"], case["indptr"]), shape)
    model, minimize = (
        (case["states"], case["actions"], rows, case["rewards"]),
        case["sense"] == "min",
    )

    def ours() -> jax.Array:
        mdp = SparseMDP(*model, minimize=minimize)
        if case["kind"] == "reach":
            return solve_reachability(mdp, target, minimize=minimize).values
        return solve_total(mdp, target, must_arrive=True).values

    operator = f"{'P' if case['kind'] == 'reach' else 'R'}{case['sense']}"
    run = (
        ours
        if solver == "jaxmdp"
        else peers.storm_until(model, np.flatnonzero(target).tolist(), operator)
    )
    faulthandler.dump_traceback_later(CAP, exit=True)
    seconds, values = measure.timed(run)
    np.testing.assert_allclose(values, case["values"], 1e-5, 1e-60)
    return {"seconds": seconds, "states": shape[1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print("\n" + json.dumps(one_case(**options.job)))
        return
    rows = []
    for path in sorted(options.folder.glob("*.npz")):
        jobs = ({"path": str(path), "solver": solver} for solver in ("jaxmdp", "Storm"))
        results = [measure.in_fresh_process(__file__, job) for job in jobs]
        cells = [
            f"{x['seconds']:.3f}"
            if "seconds" in x
            else f"over {CAP}"
            if "Timeout" in x["log"]
            else "failed"
            for x in results
        ]
        rows.append([f"`{path.stem}`", f"{results[0].get('states', 0):,}", *cells])
    measure.print_table(["Seconds", "States", "jaxmdp", "Storm"], rows)
    measure.describe_machine()


if __name__ == "__main__":
    main()
