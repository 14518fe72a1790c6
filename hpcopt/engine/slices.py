"""Deals one generation's candidates on demand, in slices that shrink so that all workers end together."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence

_SHORTEST_SECONDS = 0.005  # in a shorter slice, the messages and the empty lanes would count


class Slices:
    def __init__(self, count: int, pace: float) -> None:
        """`pace` is the seconds that a candidate takes, or 0 if that is unknown."""
        self._count, self._next = count, 0
        self._fewest = math.ceil(_SHORTEST_SECONDS / pace) if pace else count
        self._held: dict[int, deque[slice]] = defaultdict(deque)

    @property
    def is_finished(self) -> bool:
        return self._next == self._count and not any(self._held.values())

    def deal(self, workers: Sequence[int]) -> Iterator[tuple[int, slice]]:
        """Until near the end each worker is kept a slice ahead, so that it never waits for a message."""
        for depth in (0, 1):
            for worker in workers:
                left, fewest = self._count - self._next, min(self._fewest, math.ceil(self._count / len(workers)))
                if len(self._held[worker]) == depth and left > depth * fewest * len(workers) // 2:
                    # Half of its share of what is left; a third if it is still busy, since it may be slow.
                    size = min(left, max(fewest, left // ((2 + depth) * len(workers))))
                    self._held[worker].append(rows := slice(self._next, self._next + size))
                    self._next += size
                    yield worker, rows

    def finish(self, worker: int) -> slice:
        return self._held[worker].popleft()

    def abandon(self) -> None:
        """Deal no more."""
        self._count = self._next
