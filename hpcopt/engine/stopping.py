"""Requests to stop: a signal or a time limit. Imports nothing heavy, so that it is in place from the first moment."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any, Self

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
GRACE_SECONDS = 1.0  # for rebuilding the store; past that, results wait in the journal


class Stopped(BaseException):
    """Breaks off work that has nothing to save."""


class StopFlag:
    def __init__(self, time_limit: float | None = None, restore_handlers: bool = True) -> None:
        self._deadline = time.monotonic() + (time_limit or float("inf"))
        self._restore, self._previous = restore_handlers, dict[int, Any]()
        self._reason, self._since, self._impatient = "", 0.0, False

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

    def is_out_of_grace(self) -> bool:
        return bool(self.reason) and time.monotonic() - self._since > GRACE_SECONDS

    @contextlib.contextmanager
    def impatient(self) -> Iterator[None]:
        """Inside, a signal raises Stopped at once: loading and compiling never look at the flag."""
        self._impatient = True
        try:
            if self._reason:
                raise Stopped
            yield
        except Exception:
            if self._reason:  # a library has wrapped or mangled the Stopped
                raise Stopped from None
            raise
        finally:
            self._impatient = False

    def _handle(self, number: int, _: object) -> None:
        self.request(signal.Signals(number).name)
        if self._impatient:
            self._impatient = False
            raise Stopped
