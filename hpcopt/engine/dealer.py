"""Rank 0: deals the rounds that a plan asks for, whatever the plan is."""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from hpcopt.engine.further import FurtherMaster
from hpcopt.engine.master import Master
from hpcopt.engine.spreading import Spreader
from hpcopt.engine.work import Round


class Dealer:
    def __init__(self, master: Master, further: FurtherMaster, announce_spreading: Callable[[], None]) -> None:
        self._master, self._further, self._spreader = master, further, Spreader(master, announce_spreading)
        self.details: dict[str, Any] = {}  # what a finished plan adds to the store's details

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
