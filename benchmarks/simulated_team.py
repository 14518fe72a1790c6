"""Simulated workers for the real master, with a clock that runs while the master works and jumps while it waits."""

import heapq
import itertools
import time
from typing import Any, NamedTuple

import numpy as np

from hpcopt.engine.child import report_of
from hpcopt.engine.messages import Order, Ready, Report, as_array
from hpcopt.engine.work import Brief
from hpcopt.engine.world import HEARTBEATS, SILENCE_LIMIT
from hpcopt.store.records import Batch, Labelled

FULL_GROUP = 16  # runs of one point that keep the lanes full
LATENCY = 50e-6  # one way
POLLING = 0.1  # a process that has been waiting looks again after this share of its wait
CHUNK_OVERHEAD = 0.5e-3  # on the worker: pipes, set-up and encoding
HOLD_SECONDS = 0.2  # the least time between a worker's reports on one chunk


class Measured(NamedTuple):
    values: dict[str, np.ndarray]  # of real runs, by point and run
    best: dict[str, Labelled]  # of one point
    seconds_per_evaluation: float
    slowdown: np.ndarray  # of a group of 1, 2, ... runs, whose lanes are not full
    message_seconds: float  # what the master spends on sending a message and receiving one
    start_seconds: float  # from the launch until a rank is ready


class SimulatedTeam:
    """Answers each order with real results, drawn from those of its point, when a worker would have them."""

    def __init__(self, brief: Brief, runs: Measured, ranks: int) -> None:
        self._brief, self._runs, self._rng = brief, runs, np.random.default_rng(1)
        self.size, self.is_busy, self.chunks, self.useful_seconds = ranks - 1, False, 0, 0.0
        self.ready: dict[int, Ready] = {}
        self._free_at, self._numbers = [0.0] * ranks, itertools.count()
        ready = Ready(brief.study.layout, {}, None, "node", "simulated")
        self._due: list[Any] = [(runs.start_seconds, next(self._numbers), rank, ready) for rank in range(1, ranks)]
        self._beat_share = self.size * runs.message_seconds / (SILENCE_LIMIT / HEARTBEATS)
        # Load and Start go to every rank before the first order.
        self._now, self._left = runs.start_seconds + self.size * runs.message_seconds, time.perf_counter()

    @property
    def now(self) -> float:
        return self._now + (time.perf_counter() - self._left) * (1 + self._beat_share)

    def send(self, worker: int, order: Order) -> None:
        self._now, self.chunks = self.now + self._runs.message_seconds / 2, self.chunks + 1
        wait = max(0.0, self._now + LATENCY - self._free_at[worker])
        began = self._free_at[worker] + wait + min(POLLING * wait, 0.02)
        for seconds, part in self._parts(order):
            heapq.heappush(self._due, (began + seconds + LATENCY, next(self._numbers), worker, part))
        self._free_at[worker], self._left = began + seconds, time.perf_counter()

    def receive(self) -> list[tuple[int, Any]]:
        self._now, messages = self.now, []
        if self._due and self._due[0][0] > self._now:
            self._now += min((1 + POLLING) * (self._due[0][0] - self._now), 0.02)
        while self._due and self._due[0][0] <= self._now and len(messages) < 64:
            worker, part = heapq.heappop(self._due)[2:]
            messages.append((worker, part if isinstance(part, Ready) else self._report(*part)))
            self._now += self._runs.message_seconds / 2
        self.is_busy, self._left = len(messages) >= 32, time.perf_counter()
        return messages

    def cancel(self, patience: float) -> list[tuple[int, Any]]:
        """Also charges for the farewell, which is the same exchange once more."""
        self._now += 2 * self.size * self._runs.message_seconds
        return []

    def _parts(self, order: Order) -> list[tuple[float, Any]]:
        """As a computing process does: a point's runs go in groups, and results are held back for a while."""
        cells, runs, count, most = as_array(order.cells), self._runs, self._brief.study.count, 8 * self._brief.width
        picks = self._rng.integers(runs.values["cost"].shape[1], size=len(cells), dtype=np.int16)
        lengths = runs.values["evaluations"][cells // count, picks] * runs.seconds_per_evaluation
        edges = [0, *(np.flatnonzero(np.diff(cells // count)) + 1).tolist(), len(cells)]
        stops = [min(at + most, end) for start, end in itertools.pairwise(edges) for at in range(start, end, most)]
        parts, seconds, reported, first = [], CHUNK_OVERHEAD, 0.0, 0
        for start, stop in itertools.pairwise([0, *stops]):
            self.useful_seconds += (useful := float(lengths[start:stop].sum()))
            seconds += useful * runs.slowdown[min(stop - start, FULL_GROUP) - 1]
            if seconds > order.seconds or stop == len(cells):
                returned = cells[stop:] if stop < len(cells) else None
                return [*parts, (seconds, (cells[first:stop], picks[first:stop], seconds, returned))]
            if seconds - reported > max(HOLD_SECONDS, order.hold):
                parts.append((seconds, (cells[first:stop], picks[first:stop], None, None)))
                reported, first = seconds, stop
        return parts

    def _report(self, cells: np.ndarray, picks: np.ndarray, seconds: float | None, returned: Any) -> Report:
        points = cells // self._brief.study.count
        values = {name: Labelled((), data[points, picks]) for name, data in self._runs.values.items()}
        order = np.lexsort((values["cost"].data, points))
        winners = order[np.unique(points[order], return_index=True)[1]]
        best = {name: Labelled(dims, data.repeat(len(winners), 0)) for name, (dims, data) in self._runs.best.items()}
        best["best_cost"] = Labelled((), values["cost"].data[winners])
        report = report_of(Batch(cells, values, cells[winners], best), 0.0)
        return report._replace(seconds=seconds, returned=returned, settled=range(0) if seconds else cells)
