"""The process that computes for a rank. It never calls MPI, so it can hang, crash or be killed at no cost."""

import contextlib
import fcntl
import os
import signal
import socket
import sys
import threading
import time
import traceback
from multiprocessing.connection import Connection
from typing import NamedTuple, NoReturn

import numpy as np
from threadpoolctl import threadpool_limits

from hpcopt.engine.stopping import SIGNALS
from hpcopt.engine.work import Evaluation, Fatal, Order, Report, Scores, Work, as_array
from hpcopt.store import codec
from hpcopt.store.records import Batch, Checkpoint, Failure, State, join
from hpcopt.tracebacks import describe_error

_HOLD_SECONDS, _HOLD_BYTES = 0.2, 4 << 20  # results are gathered up to this much into one record


class Progress(NamedTuple):
    """A report, and the cells that it settles, which only the rank itself needs to know."""

    report: Report
    settled: np.ndarray


def failure_here(cell: int, message: str, details: str, rank: int) -> Failure:
    return Failure(cell, message, details, rank, socket.gethostname())


def progress_of(batch: Batch, seconds: float) -> Progress:
    example = batch.failures[0] if batch.failures else None
    report = Report(codec.encode(batch, seconds), len(batch.cells), len(batch.failures), example)
    return Progress(report, np.append(batch.cells, batch.failed_cells))


def serve(work: Work, rank: int, parent: int, lifeline: int, pipe: Connection, marker: memoryview) -> NoReturn:
    """Carry out orders until the pipe closes. `marker` shows the parent which runs are in progress."""
    try:
        _detach(parent, lifeline)
        threadpool_limits(1)
        while True:
            order = pipe.recv()
            if isinstance(order, Evaluation):
                pipe.send(_score(work, rank, order))
            else:
                _compute(work, rank, order, pipe, marker)
    except (EOFError, ConnectionError):
        pass
    except KeyboardInterrupt:
        os.kill(os.getpid(), signal.SIGINT)
    except BaseException:
        pipe.send(Fatal(traceback.format_exc()))
    finally:
        os._exit(0)  # MPI's and the parent's exit handlers are not this process's to run


def _detach(parent: int, lifeline: int) -> None:
    """Lead a process group, so that what the user's code starts can be ended with it, and never outlive the parent."""
    os.setpgid(0, 0)
    for number in SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    if sys.platform == "linux":
        # When the parent's end of this pipe closes, however it died, the kernel kills the whole group.
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
    else:
        threading.Thread(target=_watch, args=[parent], daemon=True).start()
    if os.getppid() != parent:
        os._exit(0)


def _watch(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)


def _score(work: Work, rank: int, order: Evaluation) -> Scores:
    assert work.stepped
    began = time.monotonic()
    try:
        scores = work.stepped.evaluate(work.study.values(order.cell // work.study.count), order.candidates)
    except (Exception, SystemExit) as error:
        return Scores(failure_here(order.cell, *describe_error(error), rank), 0.0)
    return Scores(scores, time.monotonic() - began)


def saved_state(payload: bytes) -> State:
    checkpoint = codec.decode(payload)[0]
    assert isinstance(checkpoint, Checkpoint)
    return checkpoint.state


def _compute(work: Work, rank: int, order: Order, pipe: Connection, marker: memoryview) -> None:
    began = counted = time.monotonic()
    held: list[Batch] = []
    size = 0

    def mark(cell: int, runs: int) -> None:
        marker[0], marker[1] = cell, runs

    def lap() -> float:
        nonlocal counted
        counted, before = time.monotonic(), counted
        return counted - before

    def gathered() -> Progress:
        nonlocal size
        if not held:
            return Progress(Report(), np.empty(0, np.int64))
        batch, size = join(held, work.study.count), 0
        batch.failures = [failure_here(*failure[:3], rank) for failure in batch.failures]
        held.clear()
        return progress_of(batch, lap())

    saved = {cell: saved_state(payload) for cell, payload in order.saved.items()}
    for item in work.compute(as_array(order.cells), saved, mark, began + order.seconds):
        if isinstance(item, Checkpoint):
            pipe.send(gathered())
            point = work.study.values(item.cell // work.study.count)
            underway = work.stepped.share_done(point, item.state) if work.stepped else 0.0
            pipe.send(Progress(Report(codec.encode(item, lap()), underway=underway), np.empty(0, np.int64)))
            continue
        held.append(item)
        size += sum(array.data.nbytes for array in (*item.values.values(), *item.best.values()))
        if time.monotonic() - counted > _HOLD_SECONDS or size > _HOLD_BYTES:
            mark(-1, 0)  # waiting for the parent to listen is no run's fault
            pipe.send(gathered())
    mark(-1, 0)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    report, settled = gathered()
    pipe.send(Progress(report._replace(seconds=time.monotonic() - began), settled))
