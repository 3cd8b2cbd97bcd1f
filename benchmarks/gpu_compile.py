"""Compile for an NVIDIA A100 on a machine without one, and count what each loop would launch.

    python benchmarks/gpu_compile.py             prints the counts
    python benchmarks/gpu_compile.py --check     fails if one is above those in gpu_counts.json
    python benchmarks/gpu_compile.py --save      writes that file

It also counts the fusions of two programs for a CPU, which decide how long they take to compile.

Needs `jax-cuda13-plugin` of jaxlib's version, and `ptxas` on the PATH. Nothing runs, so this gives
no time. The saved counts hold for the version of JAX that the file names.
"""

import argparse
import json
import multiprocessing
import re
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import workloads
from jax.experimental import topologies

import jaxmdp

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 device_memory_size: 85000000000
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 } driver_version: "13.0.0"
}
platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"
dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }
"""
SAVED = Path(__file__).with_name("gpu_counts.json")
# The counts are settled before LLVM and ptxas see the kernels, so those need not optimise them.
OPTIONS = {
    "xla_gpu_autotune_level": 0,
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
}
# Buffers are padded and placed by heuristics, and a CPU's fusions depend a little on its kind.
SLACK = {"working MB": 1.02, "fusions": 1.03}

CALLS: dict[str, Callable[[Any], Any]] = {
    "iterate": lambda mdp: jaxmdp.iterate(mdp, 200, keep_vectors=False),
    "solve": jaxmdp.solve,
    "solve_discounted": lambda mdp: jaxmdp.solve_discounted(mdp, 0.999),
}
KINDS = "dense", "sparse", "function"
UNCERTAIN = "uncertain dense", "uncertain sparse"  # for `solve` alone
ON_CPU = "solve, dense, on a CPU", "gradient of solve, dense, on a CPU"
PLACES = 1_000_000


class Loop(NamedTuple):
    """One pass through a loop's body. A wait is a result that the host must see to go on."""

    depth: int
    kernels: int
    waits: int
    trips: int | None  # if the compiler knows them


def loops_of(program: str) -> list[Loop]:
    """A conditional counts as its longest branch. An inner loop counts if its trips are known."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", program, re.M | re.S))

    def called(line: str, role: str) -> str:
        return re.findall(rf"{role}=%?([\w.\-]+)", line)[0]

    def costs(name: str, depth: int, found: list[Loop]) -> Iterator[tuple[int, int]]:
        for line in bodies[name].splitlines():
            if " while(" in line:
                inner: list[Loop] = []
                kernels, waits = total(called(line, "body"), depth + 1, inner)
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                trips = int(known[1]) if known else None
                if trips is None:
                    kernels += total(called(line, "condition"), depth + 1, inner)[0]
                found += [Loop(depth, kernels, waits + (trips is None), trips), *inner]
                yield (0, 1) if trips is None else (trips * kernels, trips * waits)
            elif " conditional(" in line:
                listed = re.findall(r"branch_computations=\{.*?\}|true_computation=\S+ \S+", line)
                branches = re.findall(r"%([\w.\-]+)", listed[0])
                kernels, waits = max(total(branch, depth, found) for branch in branches)
                yield kernels, waits + 1
            elif " call(" in line:
                yield total(called(line, "to_apply"), depth, found)
            elif re.search(r" (fusion|custom-call|copy|sort)\(", line):
                yield 1, 0

    def total(name: str, depth: int, found: list[Loop]) -> tuple[int, int]:
        parts = list(costs(name, depth, found))
        return sum(kernels for kernels, _ in parts), sum(waits for _, waits in parts)

    loops: list[Loop] = []
    total(re.findall(r"^ENTRY %?([\w.\-]+)", program, re.M)[0], 0, loops)
    return loops


def queue(arrival: jax.Array, length: jax.Array, speed: jax.Array, event: jax.Array) -> Any:
    """A customer comes, or else `speed` of them leave."""
    following = jnp.clip(length + jnp.where(event, 1, -speed), 0, PLACES - 1)
    return following, jnp.where(event, arrival, 1 - arrival), -1.0 * (length + speed)


def model(kind: str) -> jaxmdp.MDP:
    if kind == "uncertain dense":
        rows, rewards = workloads.batch_dense()
        return jaxmdp.UncertainMDP(jaxmdp.DenseMDP(rows, rewards), lower=rows / 2, upper=2 * rows)
    if kind == "uncertain sparse":
        sparse = jaxmdp.SparseMDP(*workloads.sparse_random())
        return jaxmdp.UncertainMDP(sparse, radius=0.1, keep_support=False)
    if kind == "dense":
        return jaxmdp.DenseMDP(*workloads.batch_dense())
    if kind == "sparse":
        return jaxmdp.SparseMDP(*workloads.sparse_random())
    return jaxmdp.FunctionMDP(queue, 0.3, num_states=PLACES, num_actions=3, num_events=2)


def gradient(call: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """In the rewards, or in the parameters of a function."""

    def of_model(mdp: Any) -> Any:
        field = "params" if isinstance(mdp, jaxmdp.FunctionMDP) else "rewards"
        return jax.grad(lambda x: call(mdp.replace(**{field: x})).lower.sum())(getattr(mdp, field))

    return of_model


def use_only_cpu() -> None:
    jax.config.update("jax_platforms", "cpu")


def compiled_counts(kind: str, name: str, differentiated: bool) -> dict[str, Any]:
    jax.config.update("jax_include_full_tracebacks_in_locations", False)  # they slow the compiler
    topology = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    device = jax.NamedSharding(jax.sharding.Mesh(topology.devices[:1], "gpu"), jax.P())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=device), model(kind)
    )
    function = gradient(CALLS[name]) if differentiated else CALLS[name]
    compiled = jax.jit(function).lower(shapes).compile(OPTIONS)
    memory = compiled.memory_analysis()
    return {
        "loops": loops_of(compiled.as_text()),
        "model MB": round(memory.argument_size_in_bytes / 1e6, 2),
        "working MB": round(memory.temp_size_in_bytes / 1e6, 2),
    }


def cpu_fusions(differentiated: bool) -> dict[str, float]:
    """Of `solve` on `batch_dense`, in float64."""
    with jax.enable_x64(True):
        function = gradient(jaxmdp.solve) if differentiated else jaxmdp.solve
        compiled = jax.jit(function).lower(model("dense")).compile()
    return {"fusions": compiled.as_text().count(" fusion(")}


def summary(counts: dict[str, Any]) -> dict[str, float]:
    loops = counts["loops"]
    return {
        "kernels": sum(loop.kernels for loop in loops),
        "waits": sum(loop.waits for loop in loops),
        "working MB": counts["working MB"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--check", action="store_true")
    mode.add_argument("--save", action="store_true")
    options = parser.parse_args()
    jobs = [*product(KINDS, CALLS, (False, True)), *product(UNCERTAIN, ["solve"], (False, True))]
    names = [f"{'gradient of ' * grad}{name}, {kind}" for kind, name, grad in jobs]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), use_only_cpu) as pool:
        found = dict(zip(names, pool.map(compiled_counts, *zip(*jobs, strict=True)), strict=True))
        on_cpu = dict(zip(ON_CPU, pool.map(cpu_fusions, (False, True)), strict=True))
    sums = {name: summary(counts) for name, counts in found.items()} | on_cpu
    if options.check:
        saved = json.loads(SAVED.read_text("utf-8"))
        grown = [
            f"{name}: {what} {limit} -> {sums[name][what]}"
            for name in sums
            for what, limit in saved[name].items()
            if sums[name][what] > limit * SLACK.get(what, 1)
        ]
        if grown:
            sys.exit("\n".join([f"Above the counts saved with JAX {saved['jax']}:", *grown]))
        print(f"All {len(names)} programs compile for an A100, and none has grown.")
        return
    for name, counts in found.items():
        print(f"{name}: model {counts['model MB']} MB, working memory {counts['working MB']} MB")
        for depth, kernels, waits, trips in counts["loops"]:
            print(f"  {'  ' * depth}{trips or '?'} x ({kernels} kernels, {waits} waits)")
    for name, counts in on_cpu.items():
        print(f"{name}: {counts['fusions']} fusions")
    if options.save:
        lines = (
            f"{json.dumps(k)}: {json.dumps(v)}" for k, v in {"jax": jax.__version__, **sums}.items()
        )
        SAVED.write_text("{\n  " + ",\n  ".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    main()
