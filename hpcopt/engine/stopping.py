"""Requests to stop: a signal or a time limit. Imports nothing heavy, so that it is in place from the first moment."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any, Self

from hpcopt.engine import status_file

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
RESUMABLE = 75  # the exit status
GRACE_SECONDS = 1.0  # for rebuilding the store; past that, results wait in the journal


class Stopped(Exception):
    """A stop was asked for while the job was still loading."""


class StopFlag:
    def __init__(self, time_limit: float | None = None, restore_handlers: bool = True) -> None:
        self._deadline = time.monotonic() + (time_limit or float("inf"))
        self._restore, self._previous = restore_handlers, dict[int, Any]()
        self._reason, self._since = "", 0.0

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._handle) for number in SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, (handler or signal.SIG_DFL) if self._restore else signal.SIG_IGN)

    @property
    def reason(self) -> str:
        """Empty while no stop has been asked for."""
        if not self._reason and time.monotonic() > self._deadline:
            self.request("the time limit")
        return self._reason

    def request(self, reason: str) -> None:
        if not self._reason:
            self._reason, self._since = reason, time.monotonic()

    def is_out_of_grace(self, grace: float = GRACE_SECONDS) -> bool:
        return bool(self.reason) and time.monotonic() - self._since > grace

    def _handle(self, number: int, _: object) -> None:
        self.request((number == signal.SIGUSR1 and status_file.relayed_signal()) or signal.Signals(number).name)


def die_after(seconds: float) -> None:
    """Have the kernel end this process. MPI's start, end and abort hold the GIL, so no thread could."""
    with contextlib.suppress(ValueError):  # not in the main thread
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, seconds)


@contextlib.contextmanager
def dying_if_stuck(seconds: float) -> Iterator[None]:
    """For a call that Python's handlers cannot interrupt: INT, TERM or so many seconds end the process."""
    handlers = {number: signal.signal(number, signal.SIG_DFL) for number in (signal.SIGINT, signal.SIGTERM)}
    die_after(seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        for number, handler in handlers.items():
            signal.signal(number, handler)
