"""`solve_bias_optimal` for one model: Veinott's policy iteration, from a gain-optimal policy.

A policy is evaluated for its gain g, its bias h, and the bias w of the rewards -h. A state then
takes an action that raises P g; among those that tie, r + P h; and among those, P w.
"""

import numpy as np
from jaxtyping import Bool

from jaxmdp._answers import BiasAnswer
from jaxmdp._numpy_engine.bellman import Bellman, Choice, PairVector, Vector
from jaxmdp._numpy_engine.chains.long_run import LongRun, long_run
from jaxmdp._numpy_engine.graphs.digraphs import closed_classes, entry_rows, state_graph
from jaxmdp._numpy_engine.graphs.end_components import end_components
from jaxmdp._numpy_engine.multichain.solve import solve_multichain
from jaxmdp._numpy_engine.stopping.policy_iteration import Steps, Stopping
from jaxmdp._numpy_engine.stopping.quotient import Quotient
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._problem import Problem, Settings
from jaxmdp._proof.status import Status
from jaxmdp._views.host import HostModel

_NOISE = 256 * float(np.finfo(float).eps)  # of the numbers that an advantage is computed from
_TIE_CUT = 1e-3  # where near ties add up to a loss of gain, or make the policies cycle
_TIE_CUTS = 4  # after more, the status is PRECISION_LIMIT
_JUMP = 0.01  # of the bias; ties within the tolerance move it by far less
_TIED_POLICIES = 8
_PLAIN_WORK = 256  # steps times states, before which many steps at once would not pay


class _Veinott:
    def __init__(self, bellman: Bellman, steps: Steps) -> None:
        self._bellman, self._actions, self._steps = bellman, bellman.actions, steps
        self._rows = rows = sparse_rows(bellman.rows)
        self._bias_steps = 0
        self._entries, self._targets = entry_rows(rows), rows.indices
        self._sources = bellman.actions.owners[self._entries]
        probabilities = rows.data / np.bincount(self._entries, rows.data)[self._entries]
        self._moves = np.where(self._targets == self._sources, 0, probabilities)
        self._outflow = np.bincount(self._entries, self._moves)

    def evaluate(self, choice: Choice, rewards: Vector) -> LongRun | None:
        uniform = np.full(len(choice), 1 / len(choice))
        found = long_run(self._bellman.transitions.chain(choice), rewards, uniform, quick=True)
        return found if found is not None and np.isfinite(found.bias).all() else None

    def _drift(self, x: Vector) -> tuple[PairVector, PairVector]:
        """P x - x, and what rounding may have added to it."""
        there, here = x[self._targets], x[self._sources]
        drift, size = (
            np.bincount(self._entries, self._moves * y)
            for y in (there - here, abs(there) + abs(here))
        )
        return drift, _NOISE * size

    def _better(
        self, choice: Choice, tied: Bool[np.ndarray, " L"], scores: PairVector, slack: PairVector
    ) -> tuple[Choice, Bool[np.ndarray, " L"]]:
        """Of the `tied` pairs, the best where it beats the choice; and those that still tie."""
        advantage = scores - self._actions.spread(scores[choice])
        wins = tied & (advantage > slack)
        best = self._actions.argmax(np.where(wins, advantage, -np.inf))
        return np.where(wins[best], best, choice), tied & (advantage >= -slack)

    def improved(self, choice: Choice, found: LongRun, tie: float) -> Choice | None:
        """The same choice if none is better, and None if a linear solve fails."""
        rewards, spread = self._bellman.rewards, self._actions.spread
        (gain, gain_noise), (bias, noise) = self._drift(found.gain), self._drift(found.bias)
        # An action can be repeated until it leaves, so its loss of gain counts for each exit.
        floor = _NOISE * np.median(abs(rewards[choice]))
        slack = (tie + floor) * self._outflow + gain_noise
        gain[choice] = 0
        better, tied = self._better(choice, np.ones(len(rewards), bool), gain, slack)
        if (better == choice).all():
            noise += _NOISE * abs(rewards)
            slack = tie + noise + spread(noise[choice])
            allowed = tied
            scores = rewards + bias
            better, tied = self._better(choice, allowed, scores, slack)
            self._bias_steps += (better != choice).any()
            if (better != choice).any() and self._bias_steps * len(choice) > _PLAIN_WORK:
                further = self._best_until_recurrent(choice, allowed, scores, slack, found.bias)
                better = further if (further != choice).any() else better
        if (better != choice).any() or np.count_nonzero(tied) == len(choice):
            return better
        # The bias can now rise only by a new closed class, which lies in an end component of ties.
        pairs = np.flatnonzero(tied)
        tied[pairs] = end_components(self._actions.owners[pairs], self._rows[pairs])[1]
        tied[choice] = False
        if not tied.any():
            return choice
        if (second := self.evaluate(choice, -found.bias)) is None:
            return None
        drift, noise = self._drift(second.bias)
        return self._better(choice, tied, drift, tie + noise + spread(noise[choice]))[0]

    def _best_until_recurrent(
        self,
        choice: Choice,
        allowed: Bool[np.ndarray, " L"],
        scores: PairVector,
        slack: PairVector,
        bias: Vector,
    ) -> Choice:
        """Many steps at once, in the transient states: there the bias is a total until a stop."""
        size, owners = len(choice), self._actions.owners
        is_open = np.append(np.ones(size, bool), [False])
        is_open[closed_classes(state_graph(np.arange(size), self._rows[choice]))[0]] = False
        if not is_open.any():
            return choice
        usable = np.flatnonzero(allowed & is_open[owners])
        given = usable, np.arange(size), np.full((2, size), np.nan)
        quotient = Quotient.of(self._bellman.model, *given, with_rewards=False)
        problem = Stopping(quotient, is_open, self._steps)
        pairs = problem.part.pairs
        nodes = problem.nodes
        better = choice.copy()
        advantages = scores[pairs] - scores[choice[owners[pairs]]]
        by_exit = advantages / problem.part.outflows, slack[pairs] / problem.part.outflows
        start = np.searchsorted(pairs, choice[nodes])
        better[nodes] = pairs[problem.optimise(start, *by_exit, bias[nodes])[0]]
        return better


def solve_bias_optimal(problem: Problem[HostModel], settings: Settings) -> BiasAnswer:
    model = problem.model
    first = solve_multichain(problem, settings)
    status = Status(first.status)
    steps = Steps(int(settings.max_steps), int(first.steps))
    gain = first.gain
    bias = np.full_like(first.gain, np.nan)
    policy = first.policy
    if status != Status.INVALID:
        bellman = Bellman(problem)
        lower = -first.upper if model.minimize else first.lower
        choice = np.flatnonzero(model.actions == policy[model.states])
        choice, found, outcome = _iterate(
            bellman, choice, lower.astype(float), float(first.tol), steps
        )
        status = status or outcome
        policy = model.actions[choice].astype(np.int32)
        if found is not None:
            gain, bias = ((0 + bellman.sign * x).astype(model.dtype) for x in found[:2])
        if not np.isfinite(bias).all():
            status = status or Status.PRECISION_LIMIT
    converged = np.bool_(status == Status.CONVERGED)
    return BiasAnswer(gain, bias, policy, np.int32(status), converged, np.int32(steps.taken))


def _iterate(
    bellman: Bellman, choice: Choice, lower: Vector, tol: float, steps: Steps
) -> tuple[Choice, LongRun | None, Status]:
    """`lower` is a lower bound on the optimal gain, which every policy must earn within `tol`."""
    method = _Veinott(bellman, steps)
    cuts = 0
    seen = {choice.tobytes()}
    found = method.evaluate(choice, bellman.rewards[choice])
    tied_policies: list[LongRun] = []  # earlier ones with the same gain, up to the model's rounding
    while found is not None and cuts <= _TIE_CUTS:
        if not steps.left:
            return choice, found, Status.STEP_LIMIT
        steps.taken += 1
        if (better := method.improved(choice, found, tol * _TIE_CUT**cuts)) is None:
            break
        if (better == choice).all():
            # If one of those has a far higher bias, the model's rounding has decided the result.
            jump = tol + _JUMP * abs(found.bias).max()
            in_doubt = any((other.bias > found.bias + jump).any() for other in tied_policies)
            return choice, found, Status.PRECISION_LIMIT if in_doubt else Status.CONVERGED
        is_new = better.tobytes() not in seen
        trial = method.evaluate(better, bellman.rewards[better]) if is_new else None
        if trial is not None and (trial.gain >= lower - tol - _NOISE * abs(lower)).all():
            rounding = 4 * float(np.finfo(bellman.dtype).eps) * abs(bellman.rewards[better]).max()
            tied_policies = [
                x for x in [*tied_policies, found] if (x.gain >= trial.gain - rounding).all()
            ][-_TIED_POLICIES:]
            choice, found = better, trial
            seen.add(choice.tobytes())
        else:
            cuts = cuts + 1
            seen = {choice.tobytes()}
    return choice, found, Status.PRECISION_LIMIT
