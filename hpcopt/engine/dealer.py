"""Rank 0: deals the rounds that a plan asks for, whatever the plan is."""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from hpcopt.engine.following import Follower
from hpcopt.engine.master import Master
from hpcopt.engine.spreading import Spreader
from hpcopt.engine.work import Round


class Dealer:
    def __init__(self, master: Master, announce_spreading: Callable[[], None]) -> None:
        self._master, self._spreader = master, Spreader(master, announce_spreading)
        self.follower = Follower(master)
        self.details: dict[str, Any] = {}  # what the plans that have ended want the store to say

    def carry_out(self, rounds: Generator[Round, Any, dict[str, Any] | None]) -> bool:
        """Returns whether the plan came to its end, with every run done or failed."""
        outputs, is_finished = None, False
        try:
            while not is_finished:
                try:
                    asked = rounds.send(outputs)
                except StopIteration as end:
                    self.details, is_finished = self.details | (end.value or {}), True
                    continue
                if not self.sweep(asked) or (outputs := self.follower.compute(asked.inputs)) is None:
                    return False
                self.follower.keep(asked.results)
        finally:
            self.follower.close(is_finished)
        return True

    def sweep(self, asked: Round) -> bool:
        """Returns whether all of the round's cells have been tried."""
        if asked.cells is None:
            return True
        master, runs = self._master, int(np.count_nonzero(asked.cells))
        settled = master.done + master.failed
        master.expect(runs, asked.total, asked.budget)
        self._spreader.sweep(asked.cells)
        master.sweep(asked.cells, asked.first_runs)
        return master.done + master.failed - settled >= runs
