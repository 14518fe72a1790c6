"""Requests to stop: a signal or a time limit. Imports nothing heavy, so that it is in place from the first moment."""

import contextlib
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
RESUMABLE = 75  # the exit status
GRACE_SECONDS = 1.0  # for rebuilding the store; past that, results wait in the journal
_REPEAT_SECONDS = 0.2  # between two attempts to break off loading or compiling
_STUCK_SECONDS = 0.8  # after which it is taken to be deep in the compiler, where no exception reaches


class Stopped(BaseException):
    """Breaks off work that has nothing to save."""


class StopFlag:
    def __init__(self, time_limit: float | None = None, restore_handlers: bool = True) -> None:
        self._deadline = time.monotonic() + (time_limit or float("inf"))
        self._restore, self._previous = restore_handlers, dict[int, Any]()
        self._reason, self._since, self._impatient = "", 0.0, False
        self._raised = 0.0

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._handle) for number in SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, (handler or signal.SIG_DFL) if self._restore else signal.SIG_IGN)
        if self._reason and not self._restore:
            gc.freeze()  # the process is about to end, and collecting numba's objects would take most of a second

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

    @contextlib.contextmanager
    def impatient(self, last_resort: Callable[[], None] | None = None) -> Iterator[None]:
        """Inside, a stop raises Stopped at once: loading and compiling never look at the flag.

        If even that goes unheard, and the process is hpcopt's own, another thread calls `last_resort` to end it.
        """
        with self._watched(None if self._restore else last_resort):
            try:
                self._impatient = True
                if not self.reason:
                    yield
            except Exception:
                if not self._reason:  # else a library has wrapped or mangled the Stopped
                    raise
            finally:
                self._impatient = False
            if self._reason:
                raise Stopped

    @contextlib.contextmanager
    def _watched(self, last_resort: Callable[[], None] | None) -> Iterator[None]:
        if not self._previous:
            yield
            return
        with contextlib.ExitStack() as stack:
            # The compiler's callbacks swallow exceptions and print them.
            report = sys.unraisablehook
            sys.unraisablehook = lambda lost: None if lost.exc_type is Stopped else report(lost)
            stack.callback(setattr, sys, "unraisablehook", report)
            # Handlers wait for native code to return, but a signal's number is written to this pipe at once.
            arrivals, inlet = os.pipe()
            for end in (arrivals, inlet):
                os.set_blocking(end, False)
                stack.callback(os.close, end)
            if last_resort:
                stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(inlet))
            over = threading.Event()
            watcher = threading.Thread(target=self._watch, args=[over, arrivals, last_resort], daemon=True)
            watcher.start()
            stack.callback(watcher.join)
            stack.callback(over.set)
            yield

    def _watch(self, over: threading.Event, arrivals: int, last_resort: Callable[[], None] | None) -> None:
        while not over.wait(0.05):
            with contextlib.suppress(BlockingIOError):
                for number in set(os.read(arrivals, 256)).intersection(SIGNALS):
                    self.request(signal.Signals(number).name)
            if self.reason:
                if last_resort and self.is_out_of_grace(_STUCK_SECONDS):
                    last_resort()
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)

    def _handle(self, number: int, _: object) -> None:
        self.request(signal.Signals(number).name)
        if self._impatient and time.monotonic() - self._raised > _REPEAT_SECONDS:
            self._raised = time.monotonic()
            raise Stopped
