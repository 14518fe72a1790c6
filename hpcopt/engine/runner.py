"""Feeds a computing process its orders, and replaces it when a run hangs, crashes or finds its memory used up."""

import math
import signal
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcopt.engine import child
from hpcopt.engine.handle import Handle, is_readable
from hpcopt.engine.messages import Evaluation, Fatal, Load, Order, Report, Scores, Start, Stopping, as_array
from hpcopt.engine.parent import CleanParent
from hpcopt.engine.stopping import SIGNALS
from hpcopt.errors import InputError
from hpcopt.store.growth import changed_numbers
from hpcopt.store.records import Batch

_MOST_IDLE_CRASHES = 3  # This many crashes in a row outside any run end the job.
_CHECK_SECONDS = 0.1  # The process is checked for life this often.
_CLOSING_SECONDS = 30.0  # The user's exit handlers and files get this long to finish.


class _UnexplainedSignal(NamedTuple):
    """A stop signal of unknown origin, which ended the process. The same work is tried again to find its sender.

    If that ends the same way, the code signalled itself. If it gets further, somebody asked the job to stop.
    """

    signal: str
    runs: int  # So many runs are left to try.
    patience: float  # Each run that is tried is allowed so many seconds.


class Runner:
    """Carries out orders in turn. After a crash, the rest of an order is split into parts to find the run at fault."""

    def __init__(
        self, parent: CleanParent, rank: int, load: Load, on_compile: Callable[[], None] | None = None
    ) -> None:
        self._parent, self._rank, self._on_compile = parent, rank, on_compile
        self.load = load  # Once the job has loaded, this gives another process exactly the same code.
        self._start: Start | None = None
        self._loaded: child.Loaded | None = None  # The first process gave this answer to the load.
        self._orders: deque[Order | Evaluation] = deque()
        self._parts: deque[np.ndarray] = deque()  # The oldest order is split into these. The first is running.
        self._settled: list[np.ndarray] = []  # These cells of the running part have been reported.
        self._returned: list[np.ndarray] = []
        self._pending: Order | Evaluation | None = None  # This order waits for the process to load.
        self._suspect, self._idle_crashes = -1, 0
        self._unexplained: _UnexplainedSignal | None = None
        self._checked = self._began = 0.0
        self._closing: Handle | None = None
        self.process: Handle | None = None
        self._replace()

    def start(self, start: Start) -> None:
        """Tell the process to get ready. `collect` then gives a Ready message."""
        self._start = start
        if self.process:
            self.process.send(start)

    def submit(self, order: Order | Evaluation) -> None:
        self._orders.append(order)
        if len(self._orders) == 1:
            self._begin()

    def answer(self, scores: Scores) -> None:
        """Answer the Evaluation that a spread order has asked for."""
        if self.process and self._is_ready:
            self.process.send(scores)

    @property
    def is_evaluating(self) -> bool:
        return bool(self._orders) and isinstance(self._orders[0], Evaluation)

    def collect(self) -> list[Any]:
        """Return the messages for the master, without waiting for any computing."""
        messages: list[Any] = []
        if self._on_compile and self.process and self.process.has_compiled:
            self._on_compile()
            self._on_compile = None
        try:
            while self.process and len(messages) < 16 and is_readable([self.process.pipe], 0):
                messages += self._take(self.process.pipe.recv())
        except (EOFError, OSError):
            return messages + self._after_crash()
        return messages or (self._check() if self.process else [])

    def cancel(self) -> None:
        """Drop all work. An idle process is left to close its files, which `close` waits for."""
        if self.process and self._is_ready and not self._orders:
            self._closing, self.process = self.process, None
            self._closing.pipe.close()
        elif self.process:
            self._end()
        self._orders.clear()

    def close(self, patience: float = _CLOSING_SECONDS) -> None:
        self.cancel()
        if closing := self._closing:
            self._closing = None
            closing.end(patience)

    def _replace(self) -> None:
        self.process, self._is_ready = Handle(self._parent), False
        self._seen, self._waited, self._looked = (-1, 0), 0.0, time.monotonic()
        self.process.send((self._rank, self.load))
        if self._start:
            self.process.send(Start() if self._loaded else self._start)

    def _end(self) -> int:
        assert self.process
        process, self.process = self.process, None
        self._in_progress = process.in_progress
        return process.end()

    def _give_up(self, message: Fatal | Stopping) -> list[Any]:
        self.cancel()
        return [message]

    def _begin(self) -> None:
        order, self._began = self._orders[0], time.monotonic()
        if isinstance(order, Order):
            self._parts, self._returned = deque([as_array(order.cells)]), []
        self._send(order)

    def _send(self, order: Order | Evaluation) -> None:
        self._settled, self._pending = [], order
        if not self.process:
            self._replace()
        elif self._is_ready:
            self._pending, self._waited, self._looked = None, 0.0, time.monotonic()
            self.process.mark(*((order.cell, 1) if isinstance(order, Evaluation) else (-1, 0)))
            self.process.send(order)

    def _take(self, message: Any) -> list[Any]:
        if isinstance(message, child.Loaded):
            return self._after_loading(message)
        if isinstance(message, Fatal):
            return self._give_up(message)
        if isinstance(message, child.OutOfResources):
            self._end()
            return self._recover(message.message, message.details, self._is_repeat())
        self._idle_crashes = 0
        if isinstance(message, Scores):
            self._suspect = -1
            self._next_order()
            return [message, *self._after_success()]
        if not isinstance(message, Report):
            return [message]
        self._settled.append(as_array(message.settled))
        if message.seconds is None:
            return [message]
        self._returned.append(self._unsettled())
        return [self._next_part(message), *self._after_success()]

    def _after_loading(self, loaded: child.Loaded) -> list[Any]:
        first, ready, self._is_ready = self._loaded, loaded.ready, True
        if first and (first.ready.layout != ready.layout or changed_numbers(first.ready.globals, ready.globals)):
            changed = "its data or its values have changed since the start"
            return self._give_up(Fatal(f"a new computing process read a different job: {changed}"))
        self._loaded, self.load = first or loaded, self.load._replace(sources=loaded.sources)
        if self._unexplained and not self._unexplained.runs:
            return self._give_up(Stopping(self._unexplained.signal))
        if self._pending:
            self._send(self._pending)
        return [] if first else [ready]

    def _after_success(self) -> list[Any]:
        if not self._unexplained:
            return []
        self._unexplained = self._unexplained._replace(runs=self._unexplained.runs - 1)
        return [] if self._unexplained.runs > 0 else self._give_up(Stopping(self._unexplained.signal))

    def _unsettled(self) -> np.ndarray:
        """End the running part, and return its cells that have not been reported."""
        cells = self._parts.popleft()
        if sum(map(len, self._settled)) == len(cells):
            return cells[:0]
        return cells[~np.isin(cells, np.concatenate([cells[:0], *self._settled]))]

    def _next_part(self, report: Report) -> Report:
        order = self._orders[0]
        assert isinstance(order, Order)
        if self._parts:
            self._send(order._replace(cells=self._parts[0]))
            return report._replace(seconds=None)
        returned = np.concatenate(self._returned) if any(map(len, self._returned)) else None
        seconds = report.seconds or time.monotonic() - self._began
        self._next_order()
        return report._replace(seconds=seconds, returned=returned, settled=range(0))

    def _next_order(self) -> None:
        self._orders.popleft()
        if self._orders:
            self._begin()

    def _check(self) -> list[Any]:
        """Look for what no message reports: a dead process, or a run that takes too long."""
        assert self.process
        now, marked = time.monotonic(), self.process.in_progress
        # A long gap between looks means that the whole job was suspended. Compiling is no part of a run's time.
        gap = 0.0 if self.process.is_compiling and marked[1] else min(now - self._looked, 0.5)
        self._waited = self._waited + gap if marked == self._seen else 0.0
        self._seen, self._looked = marked, now
        if now - self._checked > _CHECK_SECONDS:
            self._checked = now
            if self._parent.cause_of_death() or (self.process.has_ended() and not is_readable([self.process.pipe], 0)):
                return self._after_crash()
        if (stop := self._unexplained) and self._is_ready == bool(stop.runs) and self._waited > stop.patience:
            return self._give_up(Stopping(stop.signal))
        limit = (self._loaded and self._loaded.run_time_limit) or math.inf
        if self._loaded and self._orders and marked[1] and self._waited > limit * -(-marked[1] // self._loaded.width):
            self._end()
            return self._recover(f"the run exceeded runs.time_limit = {limit:g} s", "", certain=True)
        return []

    def _after_crash(self) -> list[Any]:
        assert self.process
        was_ready, is_own_doing = self._is_ready, self.process.has_signalled_itself
        code, runs = self._end(), self._in_progress[1]
        if reason := self._parent.cause_of_death():
            return self._give_up(Stopping(reason))
        if -code in SIGNALS and not is_own_doing and not self._unexplained:
            if was_ready and not runs:
                return self._give_up(Stopping(signal.Signals(-code).name))
            self._unexplained = _UnexplainedSignal(signal.Signals(-code).name, runs, 2 * self._waited + 1)
        else:
            self._unexplained = None
        how = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"
        if not runs:
            self._idle_crashes += 1
            if self._idle_crashes >= _MOST_IDLE_CRASHES or (self._idle_crashes > 1 and -code in SIGNALS):
                text = f"the computing process keeps ending {'between runs' if was_ready else 'as it loads the job'}"
                return self._give_up(Fatal(f"{text} ({how})", InputError(f"{text} ({how})")))
        if not was_ready or not self._orders:
            self._replace()
            return []
        is_repeat = self._is_repeat() and not self._unexplained
        return self._recover(f"the run crashed its process twice ({how})", "", is_repeat)

    def _is_repeat(self) -> bool:
        """Return whether the last crash was at this cell too. A single one may be due to the system, or to a leak."""
        before, self._suspect = self._suspect, self._in_progress[0]
        return before == self._suspect

    def _recover(self, message: str, details: str, certain: bool) -> list[Any]:
        """Fail the run at fault if it is known, or else retry the suspects one at a time. Then go on with the order."""
        order, (cell, runs) = self._orders[0], self._in_progress
        failure = child.failure_here(cell, message, details, self._rank)
        if isinstance(order, Evaluation):
            if not certain:
                self._send(order)
                return []
            self._next_order()
            return [Scores(failure, 0.0)]
        left, report = self._unsettled(), Report()
        first = int(np.argmax(left == cell)) if len(left) else 0
        suspects = left[first : first + runs] if cell in left else left[:0]
        if certain and len(suspects) == 1 == runs:
            report, singles = child.report_of(Batch(failures=[failure]), 0.0), []
        else:
            singles = list(suspects[:, None])
        rest = np.delete(left, slice(first, first + len(suspects)))
        self._parts.extendleft(part for part in reversed([*singles, rest]) if len(part))
        return [self._next_part(report)]


def wait_for(runners: Sequence[Runner], timeout: float) -> None:
    is_readable([runner.process.pipe for runner in runners if runner.process], timeout)
