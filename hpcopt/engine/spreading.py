"""One run at a time, with each generation's candidates spread over all workers. One process draws every number."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from hpcopt.engine.master import Master
from hpcopt.engine.slices import Slices
from hpcopt.engine.team import DRIVER
from hpcopt.engine.work import Evaluation, Lost, Order, Report, Scores
from hpcopt.store.records import Failure

_EXCHANGE_SECONDS = 0.001  # roughly what handing out and gathering a generation costs


class Spreader:
    def __init__(self, master: Master, announce: Callable[[], None]) -> None:
        self._master, self._announce = master, announce
        self._is_settled = self._is_announced = False
        self._asked: Evaluation | None = None
        self._share, self._slices = 0.0, Slices()

    def sweep(self, wanted: np.ndarray) -> None:
        """Compute the flagged cells and clear their flags, unless dealing whole runs turns out to be quicker."""
        master, runs = self._master, int(np.count_nonzero(wanted))
        spread, workers = master.brief.spread, master.team.size
        if (
            spread == "runs"
            or not runs
            or master.stop.reason
            or (spread == "auto" and (runs % workers == 0 or runs > 20 * workers))
        ):
            return
        for number, cell in enumerate(np.flatnonzero(wanted).tolist()):
            if not self._run(cell, number, runs):
                break
            wanted[cell] = False
            master.is_doubtful()
            if master.gave_up:
                break
        master.team.drop_driver()

    def _run(self, cell: int, number: int, runs: int) -> bool:
        """Returns whether the run was finished."""
        master, self._slices = self._master, Slices()
        saved = {cell: master.checkpoints[cell]} if cell in master.checkpoints else {}
        master.team.send(DRIVER, Order(range(cell, cell + 1), math.inf, saved, spread=True))
        self._is_settled, self._asked = False, None
        while not self._is_settled:
            if master.stop.reason:
                return False
            list(self._listen())
            if asked := self._asked:
                self._asked, self._share = None, (number + asked.share_done) / runs
                if not (answer := self._evaluate(asked)) or not self._pays(answer, len(asked.candidates), runs):
                    return False
                if not self._is_settled and not self._asked:  # else the driver has been replaced meanwhile
                    master.team.answer_driver(answer)
        return True

    def _pays(self, first: Scores, candidates: int, runs: int) -> bool:
        """Whether spreading beats dealing whole runs, going by the time that the first generation takes."""
        if not self._is_announced:
            workers = max(1, self._master.team.size)
            spread = runs * (first.seconds / min(workers, candidates) + _EXCHANGE_SECONDS)
            if self._master.brief.spread == "auto" and spread >= math.ceil(runs / workers) * first.seconds:
                return False
            self._is_announced = True
            self._announce()
        return True

    def _listen(self) -> Iterator[tuple[int, Scores]]:
        for worker, message in self._master.listen(lambda: self._share):
            if isinstance(message, Scores):
                yield worker, message
            elif isinstance(message, Evaluation):
                self._asked = message
            elif isinstance(message, Lost):
                self._slices.remove_worker(worker)
            elif isinstance(message, Report) and message.seconds is not None:
                self._is_settled = True

    def _evaluate(self, asked: Evaluation) -> Scores | None:
        """The scores in the order of the candidates, and the computing time of all. None if asked to stop."""
        master, slices, parts, seconds = self._master, self._slices, {}, 0.0
        slices.begin(len(asked.candidates))
        while not slices.is_finished:
            if master.stop.reason:
                return None
            for worker, rows in slices.deal(sorted(master.workers, reverse=True)):
                master.team.send(worker, Evaluation(asked.cell, asked.candidates[rows]))
            for worker, message in self._listen():
                parts[slices.finish(worker, message.seconds).start] = message.scores
                seconds += message.seconds
                if isinstance(message.scores, Failure):
                    slices.abandon()
        ordered = [parts[start] for start in sorted(parts)]
        failures = [part for part in ordered if isinstance(part, Failure)]
        return Scores(failures[0] if failures else np.concatenate(ordered), seconds)
