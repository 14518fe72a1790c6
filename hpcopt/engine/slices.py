"""Deals generations of candidates so that all workers end together, in few messages: each costs about a millisecond.

A worker first gets most of its share, going by its speed of late. The rest is dealt on demand, in small slices.
"""

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence

_FIRST_SHARE = 0.9
_SHORTEST_SECONDS = 0.002  # in a shorter slice, the messages and the empty lanes would count


class Slices:
    def __init__(self) -> None:
        self._count = self._next = 0
        self._held: dict[int, deque[slice]] = defaultdict(deque)
        self._record: dict[int, tuple[float, float]] = {}  # each worker's candidates and seconds; old ones count less
        self._speeds: dict[int, float] = {}
        self._usual = 0.0  # candidates a second; 0 while unknown
        self._started: set[int] = set()
        self._orphans: list[slice] = []  # of workers that were lost

    def begin(self, count: int) -> None:
        """A generation of so many candidates."""
        self._count, self._next, self._started = count, 0, set()
        self._record = {worker: (done / 2, seconds / 2) for worker, (done, seconds) in self._record.items()}
        self._speeds = {worker: done / seconds for worker, (done, seconds) in self._record.items() if seconds}
        self._usual = statistics.fmean(self._speeds.values()) if self._speeds else 0.0

    @property
    def is_finished(self) -> bool:
        return self._next == self._count and not self._orphans and not any(self._held.values())

    def deal(self, workers: Sequence[int]) -> Iterator[tuple[int, slice]]:
        """Until near the end each worker is kept a slice ahead, so that it never waits for a message."""
        if not workers:
            return
        for worker in workers:
            if self._orphans and not self._held[worker]:
                self._held[worker].append(rows := self._orphans.pop())
                yield worker, rows
        even, total = math.ceil(self._count / len(workers)), sum(map(self._speed, workers))
        fewest = min(math.ceil(_SHORTEST_SECONDS * self._usual) or even, even)
        for depth in (0, 1):
            for worker in workers:
                left = self._count - self._next
                if len(self._held[worker]) != depth or left <= depth * fewest * len(workers) // 2:
                    continue
                first = int(_FIRST_SHARE * self._count * self._speed(worker) / total)
                size = min(left, max(fewest, left // (3 * len(workers)) if worker in self._started else first))
                self._held[worker].append(rows := slice(self._next, self._next + size))
                self._started.add(worker)
                self._next += size
                yield worker, rows

    def finish(self, worker: int, seconds: float) -> slice:
        rows, (done, spent) = self._held[worker].popleft(), self._record.get(worker, (0.0, 0.0))
        self._record[worker] = done + rows.stop - rows.start, spent + seconds
        return rows

    def remove_worker(self, worker: int) -> None:
        self._orphans += self._held.pop(worker, ())

    def abandon(self) -> None:
        """Deal no more of this generation."""
        self._count = self._next

    def _speed(self, worker: int) -> float:
        return self._speeds.get(worker, self._usual or 1.0)
