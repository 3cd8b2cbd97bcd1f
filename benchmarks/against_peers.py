"""Time `solve` against pymdptoolbox, mdpsolver, Storm and mdpax, in float64 to a gap of 1e-6.

    python benchmarks/against_peers.py [--workloads tandem ...] [--seed 1] [--scale 1.2]
    python benchmarks/against_peers.py --discount 0.99

With a discount it times `solve_discounted` against QuantEcon, mdpsolver and pymdptoolbox, to a gap
of 1e-6 / (1 - discount), and (1 - discount) V(0) takes the place of the gain.

Needs the `bench` extra. mdpax brings CUDA wheels, so the first run installs it in an environment
of its own. Every measurement runs in a fresh process; jaxmdp uses JAX's default device.
Its first call includes building the model. In brackets is the fastest peer's time over jaxmdp's.
"""

import argparse
import faulthandler
import json
import subprocess
import sys
import time
import venv
from functools import partial
from pathlib import Path
from typing import Any

import measure
import numpy as np
import peers
import workloads

TOL = 1e-6
AGREEMENT = 1e-5  # some peers' tolerances are relative, and some report a bound as the gain
SAMPLE = {"mdpax": 4}  # how many members of a batch a peer solves; the others solve 64

Result = dict[str, Any]


def settings_of(discount: float | None) -> dict[str, dict[str, Any]]:
    return peers.PEERS if discount is None else peers.DISCOUNTED_PEERS


def run_ours(data: Any, discount: float | None) -> Result:
    import jax

    jax.config.update("jax_enable_x64", True)
    import jaxmdp

    kind = jaxmdp.DenseMDP if len(data) == 2 else jaxmdp.SparseMDP
    solve, tol = jaxmdp.solve, TOL
    if discount is not None:
        solve, tol = partial(jaxmdp.solve_discounted, discount=discount), TOL / (1 - discount)
    jax.devices()
    first, solution = measure.timed(lambda: solve(kind(*data), tol=tol))
    mdp = kind(*data)
    assert solution.converged.all()
    warm = partial(solve, mdp, engine="jax")
    by_jax = warm(tol=tol)
    assert by_jax.converged.all() and warm().converged.all()
    gains = solution.gain if discount is None else (1 - discount) * solution.values[..., 0]
    jitted = jax.jit(solve)
    on_host = partial(solve, mdp, tol=tol, engine="numpy")
    return (
        {} if jax.default_backend() == "cpu" else {"host": measure.best_seconds(on_host, 3)}
    ) | {
        "again": measure.best_seconds(lambda: solve(mdp, tol=tol)),
        "seconds": measure.best_seconds(lambda: warm(tol=tol), 15),
        "default": measure.best_seconds(warm, 15),
        "jitted": measure.best_seconds(lambda: jitted(mdp)),
        "first": first,
        "steps": float(by_jax.steps.mean()),
        "gains": np.ravel(gains)[:64].tolist(),
    }


def run_peer(data: Any, job: Result) -> Result:
    models, members, discount = [data], 1, job["discount"]
    if len(data) == 2:
        count = SAMPLE.get(job["peer"], 64)
        models, members = [workloads.member(data, k) for k in range(count)], len(data[1])
    if job["workload"] in workloads.PERIODIC and job["peer"] != "Storm" and discount is None:
        models = [peers.lazy(model, 0.5) for model in models]
    build = partial(settings_of(discount)[job["peer"]][job["setting"]], tol=TOL)
    if discount is not None:
        build = partial(build, tol=TOL / (1 - discount), discount=discount)
    times: list[float] = []
    spent = 0.0
    while len(times) < 3 and spent < 5:
        seconds, gains = 0.0, []
        for solve in [build(model) for model in models]:
            # This watchdog also ends a solve that never returns to Python.
            faulthandler.dump_traceback_later(job["cap"], exit=True)
            start = time.perf_counter()
            gain, own_clock = solve()
            seconds += time.perf_counter() - start if own_clock is None else own_clock
            faulthandler.cancel_dump_traceback_later()
            gains.append(float(gain))
            if seconds > job["cap"]:
                break
        times.append(seconds * members / len(gains))
        spent += seconds
    return {"seconds": min(times), "scaled": members > 1, "gains": gains}


def fastest_setting(peer: str, job: Result, ours: Result, python: str) -> Result:
    """The peer's best result. One that hit the cap counts with the cap as its time."""
    results = []
    for setting in settings_of(job["discount"])[peer]:
        result = measure.in_fresh_process(
            __file__, job | {"peer": peer, "setting": setting}, python
        )
        if "gains" in result:
            error = max(abs(a - b) for a, b in zip(result["gains"], ours["gains"], strict=False))
            result["disagreement"] = error
            if not error <= AGREEMENT:
                result = {"error": f"its gain is off by {error:.1e}"}
        elif "Timeout (" in result["log"]:
            result = {"seconds": job["cap"], "capped": True}
        print(f"  {peer}, {setting}: {cell(result)} {result.get('error', '')}", file=sys.stderr)
        results.append(result | {"setting": setting})
    return min(results, key=lambda result: result.get("seconds", np.inf))


def cell(result: Result) -> str:
    if "error" in result:
        return "failed"
    if result.get("capped"):
        return f"> {result['seconds']:g} (cap)"
    return f"{result['seconds']:.3g}{' (scaled)' * result.get('scaled', False)}"


def mdpax_python(folder: Path) -> str:
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    if subprocess.run([python, "-m", "pip", "show", "-q", "mdpax"]).returncode:
        subprocess.run([python, "-m", "pip", "install", "-q", "mdpax", "scipy"], check=True)
    return str(python)


def report(names: list[str], ours: list[Result], theirs: list[dict[str, Result]]) -> None:
    times, details, memory = [], [], []
    for name, mine, others in zip(names, ours, theirs, strict=True):
        best = min(others.values(), key=lambda result: result.get("seconds", np.inf), default={})

        def ratio(seconds: float, best: Result = best) -> str:
            return f"{'> ' * best.get('capped', False)}{best.get('seconds', np.nan) / seconds:.3g}x"

        first, again, warm, *variants = (
            f"{mine[key]:.3g} ({ratio(mine[key])})"
            for key in ("first", "again", "seconds", "default", "jitted")
        )
        host = [f"{mine['host']:.3g} ({ratio(mine['host'])})"] if "host" in mine else []
        times.append([name, first, again, warm, *host, *map(cell, others.values())])
        details.append([name, *variants, f"{mine['steps']:.1f}"])
        memory.append(
            [name, *(f"{r['peak']:.2f}" if "peak" in r else "-" for r in (mine, *others.values()))]
        )
    columns = ["jaxmdp", *theirs[0]]
    header = ["seconds", "first call", "a later one", "JAX engine, warm"]
    measure.print_table([*header, *["NumPy engine"] * ("host" in ours[0]), *theirs[0]], times)
    header = ["JAX engine, warm", "default `tol`", "inside `jit`", "steps"]
    measure.print_table(header, details)
    measure.print_table(["peak GB of the process", *columns], memory)
    errors = [
        r["disagreement"] for others in theirs for r in others.values() if "disagreement" in r
    ]
    print(f"The gains differ from jaxmdp's by at most {max(errors, default=np.nan):.1e}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    names = list(workloads.WORKLOADS)
    parser.add_argument("--workloads", nargs="+", choices=names, default=names)
    parser.add_argument("--peers", nargs="*", choices=list(peers.PEERS | peers.DISCOUNTED_PEERS))
    parser.add_argument("--discount", type=float)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the models' sizes")
    parser.add_argument("--cap", type=float, default=15, help="seconds for one solve by a peer")
    parser.add_argument("--mdpax-env", type=Path, default=Path(".venv-mdpax"))
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if job := options.job:
        data = workloads.make(job["workload"], job["seed"], job["scale"])
        result = run_peer(data, job) if "peer" in job else run_ours(data, job["discount"])
        print("\n" + json.dumps(result | {"peak": measure.peak_gb()}))
        return

    known = settings_of(options.discount)
    options.peers = list(known) if options.peers is None else options.peers
    if not known.keys() >= set(options.peers):
        parser.error(f"for this criterion the peers are {', '.join(known)}")
    pythons = {
        p: mdpax_python(options.mdpax_env) if p == "mdpax" else sys.executable
        for p in options.peers
    }
    ours, theirs = [], []
    for name in options.workloads:
        job = {key: getattr(options, key) for key in ("seed", "scale", "cap", "discount")}
        job["workload"] = name
        ours.append(measure.in_fresh_process(__file__, job))
        if "error" in ours[-1]:
            sys.exit(f"jaxmdp failed on {name}: {ours[-1]['error']}")
        print(f"{name}: jaxmdp {cell(ours[-1])}", file=sys.stderr)
        theirs.append(
            {p: fastest_setting(p, job, ours[-1], python) for p, python in pythons.items()}
        )
    measure.describe_machine()  # last, since a process that has used a GPU keeps its memory
    report(options.workloads, ours, theirs)


if __name__ == "__main__":
    main()
