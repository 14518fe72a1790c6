"""The MPI ranks, or the one process that stands in for them.

Nothing here blocks for long: a blocking receive spins, and would wait for ever for a rank that is cut off.
"""

import math
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable
from typing import Any, NoReturn

from hpcopt.engine import status_file
from hpcopt.engine.stopping import die_after

SILENCE_LIMIT = 45.0  # The limit is in seconds.
HEARTBEATS = 5  # A rank is sent this many heartbeats within the limit.
_SHORTEST_WAIT, _LONGEST_WAIT, _WAIT_WHILE_SENDING, _WAIT_WHILE_DEALING = 30e-6, 0.02, 200e-6, 0.005
_RECEIVING_SECONDS = 0.2  # After waiting this long for the rest of a long message, a rank turns to other messages.
_ABORTING_SECONDS = 5
_WORKERS_PATIENCE = 4 / 3  # Workers allow a longer silence than rank 0 does, so that rank 0 acts first.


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


class World:
    """Carries messages between rank 0 and each worker. A message of None is a heartbeat."""

    def __init__(self, communicator: Any = None, silence_limit: float = SILENCE_LIMIT) -> None:
        self._communicator, self._sends = communicator, deque[tuple[int, Any]]()
        self.rank: int = communicator.Get_rank() if communicator else 0
        self.size: int = communicator.Get_size() if communicator else 1
        self.silence_limit = silence_limit * (_WORKERS_PATIENCE if self.rank else 1)
        self._receiving: dict[int, deque[Any]] = {}  # Each sender's messages wait here, in order, until they are whole.
        self._abandoned: list[Any] = []  # These requests are kept, because MPI may still use their buffers.
        self._peers = {0} if self.rank else set(range(1, self.size))  # These ranks are sent heartbeats.
        self._lock, self._closed, self._active = threading.Lock(), threading.Event(), time.monotonic()
        if communicator:
            self._mpi = sys.modules["mpi4py.MPI"]
            self._status = self._mpi.Status()
            # Heartbeats come from a thread, since rank 0 may be busy with the store for minutes.
            has_threads = self._mpi.Query_thread() >= self._mpi.THREAD_SERIALIZED
            self._detector = SilenceDetector(self._peers, self.silence_limit if has_threads else math.inf)
            if has_threads:
                threading.Thread(target=self._send_heartbeats, args=[silence_limit / HEARTBEATS], daemon=True).start()

    def send(self, rank: int, message: Any, is_last: bool = False) -> None:
        with self._lock:
            (self._peers.discard if is_last else self._peers.add)(rank)
            self._post(rank, message)
        self.wake()

    def receive(self) -> tuple[int, Any] | None:
        if self.size == 1:
            return None
        with self._lock:
            self._reap()
            arrived = self._arrival()
        if arrived:
            self._detector.hear(arrived[0])
            if arrived[1] is not None:
                self.wake()
        return arrived

    def newly_silent(self) -> list[int]:
        """Name the ranks that have just gone silent, and stop their heartbeats. Call this if `receive` has nothing."""
        if silent := self._detector.newly_silent() if self.size > 1 else []:
            with self._lock:
                self._peers.difference_update(silent)
                self._abandoned += [send for send in self._sends if send[0] not in self._peers]
                self._sends = deque(send for send in self._sends if send[0] in self._peers)
        return silent

    def forget(self, rank: int) -> None:
        """Stop listening for a rank that has sent its last message."""
        self._detector.forget(rank)

    def wake(self) -> None:
        self._active = time.monotonic()

    def poll_interval(self, computing: bool = False) -> float:
        """Return how long to wait before polling again: a tenth of the time since anything happened, within limits.

        While its own process is `computing`, a rank leaves the core to it. Only rank 0 has a use for messages then.
        """
        if self.size == 1:
            return _LONGEST_WAIT
        is_moving = self._sends or self._receiving
        if computing and not is_moving:
            return _LONGEST_WAIT if self.rank else _WAIT_WHILE_DEALING
        quiet = time.monotonic() - self._active
        longest = _WAIT_WHILE_SENDING if is_moving and quiet < 0.1 else _LONGEST_WAIT
        return min(max(quiet / 10, _SHORTEST_WAIT), longest)

    def close(self) -> None:
        self._closed.set()
        with self._lock:
            deadline = time.monotonic() + self.silence_limit
            while self._sends and time.monotonic() < deadline:
                self._reap()
            if self._communicator:
                self._communicator.Free()

    def abort(self, status: int) -> NoReturn:
        """End all ranks. The launcher may be out of reach, so this one ends in any case."""
        sys.stdout.flush()
        if not self.rank:
            status_file.record(status)
        die_after(_ABORTING_SECONDS)
        with self._lock:
            self._communicator.Abort(status)
            while True:  # Some libraries return, and leave the killing to the launcher.
                time.sleep(1)

    def _post(self, rank: int, message: Any) -> None:
        try:
            self._sends.append((rank, self._communicator.isend(message, rank)))
        except self._mpi.Exception:
            self._detector.give_up_on(rank)

    def _reap(self) -> None:
        while self._sends:
            rank, request = self._sends[0]
            try:
                if not request.Test():
                    self._sends.rotate(-1)  # This send may never complete, so it must not hold up the others.
                    return
            except self._mpi.Exception:
                self._detector.give_up_on(rank)
            self._sends.popleft()

    def _arrival(self) -> tuple[int, Any] | None:
        for rank in self._receiving:
            if arrived := self._oldest_from(rank):
                return arrived
        # Some libraries only move messages along in one probe, and report them in the next.
        found = self._communicator.improbe(status=self._status) or self._communicator.improbe(status=self._status)
        if not found:
            return None
        rank = self._status.Get_source()
        self._receiving.setdefault(rank, deque()).append(found.irecv())
        deadline = time.monotonic() + _RECEIVING_SECONDS
        while not (arrived := self._oldest_from(rank)) and time.monotonic() < deadline:
            pass
        return arrived

    def _oldest_from(self, rank: int) -> tuple[int, Any] | None:
        is_whole, message = self._receiving[rank][0].test()
        if not is_whole:
            return None
        self._receiving[rank].popleft()
        if not self._receiving[rank]:
            del self._receiving[rank]
        return rank, message

    def _send_heartbeats(self, seconds: float) -> None:
        while not self._closed.wait(seconds):
            for rank in list(self._peers):
                with self._lock:
                    if rank in self._peers and not self._closed.is_set():
                        self._post(rank, None)
                        self._reap()
