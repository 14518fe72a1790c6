"""Who gets which cells, and how many. It does no I/O and reads no clock, so it can be driven by simulated workers."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from hpcopt.engine.backlog import Backlog
from hpcopt.engine.work import Cells, as_array

CHUNK_SECONDS = 0.5  # what a kill can cost a rank, unless one run takes longer or there are hundreds of ranks
_SHORTEST_SECONDS = 0.02  # below this, messages start to count
_MASTER_SECONDS = 250e-6  # allowed the master for each chunk: with many workers, shorter chunks would swamp it
_TAIL_SHARE = 1 / 3  # of a worker's fair share of what is left, in one chunk
_GROWTH = 8  # a chunk is at most this many times the largest timed so far


class Scheduler:
    def __init__(self, backlog: Backlog, width: int, workers: int) -> None:
        self.backlog, self._width, self._workers = backlog, width, workers
        self._shortest = max(_SHORTEST_SECONDS, workers * _MASTER_SECONDS)
        self._longest = max(CHUNK_SECONDS, 6 * self._shortest)
        self.hold_seconds = 2 * self._longest if self._longest > CHUNK_SECONDS else 0.0  # a chunk is one message
        self.total_effort, self.finished_effort = backlog.effort, 0.0
        self.careful = False  # deal single runs, to learn quickly whether any can succeed
        self._held: dict[int, deque[tuple[Cells, float]]] = {}  # each worker's chunks, with their effort
        self._idle: deque[int] = deque()
        self._with_one: dict[int, None] = {}
        self._outstanding = self._largest_timed = 0
        self._timed_seconds = self._timed_effort = 0.0

    @property
    def is_finished(self) -> bool:
        return not self.backlog.runs and not self._outstanding

    def add_worker(self, worker: int) -> None:
        self._held[worker] = deque()
        self._idle.append(worker)

    def remove_worker(self, worker: int, settled: np.ndarray) -> None:
        """Its chunks are dealt again, but for the cells that it has reported on."""
        for cells, effort in self._held.pop(worker, ()):
            left = np.setdiff1d(as_array(cells), settled, assume_unique=True)
            self.backlog.put_back(left)
            self.finished_effort += effort - self.backlog.effort_of(left)
            self._outstanding -= 1
        self._with_one.pop(worker, None)
        if worker in self._idle:
            self._idle.remove(worker)

    def deal(self) -> Iterator[tuple[int, Cells, float]]:
        """Worker, cells and the time allowed: first for all who are idle, then one ahead where that is safe."""
        while self.backlog.runs and (self._idle or (self._with_one and self._may_run_ahead())):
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
        """The worker's oldest chunk is over, apart from the cells that it hands back."""
        cells, effort = self._held[worker].popleft()
        runs = len(cells)
        if returned is not None:
            self.backlog.put_back(returned)
            runs, effort = runs - len(returned), effort - self.backlog.effort_of(returned)
        self._outstanding -= 1
        self.finished_effort += effort
        self._largest_timed = max(runs, self._largest_timed if returned is None else 0)
        memory = 1 - 0.5 / self._workers  # forget in about two rounds of chunks
        self._timed_seconds = memory * self._timed_seconds + seconds
        self._timed_effort = memory * self._timed_effort + effort
        if self._held[worker]:
            self._with_one[worker] = None
        else:
            self._with_one.pop(worker, None)
            self._idle.append(worker)

    def _pace(self) -> float:
        """Effort per second."""
        return self._timed_effort / max(self._timed_seconds, 1e-9)

    def _chunk_seconds(self) -> float:
        if not self._timed_effort:
            return CHUNK_SECONDS
        share = self.backlog.effort / self._pace() / self._workers
        return max(self._shortest, min(self._longest, share * _TAIL_SHARE))

    def _may_run_ahead(self) -> bool:
        """Not with long runs, where the wait is nothing, nor near the end, where another worker may be free sooner."""
        if self.careful or not self._timed_effort:
            return False
        plenty = self.backlog.effort > 2 * self._workers * self._chunk_seconds() * self._pace()
        many = self.backlog.runs > 4 * self._workers * self._width
        return plenty and many and self.backlog.runs_within(4 * CHUNK_SECONDS * self._pace()) >= 1

    def _chunk_runs(self) -> int:
        if self.careful:
            return 1
        backlog, width = self.backlog, self._width
        runs = min(backlog.runs_within(self._chunk_seconds() * self._pace()), _GROWTH * self._largest_timed)
        if runs < width:
            # Full lanes are worth a long chunk, but not worth leaving other workers idle.
            fair = backlog.runs_within(backlog.effort / self._workers) + 1
            runs = max(runs, min(width, fair if self._workers == 1 else 8 * math.ceil(fair / 8) if fair > 4 else fair))
        spare = backlog.last_point_runs(runs) % width
        return runs - spare if spare < runs else runs
