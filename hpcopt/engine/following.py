"""Rank 0: deals further runs, which are no cells of the store and whose outputs are kept beside it."""

from collections.abc import Sequence

import numpy as np

from hpcopt.engine.backlog import Backlog
from hpcopt.engine.master import Master
from hpcopt.engine.work import Cells, Order, Report, as_array
from hpcopt.store import codec
from hpcopt.store.further import FurtherRuns
from hpcopt.store.records import Batch, Checkpoint, State
from hpcopt.store.schema import Schema, join

_WIDTH = 8  # further runs that are worth computing together


class Follower(Master):
    def __init__(self, master: Master) -> None:
        super().__init__(master.brief, master._writer, master.team, master.stop, master._meter)
        self.workers, self._told, self.trusted = master.workers, master._told, True
        self._inputs: list[bytes] = []  # of the cells that are being dealt
        self._kept: FurtherRuns | None = None
        self._seconds = 0.0  # of the runs since the last results were kept

    def compute(self, inputs: Sequence[State]) -> list[State | None] | None:
        """The output of each run, or None for one that failed. Returns None if the job was asked to stop."""
        if not inputs:
            return []
        kept = self._kept = self._kept or FurtherRuns(self._writer.path, self.brief.study.layout)
        encoded = [codec.encode(Checkpoint(0, one)) for one in inputs]
        self._inputs = [one for one in encoded if kept.output(one) is None]
        if self._inputs:
            self.expect(len(self._inputs), self.done + self.failed + len(self._inputs))
            self._deal(Backlog(np.ones(len(self._inputs), bool), 1, None), _WIDTH)
        if self.stop.reason:
            self.wind_up()
            return None
        return [self._decoded(payload) if (payload := kept.output(one)) else None for one in encoded]

    def keep(self, results: Sequence[Batch]) -> None:
        """Add to the store what further runs have led to."""
        for first in range(0, len(results), 64):
            self._writer.admit(Schema.of(batch := join(list(results[first : first + 64]), self.brief.study.count)))
            self._writer.append(codec.encode(batch, self._seconds))
            self._seconds = 0.0

    def close(self, is_finished: bool) -> None:
        """The outputs are deleted once all that they lead to is safe in the store."""
        if kept := self._kept:
            self._kept, is_spent = None, False
            try:
                if is_finished:
                    self._writer.sync()
                    is_spent = not self.failed
            finally:
                kept.close(is_spent)

    def _decoded(self, payload: bytes) -> State:
        output, seconds = codec.decode(payload)
        assert isinstance(output, Checkpoint)
        self._seconds += seconds
        return output.state

    def _order(self, cells: Cells, seconds: float) -> Order:
        inputs = {cell: self._inputs[cell] for cell in as_array(cells).tolist()}
        return Order(cells, seconds, inputs, is_further=True)

    def record(self, report: Report) -> None:
        assert self._kept
        for cell, output in report.outputs:
            self._kept.add(self._inputs[cell], output)
        super().record(report._replace(payload=b"", schema=None, done=len(report.outputs)))
