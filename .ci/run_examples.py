"""Run the notebooks, and every example in the README and the docs.

The `python` blocks of a page run as one script, and each `jaxmdp ...` line of its `sh` blocks as a
command, in an empty folder with a copy of configs/. Blocks marked `py` are not programs:
signatures, or code for several hosts.
"""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbclient
import nbformat
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[1]
quick_environment = runpy.run_path(str(ROOT / "tests/compiling.py"))["quick_environment"]

# These spend their time running, as the commands do. The others spend it compiling.
OPTIMISED = "3_differentiating_the_bounds.ipynb", "large-models.md"


def run_page(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "configs", Path(folder, "configs"))
        environment = os.environ | {"MPLBACKEND": "Agg", "XDG_CACHE_HOME": folder}
        blocks = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
        script = "\n".join(code for language, code in blocks if language == "python")
        lines = "\n".join(code for language, code in blocks if language == "sh")
        if script:
            subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, check=True)
        environment |= quick_environment(1)
        for line in re.findall(r"(?:^|&& )(jaxmdp .*)", lines, re.M):
            command = [sys.executable, "-m", *shlex.split(line, comments=True)]
            subprocess.run(command, cwd=folder, env=environment, check=True)


def run_notebook(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        notebook = nbformat.read(path, as_version=4)
        # Over TCP, two kernels that start together may pick the same port.
        sockets = Config(KernelManager={"transport": "ipc", "ip": str(Path(folder, "kernel"))})
        nbclient.execute(notebook, cwd=folder, timeout=900, kernel_name="python3", config=sockets)


def run(path: Path) -> None:
    began = time.monotonic()
    os.environ.update(quick_environment(int(path.name in OPTIMISED)))
    (run_notebook if path.suffix == ".ipynb" else run_page)(path)
    print(f"== {path.name} ran in {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    patterns = "notebooks/*.ipynb", "README.md", "docs/*.md"
    everything = [path for pattern in patterns for path in sorted(ROOT.glob(pattern))]
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(run, map(Path, sys.argv[1:] or everything)))
