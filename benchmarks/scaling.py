"""Time and peak memory as models grow, each case in a fresh process. All in float64."""

import json
import sys
from typing import Any

import jax
import measure
import numpy as np
import scipy.sparse as sp
import workloads

import jaxmdp
from jaxmdp import DenseMDP, SparseMDP, examples, iterate, solve

SWEEPS = 40


def growth(kind: str, size: int) -> dict[str, Any]:
    empty = measure.peak_gb()
    if kind == "states":
        mdp: Any = SparseMDP(*workloads.sparse_random(states=size))
    else:
        mdp = DenseMDP(*workloads.batch_dense(batch=size))
    few, many = (
        measure.best_seconds(lambda n=n: iterate(mdp, n, keep_vectors=False), 3)
        for n in (2, 2 + SWEEPS)
    )
    assert solve(mdp, engine="jax").converged.all()
    seconds = measure.best_seconds(lambda: solve(mdp, engine="jax"), 2)
    return {"sweep": (many - few) / SWEEPS, "solve": seconds, "empty": empty}


def ladder(components: int = 3000, size: int = 100) -> SparseMDP:
    """End components in a row. Each can be left, at random, for the next few."""
    rng = np.random.default_rng(0)
    states = np.arange(components * size)
    home, total = states // size * size, components * size
    inside = home + rng.integers(size, size=(2, total))
    ring = home + (states + 1) % size
    onward = np.minimum(home + size * rng.integers(1, 5, (2, total)), total - size)
    targets = np.concatenate([np.stack([ring, inside[0]]), inside, onward], axis=1).T
    rows = sp.csr_array(
        (np.full(targets.size, 0.5), targets.ravel(), 2 * np.arange(3 * total + 1)),
        (3 * total, total),
    )
    rewards = rng.random((3, total)) + np.repeat(rng.random(components), size)
    return SparseMDP(np.tile(states, 3), np.repeat(np.arange(3), total), rows, rewards.ravel())


def perishable() -> jaxmdp.FunctionMDP:
    """The model of configs/perishable_large.toml."""
    return examples.perishable_inventory(shelf_life=6, max_demand=10, mean_demand=3, order_cost=4)


def large(name: str) -> dict[str, Any]:
    build, mdp = measure.timed(ladder if name == "multichain" else perishable)
    solver = jaxmdp.solve_multichain if name == "multichain" else solve
    seconds, solution = measure.timed(lambda: solver(mdp))
    assert solution.converged
    return {
        "states": mdp.num_states,
        "build": build,
        "solve": seconds,
        "steps": int(solution.steps),
    }


def reverse_mode() -> dict[str, Any]:
    rng = np.random.default_rng(0)
    mdp = DenseMDP(rng.dirichlet(np.ones(1000), (1000, 2)), rng.random((1000, 2)))

    def lower(rewards: jax.Array) -> jax.Array:
        return iterate(mdp.replace(rewards=rewards), 100_000, keep_vectors=False).lower[-1]

    seconds, gradient = measure.timed(lambda: jax.grad(lower)(mdp.rewards))
    assert abs(gradient.sum() - 1) < 1e-6
    return {"states": 1000, "build": 0, "solve": seconds, "steps": 100_000}


def run(case: str, **arguments: Any) -> dict[str, Any]:
    result = measure.in_fresh_process(__file__, {"case": case} | arguments)
    if "error" in result:
        sys.exit(result["log"])
    return result


def main() -> None:
    rows = []
    for kind, label, size in [
        ("states", "sparse_random", 100_000),
        ("members", "batch_dense", 2048),
    ]:
        for factor in (1, 10):
            r = run("growth", kind=kind, size=size * factor)
            sizes = f"{r['peak']:.2f}", f"{r['peak'] - r['empty']:.2f}"
            rows.append(
                [
                    f"{label}, {size * factor:,} {kind}",
                    f"{1e3 * r['sweep']:.2f}",
                    f"{r['solve']:.3f}",
                    *sizes,
                ]
            )
    measure.print_table(["", "sweep, ms", "solve, s", "peak GB", "beyond the imports"], rows)
    cases = {
        "`solve`, perishable inventory": run("large", name="perishable"),
        "`solve_multichain`, 3,000 end components": run("large", name="multichain"),
        "`grad` of `iterate`, dense": run("reverse_mode"),
    }
    rows = [
        [
            label,
            f"{r['states']:,}",
            f"{r['steps']:,}",
            f"{r['build']:.1f}",
            f"{r['solve']:.1f}",
            f"{r['peak']:.2f}",
        ]
        for label, r in cases.items()
    ]
    measure.print_table(["", "states", "steps", "building, s", "first call, s", "peak GB"], rows)
    measure.describe_machine()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        jax.config.update("jax_enable_x64", True)
        jax.numpy.zeros(1)
        job = json.loads(sys.argv[2])
        case = {f.__name__: f for f in (growth, large, reverse_mode)}[job.pop("case")]
        print(json.dumps(case(**job) | {"peak": measure.peak_gb()}))
    else:
        main()
