"""Rank 0, once all cells are computed: deals the further runs that each point's best result calls for."""

import numpy as np

from hpcopt.engine.backlog import Backlog
from hpcopt.engine.master import Master
from hpcopt.engine.work import Cells, Order, Report, Steps, as_array
from hpcopt.store import codec
from hpcopt.store.further import FurtherRuns
from hpcopt.store.records import Batch, Checkpoint, State
from hpcopt.store.schema import Schema, join

_POINTS_AT_ONCE = 1024
_WIDTH = 8  # further runs that are worth computing together


class Follower(Master):
    def __init__(self, master: Master) -> None:
        super().__init__(master.brief, master._writer, master.team, master.stop, master._meter)
        self.workers, self._told, self.trusted = master.workers, master._told, True
        self._inputs: list[bytes] = []  # of the cells that are being dealt

    def follow(self, plans: list[Steps]) -> bool:
        """Returns whether every plan ended, with its results or with a failed run."""
        self._kept, is_spent = FurtherRuns(self._writer.path, self.brief.study.layout), False
        try:
            for first in range(0, len(plans), _POINTS_AT_ONCE):
                if not self._follow_together(plans[first : first + _POINTS_AT_ONCE]):
                    self.wind_up()
                    return False
            self._writer.sync()
            is_spent = not self.failed
        finally:
            self._meter.clear()
            self._kept.close(is_spent)
        return True

    def _follow_together(self, plans: list[Steps]) -> bool:
        asking, seconds = {plan: next(plan) for plan in plans}, 0.0
        while asking:
            inputs = {plan: [codec.encode(Checkpoint(0, one)) for one in asked] for plan, asked in asking.items()}
            self._inputs = [one for some in inputs.values() for one in some if self._kept.output(one) is None]
            if self._inputs:
                self.expect(len(self._inputs), self.done + self.failed + len(self._inputs))
                self._deal(Backlog(np.ones(len(self._inputs), bool), 1, None), _WIDTH)
            if self.stop.reason:
                return False
            asking, finished = {}, list[Batch]()
            for plan, some in inputs.items():
                payloads = [payload for one in some if (payload := self._kept.output(one))]
                outputs: list[State] = []
                for output, taken in map(codec.decode, payloads):
                    assert isinstance(output, Checkpoint)
                    outputs.append(output.state)
                    seconds += taken
                try:
                    if len(outputs) == len(some):
                        asking[plan] = plan.send(outputs)
                except StopIteration as end:
                    finished.append(end.value)
            for first in range(0, len(finished), 64):
                self._writer.admit(Schema.of(batch := join(finished[first : first + 64], self.brief.study.count)))
                self._writer.append(codec.encode(batch, seconds))
                seconds = 0.0
        return True

    def _order(self, cells: Cells, seconds: float) -> Order:
        inputs = {cell: self._inputs[cell] for cell in as_array(cells).tolist()}
        return Order(cells, seconds, inputs, is_further=True)

    def record(self, report: Report) -> None:
        for cell, output in report.outputs:
            self._kept.add(self._inputs[cell], output)
        super().record(report._replace(payload=b"", schema=None, done=len(report.outputs)))
