"""What a single-objective solver is: a table of settings, and a function from keys to results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcopt.kernels.jit import inlined
from hpcopt.parameters import Parameter
from hpcopt.problems.landscape import Landscape

Settings = Mapping[str, Any]


class Outcome(NamedTuple):
    """One row per run."""

    cost: np.ndarray
    evaluations: np.ndarray
    solution: np.ndarray
    reached: np.ndarray  # for each target, the evaluations after which the best cost was at most that; else NaN

    @classmethod
    def blank(cls, runs: int, size: int, targets: int) -> "Outcome":
        return cls(np.full(runs, np.inf), np.zeros(runs), np.zeros((runs, size)), np.full((runs, targets), np.nan))


@dataclass(frozen=True)
class Solver:
    settings: dict[str, Parameter]
    # (landscape, settings, one key per run, targets from highest to lowest). A run depends on its key alone.
    solve: Callable[[Landscape, Settings, np.ndarray, np.ndarray], Outcome]
    width: int = 1  # how many runs it advances side by side
    effort: Callable[[Settings], float] = lambda settings: 1.0  # roughly proportional to a run's evaluations
    check: Callable[[Settings], None] = lambda settings: None
    prepare: Callable[[Landscape, Settings], None] = lambda landscape, settings: None


class Tally:
    """The best of one run so far, kept in its row of an Outcome. For solvers written in Python."""

    def __init__(self, outcome: Outcome, run: int, targets: np.ndarray) -> None:
        self._outcome, self._run, self._targets = outcome, run, targets

    def count(self, evaluations: int) -> None:
        self._outcome.evaluations[self._run] += evaluations

    def offer(self, candidates: np.ndarray, costs: np.ndarray) -> None:
        """Count evaluated candidates, and keep the best if it is the best yet."""
        self.count(len(costs))
        outcome, run, best = self._outcome, self._run, int(np.argmin(costs))
        if costs[best] < outcome.cost[run]:
            outcome.cost[run], outcome.solution[run] = costs[best], candidates[best]
            reached = outcome.reached[run]
            reached[np.isnan(reached) & (costs[best] <= self._targets)] = outcome.evaluations[run]


@inlined
def note_targets(targets: Any, count: int, reached: Any, passed: int, best: float, evaluations: int) -> int:
    """Tally's record of targets, for kernels. Takes and returns how many have been passed."""
    while passed < count and best <= targets[passed]:
        reached[passed] = evaluations
        passed += 1
    return passed


def generator(key: int) -> np.random.Generator:
    return np.random.Generator(np.random.Philox(key=key))
