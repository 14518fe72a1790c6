"""Rank 0: deals the rounds that a plan asks for, which hold cells of the store or further runs."""

from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np

from hpcopt.engine.backlog import Backlog
from hpcopt.engine.master import Master
from hpcopt.engine.messages import Cells, Order, Report, as_array
from hpcopt.engine.spreading import Spreader
from hpcopt.engine.work import Round
from hpcopt.store import codec
from hpcopt.store.further import FurtherRuns
from hpcopt.store.records import Batch, Checkpoint, State
from hpcopt.store.schema import Schema, join

_WIDTH = 8  # So many further runs are worth computing together.


class FurtherMaster(Master):
    """Deals further runs, whose outputs are kept beside the store. Its cell numbers count the round's inputs."""

    trusted = True  # Further runs follow a run that has succeeded, so their failures never end the job.
    _inputs: Sequence[bytes] = ()  # Each run that is being dealt has its encoded input here.
    _kept: FurtherRuns | None = None
    _seconds = 0.0  # The runs have computed for this long since results were last kept.

    def compute(self, inputs: Sequence[State]) -> list[State | None] | None:
        """Return the output of each run, with None for one that failed. Return None if the job was asked to stop."""
        if not inputs:
            return []
        kept = self._kept = self._kept or FurtherRuns(self._writer.path, self.brief.study.layout)
        encoded = [codec.encode(Checkpoint(0, one)) for one in inputs]
        self._inputs = [one for one in encoded if kept.output(one) is None]
        if self._inputs:
            self.expect(len(self._inputs), self.tried + len(self._inputs))
            width = min(
                _WIDTH, -(-len(self._inputs) // max(self.team.size, 1))
            )  # A short round is for all ranks to share.
            self._deal(Backlog(np.ones(len(self._inputs), bool), 1, None), width)
        if self.stop.reason:
            self.wind_up()
            return None
        return [self._decoded(payload) if (payload := kept.output(one)) else None for one in encoded]

    def keep(self, results: Sequence[Batch]) -> None:
        """Add to the store the results that further runs have led to."""
        for first in range(0, len(results), 64):
            self._writer.admit(Schema.of(batch := join(list(results[first : first + 64]), self.brief.study.count)))
            self._writer.append(codec.encode(batch, self._seconds))
            self._seconds = 0.0

    def close(self, is_finished: bool) -> None:
        """Close the file of outputs, and delete it if all the results that they lead to are safe in the store."""
        if kept := self._kept:
            self._kept, may_delete = None, False
            try:
                if is_finished:
                    self._writer.sync()
                    may_delete = not self.failed
            finally:
                kept.close(may_delete)

    def _decoded(self, payload: bytes) -> State:
        output, seconds = codec.decode_checkpoint(payload)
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


class Dealer:
    def __init__(self, master: Master, further: FurtherMaster, announce_spreading: Callable[[], None]) -> None:
        self._master, self._further, self._spreader = master, further, Spreader(master, announce_spreading)
        self.details: dict[str, Any] = {}  # A finished plan adds these to the store's details.

    def carry_out(self, rounds: Generator[Round, Any, dict[str, Any] | None]) -> bool:
        """Deal each round, and return whether the plan came to its end with every run done or failed."""
        outputs, is_finished = None, False
        try:
            while True:
                try:
                    asked = rounds.send(outputs)
                except StopIteration as end:
                    self.details, is_finished = self.details | (end.value or {}), True
                    return True
                if not self._sweep(asked) or (outputs := self._further.compute(asked.inputs)) is None:
                    return False
                self._further.keep(asked.results)
        finally:
            self._further.close(is_finished)

    def _sweep(self, asked: Round) -> bool:
        """Compute the round's cells, and return whether all of them have been tried."""
        if asked.cells is None:
            return True
        master, runs, tried_before = self._master, int(np.count_nonzero(asked.cells)), self._master.tried
        master.expect(runs, asked.total, asked.budget)
        self._spreader.sweep(asked.cells)
        master.sweep(asked.cells, asked.first_runs)
        return master.tried - tried_before >= runs
