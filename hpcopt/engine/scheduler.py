"""Decides which worker gets which cells. It does no I/O and reads no clock, so simulated workers can drive it."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from hpcopt.engine.backlog import Backlog
from hpcopt.engine.messages import Cells, as_array

CHUNK_SECONDS = 0.5  # A kill loses this much of a rank's work, unless one run is longer or ranks are many.
_SHORTEST_SECONDS = 0.02  # In a shorter chunk, the time of the messages would matter.
_MASTER_SECONDS = 250e-6  # The master needs this long for a chunk, so many workers need longer chunks.
_TAIL_SHARE = 1 / 3  # One chunk holds at most this part of a worker's fair share of the remaining work.
_GROWTH = 8  # A chunk is at most this many times the largest that has been timed.


class Scheduler:
    def __init__(self, backlog: Backlog, width: int, workers: int) -> None:
        self.backlog, self._width, self._workers = backlog, width, workers
        self._shortest = max(_SHORTEST_SECONDS, workers * _MASTER_SECONDS)
        self._longest = max(CHUNK_SECONDS, 6 * self._shortest)
        # With very many workers, each holds its results back so that a chunk costs the master one message.
        self.hold_seconds = 2 * self._longest if self._longest > CHUNK_SECONDS else 0.0
        self.total_effort, self.finished_effort = backlog.effort, 0.0
        self.is_probing = False  # If so, single runs are dealt, to learn quickly whether any can succeed.
        self._held: dict[int, deque[tuple[Cells, float]]] = {}  # Each worker holds chunks, with their effort.
        self._idle: deque[int] = deque()
        self._with_one: dict[int, None] = {}  # This ordered set has the workers that hold exactly one chunk.
        self._outstanding = self._largest_timed = 0
        self._timed_seconds = self._timed_effort = 0.0

    @property
    def is_finished(self) -> bool:
        return not self.backlog.runs and not self._outstanding

    def add_worker(self, worker: int) -> None:
        self._held[worker] = deque()
        self._idle.append(worker)

    def remove_worker(self, worker: int, settled: np.ndarray) -> None:
        """Put the worker's chunks back in the backlog, except for the `settled` cells, which it has reported."""
        for cells, effort in self._held.pop(worker, ()):
            left = np.setdiff1d(as_array(cells), settled, assume_unique=True)
            self.backlog.put_back(left)
            self.finished_effort += effort - self.backlog.effort_of(left)
            self._outstanding -= 1
        self._with_one.pop(worker, None)
        if worker in self._idle:
            self._idle.remove(worker)

    def deal(self) -> Iterator[tuple[int, Cells, float]]:
        """Yield (worker, cells, seconds allowed) for each idle worker, and then reserve chunks where that is safe."""
        while self.backlog.runs and (self._idle or (self._with_one and self._may_deal_reserve())):
            if self._idle:
                worker = self._idle.popleft()
                self._with_one[worker] = None
            else:
                worker = next(iter(self._with_one))
                del self._with_one[worker]
            cells, effort = self.backlog.take(self._chunk_runs())
            self._held[worker].append((cells, effort))
            self._outstanding += 1
            yield worker, cells, 2 * self._chunk_seconds()

    def finish(self, worker: int, seconds: float, returned: np.ndarray | None) -> None:
        """Note the end of the worker's oldest chunk. The `returned` cells were not started, and are dealt again."""
        cells, effort = self._held[worker].popleft()
        runs = len(cells)
        if returned is not None:
            self.backlog.put_back(returned)
            runs, effort = runs - len(returned), effort - self.backlog.effort_of(returned)
        self._outstanding -= 1
        self.finished_effort += effort
        self._largest_timed = max(runs, self._largest_timed if returned is None else 0)
        memory = 1 - 0.5 / self._workers  # Old timings fade within about two chunks for each worker.
        self._timed_seconds = memory * self._timed_seconds + seconds
        self._timed_effort = memory * self._timed_effort + effort
        if self._held[worker]:
            self._with_one[worker] = None
        else:
            self._with_one.pop(worker, None)
            self._idle.append(worker)

    def _effort_rate(self) -> float:
        return self._timed_effort / max(self._timed_seconds, 1e-9)

    def _chunk_seconds(self) -> float:
        if not self._timed_effort:
            return CHUNK_SECONDS
        share = self.backlog.effort / self._effort_rate() / self._workers
        return max(self._shortest, min(self._longest, share * _TAIL_SHARE))

    def _may_deal_reserve(self) -> bool:
        """Return whether to deal a reserve chunk. Long runs need none, and near the end it could delay the finish."""
        if self.is_probing or not self._timed_effort:
            return False
        plenty = self.backlog.effort > 2 * self._workers * self._chunk_seconds() * self._effort_rate()
        many = self.backlog.runs > 4 * self._workers * self._width
        return plenty and many and self.backlog.runs_within(4 * CHUNK_SECONDS * self._effort_rate()) >= 1

    def _chunk_runs(self) -> int:
        if self.is_probing:
            return 1
        backlog, width = self.backlog, self._width
        runs = min(backlog.runs_within(self._chunk_seconds() * self._effort_rate()), _GROWTH * self._largest_timed)
        if runs < width:
            # Full lanes are worth a long chunk, but not worth leaving other workers idle.
            fair = backlog.runs_within(backlog.effort / self._workers) + 1
            runs = max(runs, min(width, fair if self._workers == 1 else 8 * math.ceil(fair / 8) if fair > 4 else fair))
        spare = backlog.last_point_runs(runs) % width
        return runs - spare if spare < runs else runs
