"""Time the jobs of `jobs.py` by jaxmdp and by hand, each side in a fresh process.

A first call includes tracing and compiling. A later one is the best of up to 19.
"""

import argparse
import json
import statistics
import sys
from typing import Any

import jax
import jax.numpy as jnp
import measure
import numpy as np
from jobs import IN_FLOAT64, JOBS


def one_side(name: str, ours: bool, seed: int, sizes: dict[str, Any]) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", name in IN_FLOAT64)
    job = JOBS[name](np.random.default_rng(seed), **sizes)
    call = jax.jit(job.ours if ours else job.by_hand)
    arguments, times = jax.tree.map(jnp.asarray, job.arguments), []
    while len(times) < 2 or (len(times) < 20 and sum(times[1:]) < 2):
        seconds, result = measure.timed(lambda: call(*arguments))
        times.append(seconds)
    result, converged = result if ours else (result, True)
    return {
        "first": times[0],
        "later": min(times[1:]),
        "converged": float(np.mean(converged)),
        "result": np.nan_to_num(np.ravel(result), nan=np.nan, posinf=-1).tolist(),
    }


def compare(name: str, seed: int, sizes: dict[str, Any]) -> tuple[list[str], float]:
    """A row of the table, and the ratio of the first calls."""
    ours, theirs = sides = [
        measure.in_fresh_process(__file__, dict(name=name, ours=side, seed=seed, sizes=sizes))
        for side in (True, False)
    ]
    for side in sides:
        if "error" in side:
            sys.exit(side["log"])
    times = [
        f"{ours[call]:.2g} / {theirs[call]:.2g} ({ours[call] / theirs[call]:.2g}x)"
        for call in ("first", "later")
    ]
    wanted = np.array(theirs["result"])
    difference = abs(ours["result"] - wanted).max() / abs(wanted).max()
    row = [f"`{name}`", *times, f"{ours['converged']:.0%}", f"{difference:.0e}"]
    return row, ours["first"] / theirs["first"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(JOBS), help=", ".join(JOBS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sizes", type=json.loads, default={}, help='such as {"side": 25}')
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print("\n" + json.dumps(one_side(**options.job)))
        return
    rows, ratios = zip(
        *(compare(n, options.seed, options.sizes) for n in options.names), strict=True
    )
    header = ["Seconds: jaxmdp / by hand", "First call", "A later one", "Converged", "Differ by"]
    measure.print_table(header, rows)
    print(f"First calls, geometric mean: {statistics.geometric_mean(ratios):.1f}x")
    measure.describe_machine()


if __name__ == "__main__":
    main()
