"""The process that loads the job and computes for a rank. It never calls MPI, so it can hang or crash at no cost."""

import contextlib
import mmap
import os
import socket
import sys
import time
import traceback
from collections.abc import Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, NoReturn

import numpy as np
from threadpoolctl import threadpool_limits

from hpcopt.engine import process
from hpcopt.engine.work import Brief, Evaluation, Fatal, Order, Ready, Recipe, Report, Scores, Work, as_array
from hpcopt.errors import Exhausted, HpcoptError, SaveError
from hpcopt.introspection.machine import compile_listeners, machine_kind
from hpcopt.introspection.tracebacks import describe_error, is_exhaustion
from hpcopt.store import codec
from hpcopt.store.records import Batch, Checkpoint, Failure, State
from hpcopt.store.schema import Schema, join

# The marker is memory shared with the rank: the first cell in progress, how many are, the process's id, whether it
# has sent a signal to itself, and whether it has begun to compile.
CELL, RUNS, PID, SIGNALLED, COMPILED, MARKER_BYTES = 0, 1, 2, 3, 4, 40
_HOLD_SECONDS, _HOLD_BYTES = 0.2, 4 << 20  # results are gathered up to this much into one record


class Loaded(NamedTuple):
    """`Ready`, and what only the rank itself needs to know."""

    ready: Ready
    width: int
    run_time_limit: float | None
    sources: Any


class Progress(NamedTuple):
    """A report, and the cells that it settles, which only the rank itself needs to know."""

    report: Report
    settled: np.ndarray


class Spent(NamedTuple):
    """The process has run out of memory or the like, and is about to end."""

    message: str
    details: str


class _ScoringFailed(BaseException):
    """Its argument is the Failure that another process met in this run's candidates."""


def failure_here(cell: int, message: str, details: str, rank: int) -> Failure:
    return Failure(cell, message, details, rank, socket.gethostname())


def progress_of(batch: Batch, seconds: float) -> Progress:
    example = batch.failures[0] if batch.failures else None
    report = Report(codec.encode(batch, seconds), len(batch.cells), len(batch.failures), example)
    return Progress(report, np.append(batch.cells, batch.failed_cells))


def saved_state(payload: bytes) -> State:
    checkpoint = codec.decode(payload)[0]
    assert isinstance(checkpoint, Checkpoint)
    return checkpoint.state


def serve(recipe: Recipe, descriptors: Sequence[int], inheritance: process.Inheritance | None) -> NoReturn:
    """Load the job, and carry out orders until the pipe closes."""
    try:
        pipe, marker = Connection(descriptors[0]), memoryview(mmap.mmap(descriptors[2], MARKER_BYTES)).cast("q")
        os.close(descriptors[2])
        os.set_inheritable(descriptors[0], False)
        process.detach(descriptors[1])
        marker[PID] = os.getpid()
        if inheritance:
            process.disown_inheritance()
        sys.addaudithook(lambda event, arguments: _note_signal(marker, event, arguments))
        compile_listeners[:] = [lambda: marker.__setitem__(COMPILED, 1)]
        earlier_modules = set(sys.modules)
        try:
            _Computer(pipe, marker, inheritance).serve(recipe)
        except (EOFError, ConnectionError):
            pass
        except Exhausted as error:
            pipe.send(Spent(*error.args))
            os._exit(1)
        except (KeyboardInterrupt, MemoryError):
            os._exit(1)  # a crash like any other
        except BaseException as error:
            text = str(error) if isinstance(error, HpcoptError) else traceback.format_exc()
            pipe.send(Fatal(text, error if isinstance(error, SaveError) else None))
            with contextlib.suppress(EOFError, ConnectionError):
                while True:  # until the rank has passed that on, lest it take this for a crash
                    pipe.recv_bytes()
        process.end(earlier_modules, inheritance)
    finally:
        os._exit(1)


def _note_signal(marker: memoryview, event: str, arguments: tuple[Any, ...]) -> None:
    if event in ("os.kill", "os.killpg") and arguments[1] and abs(arguments[0]) in (0, marker[PID]):
        marker[SIGNALLED] = 1


class _Computer:
    _work: Work
    _rank: int
    _hold: float

    def __init__(self, pipe: Connection, marker: memoryview, inheritance: process.Inheritance | None) -> None:
        self._pipe, self._marker, self._inheritance = pipe, marker, inheritance
        self._held: list[Batch] = []
        self._outputs: list[tuple[int, bytes]] = []
        self._latest = -1, 0  # the mark before results were last sent
        self._held_bytes, self._counted, self._notes_sent, self._schema = 0, 0.0, 0, Schema()

    def serve(self, recipe: Recipe) -> None:
        self._load(recipe)
        files = [*process.written_files(), *(self._inheritance.written_files if self._inheritance else ())]
        while True:
            order = self._pipe.recv()
            answer = self._score(order) if isinstance(order, Evaluation) else self._compute(order)
            process.flush(files)
            self._pipe.send(answer)

    def _load(self, recipe: Recipe) -> None:
        self._rank, order = self._pipe.recv()
        refusal = None
        try:
            self._work = work = recipe.load(*order)
        except HpcoptError as error:
            refusal = error
        start = self._pipe.recv()
        try:
            if refusal:
                raise refusal
            threadpool_limits(1)
            work.prepare()
        except HpcoptError as error:
            self._pipe.send(Fatal(f"on {socket.gethostname()}, {error}", error))
            raise EOFError from None
        self._notes_sent = len(work.notes)
        brief = Brief.of(work) if start.wants_brief else None
        ready = Ready(
            work.study.layout, work.study.details.get("globals", {}), brief, socket.gethostname(), machine_kind()
        )
        self._pipe.send(Loaded(ready, work.width, work.run_time_limit, work.sources))

    def _score(self, order: Evaluation) -> Scores:
        began = time.monotonic()
        try:
            scores = self._work.score(order.cell, order.candidates)
        except (Exception, SystemExit) as error:
            if is_exhaustion(error):
                raise Exhausted(*describe_error(error)) from None
            return Scores(failure_here(order.cell, *describe_error(error), self._rank), 0.0)
        return Scores(scores, time.monotonic() - began)

    def _score_elsewhere(self, cell: int, candidates: np.ndarray, share_done: float) -> np.ndarray:
        asked = time.monotonic()
        self._pipe.send(Evaluation(cell, candidates, share_done))
        scores, seconds = self._pipe.recv()
        self._counted += time.monotonic() - asked - seconds  # the others' computing counts, and the wait does not
        if isinstance(scores, Failure):
            raise _ScoringFailed(scores)
        return np.asarray(scores)

    def _compute(self, order: Order) -> Progress:
        began = self._counted = time.monotonic()
        self._hold = order.hold
        saved = {cell: saved_state(payload) for cell, payload in order.saved.items()}
        score = self._score_elsewhere if order.spread else None
        cells, deadline = as_array(order.cells), began + order.seconds
        try:
            if order.is_further:
                self._compute_further({cell: saved[cell] for cell in cells.tolist()}, deadline)
            else:
                for item in self._work.compute(cells, saved, self._mark, deadline, self._save, score):
                    self._pass_on(item)
        except _ScoringFailed as error:
            self._held.append(Batch(failures=list(error.args)))
        except Exhausted:
            if not self._marker[RUNS]:
                self._mark(*self._latest)
            self._pipe.send(self._gathered())
            raise
        self._mark(-1, 0)
        report, settled = self._gathered()
        return Progress(report._replace(seconds=time.monotonic() - began), settled)

    def _compute_further(self, inputs: dict[int, State], deadline: float) -> None:
        for item in self._work.compute_further(inputs, self._mark, deadline):
            if isinstance(item, Failure):
                self._held.append(Batch(failures=[item]))
            else:
                self._outputs.append((item.cell, codec.encode(item, self._lap())))

    def _save(self, checkpoint: Checkpoint) -> None:
        if time.monotonic() - self._counted < self._hold:
            return
        self._pipe.send(self._gathered())
        report = Report(codec.encode(checkpoint, self._lap()), underway=checkpoint.share_done)
        self._pipe.send(Progress(report, np.empty(0, np.int64)))

    def _pass_on(self, item: Batch) -> None:
        if self._held and item.labels != self._held[-1].labels:
            self._pipe.send(self._gathered())
        self._held.append(item)
        self._held_bytes += sum(array.data.nbytes for array in (*item.values.values(), *item.best.values()))
        if time.monotonic() - self._counted > max(_HOLD_SECONDS, self._hold) or self._held_bytes > _HOLD_BYTES:
            self._latest = self._marker[CELL], self._marker[RUNS]
            self._mark(-1, 0)  # waiting for the rank to listen is no run's fault
            self._pipe.send(self._gathered())

    def _mark(self, cell: int, runs: int) -> None:
        self._marker[CELL], self._marker[RUNS] = cell, runs

    def _lap(self) -> float:
        self._counted, before = time.monotonic(), self._counted
        return self._counted - before

    def _gathered(self) -> Progress:
        (report, settled), outputs, self._outputs = self._joined(), tuple(self._outputs), []
        further = np.array([cell for cell, _ in outputs], np.int64)
        return Progress(report._replace(outputs=outputs), np.append(settled, further))

    def _joined(self) -> Progress:
        if not self._held:
            return Progress(Report(), np.empty(0, np.int64))
        batch, self._held, self._held_bytes = join(self._held, self._work.study.count), [], 0
        batch.failures = [one if one.host else failure_here(*one[:3], self._rank) for one in batch.failures]
        report, settled = progress_of(batch, self._lap())
        if (schema := Schema.of(batch)) != self._schema:
            report, self._schema = report._replace(schema=schema), schema
        notes, self._notes_sent = self._work.notes[self._notes_sent :], len(self._work.notes)
        return Progress(report._replace(notes=tuple(notes)), settled)
