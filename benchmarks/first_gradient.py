"""The first gradient of the gain in the rewards, building included, in fresh processes."""

import argparse
import json

import jax
import measure
import workloads

from jaxmdp import DenseMDP, SparseMDP, solve

CASES = {
    "Outside `jit`": (False, "auto"),
    "Inside": (True, "auto"),
    'Inside, `engine="numpy"`': (True, "numpy"),
}


def first_call(workload: str, case: str) -> float:
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    data, (jitted, engine) = workloads.make(workload), CASES[case]

    def gain(rewards: jax.Array, mdp: DenseMDP | SparseMDP) -> jax.Array:
        return solve(mdp.replace(rewards=rewards), engine=engine).gain.sum()

    def run() -> jax.Array:
        mdp = (DenseMDP if len(data) == 2 else SparseMDP)(*data)
        return (jax.jit(jax.grad(gain)) if jitted else jax.grad(gain))(mdp.rewards, mdp)

    return measure.timed(run)[0]


def cell(workload: str, case: str) -> str:
    job = {"workload": workload, "case": case}
    return f"{measure.in_fresh_process(__file__, job)['seconds']:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    if job := parser.parse_args().job:
        print("\n" + json.dumps({"seconds": first_call(**job)}))
        return
    rows = [[case, *(cell(name, case) for name in workloads.WORKLOADS)] for case in CASES]
    measure.print_table(["Seconds", *(f"`{name}`" for name in workloads.WORKLOADS)], rows)
    measure.describe_machine()


if __name__ == "__main__":
    main()
