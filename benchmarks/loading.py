"""Time `jaxmdp.load` on text files of one and ten million lines.

    python benchmarks/loading.py [--lines 10000000] [--formats csv semicolons tra drn]

Time is linear if the ratio is near 10. Each load runs in a fresh process, after its imports.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

ACTIONS, SUCCESSORS = 4, 5
SUFFIXES = {"csv": ".csv", "semicolons": ".csv", "tra": ".tra", "drn": ".drn"}


def random_pairs(num_states: int) -> Iterator[tuple[int, int, float, list[tuple[int, float]]]]:
    """Each pair's state, action, reward and outcomes, with scattered successors."""
    rng = np.random.default_rng(0)
    shape = (num_states * ACTIONS, SUCCESSORS)
    successors = rng.integers(num_states, size=shape)
    probabilities = rng.dirichlet(np.ones(SUCCESSORS), shape[0])
    for pair, reward in enumerate(rng.uniform(0, 100, shape[0]).round(2).tolist()):
        outcomes = list(zip(successors[pair].tolist(), probabilities[pair].tolist(), strict=True))
        yield pair // ACTIONS, pair % ACTIONS, reward, outcomes


def text(form: str, lines: int) -> Iterator[str]:
    """A file of about this many lines."""
    per_state = ACTIONS * SUCCESSORS + (ACTIONS + 1 if form == "drn" else 0)
    pairs = random_pairs(lines // per_state)
    if form == "semicolons":
        yield from (part.replace(",", ";").replace(".", ",") for part in text("csv", lines))
    elif form == "csv":
        yield "state,action,next_state,probability,reward\n"
        for state, action, reward, outcomes in pairs:
            yield "".join(f"s{state},a{action},s{j},{p},{reward}\n" for j, p in outcomes)
    elif form == "tra":
        yield "mdp\n"
        for state, action, _, outcomes in pairs:
            yield "".join(f"{state} {action} {j} {p} a{action}\n" for j, p in outcomes)
    else:
        yield "@type: MDP\n@reward_models\nreward\n@model\n"
        for state, action, reward, outcomes in pairs:
            yield f"state {state} [0]\n" * (action == 0) + f"\taction a{action} [{reward}]\n"
            yield "".join(f"\t\t{j} : {p}\n" for j, p in outcomes)


def measure(path: Path) -> tuple[float, float, float]:
    """The wall and CPU seconds of a load, and the peak memory of the process in GB."""
    import jax

    from jaxmdp import load

    jax.config.update("jax_enable_x64", True)
    wall, cpu = time.perf_counter(), time.process_time()
    jax.block_until_ready(load(path))
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return wall, cpu, peak / (1e9 if sys.platform == "darwin" else 1e6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lines", type=int, default=10_000_000, help="of the larger file")
    parser.add_argument("--formats", nargs="+", choices=SUFFIXES, default=list(SUFFIXES))
    arguments = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    print("format             lines  file MB  seconds    CPU  peak GB  ratio")
    for form in arguments.formats:
        times = []
        for lines in (arguments.lines // 10, arguments.lines):
            with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as pool:
                path = Path(folder, "model" + SUFFIXES[form])
                with path.open("w") as file:
                    file.writelines(text(form, lines))
                path.with_suffix(".state.rew").write_text("0 1\n")  # only a .tra looks for it
                seconds, cpu, peak = pool.submit(measure, path).result()
                size = path.stat().st_size / 1e6
            times.append(seconds)
            row = f"{form:<12}{lines:>12,}{size:>9.0f}{seconds:>9.1f}{cpu:>7.1f}{peak:>9.2f}"
            print(f"{row}{seconds / times[0]:>7.1f}", flush=True)


if __name__ == "__main__":
    main()
