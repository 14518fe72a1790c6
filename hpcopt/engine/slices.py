"""Deals a generation's candidates so that all workers end together, in few messages: each costs a millisecond.

A worker first gets most of its share, in proportion to its recent speed. The rest is dealt on demand, in small slices.
"""

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence

_FIRST_SHARE = 0.9
_SHORTEST_SECONDS = 0.002  # In a shorter slice, the messages and the empty lanes would matter.


class Slices:
    def __init__(self) -> None:
        self._count = self._next = 0
        self._held: dict[int, deque[slice]] = defaultdict(deque)
        self._timings: dict[int, tuple[float, float]] = {}  # Each worker's candidates and seconds fade with age.
        self._speeds: dict[int, float] = {}
        self._mean_speed = 0.0  # This is in candidates per second, and is 0 while it is unknown.
        self._started: set[int] = set()
        self._orphans: list[slice] = []  # Lost workers left these slices.

    def begin(self, count: int) -> None:
        """Start a generation of `count` candidates."""
        self._count, self._next, self._started = count, 0, set()
        self._timings = {worker: (done / 2, seconds / 2) for worker, (done, seconds) in self._timings.items()}
        self._speeds = {worker: done / seconds for worker, (done, seconds) in self._timings.items() if seconds}
        self._mean_speed = statistics.fmean(self._speeds.values()) if self._speeds else 0.0

    @property
    def is_finished(self) -> bool:
        return self._next == self._count and not self._orphans and not any(self._held.values())

    def deal(self, workers: Sequence[int]) -> Iterator[tuple[int, slice]]:
        """Yield (worker, rows). Until near the end, each worker holds a slice in reserve so that it never waits."""
        if not workers:
            return
        for worker in workers:
            if self._orphans and not self._held[worker]:
                self._held[worker].append(rows := self._orphans.pop())
                yield worker, rows
        even, total = math.ceil(self._count / len(workers)), sum(map(self._speed, workers))
        fewest = min(math.ceil(_SHORTEST_SECONDS * self._mean_speed) or even, even)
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
        rows, (done, spent) = self._held[worker].popleft(), self._timings.get(worker, (0.0, 0.0))
        self._timings[worker] = done + rows.stop - rows.start, spent + seconds
        return rows

    def remove_worker(self, worker: int) -> None:
        self._orphans += self._held.pop(worker, ())

    def abandon(self) -> None:
        """Deal no more of this generation."""
        self._count = self._next

    def _speed(self, worker: int) -> float:
        return self._speeds.get(worker, self._mean_speed or 1.0)
