"""A rank's handle on one computing process, from its start to its end."""

import contextlib
import mmap
import multiprocessing
import multiprocessing.connection
import os
import select
import signal
import tempfile
import time
from collections.abc import Sequence
from multiprocessing.connection import Connection
from typing import Any

import psutil

from hpcopt.engine.child import BUSY, CELL, COMPILER, MARKER_BYTES, PID, RUNS, SIGNALLED, UNUSED
from hpcopt.engine.parent import CleanParent


class Handle:
    def __init__(self, parent: CleanParent) -> None:
        self._parent = parent
        (self.pipe, theirs), (lifeline, self._lifeline) = multiprocessing.Pipe(), os.pipe()
        has_memfd = hasattr(os, "memfd_create")
        with open(os.memfd_create("marker"), "r+b") if has_memfd else tempfile.TemporaryFile() as file:
            file.truncate(MARKER_BYTES)
            self._marker = memoryview(mmap.mmap(file.fileno(), MARKER_BYTES)).cast("q")
            parent.start([theirs.fileno(), lifeline, file.fileno()])
        theirs.close()
        os.close(lifeline)

    @property
    def pid(self) -> int:
        """The process's id, or 0 until it has started."""
        return self._marker[PID]

    @property
    def in_progress(self) -> tuple[int, int]:
        """The first cell that is being computed, and the number of such cells."""
        return self._marker[CELL], self._marker[RUNS]

    @property
    def has_signalled_itself(self) -> bool:
        return bool(self._marker[SIGNALLED])

    @property
    def has_compiled(self) -> bool:
        return self._marker[COMPILER] != UNUSED

    @property
    def is_compiling(self) -> bool:
        return self._marker[COMPILER] == BUSY

    def mark(self, cell: int, runs: int) -> None:
        self._marker[CELL], self._marker[RUNS] = cell, runs

    def send(self, message: Any) -> None:
        with contextlib.suppress(ConnectionError):  # If the process has died, the next read will show it.
            self.pipe.send(message)

    def has_ended(self) -> bool:
        """Ask the system whether the process has ended, since one of its children may keep the pipe open."""
        try:
            return bool(self.pid) and psutil.Process(self.pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    def end(self, patience: float = 0.0) -> int:
        """Kill the process and all that it started, unless it ends within `patience` seconds. Return its exit code."""
        self.pipe.close()
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline and not self.has_ended():
            time.sleep(0.002)
        if pid := self.pid:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(pid, signal.SIGKILL)
        os.close(self._lifeline)
        return self._parent.collect(pid) if pid else -signal.SIGKILL


def is_readable(pipes: Sequence[Connection], timeout: float) -> bool:
    """Wait up to `timeout` for data. select has a microsecond clock, but cannot take high descriptors."""
    if all(pipe.fileno() < 1024 for pipe in pipes):
        return bool(select.select(pipes, [], [], timeout)[0])
    return bool(multiprocessing.connection.wait(pipes, timeout))
