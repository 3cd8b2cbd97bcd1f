"""The count of a solve's steps, the best vectors that it has seen, and the test for its end."""

from collections.abc import Callable
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool

from jaxmdp._numpy_engine.bellman import Backup, Bellman, Vector
from jaxmdp._numpy_engine.bounds import coarse_margin, sharpened
from jaxmdp._numpy_engine.search.varying_gain import VaryingGain
from jaxmdp._numpy_engine.segments import Segments
from jaxmdp._problem import Settings
from jaxmdp._proof.status import Status
from jaxmdp._proof.tolerance import Tolerance

_EPS = float(np.finfo(float).eps)
_PROGRESS = 0.9  # a step makes progress if it cuts the least gap so far to this fraction

Proof = TypeVar("Proof")
Report = Callable[[int, float], None]  # takes the steps and the gap


def first_vector(bellman: Bellman, settings: Settings) -> tuple[Vector, Bool[np.ndarray, "*B"]]:
    """Where a search starts, and whether the problem and the settings are valid."""
    valid = bellman.is_valid() & (settings.tol is None or settings.tol >= 0)
    if settings.init is None:
        return np.zeros((bellman.num_states, *valid.shape)), valid
    return bellman.sign * settings.init.astype(float), valid & np.isfinite(settings.init).all(0)


class Iterate(NamedTuple):
    """A vector and what its sweep found, with no margin."""

    backup: Backup
    gap: float
    noise: float  # one rounding of the largest number in the sweep

    @property
    def v(self) -> Vector:
        return self.backup.v

    @property
    def residual(self) -> Vector:
        return self.backup.residual

    @property
    def rounding(self) -> float:
        """The gap that rounding alone may leave."""
        return 8 * self.noise


class Stopped(Exception):
    """Ends a search, from wherever the step was taken that decided its status."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Stagnation:
    """Counts the steps since the gap last fell by much."""

    def __init__(self) -> None:
        self.steps, self._mark = 0, np.inf

    def update(self, gap: float, *, exempt: bool = False) -> None:
        if gap < _PROGRESS * self._mark:
            self.steps, self._mark = 0, gap
        elif not exempt:
            self.steps += 1


class Search(Generic[Proof]):
    """Methods propose vectors to `step`, which raises `Stopped` when the solve is over.

    The states fall into closed `components`, each with a gain of its own. `prove` takes a plain
    backup. It returns a proof, and the amount by which that proof's bounds miss the tolerance.
    If the model is uncertain, `bellman` has the rows that nature picked at the last step.
    """

    def __init__(
        self,
        bellman: Bellman,
        components: Segments,
        tolerance: Tolerance,
        max_steps: int,
        prove: Callable[[Backup], tuple[Proof, float]],
        report: Report | None = None,
    ) -> None:
        self.bellman, self.components, self.max_steps = bellman, components, max_steps
        self.tolerance = tolerance
        self._prove, self.report = prove, report
        self.steps = 0
        self.proof: Proof | None = None  # the latest
        self.aim = 0.0  # the gap at which a proof is tried next
        self._best: dict[str, tuple[float, Vector]] = {}
        self._next_proof = np.inf
        self._model_eps = float(np.finfo(bellman.dtype).eps)
        self._unit_margin = _margin_per_unit(bellman)

    def step(self, v: Vector) -> Iterate:
        v = self.components.pinned(v)
        self.bellman = self.bellman.at(v)
        plain = backup = self.bellman(v)
        least, most = self._extremes(backup)
        gap = float((most - least).max())
        gain = float(max(most.max(), -least.min()))
        size = float(abs(backup.v).max() / self.bellman.shortest)  # as it shows in the residual
        if gap < 16 * self._unit_margin * (size + gain) < np.inf:
            backup = sharpened(self.bellman, plain, coarse_margin(self.bellman, plain, float))
            least, most = self._extremes(backup)
            gap = float((most - least).max())
        gap = gap if np.isfinite(gap + size) else np.inf
        self.steps += 1
        criterion = self.bellman.criterion
        tol = float(criterion.aim(self.tolerance, backup.v, least[0], most[0]))
        tol = max(tol, self._model_eps * gain)
        self._keep_if_best("gap", gap + self._model_eps * size, backup.v)  # once v is rounded
        self._keep_if_best("lower", -least.min(), backup.v)
        self._keep_if_best("upper", most.max(), backup.v)
        if self.report:
            self.report(self.steps, float(gap / criterion.unit))
        self._stop_if_over(plain, gap, tol)
        return Iterate(backup, gap, _EPS * (size + gain))

    def _keep_if_best(self, name: str, score: float, v: Vector) -> None:
        if name not in self._best or score <= self._best[name][0]:
            self._best[name] = score if score < np.inf else np.inf, v

    def _stop_if_over(self, plain: Backup, gap: float, tol: float) -> None:
        """After a proof that misses the tolerance, the next waits until the gap has halved."""
        at_limit = gap == np.inf
        if gap <= min(tol, self._next_proof) and not at_limit:
            self.proof, excess = self._prove(plain)
            if excess <= 0:
                raise Stopped(Status.CONVERGED)
            at_limit = gap <= excess / 4  # the margins decide, and not the gap
            self._next_proof = gap / 2
        self.aim = min(tol, self._next_proof)
        if at_limit:
            self._next_proof = np.inf
            raise Stopped(Status.PRECISION_LIMIT)
        if self.steps >= self.max_steps:
            raise Stopped(Status.STEP_LIMIT)

    def sweep(self, v: Vector, count: int) -> Vector:
        """Plain sweeps without convergence tests. One step is left to test their result."""
        for _ in range(min(count, self.max_steps - self.steps - 1)):
            self.steps += 1
            v = self.bellman.sweep(v, self.components)
        return v

    def _extremes(self, backup: Backup) -> tuple[np.ndarray, np.ndarray]:
        return self.components.min(backup.residual), self.components.max(backup.residual)

    def best_vectors(self) -> list[Vector]:
        """Those with the least gap, the greatest lower bound and the least upper bound."""
        return list({id(v): v for _, v in self._best.values()}.values())

    def stop_if_gain_varies(self, iterate: Iterate) -> None:
        may_vary = self.components.count == 1 and not self.bellman.criterion.restarts
        if may_vary and self._varying_gain.is_proved(iterate.v, iterate.residual):
            raise Stopped(Status.GAIN_VARIES)

    @cached_property
    def _varying_gain(self) -> VaryingGain:
        return VaryingGain(self.bellman)


def _margin_per_unit(bellman: Bellman) -> float:
    """Roughly the most by which a plain backup is off, for values and gains of size 1."""
    return _EPS * (8 + min(bellman.model.width, 64))
