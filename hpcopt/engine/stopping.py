"""Requests to stop, by a signal or a time limit. This module imports nothing heavy, so it acts from the start."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any, Self

from hpcopt.engine import status_file

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
RESUMABLE = 75  # A job that stopped early and can go on exits with this status.
GRACE_SECONDS = 1.0  # After a stop, a rebuild of the store gets this long. Then results stay in the journal.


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
        """The reason why the job should stop, or "" if nothing has asked it to."""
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
    with contextlib.suppress(ValueError):  # Only the main thread can set a handler.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, seconds)


@contextlib.contextmanager
def dying_if_stuck(seconds: float) -> Iterator[None]:
    """Let INT, TERM or a timeout end the process, during a call that Python's handlers cannot interrupt."""
    handlers = {number: signal.signal(number, signal.SIG_DFL) for number in (signal.SIGINT, signal.SIGTERM)}
    die_after(seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        for number, handler in handlers.items():
            signal.signal(number, handler)
