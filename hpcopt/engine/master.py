"""Rank 0: deals the wanted cells, and writes what comes back."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hpcopt.engine.backlog import Backlog
from hpcopt.engine.progress import Meter
from hpcopt.engine.scheduler import Scheduler
from hpcopt.engine.stopping import StopFlag
from hpcopt.engine.team import Team
from hpcopt.engine.work import Fatal, Order, Ready, Report, Stopping, Work
from hpcopt.errors import InputError
from hpcopt.store.records import Failure
from hpcopt.store.writer import Writer

# While no run has ever succeeded, runs from all over the grid are tried. The job gives up after this many...
_PROBES = 200
# ...or, if they are slow to fail, after this long, provided that at least a few have.
_PROBING_SECONDS, _FEWEST_PROBES = 3.0, 8


class Master:
    def __init__(self, work: Work, writer: Writer, team: Team, stop: StopFlag, meter: Meter) -> None:
        self.work, self.team, self.stop = work, team, stop
        self._writer, self._meter = writer, meter
        self.workers: list[int] = []  # those that are ready
        self.checkpoints: dict[int, bytes] = {}
        self.done = self.failed = 0  # in this sitting
        self.example: Failure | None = None
        self.trusted = False  # whether some run is known to succeed, or the user wants all tried anyway
        self.gave_up = False
        self._probing_since: tuple[float, int] | None = None
        self._settled_before = self._total = 0

    def expect(self, runs: int, total: int) -> None:
        """About to compute `runs` runs, after which `total` will be finished."""
        self._settled_before, self._total = total - runs - self.done - self.failed, total
        self._meter.restart()

    def sweep(self, wanted: np.ndarray) -> None:
        """Compute the cells flagged in `wanted`, or return early if asked to stop or if every run fails."""
        backlog = Backlog(wanted, self.work.study.count, self.work.efforts())
        scheduler = Scheduler(backlog, self.work.width, self.team.size)
        for worker in self.workers:
            scheduler.add_worker(worker)
        runs, underway = backlog.runs, dict[int, float]()

        def share_done() -> float:
            return scheduler.finished_effort / scheduler.total_effort + sum(underway.values()) / runs

        while not scheduler.is_finished and not self.stop.reason and not self.gave_up:
            for worker, cells, seconds in scheduler.deal():
                saved = {cell: payload for cell, payload in self.checkpoints.items() if cell in cells}
                self.team.send(worker, Order(cells, seconds, saved))
            for worker, message in self.listen(share_done):
                if isinstance(message, Ready):
                    scheduler.add_worker(worker)
                    continue
                underway[worker] = message.underway
                if message.seconds is not None:
                    scheduler.finish(worker, message.seconds, message.returned)
            if self.is_doubtful() and not scheduler.careful:
                backlog.bring_forward(_PROBES)
            scheduler.careful = self.is_doubtful()
        self.gave_up &= not scheduler.is_finished

    def listen(self, share_done: Callable[[], float]) -> Iterator[tuple[int, Any]]:
        """One round of messages, with results already saved. Also tends the store and the display."""
        if self._meter.is_due():
            self._meter.update(self._settled_before + self.done + self.failed, self.failed, self._total, share_done())
            self._writer.claim.progress = self._meter.latest
        self._writer.tend(self.team.size)
        for worker, message in self.team.receive():
            if isinstance(message, Report):
                self.record(message)
            elif isinstance(message, Stopping):
                self.stop.request(message.reason)
                continue
            elif isinstance(message, Fatal):
                raise InputError(f"rank {abs(worker)} cannot go on: {message.text}")
            elif isinstance(message, Ready):
                if message.layout != self.work.study.layout:
                    raise InputError(
                        f"rank {worker} read a different job from rank 0. Do all nodes see the same files?"
                    )
                self.workers.append(worker)
            yield worker, message

    def record(self, report: Report) -> None:
        if report.payload:
            self._writer.append(report.payload)
        self.done, self.failed = self.done + report.done, self.failed + report.failed
        self.example = self.example or report.example

    def is_doubtful(self) -> bool:
        """Whether only failures have been seen. Sets `gave_up` once there have been enough."""
        if self.trusted or self.done or not self.failed:
            return False
        self._probing_since = since, before = self._probing_since or (time.monotonic(), self.failed)
        enough = _PROBES if time.monotonic() - since < _PROBING_SECONDS else _FEWEST_PROBES
        self.gave_up = self.failed - before >= enough
        return True

    def wind_up(self) -> None:
        """End all computing, and save what was already on its way."""
        for _, message in self.team.cancel(patience=0.5):
            if isinstance(message, Report):
                self.record(message)
        self._writer.sync()
