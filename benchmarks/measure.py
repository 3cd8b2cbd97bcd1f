"""What the benchmarks share. Imports JAX only on demand, as the peers run without it."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds until the result is ready, and the result."""
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def best_seconds(function: Callable[[], Any], repeats: int = 7) -> float:
    """The shortest of several warm calls."""
    timed(function)
    return min(timed(function)[0] for _ in range(repeats))


def peak_gb() -> float:
    """The peak resident memory of this process."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's rusage would count the parent's memory too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(
    script: str, job: dict[str, Any], python: str = sys.executable
) -> dict[str, Any]:
    """Run `script --job JSON`, which prints its result as JSON on its last line."""
    command = [python, script, "--job", json.dumps(job)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
        return {"error": lines[-1], "log": done.stderr}
    return json.loads(done.stdout.splitlines()[-1])


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def describe_machine() -> None:
    import jax

    print(
        f"JAX {jax.__version__}, Python {sys.version.split()[0]}, {jax.devices()[0].device_kind}\n"
    )
