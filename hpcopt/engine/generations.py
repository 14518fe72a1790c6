"""One run at a time, with each generation's candidates spread over all workers. The master draws every number."""

import math
import time

import numpy as np

from hpcopt.engine.child import failure_here, progress_of, saved_state
from hpcopt.engine.master import Master
from hpcopt.engine.slices import Slices
from hpcopt.engine.work import Evaluation, Report, Scores
from hpcopt.store import codec
from hpcopt.store.records import CHECKPOINT_SECONDS, Batch, Checkpoint, Failure
from hpcopt.tracebacks import describe_error

_EXCHANGE_SECONDS = 0.001  # roughly what handing out and gathering a generation costs


def spreads_populations(master: Master, wanted: np.ndarray) -> bool:
    """Whether this beats dealing whole runs, going by the time that one generation takes."""
    work, workers, runs = master.work, master.team.size, int(np.count_nonzero(wanted))
    if work.stepped is None or work.stepped.spread == "runs" or not runs:
        return False
    if work.stepped.spread == "population":
        return True
    if runs % workers == 0 or runs > 20 * workers:
        return False
    cell = int(np.argmax(wanted))
    point = work.study.values(cell // work.study.count)
    candidates = work.stepped.candidates(point, work.stepped.begin(point, work.key(cell)))
    if candidates is None or not (timed := _evaluate(master, cell, candidates, 0.0, Slices())):
        return False
    shares = min(workers, len(candidates))
    return runs * (timed.seconds / shares + _EXCHANGE_SECONDS) < math.ceil(runs / workers) * timed.seconds


def sweep(master: Master, wanted: np.ndarray) -> None:
    cells = np.flatnonzero(wanted).tolist()
    for number, cell in enumerate(cells):
        _run(master, cell, number, len(cells))
        master.is_doubtful()
        if master.stop.reason or master.gave_up:
            return


def _run(master: Master, cell: int, number: int, runs: int) -> None:
    work, task = master.work, master.work.stepped
    assert task
    point, key = work.study.values(cell // work.study.count), work.key(cell)
    state = saved_state(master.checkpoints[cell]) if cell in master.checkpoints else task.begin(point, key)
    began = saved_at = time.monotonic()
    seconds, slices, failure = 0.0, Slices(), None
    while not failure and (candidates := task.candidates(point, state)) is not None:
        if answer := _evaluate(master, cell, candidates, (number + task.share_done(point, state)) / runs, slices):
            seconds += answer.seconds
            if isinstance(answer.scores, Failure):
                failure = answer.scores
                break
            state = task.advance(point, key, state, answer.scores)
        if not answer or time.monotonic() - saved_at > CHECKPOINT_SECONDS:
            master.record(Report(codec.encode(Checkpoint(cell, state), seconds)))
            saved_at, seconds = time.monotonic(), 0.0
        if not answer:
            return
        if time.monotonic() - began > (work.run_time_limit or math.inf):
            failure = failure_here(cell, f"the run exceeded runs.time_limit = {work.run_time_limit:g} s", "", 0)
    try:
        batch = Batch(failures=[failure]) if failure else task.batch(point, cell, state)
    except Exception as error:
        batch = Batch(failures=[failure_here(cell, *describe_error(error), 0)])
    master.record(progress_of(batch, seconds).report)


def _evaluate(master: Master, cell: int, candidates: np.ndarray, share_done: float, slices: Slices) -> Scores | None:
    """The scores in the order of the candidates, and the computing time of all. None if asked to stop."""
    parts, seconds = {}, 0.0
    slices.begin(len(candidates))
    while not slices.is_finished:
        if master.stop.reason:
            return None
        for worker, rows in slices.deal(sorted(master.workers, reverse=True)):
            master.team.send(worker, Evaluation(cell, candidates[rows]))
        for worker, message in master.listen(lambda: share_done):
            if isinstance(message, Scores):
                parts[slices.finish(worker, message.seconds).start] = message.scores
                seconds += message.seconds
                if isinstance(message.scores, Failure):
                    slices.abandon()
    ordered = [parts[start] for start in sorted(parts)]
    failures = [part for part in ordered if isinstance(part, Failure)]
    return Scores(failures[0] if failures else np.concatenate(ordered), seconds)
