"""The runs that a task is handed at one time."""

import itertools
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import Exhausted, Halt
from hpcopt.introspection.tracebacks import describe_error, is_exhaustion
from hpcopt.store.records import Checkpoint, Failure, State
from hpcopt.store.study import Study
from hpcopt.tasks.seeds import Seeds, run_keys

# Checked values by full name, fixed and swept alike: {"problem.horizon": 15, "solver.p_c": 0.35, ...}.
Point = Mapping[str, Any]


class Group(NamedTuple):
    """Runs of one point. `keys` (uint64) seed their random streams."""

    point: Point
    cells: np.ndarray
    keys: np.ndarray
    chunk: "Chunk"

    def part(self, rows: Any) -> "Group":
        return self._replace(cells=self.cells[rows], keys=self.keys[rows])


@dataclass
class Chunk:
    study: Study
    seeds: Seeds
    cells: np.ndarray
    saved: Mapping[int, State]
    # Call this with the first cell and the number of runs that are starting, so that a hang or crash is blamed on them.
    mark: Callable[[int, int], None]
    deadline: float  # Runs that have not started by this time.monotonic() go back to the master.
    save: Callable[[Checkpoint], None] | None
    # This has other processes score a generation, given the cell, the candidates and the share of the run that is done.
    score: Callable[[int, np.ndarray, float], np.ndarray] | None
    own_point: Callable[[Point], Point] = lambda point: point  # Among several solvers, each sees only its own values.

    @property
    def marker(self) -> Any:
        """Memory whose first entry is the cell of the latest `mark`. To write the next one there costs far less."""
        return getattr(self.mark, "memory", [0])

    def is_overdue(self) -> bool:
        return time.monotonic() > self.deadline

    def groups(self, most: int) -> Iterator[Group]:
        points, runs = np.divmod(self.cells, self.study.count)
        edges = [0, *(np.flatnonzero(np.diff(points)) + 1).tolist(), len(points)]
        for start, stop in itertools.pairwise(edges):
            swept = self.study.swept(int(points[start]))
            point, key = self.own_point(self.study.fixed | swept), self.seeds.point_key(swept)
            for first in range(start, stop, most):
                part = slice(first, min(first + most, stop))
                yield Group(point, self.cells[part], run_keys(key, runs[part]), self)


def failure(cell: int, error: BaseException) -> Failure:
    """Describe a run's failure, or raise the error if it is no fault of the run's and must go on to the engine."""
    if isinstance(error, Halt):
        raise error
    if is_exhaustion(error):
        raise Exhausted(*describe_error(error)) from None
    return Failure(cell, *describe_error(error))
