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
from hpcopt.engine.messages import Evaluation, Fatal, Order, Ready, Report, Scores, as_array
from hpcopt.engine.work import Brief, Recipe, Work
from hpcopt.errors import Exhausted, HpcoptError, SaveError
from hpcopt.introspection.machine import compile_listeners, machine_kind
from hpcopt.introspection.tracebacks import describe_error, is_exhaustion
from hpcopt.store import codec
from hpcopt.store.records import Batch, Checkpoint, Failure, State
from hpcopt.store.schema import Schema, join

# The marker is memory that the process shares with its rank. It holds the first cell in progress, the number of
# cells in progress, the process's id, whether it has sent a signal to itself, and the state of its compiler.
CELL, RUNS, PID, SIGNALLED, COMPILER, MARKER_BYTES = 0, 1, 2, 3, 4, 40
UNUSED, BUSY, USED = range(3)
_HOLD_SECONDS, _HOLD_BYTES = 0.2, 4 << 20  # Results are gathered into one record up to these limits.


class Loaded(NamedTuple):
    """The answer to `Load` and `Start`. The rank passes `ready` on to the master, and keeps the rest."""

    ready: Ready
    width: int
    run_time_limit: float | None
    sources: Any


class OutOfResources(NamedTuple):
    """The process has run out of memory or the like, and is about to end."""

    message: str
    details: str


class _ScoringFailed(BaseException):
    """Ends a spread run. The argument is the Failure that another process met in the run's candidates."""


def failure_here(cell: int, message: str, details: str, rank: int) -> Failure:
    return Failure(cell, message, details, rank, socket.gethostname())


def report_of(batch: Batch, seconds: float) -> Report:
    example = batch.failures[0] if batch.failures else None
    settled = np.append(batch.cells, batch.failed_cells)
    return Report(codec.encode(batch, seconds), len(batch.cells), len(batch.failures), example, settled=settled)


def serve(recipe: Recipe, descriptors: Sequence[int], inheritance: process.Inheritance) -> NoReturn:
    """Be a computing process. `descriptors` are its pipe, its lifeline and its marker."""
    try:
        pipe, marker = Connection(descriptors[0]), memoryview(mmap.mmap(descriptors[2], MARKER_BYTES)).cast("q")
        os.close(descriptors[2])
        os.set_inheritable(descriptors[0], False)
        process.detach(descriptors[1])
        marker[PID] = os.getpid()
        if inheritance is not None:
            process.drop_inherited_state()
        sys.addaudithook(lambda event, arguments: _note_signal(marker, event, arguments))
        compile_listeners[:] = [lambda is_compiling: marker.__setitem__(COMPILER, BUSY if is_compiling else USED)]
        earlier_modules = set(sys.modules)
        if carry_out_orders(recipe, pipe, marker, inheritance):
            process.end(earlier_modules, inheritance)
    finally:
        os._exit(1)


def carry_out_orders(recipe: Recipe, pipe: Connection, marker: memoryview, inheritance: process.Inheritance) -> bool:
    """Load the job, and carry out orders until the pipe closes. Return whether the process can end normally."""
    try:
        _Computer(pipe, marker, inheritance).serve(recipe)
    except (EOFError, ConnectionError):
        pass
    except Exhausted as error:
        pipe.send(OutOfResources(*error.args))
        return False
    except (KeyboardInterrupt, MemoryError):
        return False  # The rank treats these like any other crash.
    except BaseException as error:
        text = str(error) if isinstance(error, HpcoptError) else traceback.format_exc()
        pipe.send(Fatal(text, error if isinstance(error, SaveError) else None))
        with contextlib.suppress(EOFError, ConnectionError):
            while True:  # If the process ended before the rank has read the message, that would count as a crash.
                pipe.recv_bytes()
    return True


def _note_signal(marker: memoryview, event: str, arguments: tuple[Any, ...]) -> None:
    if event in ("os.kill", "os.killpg") and arguments[1] and abs(arguments[0]) in (0, marker[PID]):
        marker[SIGNALLED] = 1


class _Mark:
    """Notes which runs are in progress."""

    def __init__(self, memory: memoryview) -> None:
        self.memory = memory

    def __call__(self, cell: int, runs: int) -> None:
        self.memory[CELL], self.memory[RUNS] = cell, runs


class _Computer:
    _work: Work
    _rank: int
    _hold: float

    def __init__(self, pipe: Connection, marker: memoryview, inheritance: process.Inheritance) -> None:
        self._pipe, self._marker, self._inheritance = pipe, marker, inheritance
        self._mark = _Mark(marker)
        self._held: list[Batch] = []
        self._outputs: list[tuple[int, bytes]] = []
        self._latest = -1, 0  # This is what the marker said before results were last sent.
        self._held_bytes, self._counted, self._notes_sent, self._schema = 0, 0.0, 0, Schema()

    def serve(self, recipe: Recipe) -> None:
        self._load(recipe)
        files = [*process.written_files(), *(self._inheritance or ())]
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
        ready = Ready(work.study.layout, work.study.loaded_globals, brief, socket.gethostname(), machine_kind())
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
        self._counted += time.monotonic() - asked - seconds  # The workers' computing time counts, but not the wait.
        if isinstance(scores, Failure):
            raise _ScoringFailed(scores)
        return np.asarray(scores)

    def _compute(self, order: Order) -> Report:
        began = self._counted = time.monotonic()
        self._hold = order.hold
        saved = {cell: codec.decode_checkpoint(payload)[0].state for cell, payload in order.saved.items()}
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
        return self._gathered()._replace(seconds=time.monotonic() - began)

    def _compute_further(self, inputs: dict[int, State], deadline: float) -> None:
        for item in self._work.compute_further(inputs, self._mark, deadline):
            if isinstance(item, Failure):
                self._held.append(Batch(failures=[item]))
            else:
                self._outputs.append((item.cell, codec.encode(item, self._take_seconds())))

    def _save(self, checkpoint: Checkpoint) -> None:
        if time.monotonic() - self._counted < self._hold:
            return
        self._pipe.send(self._gathered())
        self._pipe.send(Report(codec.encode(checkpoint, self._take_seconds()), underway=checkpoint.share_done))

    def _pass_on(self, item: Batch) -> None:
        if self._held and item.labels != self._held[-1].labels:
            self._pipe.send(self._gathered())
        self._held.append(item)
        self._held_bytes += sum(array.data.nbytes for array in (*item.values.values(), *item.best.values()))
        if time.monotonic() - self._counted > max(_HOLD_SECONDS, self._hold) or self._held_bytes > _HOLD_BYTES:
            self._latest = self._marker[CELL], self._marker[RUNS]
            self._mark(-1, 0)  # Waiting for the rank to read must not count against a run's time limit.
            self._pipe.send(self._gathered())

    def _take_seconds(self) -> float:
        self._counted, before = time.monotonic(), self._counted
        return self._counted - before

    def _gathered(self) -> Report:
        report, outputs, self._outputs = self._joined(), tuple(self._outputs), []
        further = np.array([cell for cell, _ in outputs], np.int64)
        return report._replace(outputs=outputs, settled=np.append(as_array(report.settled), further))

    def _joined(self) -> Report:
        if not self._held:
            return Report()
        batch, self._held, self._held_bytes = join(self._held, self._work.study.count), [], 0
        batch.failures = [one if one.host else failure_here(*one[:3], self._rank) for one in batch.failures]
        report = report_of(batch, self._take_seconds())
        if (schema := Schema.of(batch)) != self._schema:
            report, self._schema = report._replace(schema=schema), schema
        notes, self._notes_sent = self._work.notes[self._notes_sent :], len(self._work.notes)
        return report._replace(notes=tuple(notes))
