"""Check the promise on this machine's GPU, and then print the table of `against_peers.py`.

    pip install ".[cuda,test,bench]" && python benchmarks/on_gpu.py

The check is the tests that compare the bounds with exact fractions, run on JAX's default device.
Other arguments go to `against_peers.py`.
"""

import argparse
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cpu", action="store_true", help="go on although there is no GPU")
    parser.add_argument("--tests", default="not numpy", help="which tests, as for `pytest -k`")
    options, others = parser.parse_known_args()
    # In a process of its own, since one that has used a GPU keeps its memory.
    probe = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    backend = subprocess.run(probe, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()
    if backend == "cpu" and not options.cpu:
        sys.exit('JAX finds no GPU. Install ".[cuda]" and check the driver, or pass --cpu.')
    tests = [sys.executable, "-m", "pytest", "-q", "tests/proof", "-k", options.tests]
    tests += ["-n", "auto", "--maxprocesses", "16"]  # compiling is most of their time
    if subprocess.run(tests, cwd=HERE.parent).returncode:
        sys.exit(f"The check failed on this {backend}. Do not rely on its bounds, and report it.")
    print(f"The bounds held in every test on this {backend}.\n", flush=True)
    peers = ["--peers", "pymdptoolbox", "Storm"]
    sys.exit(
        subprocess.run([sys.executable, HERE / "against_peers.py", *peers, *others]).returncode
    )


if __name__ == "__main__":
    main()
