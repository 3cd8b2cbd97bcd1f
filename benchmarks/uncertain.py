"""Time `solve` with L1 balls of radius 0.1 as a multiple of the ordinary solve, in float64.

    python benchmarks/uncertain.py [--workloads tandem ...] [--engines numpy]

Both are later calls, to a gap of 1e-6. On `tandem` the first call, building included, is also timed
beside UCRL's extended value iteration, written with NumPy's array operations.
"""

import argparse
import time
from functools import partial

import jax
import measure
import numpy as np
import workloads

from jaxmdp import DenseMDP, SparseMDP, UncertainMDP, solve

RADIUS, TOL = 0.1, 1e-6


def extended_value_iteration(model: workloads.Sparse) -> tuple[float, int]:
    """The optimistic gain within each row's support, and the sweeps that it took."""
    _, _, rows, rewards = model
    lengths = np.diff(rows.indptr)
    is_stored = np.arange(lengths.max()) < lengths[:, None]
    chances, successors = np.zeros(is_stored.shape), np.zeros(is_stored.shape, int)
    chances[is_stored], successors[is_stored] = rows.data, rows.indices
    successors = np.where(is_stored, successors, successors[:, :1])
    v, sweeps = np.zeros(rows.shape[1]), 0
    while True:
        order = (ahead := v[successors]).argsort(1)
        p, ahead = (np.take_along_axis(x, order, 1) for x in (chances, ahead))
        kept = np.clip(p.cumsum(1) - RADIUS / 2, 0, p)
        q = rewards + (kept * ahead).sum(1) + RADIUS / 2 * ahead[:, -1]
        change, sweeps = q.reshape(len(v), -1).max(1) - v, sweeps + 1
        if np.ptp(change) <= TOL:
            return change.mean(), sweeps
        v += change - change[0]


def against_extended_value_iteration() -> None:
    data = workloads.tandem()
    ours, solution = measure.timed(
        lambda: solve(UncertainMDP(SparseMDP(*data), radius=RADIUS, optimistic=True), tol=TOL)
    )
    start = time.perf_counter()
    gain, sweeps = extended_value_iteration(data)
    theirs = time.perf_counter() - start
    assert abs(gain - solution.gain) <= 2 * TOL
    print(
        f"tandem: {ours:.2f} s, against {theirs:.1f} s for {sweeps:,} sweeps: "
        f"{theirs / ours:.0f}x\n"
    )


def ratios(name: str, engine: str) -> str:
    data = workloads.make(name)
    mdp = (DenseMDP if len(data) == 2 else SparseMDP)(*data)
    models = mdp, *(UncertainMDP(mdp, radius=RADIUS, optimistic=x) for x in (False, True))
    runs = [partial(solve, model, tol=TOL, engine=engine) for model in models]
    usual, *others = (measure.best_seconds(run, 3 if k == 0 else 1) for k, run in enumerate(runs))
    return " / ".join(f"{seconds / usual:.1f}x" for seconds in others) + f" of {usual:.2g} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    names = list(workloads.WORKLOADS)
    parser.add_argument("--workloads", nargs="+", choices=names, default=names)
    parser.add_argument("--engines", nargs="+", choices=["numpy", "jax"], default=["numpy", "jax"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    if "tandem" in options.workloads:
        against_extended_value_iteration()
    rows = [
        [f"`{name}`", *(ratios(name, x) for x in options.engines)] for name in options.workloads
    ]
    measure.print_table(["Pessimistic / optimistic", *options.engines], rows)


if __name__ == "__main__":
    main()
