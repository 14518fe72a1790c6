"""A rank's hold on its computing process: feeds it orders, and replaces it when a run hangs or crashes."""

import contextlib
import mmap
import multiprocessing
import os
import select
import signal
import sys
import time
import warnings
from collections import deque
from collections.abc import Sequence
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from hpcopt.engine import child
from hpcopt.engine.stopping import SIGNALS
from hpcopt.engine.work import Evaluation, Fatal, Order, Report, Scores, Stopping, Work, as_array
from hpcopt.store.records import Batch

_MOST_IDLE_CRASHES = 3


class Runner:
    """Orders are answered in turn. Each is carried out as one part or, after a mishap, as several."""

    def __init__(self, work: Work, rank: int) -> None:
        self._work, self._rank = work, rank
        self.pipe: Connection | None = None
        self.pid = self._lifeline = 0
        self._marker = memoryview(mmap.mmap(-1, 16)).cast("q")  # the first cell in progress, and how many
        self._orders: deque[Order | Evaluation] = deque()
        self._parts: deque[np.ndarray] = deque()  # of the oldest order; the first is running
        self._settled: list[np.ndarray] = []  # of the running part
        self._returned: list[np.ndarray] = []
        self._suspect, self._idle_crashes = -1, 0
        self._seen, self._waited, self._looked, self._began = (-1, 0), 0.0, 0.0, 0.0

    def submit(self, order: Order | Evaluation) -> None:
        self._orders.append(order)
        if len(self._orders) == 1:
            self._begin()

    @property
    def is_evaluating(self) -> bool:
        return bool(self._orders) and isinstance(self._orders[0], Evaluation)

    def collect(self) -> list[Any]:
        """Messages for the master. Never waits for computing."""
        messages: list[Any] = []
        if self.pipe is None:
            return messages
        try:
            while self.pipe is not None and len(messages) < 16 and is_readable([self.pipe], 0):
                messages.append(self._take(self.pipe.recv()))
            ended = not messages and self._has_ended()
        except (EOFError, OSError):
            ended = True
        if ended:
            messages += self._after_crash(self._end())
        elif self._orders and self._is_late():
            self._end()
            messages += self._after_mishap(f"exceeded runs.time_limit = {self._work.run_time_limit:g} s", certain=True)
        return messages

    def close(self) -> None:
        self._orders.clear()
        if self.pipe is not None:
            self._end()

    def _begin(self) -> None:
        order, self._began = self._orders[0], time.monotonic()
        if isinstance(order, Order):
            self._parts, self._returned = deque([as_array(order.cells)]), []
        self._send(order)

    def _send(self, order: Order | Evaluation) -> None:
        self._settled, self._waited, self._looked = [], 0.0, time.monotonic()
        self._marker[0], self._marker[1] = (order.cell, 1) if isinstance(order, Evaluation) else (-1, 0)
        with contextlib.suppress(ConnectionError):  # it has died, which `collect` will find
            (self.pipe or self._fork()).send(order)

    def _fork(self) -> Connection:
        """A fork has the job, the kernels and a notebook's functions already loaded."""
        (self.pipe, theirs), parent = multiprocessing.Pipe(), os.getpid()
        lifeline, self._lifeline = os.pipe()
        sys.stdout.flush()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # about threads; the claim's holds no lock
            self.pid = os.fork()
        if not self.pid:
            self.pipe.close()
            os.close(self._lifeline)
            child.serve(self._work, self._rank, parent, lifeline, theirs, self._marker)
        theirs.close()
        os.close(lifeline)
        return self.pipe

    def _has_ended(self) -> bool:
        """Even if a process that it started keeps the pipe open. Without waitid, as on macOS, only the pipe tells."""
        return hasattr(os, "waitid") and os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is not None

    def _end(self) -> int:
        """Kill the process and all that it started. Returns its exit code."""
        assert self.pipe is not None
        for kill in (os.killpg, os.kill):
            with contextlib.suppress(ProcessLookupError, PermissionError):
                kill(self.pid, signal.SIGKILL)
        self.pipe.close()
        self.pipe = None
        os.close(self._lifeline)
        return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])

    def _take(self, message: Any) -> Any:
        self._idle_crashes = 0
        if isinstance(message, Scores):
            self._next_order()
        if not isinstance(message, child.Progress):
            return message
        self._settled.append(message.settled)
        if message.report.seconds is None:
            return message.report
        self._returned.append(self._unsettled())
        return self._next_part(message.report)

    def _unsettled(self) -> np.ndarray:
        """Ends the running part."""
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
        report = report._replace(seconds=report.seconds or time.monotonic() - self._began, returned=returned)
        self._next_order()
        return report

    def _next_order(self) -> None:
        self._orders.popleft()
        if self._orders:
            self._begin()

    def _is_late(self) -> bool:
        if not (limit := self._work.run_time_limit):
            return False
        now, marked = time.monotonic(), (self._marker[0], self._marker[1])
        # A long gap between looks means that the whole job was suspended.
        self._waited = self._waited + min(now - self._looked, 0.5) if marked == self._seen else 0.0
        self._seen, self._looked = marked, now
        return marked[1] > 0 and self._waited > limit * -(-marked[1] // self._work.width)

    def _after_crash(self, code: int) -> list[Any]:
        if -code in SIGNALS:
            self._orders.clear()
            return [Stopping(signal.Signals(-code).name)]
        how = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"
        if not self._marker[1]:
            self._idle_crashes += 1
            if self._idle_crashes >= _MOST_IDLE_CRASHES:
                self._orders.clear()
                return [Fatal(f"its computing process keeps ending between runs ({how})")]
        # One death may be the work of somebody else, such as the system when it is short of memory.
        certain, self._suspect = self._suspect == self._marker[0], self._marker[0]
        return self._after_mishap(f"crashed its process twice ({how})", certain) if self._orders else []

    def _after_mishap(self, what: str, certain: bool) -> list[Any]:
        """Fail the culprit if it is known. Otherwise try the suspects one at a time. Then go on with the rest."""
        order, (cell, runs) = self._orders[0], self._marker
        failure = child.failure_here(cell, f"the run {what}", "", self._rank)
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
            report, singles = child.progress_of(Batch(failures=[failure]), 0.0).report, []
        else:
            singles = list(suspects[:, None])
        before, after = left[:first], left[first + len(suspects) :]
        self._parts.extendleft(part for part in reversed([before, *singles, after]) if len(part))
        return [self._next_part(report)]


def is_readable(pipes: Sequence[Connection], timeout: float) -> bool:
    """Waits up to `timeout`. select is used for its microsecond clock, poll where descriptors are too high for it."""
    if all(pipe.fileno() < 1024 for pipe in pipes):
        return bool(select.select(pipes, [], [], timeout)[0])
    return bool(multiprocessing.connection.wait(pipes, timeout))


def wait_for(runners: Sequence[Runner], timeout: float) -> None:
    is_readable([runner.pipe for runner in runners if runner.pipe is not None], timeout)
