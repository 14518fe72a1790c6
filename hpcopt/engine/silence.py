"""Telling a rank that has gone silent from a job that was suspended as a whole."""

import math
import time
from collections.abc import Iterable

SILENCE_LIMIT = 45.0  # seconds
HEARTBEATS = 5  # A rank is sent this many heartbeats within the limit.


class SilenceDetector:
    """Finds silent ranks. It counts only the time in which this process was itself looking for messages."""

    def __init__(self, ranks: Iterable[int], limit: float) -> None:
        self.limit, self._heard = limit, dict.fromkeys(ranks, 0.0)
        self._listened, self._looked, self._next_check = 0.0, time.monotonic(), 0.0

    def hear(self, rank: int) -> None:
        self._heard[rank] = self._listened

    def forget(self, rank: int) -> None:
        self._heard.pop(rank, None)

    def give_up_on(self, rank: int) -> None:
        self._heard[rank] = -math.inf

    def newly_silent(self) -> list[int]:
        """Name the ranks that have just gone silent. Call this whenever no message is waiting."""
        now = time.monotonic()
        self._listened += min(now - self._looked, self.limit / (2 * HEARTBEATS))
        self._looked = now
        if self._listened < self._next_check:
            return []
        self._next_check = self._listened + min(1.0, self.limit / (2 * HEARTBEATS))
        silent = [rank for rank, heard in list(self._heard.items()) if self._listened - heard > self.limit]
        for rank in silent:
            del self._heard[rank]
        return silent
