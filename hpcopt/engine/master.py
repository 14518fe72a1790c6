"""Rank 0: deals the wanted cells, and writes what comes back."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hpcopt.engine.backlog import Backlog
from hpcopt.engine.messages import Cells, Fatal, Lost, Order, Ready, Report, Scores, Stopping, as_array
from hpcopt.engine.progress import Meter
from hpcopt.engine.scheduler import Scheduler
from hpcopt.engine.stopping import StopFlag
from hpcopt.engine.team import DRIVER, Team
from hpcopt.engine.work import Brief
from hpcopt.errors import InputError, SaveError
from hpcopt.introspection.machine import mixed_machines
from hpcopt.store import codec
from hpcopt.store.growth import changed_contents, changed_numbers
from hpcopt.store.records import Failure
from hpcopt.store.writer import Writer

# While no run has ever succeeded, runs from all over the grid are tried. The job gives up after _PROBES failures or,
# if runs are slow to fail, after _PROBING_SECONDS and at least _FEWEST_PROBES failures.
_PROBES, _PROBING_SECONDS, _FEWEST_PROBES = 200, 3.0, 8


class Master:
    trusted = False  # This is set if some run is known to succeed, or the user wants all runs tried anyway.

    def __init__(self, brief: Brief, writer: Writer, team: Team, stop: StopFlag, meter: Meter) -> None:
        self.brief, self.team, self.stop = brief, team, stop
        self._writer, self._meter, self._has_budget = writer, meter, False
        self.checkpoints: dict[int, bytes] = {}
        self.done = self.failed = 0  # These count runs since the command started.
        self.example: Failure | None = None
        self.gave_up = False
        self._probing_since: tuple[float, int] | None = None
        self._settled_before = self._total = 0

    @property
    def tried(self) -> int:
        return self.done + self.failed

    def expect(self, runs: int, total: int, budget: int = 0) -> None:
        """Tell the progress display that `runs` runs come next, which make `total` in all, out of any `budget`."""
        self._settled_before, self._total = total - runs - self.tried, max(total, budget)
        if not (budget and self._has_budget):
            self._meter.restart()
        self._has_budget = bool(budget)

    def sweep(self, wanted: np.ndarray, first_runs: int = 0) -> None:
        """Compute the cells flagged in `wanted`, or return early if asked to stop or if every run fails."""
        self._deal(Backlog(wanted, self.brief.study.count, self.brief.efforts, first_runs), self.brief.width)

    def _order(self, cells: Cells, seconds: float) -> Order:
        begun = self.checkpoints.keys() & as_array(cells).tolist() if self.checkpoints else ()
        return Order(cells, seconds, {cell: self.checkpoints[cell] for cell in begun})

    def _deal(self, backlog: Backlog, width: int) -> None:
        scheduler = Scheduler(backlog, width, self.team.size)
        for worker in self.team.ready:
            scheduler.add_worker(worker)
        runs, underway = backlog.runs, dict[int, Report]()  # `underway` has each worker's latest checkpoint.
        settled = defaultdict[int, list[np.ndarray]](list)  # These cells of each worker's oldest order are reported.

        def share_done() -> float:
            begun = sum(report.underway for report in underway.values())
            return scheduler.finished_effort / scheduler.total_effort + begun / runs

        while not scheduler.is_finished and not self.stop.reason and not self.gave_up:
            for worker, cells, seconds in scheduler.deal():
                self.team.send(worker, self._order(cells, seconds)._replace(hold=scheduler.hold_seconds))
            for worker, message in self.listen(share_done):
                if isinstance(message, Ready):
                    scheduler.add_worker(worker)
                elif isinstance(message, Lost):
                    scheduler.remove_worker(worker, np.concatenate([np.empty(0, np.int64), *settled.pop(worker, ())]))
                    if last := underway.pop(worker, None):
                        self.checkpoints[codec.decode_checkpoint(last.payload)[0].cell] = last.payload
                elif isinstance(message, Report):
                    underway.pop(worker, None)
                    if message.underway:
                        underway[worker] = message
                    if message.seconds is not None:
                        scheduler.finish(worker, message.seconds, message.returned)
                        settled.pop(worker, None)
                    elif len(message.settled):
                        settled[worker].append(as_array(message.settled))
            if self.has_only_failures() and not scheduler.is_probing:
                backlog.bring_forward(_PROBES)
            scheduler.is_probing = self.has_only_failures()
        self.gave_up &= not scheduler.is_finished

    def listen(self, share_done: Callable[[], float]) -> Iterator[tuple[int, Any]]:
        """Save the results that have arrived, and yield each message. This also maintains the store and the display."""
        if self._meter.is_due():
            finished = self._settled_before + self.tried
            share = finished / self._total if self._has_budget else share_done()
            self._meter.update(finished, self.failed, self._total, share)
            self._writer.claim.progress = self._meter.latest
        self._writer.maintain(self.team.size, has_time=not self.team.is_busy)
        for worker, message in self.team.receive():
            if isinstance(message, Report | Scores) and worker in self.team.ready:
                self._note_machine(self.team.ready[worker].machine)
            if isinstance(message, Report):
                self.record(message)
            elif isinstance(message, Stopping):
                self.stop.request(message.reason)
                continue
            elif isinstance(message, Fatal):
                kind = SaveError if isinstance(message.error, SaveError) else InputError
                raise kind(f"rank {max(worker, 0)} cannot go on: {message.text}")
            elif isinstance(message, Ready):
                self._check_same_job(worker, message)
                if worker == DRIVER:
                    continue
                self.team.ready[worker] = message
            elif isinstance(message, Lost):
                self._lose(worker)
            yield worker, message

    def _note_machine(self, kind: str) -> None:
        if kind not in self._writer.machines:
            self._writer.add_machine(kind)
            self._meter.warn(mixed_machines(self._writer.machines))

    def _lose(self, rank: int) -> None:
        """Warn of a silent rank. The text names only its host, so that a host with many ranks gives one line."""
        ready = self.team.ready.pop(rank, None)
        who = f"a rank on {ready.host}" if ready else "a rank that was still starting"
        self._meter.warn([f"{who} has been silent for {self.team.silence_limit:g} s. Its work goes to the others"])
        if not self.team.size:
            self.stop.request("the silence of all other ranks")

    def _check_same_job(self, worker: int, ready: Ready) -> None:
        who, ours = f"rank {worker}" if worker > 0 else "a second process", self.brief.study.loaded_globals
        if changed := changed_numbers(ours, ready.globals, "the first"):
            raise InputError(f"in {who}, {changed[0]}. The code must set the same values each time that it loads")
        if ready.layout != self.brief.study.layout:
            raise InputError(f"{who} read a different job from the first. Do all nodes see the same files?")
        self._meter.warn(changed_contents(ours, ready.globals, "from one process to another"))

    def record(self, report: Report) -> None:
        if report.schema:
            self._writer.admit(report.schema)
        self._meter.warn(report.notes)
        if report.payload:
            self._writer.append(report.payload)
        self.done, self.failed = self.done + report.done, self.failed + report.failed
        self.example = self.example or report.example

    def has_only_failures(self) -> bool:
        """Return whether every run so far has failed, and set `gave_up` once enough have."""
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
