"""Saving the work of a run as it goes, and picking it up again."""

import hashlib
import re
import time
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxmdp._cli.config import Solve
from jaxmdp._cli.problem import Problem
from jaxmdp._cli.results import Results
from jaxmdp._cli.terminal import note
from jaxmdp._files.atomic import atomic_write

# Named after the release that brought it in. Checkpoints of another format are not resumed.
_FORMAT = "0.1.0"
# Left out of the digest, so that checkpoints from a release without these keys keep their names.
_LATER_DEFAULTS = (
    ", discount=None, horizon=None, bias_optimal=False, policy=None",
    ", total=False, reach=False, target=None, avoid=None, must_arrive=False",
    ", episodic=False",
    ", constants=None",
    ", budget=None",
)


class Checkpoint:
    """A file named after a digest of the job, so that no other job reads or replaces it."""

    def __init__(self, folder: Path, problem: Problem, interval: float) -> None:
        self._path = folder / f"checkpoint-{_digest(problem)}.npz"
        self._interval = interval
        self._saved_at = time.monotonic()

    def resume(self, fresh: Results) -> Results:
        """The saved results, or else `fresh`."""
        for other in sorted(set(self._path.parent.glob("checkpoint-*.npz")) - {self._path}):
            note(f"{other} is from a different config or model, and is left as it is")
        if not self._path.exists():
            return fresh
        try:
            saved = self._read(fresh)
        except (OSError, EOFError, KeyError, ValueError, NotImplementedError, zipfile.BadZipFile):
            aside = self._path.replace(self._path.with_suffix(".damaged"))
            note(f"{self._path} cannot be read; moved it to {aside.name} and starting afresh")
            return fresh
        note(f"resuming from {self._path}: {saved.progress()}")
        return saved

    def save_if_due(self, results: Results) -> None:
        if time.monotonic() - self._saved_at >= self._interval:
            with atomic_write(self._path, "wb") as file:
                np.savez(file, **vars(results))
            self._saved_at = time.monotonic()

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)

    def _read(self, fresh: Results) -> Results:
        with open(self._path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in vars(fresh)}
        if any(array.shape != getattr(fresh, name).shape for name, array in arrays.items()):
            raise ValueError("the arrays are not those of this job")
        return Results(**arrays)


def _digest(problem: Problem) -> str:
    """Depends on the settings and the model files' contents, not on comments or locations."""
    config = problem.config
    rewards = config.source.rewards and Path(config.source.rewards).name
    source = replace(config.source, file=None, rewards=rewards)
    task = config.task
    if isinstance(task, Solve):
        task = replace(task, policy=None)
    job = (_FORMAT, source, task, sorted(config.parameters.items()), config.grid)
    digest = hashlib.sha256(re.sub("|".join(_LATER_DEFAULTS), "", repr(job)).encode())
    if problem.policy is not None:
        digest.update(problem.policy.tobytes())
    for path in problem.model_files:
        with open(path, "rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]
