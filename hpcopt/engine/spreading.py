"""Computes one run at a time, spreading each generation over all workers. One process draws every random number."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from hpcopt.engine.master import Master
from hpcopt.engine.messages import Evaluation, Lost, Order, Report, Scores
from hpcopt.engine.slices import Slices
from hpcopt.engine.team import DRIVER
from hpcopt.store.records import Failure

_EXCHANGE_SECONDS = 0.001  # Handing out a generation and gathering its scores takes about this long.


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
        if spread == "runs" or not runs or master.stop.reason:
            return
        if spread == "auto" and (runs % workers == 0 or runs > 20 * workers):  # Whole runs keep all workers busy.
            return
        for number, cell in enumerate(np.flatnonzero(wanted).tolist()):
            if not self._run(cell, number, runs):
                break
            wanted[cell] = False
            master.has_only_failures()
            if master.gave_up:
                break
        master.team.drop_driver()

    def _run(self, cell: int, number: int, runs: int) -> bool:
        """Compute one run, and return whether it was finished."""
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
                answer = self._evaluate(asked)
                if not answer or not self._is_worthwhile(answer, len(asked.candidates), runs):
                    return False
                if not self._is_settled and not self._asked:  # Otherwise the driver was replaced meanwhile.
                    master.team.answer_driver(answer)
        return True

    def _is_worthwhile(self, first: Scores, candidates: int, runs: int) -> bool:
        """Return whether spreading beats dealing whole runs, judged by the time that the first generation takes."""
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
        """Return the candidates' scores in order, with their total computing time. Return None if asked to stop."""
        master, slices, parts, seconds = self._master, self._slices, {}, 0.0
        slices.begin(len(asked.candidates))
        while not slices.is_finished:
            if master.stop.reason:
                return None
            for worker, rows in slices.deal(sorted(master.team.ready, reverse=True)):
                master.team.send(worker, Evaluation(asked.cell, asked.candidates[rows]))
            for worker, message in self._listen():
                parts[slices.finish(worker, message.seconds).start] = message.scores
                seconds += message.seconds
                if isinstance(message.scores, Failure):
                    slices.abandon()
        ordered = [parts[start] for start in sorted(parts)]
        failures = [part for part in ordered if isinstance(part, Failure)]
        return Scores(failures[0] if failures else np.concatenate(ordered), seconds)
